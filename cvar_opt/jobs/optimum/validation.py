"""Measuring an optimum on scenarios that did not choose it. In its own sample it always looks too safe."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from cvar_opt.common.arrays import Floats
from cvar_opt.common.notes import Kind, Note, Notes
from cvar_opt.common.shares import MATERIAL_SHARE, ROUNDING
from cvar_opt.compute.threads import map_blocks
from cvar_opt.jobs.job import Job, at_once
from cvar_opt.jobs.optimum.answer import CheckedOptimum
from cvar_opt.jobs.sources.base import Candidate, Sample, Source
from cvar_opt.jobs.streams import Stream, stream
from cvar_opt.jobs.tolerance import (
    FEWEST_DEFAULT_SAMPLES,
    FEWEST_TAIL_SCENARIOS,
    MOST_DEFAULT_SAMPLES,
    Precision,
    enough_in_tail,
    require_a_tail,
    thin_tail,
)
from cvar_opt.mandate.terms import CVaRTerm, RiskTerm, ShortfallTerm
from cvar_opt.mandate.units import figure
from cvar_opt.measures.estimates import (
    CLEAR_ERRORS,
    FEWEST_TO_TELL,
    LIKELY_ERRORS,
    TailEstimate,
    estimate_tail,
)
from cvar_opt.sampling.base import Aim
from cvar_opt.sampling.shortfall.figure import ShortfallFigure, scenario_shortfall
from cvar_opt.spelling import flag


class LimitCheck(NamedTuple):
    """A CVaR limit of the mandate, and the answer's CVaR on unseen scenarios."""

    alpha: float
    max: float
    cvar: float
    cvar_stderr: float
    name: str
    stress: str | None


class ShortfallCheck(NamedTuple):
    """The mandate's shortfall risk, of the books of the same names in `OptimizeResult`. `max` is its limit, if any."""

    max: float | None
    current: ShortfallFigure
    optimal: ShortfallFigure
    validation: ShortfallFigure | None

    @property
    def proposed(self) -> ShortfallFigure:
        """The answer's figures to quote: the validated ones wherever there are any."""
        return self.validation or self.optimal


class TermCheck(NamedTuple):
    """One CVaR of the answer, on the scenarios that chose it and on unseen ones, and its limit in money.

    Where that limit is today's figure on the same unseen scenarios, `stderr_of_change` is the error of the difference.
    """

    term: CVaRTerm
    inside: TailEstimate
    unseen: TailEstimate | None
    limit: float | None
    stderr_of_change: float | None = None


class _TermFigure(NamedTuple):
    """Any term's figure in money on the scenarios that chose the answer and on unseen ones, and its limit."""

    term: RiskTerm
    inside: float
    unseen: float
    stderr: float | None
    limit: float | None
    stderr_of_change: float | None = None

    @property
    def shown(self) -> str:
        has_error = self.stderr is not None and 0 < self.stderr < np.inf
        return figure(self.unseen) + (f" ± {figure(self.stderr or 0.0, 2)}" if has_error else "")

    @property
    def excess(self) -> float:
        """How far the unseen figure lies above the limit, if that is more than its noise explains; otherwise 0."""
        if self.limit is None:
            return 0.0
        stderr = self.stderr if self.stderr_of_change is None else self.stderr_of_change
        noise = max(LIKELY_ERRORS * np.nan_to_num(stderr or 0.0), 0.1 * MATERIAL_SHARE * abs(self.limit))
        return self.unseen - self.limit if self.unseen - self.limit > noise else 0.0

    def disagreement(self, advice: str) -> Note:
        is_worse = self.unseen > self.inside
        reading = "The optimizer has moved into risk that its sample missed" if is_worse else "The sample is noisy"
        point = (
            f"Validation disagrees with the in-sample figure: the {self.term.name} is {self.shown} on unseen "
            f"scenarios and {figure(self.inside)} on those that chose the holdings."
        )
        return Note(point, Kind.PRECISION, detail=f"{reading}. {advice}")


_Key = tuple[str | None, float, bool]


def _key(term: CVaRTerm) -> _Key:
    """Terms that agree in this share a sample."""
    return term.stress, term.measure, term.benchmark is None


class _Wanted(NamedTuple):
    """The sample of this `number`: so many scenarios, aimed at the answer's term and at the books `beside` it."""

    number: int
    term: CVaRTerm
    samples: int
    beside: Sequence[Floats]


