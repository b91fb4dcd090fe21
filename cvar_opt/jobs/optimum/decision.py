"""From a mandate to an answer that can be stood behind: within the reach of its scenarios, and within its limits on
scenarios that did not choose it."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np

from cvar_opt.common.log import log_fallback, stage
from cvar_opt.common.work import within_work
from cvar_opt.compute.threads import Errands
from cvar_opt.errors import InfeasibleError
from cvar_opt.jobs.job import Job
from cvar_opt.jobs.optimum.answer import CORRECTING_WORK, CheckedOptimum, find_optimum
from cvar_opt.jobs.optimum.evidence import Evidence, start_evidence
from cvar_opt.jobs.optimum.validation import Validation
from cvar_opt.jobs.refinements import refined
from cvar_opt.jobs.sources.base import Candidate, Drawn, ForOptimizer
from cvar_opt.jobs.sources.reach import MOST_TIGHTENINGS, tail_count
from cvar_opt.jobs.streams import Stream, stream
from cvar_opt.jobs.tolerance import enough_in_tail, to_tolerance
from cvar_opt.mandate.bound import BoundMandate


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
    lacking = enough_in_tail(len(bound.portfolio.obligors)) / tail_count(bound, samples)
    enough = int(float(f"{lacking * len(samples[None]):.2g}"))
    return Reach(bound.reach, enough if lacking > 1 and enough > len(samples[None]) else None)


class Decision(NamedTuple):
    """An answer's validation, and the rest of its evidence, which is under way."""

    validation: Validation
    evidence: Evidence


Decide = Callable[[Candidate, ForOptimizer, CheckedOptimum | None], Decision]


def decide(job: Job, bound: BoundMandate, errands: Errands, resamples: int | None) -> Decision:
    """Draw, solve and validate: again within another reach, or on more scenarios, until the answer bears out."""

    def validated(candidate: Candidate, given: ForOptimizer, earlier: CheckedOptimum | None) -> Decision:
        errands.call_off()  # They are about an answer that did not bear out.
        answer = _answer(candidate.bound, given, earlier)
        evidence = start_evidence(errands, job, candidate.bound, answer, given.audit, resamples)
        return Decision(_validation(job, candidate, answer), evidence)

    def attempt(samples: int | None) -> Decision:
        errands.call_off()
        borne_out = partial(_borne_out, job, validated, samples)
        return job.source.vouched(bound, stream(job.root, Stream.VALIDATION), borne_out)

    return to_tolerance(attempt, lambda found: found.validation.precision(), job.samples, job.tolerance)


def _answer(bound: BoundMandate, given: ForOptimizer, earlier: CheckedOptimum | None) -> CheckedOptimum:
    """The optimum, from an `earlier` one under looser limits. Once they have taken long, that one is only adjusted."""
    # Only the mandate as it was stated needs its conflicts explained. A reach gives way to the next.
    find = partial(find_optimum, bound=bound, explain=bound.reach is None and earlier is None, may_settle=True)
    before = 0.0 if earlier is None else earlier.work
    with within_work() as work:
        if earlier is None:
            answer = find(given)
        elif earlier.expansion is not None or before <= CORRECTING_WORK * bound.usual_work(given.samples):
            answer = find(given._replace(start=earlier.without_rules))
        else:
            uncorrected = given._replace(start=earlier.x, no_gradient_because=earlier.not_corrected_because)
            answer = find(uncorrected, stop_at_list=True)
    return answer._replace(work=before + work.spent)


def _borne_out(job: Job, validated: Decide, samples: int | None, candidate: Candidate) -> Decision:
    """The candidate's answer, its limits on risk tightened until they hold on unseen scenarios."""
    given = job.source.for_optimizer([candidate.bound], samples, job.root)
    found, evidence = validated(candidate, given, None)
    if job.source.is_trusted(candidate.bound):
        return Decision(found, evidence)
    for _ in range(MOST_TIGHTENINGS):
        if not found.excesses().any():
            break
        try:
            tighter = found.solved_for.tightened(found.excesses(), [found.answer.x], found.answer.samples)
            found, evidence = validated(Candidate(tighter), given, found.answer)
        except InfeasibleError as error:
            log_fallback("The limits on risk are tightened no further", error)
            break
    if breaches := found.breaches():
        raise InfeasibleError(
            f"No holdings were found that meet the mandate. {breaches[0].point} Ease that limit. {job.source.remedy}"
        )
    if _is_worse_than_today(found):
        raise InfeasibleError("Within this reach, the list of trades is worse than today's book on held-out scenarios.")
    return Decision(found, evidence)


def _validation(job: Job, candidate: Candidate, answer: CheckedOptimum) -> Validation:
    """Only validation can tell that a tolerance is met. Otherwise an answer is delivered even if time runs out here."""
    validate = partial(Validation, job, candidate, answer)
    with stage("Validating"):
        if job.tolerance is not None:
            return validate()
        return refined("the validation", validate)[0] or validate(is_cut=True)


def _is_worse_than_today(validation: Validation) -> bool:
    """Rules on trades, which the choice of a reach leaves out, may keep only the part of a gain that is noise."""
    bound = validation.solved_for
    samples = validation.answer.samples
    if not (bound.reach and bound.has_trade_rules and bound.mandate.objective.startswith("min")):
        return False
    if validation.bound.check(bound.pro_rata, samples) or bound.soft_breaches(bound.pro_rata):
        return False
    aims = [check for check in validation.checks[1:] if check.limit is None and check.unseen is not None]
    today = max((check.term.risk(bound.pro_rata, samples) for check in aims), default=np.inf)
    return any(check.unseen is not None and check.unseen.cvar > today for check in aims)
