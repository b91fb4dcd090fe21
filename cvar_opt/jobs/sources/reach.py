"""How far from today's book imported scenarios can vouch for an answer.

Each of a few reaches is tried by cross-validation. The best has the least held-out risk plus one standard error of its
difference from today's. Today's book, if it meets the mandate, stands unless a reach is surely better. The limits on
risk of each reach are tightened until they hold on the held-out scenarios.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from cvar_opt.common.arrays import Floats
from cvar_opt.common.progress import task
from cvar_opt.errors import InputError
from cvar_opt.jobs.sources.base import Candidate, Drawn, Seed
from cvar_opt.jobs.sources.held_out import HeldOut, hold_out
from cvar_opt.mandate.bound import BoundMandate
from cvar_opt.mandate.terms import CVaRTerm, RiskTerm
from cvar_opt.measures.estimates import FEWEST_TO_TELL, LIKELY_ERRORS, stderr_of_sum
from cvar_opt.spelling import flag

REACHES = (0.1, 0.25, 0.5, 1.0, 2.0, 4.0, np.inf)
# A limit on risk that other scenarios find broken is tightened at most so often. Once or twice is the rule.
MOST_TIGHTENINGS = 4


class _HeldOutFigure(NamedTuple):
    """A term on held-out scenarios, its standard error, and that of its difference from today's; all in money.

    `tail_count` is how many scenarios it rests on.
    """

    value: float
    stderr: float
    stderr_of_change: float
    tail_count: float = np.inf


class _Rank(NamedTuple):
    """What makes a reach worse, the weightiest first. `demerit` is the objective as a figure to be made least."""

    soft_breach: float
    is_unsure: bool
    demerit: float


class _Trial(NamedTuple):
    rank: _Rank
    candidate: Candidate


class ReachSearch:
    """The reaches up to `most` for one mandate, on the scenarios of each of its models."""

    def __init__(self, bound: BoundMandate, runs: Drawn, seed: Seed, most: float) -> None:
        self._bound = bound
        self._runs = runs
        self._seed = seed
        # A reach that the mandate's own caps keep within is the same as none.
        self._reaches = [reach for reach in REACHES if reach <= most and reach < bound.room]
        if bound.room <= most:
            self._reaches.append(np.inf)
        self._trials: dict[float, _Trial | None] = {}
        self._start = bound.pro_rata
        self._is_thin = tail_count(bound, runs) < FEWEST_TO_TELL

    @property
    def widest(self) -> float:
        return self._reaches[-1]

    def candidates(self, near: float) -> Iterator[Candidate]:
        """The mandate within each reach that can meet it, the best first. The search starts at the reach `near`."""
        self._trials[0.0] = self._unchanged()
        first = min(int(np.searchsorted(self._reaches, near)), len(self._reaches) - 1)
        with task("Finding how far the scenarios vouch"):
            if self._is_thin:
                self._try_until_met()
            else:
                self._climb(first)
        yield from (trial.candidate for trial in self._ranked())
        # Rules on trades, which the trials leave out, may need more room.
        for reach in self._reaches:
            if reach not in self._trials and (trial := self._trial(reach)):
                yield trial.candidate

    def _ranked(self) -> list[_Trial]:
        return sorted(filter(None, self._trials.values()), key=lambda trial: trial.rank)

    def _try_until_met(self) -> None:
        for reach in self._reaches:
            if any(trial.rank.soft_breach == 0 for trial in self._ranked()):
                return
            self._trial(reach)

    def _climb(self, first: int) -> None:
        """Go wider and narrower while that is better, and narrower too while no reach has beaten today's book."""
        best = self._trial(self._reaches[first])
        for reach in self._reaches[first + 1 :]:
            trial = self._trial(reach)
            if best is not None and not _is_better(trial, best):
                break
            best = trial
        if best is not None and best is not self._trials[self._reaches[first]]:
            first = 0 if _is_better(best, self._trials[0.0]) else first
        for reach in reversed(self._reaches[:first]):
            trial = self._trial(reach)
            if _is_better(trial, best):
                best = trial
            elif _is_better(best, self._trials[0.0]):
                break

    def _unchanged(self) -> _Trial | None:
        bound = self._bound
        if bound.check(bound.pro_rata, self._runs):
            return None
        figures = {term: _HeldOutFigure(term.risk(bound.pro_rata, self._runs), 0.0, 0.0) for term in bound.terms}
        return _Trial(self._rank(0.0, [bound.pro_rata], figures), Candidate(bound.within(0.0)))

    def _trial(self, reach: float) -> _Trial | None:
        self._trials[reach] = None
        bound = self._bound.within(reach)
        for _ in range(MOST_TIGHTENINGS + 1):
            held_out = hold_out(bound, self._runs, self._seed, self._start)
            if held_out is None:
                break
            self._start = np.mean(held_out.books, axis=0)
            figures = {term: self._figure(term, held_out) for term in self._bound.terms}
            excesses = np.array([self._excess(term, figure) for term, figure in figures.items()])
            errors = np.array([figure.stderr for figure in figures.values()])
            if np.all(excesses <= errors):
                self._trials[reach] = _Trial(self._rank(reach, held_out.books, figures), Candidate(bound, held_out))
            if not excesses.any():
                break
            bound = bound.tightened(excesses, held_out.books, self._runs)
        return self._trials[reach]

    def _excess(self, term: RiskTerm, figure: _HeldOutFigure) -> float:
        """How far a term lies above its limit. Under a limit at today's risk, it must be no worse for sure."""
        if term.max is None:
            return 0.0
        caution = figure.stderr_of_change if term.is_todays else 0.0
        return max(figure.value + caution - term.limit(self._bound.pro_rata, self._runs), 0.0)

    def _rank(self, reach: float, books: list[Floats], figures: dict[RiskTerm, _HeldOutFigure]) -> _Rank:
        breach = self._bound.soft_breach(books[0])
        if self._is_thin:
            return _Rank(breach, False, reach)

        def demerit(errors: float) -> float:
            risks = [each.value + errors * each.stderr_of_change for term, each in figures.items() if term.max is None]
            return float(np.mean([self._bound.demerit(book, risks) for book in books]))

        today = self._trials.get(0.0)
        # At one standard error, some books that are the best already come to harm (benchmark `imported`).
        is_noise = today is not None and _Rank(breach, False, demerit(LIKELY_ERRORS)) >= today.rank
        # A tail that has moved to a few heavy scenarios has left what the file was aimed at, and reads too low.
        is_unseen = any(each.tail_count < FEWEST_TO_TELL for each in figures.values())
        return _Rank(breach, is_noise or is_unseen, demerit(1.0))

    def _figure(self, term: RiskTerm, held_out: HeldOut) -> _HeldOutFigure:
        scenarios = self._runs[term.stress]
        losses = held_out.losses(term.stress, term.benchmark)
        return _HeldOutFigure(
            term.of_losses(losses, scenarios.probabilities),
            stderr_of_sum(scenarios, term.influence(losses, scenarios.probabilities)),
            term.stderr_of_change(scenarios, losses, self._bound.pro_rata),
            term.tail_count(losses, scenarios.probabilities),
        )


def _is_better(trial: _Trial | None, other: _Trial | None) -> bool:
    return trial is not None and (other is None or trial.rank < other.rank)


def tail_count(bound: BoundMandate, runs: Drawn) -> float:
    """How many scenarios the thinnest tail of today's book holds, among the mandate's terms."""
    return min(_in_tail(term, bound, runs) for term in bound.terms or [bound.reported])


def refuse_empty_tail(bound: BoundMandate, runs: Drawn, remedy: str) -> None:
    """With less than one scenario in a tail, its CVaR is just the largest loss seen, which an optimizer sidesteps."""
    for term in (bound.reported, *bound.terms):
        if isinstance(term, CVaRTerm) and (count := _in_tail(term, bound, runs)) < 1:
            raise InputError(
                f"The tail of the {term.name} is only {count:.2g} of one scenario, so the {len(runs[term.stress]):,} "
                f"scenarios cannot choose a portfolio. {remedy} Or lower {flag('alpha')}."
            )


def _in_tail(term: RiskTerm, bound: BoundMandate, runs: Drawn) -> float:
    scenarios = runs[term.stress]
    return term.tail_count(scenarios.matrix.times(bound.portfolio.today), scenarios.probabilities)
