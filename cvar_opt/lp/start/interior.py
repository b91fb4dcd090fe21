"""Mehrotra's predictor-corrector method on a `Subproblem`, from a guess of the optimum. It only supplies starts."""

from collections.abc import Callable
from functools import cached_property
from typing import NamedTuple

import numpy as np

from cvar_opt.common.arrays import Floats
from cvar_opt.common.deadline import current_deadline
from cvar_opt.common.work import current_work
from cvar_opt.lp.core.costs import interior_work
from cvar_opt.lp.core.program import GAP_FLOOR
from cvar_opt.lp.start.newton import NewtonSystem
from cvar_opt.lp.start.subproblem import Subproblem

# What a rough answer may miss by, as a share: of its first gap and infeasibility, of a row, or of a multiplier.
ROUGHLY = 1e-3
# A round against a benchmark can need over eighty steps.
_MOST_STEPS = 200
# So many steps in a row of less than this length end a run, as they do on limits that cannot be met.
_MOST_STALLS = 8
_STALL = 0.02
# The barrier that keeps a variable with equal bounds in place.
_RIGID = 1e30
# The groups weigh this much more on the path than the holdings. CVaR then stays smooth while the holdings find their
# bounds, as each kink that has to be crossed later cuts a step short (benchmark: tracking, resampled).
_GROUP_WEIGHT = 50.0
# Masses span many orders, and a light group that started further out than this would lose its digits.
_FARTHEST = 1e6
# The tightness from which a column counts as on its bound (benchmark: few names).
_FIRMLY = 3.0
# The textbook's fraction to the boundary.
_TO_BOUND = 0.99


class Iterate(NamedTuple):
    """What is known of a program's optimum.

    Attributes:
        columns: z.
        row_duals: d(objective)/d(limit) of the program's rows.
        multipliers: each term's weight in the Lagrangian: 1 for the objective, minus the dual of a limit.
        levels: each term's v.
    """

    columns: Floats
    row_duals: Floats
    multipliers: Floats
    levels: Floats


class Radius(NamedTuple):
    """How far a warm start may be off: in a typical holding, and in that holding's reduced cost."""

    holding: float
    cost: float


class _Direction(NamedTuple):
    """Steps in the iterates, and the multiples of the primal and the dual ones that can be taken."""

    variables: Floats
    duals: Floats
    gaps: Floats
    prices: Floats
    primal: float
    dual: float