class Validation:
    """An answer's losses on scenarios that did not choose it. Each sample is drawn once, aimed at its own term.

    Attributes:
        solved_for: the mandate as it was solved: within its reach, and with any limits on risk tightened.
        bound: the same with its limits as they were stated.
        source: where they come from; None if nothing can validate the answer.
        is_cut: whether that is because the time limit has passed.
        paired: the unseen scenarios, if they measure today's book too. The cheapest trades change its risk by less
            than the noise in either figure, and only on common scenarios does that noise cancel.
        checks: the CVaR at the job's alpha, of the active position if there is a benchmark; then every term's.
        shortfall: the mandate's shortfall risk, if it has one.
    """

    def __init__(self, job: Job, candidate: Candidate, answer: CheckedOptimum, *, is_cut: bool = False) -> None:
        bound = candidate.bound.untightened()
        self.solved_for = candidate.bound
        self.bound = bound
        self.answer = answer
        self._seed = stream(job.root, Stream.VALIDATION)
        self._remedy = job.source.remedy
        self._rounding = ROUNDING * bound.budget
        self.is_cut = is_cut
        self.source = None if is_cut else job.source.unseen(candidate, answer.x, answer.without_rules, self._seed)
        self._for_whole_book = max(len(answer.scenarios), job.source.sample_count(job.samples), FEWEST_DEFAULT_SAMPLES)
        self.count = _fresh_count(self._for_whole_book, job.tolerance)
        terms = [bound.reported, *(term for term in bound.terms if isinstance(term, CVaRTerm))]
        self._samples = {} if self.source is None else self._drawn(self.source, terms, at_once(job, self.count))
        self.paired = self.sample(bound.reported) if bound.seeks_least_cost else None
        self.whole = self.sample(CVaRTerm(measure=bound.alpha))
        tails = {key: self._tails(term) for key, term in {_key(term): term for term in terms}.items()}
        self.checks = [self._check(term, *tails[_key(term)]) for term in terms]
        # The CVaR at the job's alpha, and then each of the mandate's terms, as far as they are validated.
        self._figures = [
            _TermFigure(term, inside.cvar, unseen.cvar, unseen.cvar_stderr, limit, stderr_of_change)
            for term, inside, unseen, limit, stderr_of_change in self.checks
            if unseen is not None and max(abs(inside.cvar), abs(unseen.cvar)) >= self._rounding
        ]
        self._of_shortfall = Notes()
        term = next((term for term in bound.terms if isinstance(term, ShortfallTerm)), None)
        self.shortfall = None if term is None else self._check_shortfall(term, job.source)

    def _drawn(self, source: Source, terms: Sequence[CVaRTerm], most: int) -> dict[_Key, Sample]:
        """A sample for each of `terms` and for the whole book, `most` of them at a time."""
        bound = self.bound
        wanted: dict[_Key, _Wanted] = {}
        for term in terms:
            count = self.count if term.stress is None else min(self.count, self._for_whole_book)
            beside = [term.position(bound.pro_rata)] if bound.seeks_least_cost and not wanted else []
            wanted.setdefault(_key(term), _Wanted(len(wanted), term, count, beside))
        # With a benchmark the optimizer's scenarios are aimed elsewhere, so this sample measures today's book too.
        # Nothing is minimised in it, so it needs no more scenarios than any measurement.
        whole = CVaRTerm(measure=bound.alpha)
        wanted.setdefault(_key(whole), _Wanted(len(wanted), whole, FEWEST_DEFAULT_SAMPLES, [bound.portfolio.today]))

        def draw(each: _Wanted) -> Sample:
            seed = stream(self._seed, Stream.REPETITION, each.number) if each.number else self._seed
            aim = Aim(each.term.position(self.answer.x), each.term.measure)
            return source.under(each.term.stress).settled(aim, each.samples, seed, each.beside)

        return dict(zip(wanted, map_blocks(draw, wanted.values(), most), strict=True))

    def sample(self, term: CVaRTerm) -> Sample | None:
        """The unseen scenarios of one of the mandate's terms, or of the whole book."""
        return self._samples.get(_key(term))

    def _tails(self, term: CVaRTerm) -> tuple[TailEstimate, TailEstimate | None]:
        """The answer's, on the scenarios that chose it and on unseen ones."""
        scenarios = self.answer.samples[term.stress]
        sample = self.sample(term)
        inside = estimate_tail(scenarios, scenarios.matrix.times(term.position(self.answer.x)), term.measure)
        return inside, None if sample is None else estimate_tail(sample.scenarios, sample.losses, term.measure)

    def _check(self, term: CVaRTerm, inside: TailEstimate, unseen: TailEstimate | None) -> TermCheck:
        today = self.bound.pro_rata
        # Today's book cannot break a limit that is its own risk, however two samples differ on it.
        paired = self.sample(term) if np.array_equal(self.answer.x, today) else self.paired
        if term.is_todays and paired is not None:
            common, losses = paired[:2]
            return TermCheck(
                term, inside, unseen, term.limit(today, common), term.stderr_of_change(common, losses, today)
            )
        limit = None if term.max is None else term.limit(today, self.answer.samples)
        return TermCheck(term, inside, unseen, limit)

    def _check_shortfall(self, term: ShortfallTerm, source: Source) -> ShortfallCheck:
        """The shortfall risk before and after, which joins the validated figures. A model measures each book afresh."""
        scenarios = self.answer.scenarios
        x = self.answer.x
        limit = self.bound.mandate.max_shortfall
        optimal = scenario_shortfall(scenarios, scenarios.matrix.times(x), term.measure)[0]
        today = source.portfolio.today
        if self.is_cut:
            current = scenario_shortfall(scenarios, scenarios.matrix.times(today), term.measure)[0]
            return ShortfallCheck(limit, current, optimal, None)
        current = source.best.shortfall(today, term.measure, self.count, stream(self._seed, Stream.THRESHOLD, 2))[0]
        if self.source is None:
            return ShortfallCheck(limit, current, optimal, None)
        seed = stream(self._seed, Stream.THRESHOLD, 3)
        unseen, self._of_shortfall = self.source.shortfall(x, term.measure, self.count, seed)
        self._figures.append(_TermFigure(term, optimal.value, unseen.value, unseen.stderr, limit))
        return ShortfallCheck(limit, current, optimal, unseen)

    @property
    def is_matched(self) -> bool:
        """Whether there is a benchmark, and the answer has no risk against it."""
        term, inside, *_ = self.checks[0]
        return term.benchmark is not None and abs(inside.cvar) < self._rounding

    @property
    def is_telling(self) -> bool:
        """Whether the unseen scenarios are enough, and sound enough, to say how good the answer is."""
        tails = [check.unseen.effective_tail_scenarios if check.unseen else 0 for check in self.checks]
        return min(tails) >= FEWEST_TO_TELL and not any(sample.doubts for sample in self._samples.values())

    @property
    def limits(self) -> tuple[LimitCheck, ...]:
        return tuple(
            LimitCheck(term.measure, limit, unseen.cvar, unseen.cvar_stderr, term.name, term.stress)
            for term, _, unseen, limit, _ in self.checks
            if limit is not None and unseen is not None
        )

    def excesses(self) -> Floats:
        """For each of the mandate's terms, the money by which it breaks its limit beyond the noise; otherwise 0."""
        found = {each.term: each.excess for each in self._figures}
        return np.array([found.get(term, 0.0) for term in self.bound.terms])

    def breaches(self) -> list[Note]:
        """The limits that hold in the sample alone."""
        return [
            Note(
                f"The limit of {figure(each.limit or 0.0)} on the {each.term.name} holds in the sample but not on "
                f"unseen scenarios, which give {each.shown}.",
                Kind.ANSWER,
            )
            for each in self._figures
            if each.excess
        ]

    def precision(self) -> Precision:
        """That of the largest CVaR that is not a limit.

        The true optimum lies between the in-sample and the validated figure, but for the noise in each.
        """
        _, inside, unseen, *_ = max((each for each in self.checks if each.limit is None), key=lambda c: c.inside.cvar)
        assert unseen is not None
        reaches = [found.cvar_interval[1] - found.cvar for found in (inside, unseen)]
        doubts = [doubt for sample in self._samples.values() for doubt in sample.doubts]
        doubts += thin_tail(unseen.effective_tail_scenarios, self._remedy)
        return Precision(len(self.answer.scenarios), inside.cvar, [*reaches, abs(inside.cvar - unseen.cvar)], doubts)

    def warnings(self) -> Notes:
        """That the answer rests on too little."""
        advice = self._remedy
        require_a_tail(self.checks[0].inside.effective_tail_scenarios, advice)
        found = self.breaches()
        if self.is_cut:
            late = (
                "The answer is not validated, since the time limit came first. Its risk is that of the scenarios "
                "which chose it, and is likely to be too low."
            )
            found.append(Note(late, Kind.ANSWER, detail=f"Raise {flag('time-limit')} before you trade."))
        elif self.source is None:
            unchecked = "The answer is not validated: part of the scenarios gives no optimum."
            found.append(Note(unchecked, Kind.PRECISION, detail=advice))
        needed = FEWEST_TAIL_SCENARIOS
        # A reach has already answered for what the optimizer reads into its sample.
        if self.bound.reach is None:
            needed = enough_in_tail(self.bound.free_obligors)
            for each in self._figures:
                if each.limit is None and is_apart(each.inside, each.unseen, each.stderr):
                    found.append(each.disagreement(advice))
        found += thin_tail(self.checks[0].inside.effective_tail_scenarios, advice, needed)
        found += (warning for sample in self._samples.values() for warning in sample.notes.warnings)
        return Notes(warnings=tuple(found)) + self._of_shortfall


def _fresh_count(samples: int, tolerance: float | None) -> int:
    """How many fresh scenarios validate an answer found on `samples`: more of them, where the book is large."""
    count = int(np.clip(3 * samples - 2 * FEWEST_DEFAULT_SAMPLES, FEWEST_DEFAULT_SAMPLES, MOST_DEFAULT_SAMPLES))
    return count if tolerance is None else max(count, samples)


def is_apart(inside: float, unseen: float, stderr: float | None) -> bool:
    """Whether an in-sample figure is further from the unseen one than that one's noise explains, and materially."""
    return bool(abs(unseen - inside) > max(CLEAR_ERRORS * np.nan_to_num(stderr or 0.0), MATERIAL_SHARE * abs(unseen)))
