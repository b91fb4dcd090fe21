"""Risk terms: each is one measure of loss, under one model, that a mandate minimises or limits."""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any, Literal, NamedTuple, Self

import numpy as np
from scipy import special

from cvar_opt.common.arrays import Floats
from cvar_opt.common.shares import ROUNDING
from cvar_opt.errors import InputError
from cvar_opt.lp.problem import CVaRLimit, MinCVaR, Problem, Solution
from cvar_opt.lp.shortfall.solve import least_shortfall, solve_under_shortfall
from cvar_opt.mandate.rules import Quantity, cvar_name
from cvar_opt.mandate.units import Unit, figure
from cvar_opt.measures.estimates import stderr_of_sum
from cvar_opt.measures.shortfall import Shortfall
from cvar_opt.measures.tail import conditional_value_at_risk, cvar_influence, tail_weights
from cvar_opt.scenarios.scenario_set import ScenarioSet

Samples = ScenarioSet | Mapping[str | None, ScenarioSet]
"""The base model's scenarios, or those of each stress by its name, with None for the base model."""


def active_position(x: Floats, benchmark: Floats | None) -> Floats:
    """x less any benchmark, and exactly 0 where the two differ by rounding alone."""
    if benchmark is None:
        return x
    return np.where(np.abs(x - benchmark) <= ROUNDING * np.abs(benchmark), 0.0, x - benchmark)


def scenarios_of(samples: Samples, stress: str | None = None) -> ScenarioSet:
    """The scenarios of one stress, or of the base model."""
    by_stress: Mapping[str | None, ScenarioSet] = {None: samples} if isinstance(samples, ScenarioSet) else samples
    if stress not in by_stress:
        raise InputError(f"There are no scenarios for {'the base model' if stress is None else f'stress {stress!r}'}.")
    return by_stress[stress]


@dataclass(frozen=True, eq=False, kw_only=True)
class RiskTerm(ABC):
    """One measure of the loss of the holdings x, in money.

    Attributes:
        measure: a CVaR's confidence level, or a shortfall measure.
        stress: the name of the stress whose scenarios it is measured on; None for the base model.
        benchmark: a holding in units of x, shape (positions,). The loss is then that of x less the benchmark.
        max: its limit in money, "current" for today's figure on the same scenarios, or None if it is minimised.
        key: where the mandate sets it.
        is_todays: whether the limit is today's figure, be that "current" or already a number.
        margin: money that is taken off a limit of "current".
    """

    measure: float | Shortfall
    stress: str | None = None
    benchmark: Floats | None = None
    max: float | Literal["current"] | None = None
    key: str = "objective"
    is_todays: bool = False
    margin: float = 0.0

    @property
    @abstractmethod
    def kind(self) -> str:
        """What kind of risk it is, as "CVaR"."""

    @property
    @abstractmethod
    def name(self) -> str:
        """As "CVaR at 99.9%"."""

    @abstractmethod
    def of_losses(self, losses: Floats, probabilities: Floats) -> float:
        """The measure of losses with these probabilities, each of shape (scenarios,)."""

    @abstractmethod
    def influence(self, losses: Floats, probabilities: Floats) -> Floats:
        """Money for each scenario, whose sum has the sampling error of `of_losses`, to first order."""

    @abstractmethod
    def tail_count(self, losses: Floats, probabilities: Floats) -> float:
        """How many scenarios the measure rests on."""

    def position(self, x: Floats) -> Floats:
        """The holding whose loss is measured: x, less any benchmark."""
        return active_position(x, self.benchmark)

    def risk(self, x: Floats, samples: Samples) -> float:
        """The term's figure for the holdings x, worked out from the scenarios alone."""
        scenarios = scenarios_of(samples, self.stress)
        return self.of_losses(scenarios.matrix.times(self.position(x)), scenarios.probabilities)

    def limit(self, today: Floats, samples: Samples) -> float:
        """`max` in money, for a term that is limited. `today` is today's book, scaled to the budget."""
        assert self.max is not None
        if self.max != "current":
            return self.max
        risk = self.risk(today, samples)
        return risk + ROUNDING * abs(risk) - self.margin

    def stderr_of_change(self, scenarios: ScenarioSet, losses: Floats, today: Floats) -> float:
        """The standard error of the measure of `losses` (scenarios,), less that of the holdings `today`."""
        before = scenarios.matrix.times(self.position(today))
        chances = scenarios.probabilities
        return stderr_of_sum(scenarios, self.influence(losses, chances) - self.influence(before, chances))

    def lowered(self, cut: float) -> Self:
        """The same term with its limit lower by `cut`, in money."""
        if self.max == "current":
            return replace(self, margin=self.margin + cut)
        return self if self.max is None else replace(self, max=self.max - cut)

    def words(self, most: float) -> str:
        """The limit `most` on the term, as a clause."""
        whose = "today's " if self.is_todays else ""
        return f"the {self.name} is at most {whose}{figure(most)}"