class Interior:
    """The iterates. Each finite bound has a gap and a price, whose product follows a weighted central path to zero."""

    def __init__(self, sub: Subproblem, start: Iterate, radius: Radius) -> None:
        self.sub = sub
        self._start = start
        self.variables = np.zeros(len(sub.cost))
        self.duals = np.zeros(len(sub.offsets))
        self._is_rigid = sub.upper - sub.lower < 1e-12
        low, high = (np.flatnonzero(np.isfinite(bound) & ~self._is_rigid) for bound in (sub.lower, sub.upper))
        self._owner = np.concatenate([low, high])
        self._sign = np.repeat([1.0, -1.0], [len(low), len(high)])
        self._path = self._begin(start, radius)[self._owner]
        self.gaps = self._sign * (self.variables[self._owner] - np.concatenate([sub.lower[low], sub.upper[high]]))
        self.prices = self._path / self.gaps
        self._infeasibility = 1.0
        self._steps = 0
        self._held_cost = sub.program.offset + np.delete(sub.program.cost * start.columns, sub.kept).sum()

    def _begin(self, start: Iterate, radius: Radius) -> Floats:
        """Moves the start inside its bounds, and returns the product gap × price to start each variable with."""
        sub = self.sub
        variables = self.variables
        path = np.full(len(variables), radius.holding * radius.cost)
        variables[sub.slots] = start.columns[sub.kept]
        variables[sub.count : sub.size] = start.levels[: len(sub.bands)]
        sides = sub.equations(variables)
        variables[sub.activities] = sides[: sub.row_count]
        margins = np.full(sub.row_count, radius.holding)
        margins[: sub.bordering] *= np.linalg.norm(sub.border, axis=0) + 1e-9
        self.duals[sub.cut_count : sub.linear_rows] = start.row_duals[sub.rows]
        self.duals[: sub.cut_count] = -start.multipliers[len(start.multipliers) - sub.cut_count :]
        for k, band in enumerate(sub.bands):
            products = self._centre_groups(k, sides[sub.row_count :][band.groups], start.multipliers[k], radius)
            path[sub.excesses][band.groups] = path[sub.slacks][band.groups] = products
            margins[sub.linear_rows + k] = path[0] / start.multipliers[k]
        # Prices must be able to grow to the reduced costs within a step or two.
        costs = np.abs(sub.gradient(variables, self.duals))
        path[: sub.width] += radius.holding * (costs[: sub.width] + costs[: sub.width].mean()) / 2
        path[sub.activities] = path[: sub.width].mean() + margins * costs[sub.activities]
        self._move_inside(slice(0, sub.width), radius.holding)
        self._move_inside(sub.activities, margins)
        return path

    def _move_inside(self, part: slice, margin: float | Floats) -> None:
        lower = self.sub.lower[part]
        upper = self.sub.upper[part]
        margin = np.minimum(margin, (upper - lower) / 4)
        self.variables[part] = np.clip(self.variables[part], lower + margin, upper - margin)

    def _centre_groups(self, k: int, excess: Floats, multiplier: float, radius: Radius) -> Floats:
        """Puts band k's groups on the central path, and returns their products gap × price."""
        sub = self.sub
        band = sub.bands[k]
        masses = band.masses * multiplier
        products = np.minimum(_GROUP_WEIGHT * radius.holding * radius.cost, _FARTHEST * masses)
        # The point with u − s = excess whose two prices add up to the mass.
        width = products / masses
        half = np.abs(excess) / 2
        smaller = width + width**2 / (np.sqrt(half**2 + width**2) + half)
        slacks = smaller + np.maximum(-excess, 0)
        self.variables[sub.excesses][band.groups] = smaller + np.maximum(excess, 0)
        self.variables[sub.slacks][band.groups] = slacks
        self.variables[sub.activities][sub.linear_rows + k] += band.masses @ np.maximum(excess, 0)
        self.duals[sub.row_count :][band.groups] = -products / slacks
        self.duals[sub.linear_rows + k] = -multiplier
        return products

    def is_within(self, gap: float) -> bool:
        """Whether the point is roughly feasible, with at most this `gap`."""
        return self._infeasibility <= ROUGHLY and self.gap <= gap

    def run(self, gap: Callable[[], float]) -> bool:
        """Step until the point is within the `gap`, which may move with it. Returns whether it got there."""
        sub = self.sub
        groups = len(sub.offsets) - sub.row_count
        of_a_step = interior_work(sub.program.statement.scenarios.matrix, sub.count, groups, sub.bordering)
        stalls = 0
        while not self.is_within(gap()):
            current_deadline().check()
            current_work().spend(of_a_step)
            current_work().check()
            self._steps += 1
            length = self._step()
            stalls = stalls + 1 if length < _STALL else 0
            if stalls == _MOST_STALLS or self._steps >= _MOST_STEPS or not length > 0:
                return False
        return True

    def _newton(self) -> Callable[[Floats | None], _Direction]:
        """Gives the direction that adds its argument to the prices, or with None the one straight to the optimum."""
        sub = self.sub
        gaps = self.gaps
        prices = self.prices
        owner = self._owner
        sign = self._sign
        ratios = prices / gaps
        size = len(self.variables)
        system = NewtonSystem(sub, np.bincount(owner, ratios, size) + _RIGID * self._is_rigid)
        first = -sub.gradient(self.variables, self.duals)
        second = -sub.equations(self.variables)

        def direction(aims: Floats | None) -> _Direction:
            right = first if aims is None else first + np.bincount(owner, sign * aims, size)
            step, dual_step = system.solve(right, second)
            gap_step = sign * step[owner]
            price_step = -prices - ratios * gap_step
            if aims is not None:
                price_step += aims
            primal = _longest(gaps, gap_step)
            dual = _longest(prices, price_step)
            if sub.quadratic is not None:
                primal = dual = min(primal, dual)
            return _Direction(step, dual_step, gap_step, price_step, primal, dual)

        return direction

    def _step(self) -> float:
        direction = self._newton()
        gaps = self.gaps
        prices = self.prices
        way = direction(None)
        if gaps.size:
            then = (gaps + way.primal * way.gaps) @ (prices + way.dual * way.prices)
            targets = self._path * (min(then / self.gap, 1) ** 3 * self.gap / self._path.sum())
            way = direction((targets - way.gaps * way.prices) / gaps)
        if not np.isfinite(way.variables.sum() + way.duals.sum()):
            return 0.0
        self.variables += way.primal * way.variables
        self.gaps += way.primal * way.gaps
        self.duals += way.dual * way.duals
        self.prices += way.dual * way.prices
        self._infeasibility *= 1 - min(way.primal, way.dual)
        return min(way.primal, way.dual)

    @property
    def gap(self) -> float:
        """The distance between the primal and the dual objective, but for what is still infeasible."""
        return float(self.gaps @ self.prices)

    @property
    def objective(self) -> float:
        sub = self.sub
        objective = self._held_cost + sub.cost[: sub.width] @ self.variables[: sub.width]
        for k, band in enumerate(sub.bands):
            if not band.is_limit:
                objective += self.variables[sub.count + k] + band.masses @ self.variables[sub.excesses][band.groups]
        return float(objective)

    @property
    def size(self) -> float:
        """The objective's, against which a gap is measured."""
        return max(abs(self.objective), GAP_FLOOR)

    @cached_property
    def tightness(self) -> Floats:
        """For each variable, how much faster its gap to a bound shrinks than its price there (Tapia's indicator).

        It is near 0 for one that ends between its bounds, far above 1 at the lower, and far below −1 at the upper.
        It is worked out once, so ask only after the last step.
        """
        shrinking = -self._newton()(None).gaps / self.gaps
        # A singular matrix gives no direction, and the iterate itself is then the best sign.
        shrinking = np.where(np.isfinite(shrinking), shrinking, self.prices / (self.prices + self.gaps))
        shrinking = np.clip(np.nan_to_num(shrinking), -0.3, 1 - 1e-12)
        tightness = np.zeros(len(self.variables))
        odds = np.abs(shrinking) / (1 - shrinking)
        for side in (1, -1):
            own = self._sign == side
            owner = self._owner[own]
            tightness[owner] = np.where(odds[own] > np.abs(tightness[owner]), side * odds[own], tightness[owner])
        return np.where(self._is_rigid, np.inf, tightness)

    def is_slack(self, k: int) -> bool:
        """Whether band k is a limit that does not bind. Its own variables are then free, which moves no holding."""
        sub = self.sub
        return sub.bands[k].is_limit and bool(abs(self.tightness[sub.activities][sub.linear_rows + k]) < 1)

    def iterate(self) -> Iterate:
        """The present iterate, in terms of the whole program."""
        sub = self.sub
        old = self._start
        columns = old.columns.copy()
        row_duals = np.zeros(len(old.row_duals))
        multipliers = old.multipliers.copy()
        columns[sub.kept] = self.variables[sub.slots]
        row_duals[sub.rows] = self.duals[sub.cut_count : sub.linear_rows]
        if sub.bands:
            levels = self.variables[sub.count : sub.size].copy()
            return Iterate(columns, row_duals, -self.duals[sub.linear_rows : sub.row_count], levels)
        multipliers[len(multipliers) - sub.cut_count :] = -self.duals[: sub.cut_count]
        return Iterate(columns, row_duals, multipliers, old.levels)

    def snapped(self) -> Iterate:
        """The iterate, with the columns that are on their way to a bound put there."""
        iterate = self.iterate()
        sub = self.sub
        tightness = np.zeros(len(iterate.columns))
        tightness[sub.kept] = self.tightness[sub.slots]
        columns = np.where(tightness > _FIRMLY, sub.program.lower, iterate.columns)
        return iterate._replace(columns=np.where(tightness < -_FIRMLY, sub.program.upper, columns))


def _longest(values: Floats, steps: Floats) -> float:
    """The multiple of `steps`, at most 1, that takes none of the positive `values` quite to zero."""
    return min(_TO_BOUND / max(-float((steps / values).min(initial=0)), 1e-30), 1.0)
