"""A problem on few variables z, of which all the holdings are x = map @ z.

The positions of a segment share one variable, which is their multiple of today's holdings. Those that cannot trade are
one more segment, whose bounds hold it at 1. Every other position is a variable of its own.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import cache
from typing import Any, TypeVar

import numpy as np
from scipy import sparse

from cvar_opt.common.arrays import Flags, Floats, Integers, sums_by
from cvar_opt.common.shares import ROUNDING
from cvar_opt.lp.conflicts.diagnosis import DiagnosedConflict
from cvar_opt.lp.core.inputs import Axis
from cvar_opt.lp.core.program import scaled
from cvar_opt.lp.core.statement import checked
from cvar_opt.lp.few_outcomes import WORTH_A_COPY, on_variables
from cvar_opt.lp.problem import (
    Bounds,
    Constraint,
    CVaRLimit,
    Linear,
    MaxReturn,
    MinCVaR,
    MinWorstCVaR,
    Objective,
    Problem,
    RayError,
    Solution,
    TradeRules,
)
from cvar_opt.lp.shortfall.solve import ShortfallOutOfReach
from cvar_opt.lp.start.estimate import estimate_optimum
from cvar_opt.scenarios.scenario_set import ScenarioSet

Solver = Callable[..., Solution]
Term = TypeVar("Term", MinCVaR, CVaRLimit)


def solve_reduced(solver: Solver, segments: Integers | None, problem: Problem, **options: Any) -> Solution:
    """What `solver` gives on the fewest variables, as holdings. `segments` is as for `Reduction.of`.

    The bounds of positions that were merged because they cannot trade have no prices, and get NaN.
    """
    if (reduction := Reduction.of(problem, segments)) is None:
        return solver(problem, **options)
    for name, carried in (("start", reduction.nearest), ("least_turnover", reduction.per_trade)):
        if options.get(name) is not None:
            options[name] = carried(options[name])
    try:
        return reduction.lifted(solver(reduction.problem, **options))
    except RayError as error:
        raise RayError(error.args[0], None if error.ray is None else reduction.map @ error.ray) from None
    except ShortfallOutOfReach as error:
        raise ShortfallOutOfReach(reduction.lifted(error.least)) from None
    except DiagnosedConflict:
        if segments is not None:
            raise
        # A conflict is to name the very positions that are in the way.
        raise DiagnosedConflict(scaled(checked(problem))) from None


def estimate_reduced(segments: Integers | None, problem: Problem, start: Floats | None) -> Floats | None:
    """`estimate_optimum` on the fewest variables, as holdings."""
    if (reduction := Reduction.of(problem, segments)) is None:
        return estimate_optimum(problem, start=start)
    found = estimate_optimum(reduction.problem, start=None if start is None else reduction.nearest(start))
    return None if found is None else reduction.holdings(found)


class Reduction:
    """`problem` is the `whole` one on the variables. `shared` numbers those that positions share, and is −1 elsewhere.

    A benchmark need not be in proportion to today's holdings within a segment. What the map cannot give of it is one
    more variable, which is held at 0 and of which the benchmark holds some.

    Attributes:
        map: shape (positions, variables).
    """

    def __init__(self, whole: Problem, shared: Integers, is_fixed: Flags) -> None:
        self._whole = whole
        self._positions = positions = Axis(len(shared))
        self._is_fixed = is_fixed
        self._is_shared = shared >= 0
        self._today = _today(whole)
        keys = np.where(self._is_shared, positions.count + shared, np.arange(positions.count))
        _, self._firsts, self._variable = np.unique(keys, return_index=True, return_inverse=True)
        self._entries = np.where(self._is_shared, self._today, 1.0)
        self._count = len(self._firsts)
        self._rests = self._benchmarks_rests()
        shape = (positions.count, self._count + len(self._rests))
        self.map = sparse.csr_array((self._entries, (np.arange(positions.count), self._variable)), shape)
        rests = [sparse.csr_array(rest[:, np.newaxis]) for rest in self._rests]
        self._with_rests = sparse.hstack([self.map[:, : self._count], *rests], format="csr")
        self._is_merged = self._padded(self._is_shared[self._firsts], True)
        # Terms on the same scenarios must stay on the same ones, or the solver would stack two copies.
        self._scenarios = cache(self._on_variables)
        self.problem = replace(
            whole,
            scenarios=self._scenarios(whole.scenarios),
            objective=self._objective(whole.objective),
            constraints=[self._constraint(each) for each in whole.constraints],
            today=self._padded(np.where(self._is_shared, 1.0, self._today)[self._firsts], 0.0),
        )

    @classmethod
    def of(cls, problem: Problem, segments: Integers | None) -> "Reduction | None":
        """None if no position is tied to another, and too few are fixed for merging them to pay.

        `segments` numbers each position's segment from 0, or is −1 for one that moves alone. Those of a segment are
        held today, and under no `TradeRules`. The problem's values go by position, and it has `Bounds`.
        """
        is_fixed = _cannot_trade(problem)
        if segments is None:
            if np.mean(~is_fixed) > WORTH_A_COPY or is_fixed.all():
                return None
            segments = np.full(len(is_fixed), -1)
        is_fixed &= segments < 0
        return cls(problem, np.where(is_fixed, segments.max() + 1, segments), is_fixed)

    def holdings(self, variables: Floats) -> Floats:
        """x, shape (positions,)."""
        return self.map @ variables

    def nearest(self, holdings: Floats) -> Floats:
        """The variables whose holdings are nearest to these."""
        return self._padded(self._projected(holdings), 0.0)

    def per_trade(self, given: Any) -> Any:
        """Coefficients of |x − today| as those of |z − today's z|."""
        return given @ abs(self.map)

    def lifted(self, found: Solution) -> Solution:
        """A solution of `problem` as one of the whole."""
        return replace(
            found,
            x=self.holdings(found.x),
            prices=self._prices(found.prices),
            list_prices=None if found.list_prices is None else self._prices(found.list_prices),
            without_rules=None if found.without_rules is None else self.lifted(found.without_rules),
        )

    def _padded(self, values: np.ndarray, of_rests: float) -> np.ndarray:
        return np.pad(values, (0, len(self._rests)), constant_values=of_rests)

    def _projected(self, holdings: Floats) -> Floats:
        squares = sums_by(self._variable, self._entries**2)
        return sums_by(self._variable, self._entries * holdings) / np.where(squares > 0, squares, 1.0)

    def _rest(self, benchmark: Any) -> tuple[float, Floats]:
        """What the map leaves of a benchmark: its size, and the holdings of size 1."""
        rest = benchmark - self._entries * self._projected(benchmark)[self._variable]
        size = float(np.abs(rest).max())
        return (size, rest / size) if size > ROUNDING * np.abs(benchmark).max() else (0.0, np.zeros(len(rest)))

    def _benchmarks_rests(self) -> list[Floats]:
        objective = self._whole.objective
        terms = [*(objective.terms if isinstance(objective, MinWorstCVaR) else [objective]), *self._whole.constraints]
        rests: list[Floats] = []
        for term in terms:
            if isinstance(term, MinCVaR | CVaRLimit) and term.benchmark is not None:
                size, rest = self._rest(term.benchmark)
                if size and not any(np.array_equal(rest, known) for known in rests):
                    rests.append(rest)
        return rests

    def _on_variables(self, scenarios: ScenarioSet) -> ScenarioSet:
        losses = on_variables(scenarios.matrix, self._with_rests, self._is_merged)
        return scenarios.with_losses(losses, ids=None, expected_losses=None, omitted=())

    def _objective(self, objective: Objective) -> Objective:
        if isinstance(objective, MinWorstCVaR):
            return MinWorstCVaR([self._term(term) for term in objective.terms])
        if objective.costs is not None:
            objective = replace(objective, costs=self.per_trade(objective.costs))
        if isinstance(objective, MaxReturn):
            return replace(objective, returns=self._positions.vector("returns", objective.returns) @ self.map)
        return self._term(objective)

    def _term(self, term: Term) -> Term:
        if term.scenarios is not None:
            term = replace(term, scenarios=self._scenarios(term.scenarios))
        if term.correction is not None:
            term = replace(term, correction=term.correction @ self._with_rests)
        if term.benchmark is None:
            return term
        size, rest = self._rest(term.benchmark)
        of_rests = [size * np.array_equal(rest, known) for known in self._rests]
        return replace(term, benchmark=np.append(self._projected(np.asarray(term.benchmark)), of_rests))

    def _constraint(self, constraint: Constraint) -> Constraint:
        if isinstance(constraint, Bounds):
            return Bounds(*(self._padded(side, 0.0) for side in self._tightest(*self._ranges(constraint))))
        if isinstance(constraint, Linear):
            per_trade = None if constraint.per_trade is None else self.per_trade(constraint.per_trade)
            return replace(constraint, matrix=constraint.matrix @ self.map, per_trade=per_trade)
        if isinstance(constraint, CVaRLimit):
            return self._term(constraint)

        def own(name: str, of_merged: float) -> Floats:
            values = self._positions.vector(name, getattr(constraint, name))[self._firsts]
            return np.where(self._is_merged, of_merged, self._padded(values, of_merged))

        sizes = {name: own(name, 0.0) for name in ("lot", "min_trade", "min_holding")}
        return replace(constraint, **sizes, uncounted=own("uncounted", 1.0))  # type: ignore[arg-type]

    def _ranges(self, bounds: Bounds) -> tuple[Floats, Floats]:
        """The least and the most that each position allows its variable."""
        lower, upper = self._positions.sides("bounds", bounds.lower, bounds.upper)
        entries = np.where(self._is_fixed, 1.0, self._entries)
        least = np.where(entries > 0, lower, upper) / entries
        most = np.where(entries > 0, upper, lower) / entries
        return np.where(self._is_fixed, 1.0, least), np.where(self._is_fixed, 1.0, most)

    def _tightest(self, least: Floats, most: Floats) -> tuple[Floats, Floats]:
        lower = np.full(self._count, -np.inf)
        upper = np.full(self._count, np.inf)
        np.maximum.at(lower, self._variable, least)
        np.minimum.at(upper, self._variable, most)
        # One position's floor and another's cap that are equal but for rounding fix the segment.
        is_touching = (lower > upper) & np.isclose(lower, upper, rtol=ROUNDING, atol=0)
        return lower, np.where(is_touching, lower, upper)

    def _prices(self, prices: tuple[Floats, ...]) -> tuple[Floats, ...]:
        lifted = list(prices)
        for place, constraint in enumerate(self._whole.constraints):
            if isinstance(constraint, Bounds):
                lifted[place] = self._shared_out(prices[place][self._variable], constraint)
        return tuple(lifted)

    def _shared_out(self, prices: Floats, bounds: Bounds) -> Floats:
        """The price of each position's variable, in equal parts among the positions that set its bound."""
        least, most = self._ranges(bounds)
        lower, upper = self._tightest(least, most)
        is_lower = (prices > 0) != isinstance(self._whole.objective, MaxReturn)
        bound = np.where(is_lower, lower[self._variable], upper[self._variable])
        sets_it = np.isclose(np.where(is_lower, least, most), bound, rtol=ROUNDING, atol=0)
        parts = self._entries * sums_by(self._variable, sets_it.astype(float))[self._variable]
        unshared = np.where(self._is_fixed, np.nan, 0.0)
        return np.divide(prices, parts, out=unshared, where=sets_it & ~self._is_fixed)


def _today(problem: Problem) -> Floats:
    return Axis(problem.scenarios.matrix.shape[1]).vector("today", 1.0 if problem.today is None else problem.today)


def _cannot_trade(problem: Problem) -> Flags:
    """The positions that one `Bounds` holds at today's size, and that no other limit on single positions objects to."""
    today = _today(problem)
    positions = Axis(len(today))
    is_fixed = np.zeros(len(today), bool)
    is_contested = np.zeros(len(today), bool)
    for constraint in problem.constraints:
        if isinstance(constraint, Bounds):
            lower, upper = positions.sides("bounds", constraint.lower, constraint.upper)
            is_fixed |= lower == upper
            is_contested |= (lower > today) | (upper < today)
        elif isinstance(constraint, TradeRules):
            is_counted = constraint.max_holdings is not None
            is_contested |= (today != 0) & (is_counted | (np.abs(today) < constraint.min_holding))
    return is_fixed & ~is_contested
