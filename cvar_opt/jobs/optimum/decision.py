"""From a mandate to an answer that can be stood behind: within the reach of its scenarios, and within its limits on
scenarios that did not choose it."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from cvar_opt.errors import InfeasibleError
from cvar_opt.jobs.optimum.answer import CheckedOptimum
from cvar_opt.jobs.optimum.validation import Validation, enough_in_tail
from cvar_opt.jobs.sources.base import Candidate, Drawn, Seed, Source
from cvar_opt.jobs.sources.reach import MOST_TIGHTENINGS, tail_count
from cvar_opt.mandate.bound import BoundMandate


class Decision(NamedTuple):
    """`bound` is the mandate as it was solved: within its reach, and with any limits on risk tightened."""

    bound: BoundMandate
    answer: CheckedOptimum
    validation: Validation


@dataclass(frozen=True)
class Reach:
    """How far from today's book imported scenarios vouch for an answer.

    Attributes:
        limit: the most that a multiple may move: 0 where no other book is surely better, infinite for no limit.
        enough_scenarios: about how many scenarios of this kind the book needs, if the file has fewer; otherwise None.
    """

    limit: float
    enough_scenarios: int | None

    @property
    def sentence(self) -> str:
        if self.limit == np.inf:
            return "Held-out scenarios vouch for the answer with no limit on its reach."
        said = f"The answer goes as far as the scenarios vouch for: no multiple moves by more than {self.limit:g}."
        if self.limit == 0:
            said = "No other book is surely better than today's on held-out scenarios."
        if self.enough_scenarios is None:
            return said
        return f"{said} It would take about {self.enough_scenarios:,} scenarios of this kind to go further."


def reach_of(bound: BoundMandate, samples: Drawn) -> Reach | None:
    """None where no reach was sought."""
    if bound.reach is None:
        return None
    lacking = enough_in_tail(bound.portfolio) / tail_count(bound, samples)
    enough = int(float(f"{lacking * len(samples[None]):.2g}"))
    return Reach(bound.reach, enough if lacking > 1 and enough > len(samples[None]) else None)


def decide(source: Source, bound: BoundMandate, seed: Seed, attempt: Callable[[Candidate], Decision]) -> Decision:
    """The first of the source's candidates whose answer bears out. `attempt` solves and validates one."""
    if source.is_trusted(bound):
        return attempt(Candidate(bound))
    failure = None
    for candidate in source.candidates(bound, seed):
        try:
            decision = _within_limits(source, candidate, attempt)
        except InfeasibleError as error:
            failure = error
            continue
        if not _is_worse_than_today(decision):
            return decision
    assert failure is not None
    raise failure


def _within_limits(source: Source, candidate: Candidate, attempt: Callable[[Candidate], Decision]) -> Decision:
    """The candidate's answer, its limits on risk tightened until they hold on unseen scenarios."""
    decision = attempt(candidate)
    for _ in range(MOST_TIGHTENINGS):
        bound, answer, validation = decision
        if not validation.excesses().any():
            break
        try:
            decision = attempt(Candidate(bound.tightened(validation.excesses(), [answer.x], answer.samples)))
        except InfeasibleError as error:
            raise _out_of_reach(source, validation) from error
    if decision.validation.excesses().any():
        raise _out_of_reach(source, decision.validation)
    return decision


def _out_of_reach(source: Source, validation: Validation) -> InfeasibleError:
    breach = validation.breaches()[0].point
    return InfeasibleError(f"No holdings were found that meet the mandate. {breach} Ease that limit. {source.remedy}")


def _is_worse_than_today(decision: Decision) -> bool:
    """Rules on trades, which the choice of a reach leaves out, may keep only the part of a gain that is noise."""
    bound, answer, validation = decision
    if not (bound.reach and bound.has_trade_rules and bound.mandate.objective.startswith("min")):
        return False
    if bound.untightened().check(bound.pro_rata, answer.samples) or bound.soft_breaches(bound.pro_rata):
        return False
    aims = [check for check in validation.checks[1:] if check.limit is None and check.unseen is not None]
    today = max(check.term.risk(bound.pro_rata, answer.samples) for check in aims)
    return any(check.unseen is not None and check.unseen.cvar > today for check in aims)