@dataclass(frozen=True, eq=False, kw_only=True)
class CVaRTerm(RiskTerm):
    """A CVaR, which the LP takes as it is."""

    measure: float

    @property
    def kind(self) -> str:
        return "CVaR" if self.benchmark is None else "active CVaR"

    @property
    def name(self) -> str:
        level = cvar_name(self.measure).replace("CVaR", self.kind)
        return level if self.stress is None else f"{level} under stress {self.stress}"

    def of_losses(self, losses: Floats, probabilities: Floats) -> float:
        return conditional_value_at_risk(losses, probabilities, self.measure)

    def influence(self, losses: Floats, probabilities: Floats) -> Floats:
        return cvar_influence(losses, probabilities, self.measure)

    def tail_count(self, losses: Floats, probabilities: Floats) -> float:
        # Rounded, since 1 − α is not exact in binary and ten scenarios must count as ten.
        return round((1 - self.measure) / float(tail_weights(losses, probabilities, self.measure) @ probabilities), 6)


@dataclass(frozen=True, eq=False, kw_only=True)
class ShortfallTerm(RiskTerm):
    """A shortfall risk, which is no part of the LP and has a solver of its own."""

    measure: Shortfall
    kind = "shortfall risk"

    @property
    def name(self) -> str:
        return f"{self.kind} ({self.measure})"

    def of_losses(self, losses: Floats, probabilities: Floats) -> float:
        return self.measure.risk(losses, probabilities)

    def influence(self, losses: Floats, probabilities: Floats) -> Floats:
        excess = losses - self.of_losses(losses, probabilities)
        logs = special.xlogy(1, probabilities)
        return np.exp(
            logs + self.measure.log_penalty(excess) - special.logsumexp(logs + self.measure.log_slope(excess))
        )

    def tail_count(self, losses: Floats, probabilities: Floats) -> float:
        influence = self.influence(losses, probabilities)
        return float(influence.sum() ** 2 / np.sum(influence**2))

    def solve(self, problem: Problem, **options: Any) -> Solution:
        """The problem's optimum with this term as its objective or as one more limit, whose price comes last."""
        if isinstance(self.max, float):
            return solve_under_shortfall(problem, self.measure, self.max, **options)
        return least_shortfall(problem, self.measure, **options)


class Correction(NamedTuple):
    """What the solver adds to a term: `slopes` @ its position, and `offset`, money in each scenario, to its losses."""

    slopes: Floats
    offset: Floats | None = None


@dataclass(frozen=True, eq=False)
class Risk(Quantity):
    """A term on its own scenarios. `correction` and `offset` are a `Correction`, for the solver and `measure`."""

    term: RiskTerm
    scenarios: ScenarioSet
    correction: Floats | None = None
    offset: Floats | None = None
    unit = Unit.MONEY

    def name(self, row: int) -> str:
        return f"the {self.term.name}"

    def measure(self, x: Floats) -> Floats:
        position = self.term.position(x)
        losses = self.scenarios.matrix.times(position) + (0.0 if self.offset is None else self.offset)
        added = 0.0 if self.correction is None else self.correction @ position
        return np.array([self.term.of_losses(losses, self.scenarios.probabilities) + added])

    def size(self, limits: Floats) -> float:
        return abs(float(limits[0])) or abs(float(self.measure(np.ones(self.scenarios.matrix.shape[1]))[0])) or 1.0

    def minimised(self) -> MinCVaR:
        """A CVaR as the LP's objective."""
        assert isinstance(self.term, CVaRTerm)
        return MinCVaR(self.term.measure, **self._stated())

    def limited(self, most: float) -> CVaRLimit:
        """A CVaR as a constraint of the LP."""
        assert isinstance(self.term, CVaRTerm)
        return CVaRLimit(self.term.measure, most, **self._stated())

    def _stated(self) -> dict[str, Any]:
        own = None if self.term.stress is None else self.scenarios
        return {
            "scenarios": own,
            "benchmark": self.term.benchmark,
            "correction": self.correction,
            "offset": self.offset,
        }
