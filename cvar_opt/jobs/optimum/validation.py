"""Measuring an optimum on scenarios that did not choose it. In its own sample it always looks too safe."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from cvar_opt.common.arrays import Floats
from cvar_opt.jobs.optimum.answer import Answer
from cvar_opt.jobs.sources.base import Sample, Seed, Source
from cvar_opt.jobs.sources.simulated import FEWEST_DEFAULT_SAMPLES, MOST_DEFAULT_SAMPLES
from cvar_opt.jobs.tolerance import Precision
from cvar_opt.mandate.bound import BoundMandate
from cvar_opt.mandate.terms import CVaRTerm
from cvar_opt.mandate.units import figure
from cvar_opt.measures.estimates import NO_RISK, TailEstimate, estimate_tail
from cvar_opt.sampling.base import Aim, child_seed

# A difference is worth a warning when it is beyond both the noise and this share of the figure.
_MATERIAL = 0.01
_STANDARD_ERRORS = 3
_TAIL_SCENARIOS_PER_OBLIGOR, _FEWEST_TAIL_SCENARIOS = 5, 100
_FEWEST_TO_TELL, _FIRST_TERM_STREAM = 10, 99


class _Limit(NamedTuple):
    alpha: float
    max: float
    cvar: float
    cvar_stderr: float


class LimitCheck(_Limit):
    """A CVaR limit of the mandate, and the answer's CVaR on unseen scenarios. It unpacks as those four numbers."""

    name: str
    stress: str | None


class TermCheck(NamedTuple):
    """One CVaR of the answer, on the scenarios that chose it and on unseen ones, and its limit in money."""

    term: CVaRTerm
    inside: TailEstimate
    unseen: TailEstimate | None
    limit: float | None


class Validation:
    """An answer's losses on scenarios that did not choose it. Each sample is drawn once, aimed at its own term.

    Attributes:
        source: where they come from; None if nothing can validate the answer.
        checks: the CVaR at the job's alpha, of the active position if there is a benchmark; then every term's.
    """

    def __init__(self, source: Source, bound: BoundMandate, answer: Answer, count: int, seed: Seed) -> None:
        self.source, self.count = source.unseen(bound, answer.without_rules, seed), count
        self._x, self._today, self._seed = answer.x, bound.portfolio.today, seed
        self._rounding = NO_RISK * bound.budget
        self._samples: dict[tuple[str | None, float, bool], Sample] = {}
        main = CVaRTerm(measure=bound.alpha, benchmark=bound.benchmark)
        terms = [main, *(term for term in bound.terms if isinstance(term, CVaRTerm))]
        self.checks = [self._check(term, answer) for term in terms]
        # With a benchmark the optimizer's scenarios are aimed elsewhere, so this sample measures today's book too.
        # Nothing is minimised in it, so it needs no more scenarios than any measurement.
        beside = [self._today] * (bound.benchmark is not None)
        self.whole = self.sample(CVaRTerm(measure=bound.alpha), beside, min(count, FEWEST_DEFAULT_SAMPLES))

    def sample(self, term: CVaRTerm, beside: Sequence[Floats] = (), count: int | None = None) -> Sample | None:
        key = term.stress, term.measure, term.benchmark is None
        if self.source is not None and key not in self._samples:
            seed = child_seed(self._seed, _FIRST_TERM_STREAM + len(self._samples)) if self._samples else self._seed
            aim = Aim(term.position(self._x), term.measure)
            self._samples[key] = self.source.under(term.stress).for_holdings(aim, count or self.count, seed, beside)
        return self._samples.get(key)

    def _check(self, term: CVaRTerm, answer: Answer) -> TermCheck:
        scenarios = answer.samples[term.stress]
        count = self.count if term.stress is None else min(self.count, max(len(scenarios), FEWEST_DEFAULT_SAMPLES))
        sample = self.sample(term, count=count)
        inside = estimate_tail(scenarios, scenarios.matrix.times(term.position(self._x)), term.measure)
        unseen = None if sample is None else estimate_tail(sample.scenarios, sample.losses, term.measure)
        return TermCheck(term, inside, unseen, None if term.max is None else term.limit(self._today, answer.samples))

    @property
    def is_matched(self) -> bool:
        """Whether there is a benchmark, and the answer has no risk against it."""
        term, inside, _, _ = self.checks[0]
        return term.benchmark is not None and abs(inside.cvar) < self._rounding

    @property
    def is_telling(self) -> bool:
        """Whether the unseen scenarios are enough, and sound enough, to say how good the answer is."""
        tails = [check.unseen.effective_tail_scenarios if check.unseen else 0 for check in self.checks]
        return min(tails) >= _FEWEST_TO_TELL and not any(sample.doubts for sample in self._samples.values())

    @property
    def limits(self) -> tuple[LimitCheck, ...]:
        found = []
        for term, _, unseen, limit in self.checks:
            if limit is not None and unseen is not None:
                found.append(LimitCheck(term.measure, limit, unseen.cvar, unseen.cvar_stderr))
                found[-1].name, found[-1].stress = term.name, term.stress
        return tuple(found)

    def precision(self, samples: int, advice: str) -> Precision:
        """That of the largest CVaR that is not a limit, found on `samples` scenarios.

        The true optimum lies between the in-sample and the validated figure, but for the noise in each.
        """
        _, inside, unseen, _ = max((each for each in self.checks if each.limit is None), key=lambda c: c.inside.cvar)
        assert unseen is not None
        reaches = [found.cvar_interval[1] - found.cvar for found in (inside, unseen)]
        doubts = [doubt for sample in self._samples.values() for doubt in sample.doubts]
        doubts += thin_tail(unseen.effective_tail_scenarios, advice)
        return Precision(samples, inside.cvar, [*reaches, abs(inside.cvar - unseen.cvar)], doubts)

    def doubts(self, obligors: int, advice: str) -> Iterator[str]:
        """Warnings that the answer rests on too little, each ending in `advice`."""
        if self.source is None:
            yield f"The answer is not validated: part of the scenarios gives no optimum. {advice}"
        for term, inside, unseen, limit in self.checks:
            if unseen is not None and max(abs(inside.cvar), abs(unseen.cvar)) < self._rounding:
                continue
            if unseen is not None and limit is not None:
                yield from breach(term.name, limit, unseen.cvar, unseen.cvar_stderr, advice)
            elif unseen is not None and is_apart(inside.cvar, unseen.cvar, unseen.cvar_stderr):
                name = "CVaR" if term.stress is None and term.benchmark is None else f"the {term.name}"
                yield disagreement(name, inside.cvar, unseen.cvar, unseen.cvar_stderr, advice)
        needed = max(_TAIL_SCENARIOS_PER_OBLIGOR * obligors, _FEWEST_TAIL_SCENARIOS)
        yield from thin_tail(self.checks[0].inside.effective_tail_scenarios, advice, needed)
        for sample in self._samples.values():
            yield from sample.notes.warnings


def fresh_count(samples: int) -> int:
    """How many fresh scenarios validate an answer found on `samples`: more of them, where the book is large."""
    return int(np.clip(3 * samples - 2 * FEWEST_DEFAULT_SAMPLES, FEWEST_DEFAULT_SAMPLES, MOST_DEFAULT_SAMPLES))


def thin_tail(effective: float | None, advice: str, needed: int = _FEWEST_TAIL_SCENARIOS) -> Iterator[str]:
    """A warning if the tail rests on fewer `effective` scenarios than `needed`."""
    if effective is not None and effective < 1:
        yield (
            f"The tail is only {effective:.2g} of one scenario, so VaR and CVaR are just the largest loss seen, and "
            "have no error bar. Lower --alpha, or use more scenarios."
        )
    elif effective is not None and effective < needed:
        yield (
            f"The tail rests on {int(effective):,} effective scenarios, too few for this book: "
            f"it needs at least {needed:,} before its figures and their errors can be trusted. {advice}"
        )


def is_apart(inside: float, unseen: float, stderr: float | None) -> bool:
    """Whether an in-sample figure is further from the unseen one than that one's noise explains, and materially."""
    return bool(abs(unseen - inside) > max(_STANDARD_ERRORS * np.nan_to_num(stderr or 0.0), _MATERIAL * abs(unseen)))


def disagreement(measure: str, inside: float, unseen: float, stderr: float | None, advice: str) -> str:
    """The warning for figures that are apart."""
    reading = "The optimizer has moved into risk that its sample missed" if unseen > inside else "The sample is noisy"
    return (
        f"Validation disagrees with the in-sample figure: {measure} is {_with_error(unseen, stderr)} on unseen "
        f"scenarios and {figure(inside)} on those that chose the holdings. {reading}. {advice}"
    )


def breach(measure: str, most: float, unseen: float, stderr: float | None, advice: str) -> Iterator[str]:
    """A warning if a limit is exceeded on unseen scenarios by more than their noise explains."""
    if unseen - most > max(2 * np.nan_to_num(stderr or 0.0), 0.1 * _MATERIAL * abs(most)):
        yield (
            f"The limit of {figure(most)} on the {measure} holds in the sample but not on unseen scenarios, which "
            f"give {_with_error(unseen, stderr)}. Tighten it by the difference. {advice}"
        )


def _with_error(value: float, stderr: float | None) -> str:
    return figure(value) + (f" ± {figure(stderr, 2)}" if stderr and np.isfinite(stderr) else "")
