"""Mehrotra's predictor-corrector method on a `Subproblem`, from a guess of the optimum. It only supplies starts."""

from typing import NamedTuple

import numpy as np

from cvar_opt.common.arrays import Floats, sums_by
from cvar_opt.lp.core.highs import Deadline
from cvar_opt.lp.start.subproblem import RIGID, Subproblem

_MOST_STEPS = 60


class Guess(NamedTuple):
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


class Doubt(NamedTuple):
    """How far a guess may be off: in a typical holding, in that holding's reduced cost, and in each term's losses.

    With `is_even` the groups start as far from complementarity as the holdings do, whatever their masses.
    """

    holding: float
    cost: float
    losses: Floats
    is_even: bool = False


class Interior:
    """The iterates. Each finite bound has a gap and a price, whose product follows a weighted central path to zero."""

    def __init__(self, sub: Subproblem, guess: Guess, doubt: Doubt) -> None:
        self.sub, self._guess = sub, guess
        self.variables, self.duals = np.zeros(len(sub.cost)), np.zeros(len(sub.offsets))
        self._is_rigid = sub.upper - sub.lower < 1e-12
        low, high = (np.flatnonzero(np.isfinite(bound) & ~self._is_rigid) for bound in (sub.lower, sub.upper))
        self._owner, self._sign = np.concatenate([low, high]), np.repeat([1.0, -1.0], [len(low), len(high)])
        self._path = self._begin(guess, doubt)[self._owner]
        self.gaps = self._sign * (self.variables[self._owner] - np.concatenate([sub.lower[low], sub.upper[high]]))
        self.prices = self._path / self.gaps
        self._infeasibility = 1.0

    def _begin(self, guess: Guess, doubt: Doubt) -> Floats:
        """Moves the guess inside its bounds, and returns the product gap × price to start each variable with."""
        sub, variables, bands = self.sub, self.variables, range(len(self.sub.bands))
        path = np.full(len(variables), doubt.holding * doubt.cost)

        def move_inside(part: slice, margin: float | Floats) -> None:
            lower, upper = sub.lower[part], sub.upper[part]
            margin = np.minimum(margin, (upper - lower) / 4)
            variables[part] = np.clip(variables[part], lower + margin, upper - margin)

        variables[sub.slots] = guess.columns[sub.kept]
        variables[sub.count : sub.size] = guess.levels[: len(bands)]
        sides = sub.equations(variables)
        variables[sub.activities] = sides[: sub.row_count]
        margins = np.full(sub.row_count, doubt.holding)
        margins[: len(sub.border)] *= np.linalg.norm(sub.border, axis=1) + 1e-9
        self.duals[sub.cut_count : sub.linear_rows] = guess.row_duals[sub.rows]
        self.duals[: sub.cut_count] = -guess.multipliers[len(guess.multipliers) - sub.cut_count :]
        for k in bands:
            band, row = sub.bands[k], sub.linear_rows + k
            excess, masses = sides[sub.row_count :][band.groups], band.masses * guess.multipliers[k]
            # Masses span many orders. The cap on products / masses keeps a light group from starting far out.
            if doubt.is_even:
                products = np.minimum(1e4 * masses * doubt.losses[k], doubt.holding * doubt.cost)
            else:
                products = np.minimum(100 * masses, np.quantile(masses, 0.75)) * doubt.losses[k]
            # The point of the central path with u − s = excess, whose two prices add up to the mass.
            width = products / masses
            smaller = width + width**2 / (np.hypot(excess / 2, width) + np.abs(excess) / 2)
            excesses, slacks = smaller + np.maximum(excess, 0), smaller + np.maximum(-excess, 0)
            variables[sub.excesses][band.groups], variables[sub.slacks][band.groups] = excesses, slacks
            path[sub.excesses][band.groups] = path[sub.slacks][band.groups] = products
            self.duals[sub.row_count :][band.groups], self.duals[row] = -products / slacks, -guess.multipliers[k]
            variables[sub.activities][row] += band.masses @ np.maximum(excess, 0)
            margins[row] = path[0] / guess.multipliers[k]
        # Prices must be able to grow to the reduced costs within a step or two.
        pressure = np.abs(sub.gradient(variables, self.duals))
        path[: sub.width] += doubt.holding * (pressure[: sub.width] + pressure[: sub.width].mean()) / 2
        path[sub.activities] = path[: sub.width].mean() + margins * pressure[sub.activities]
        move_inside(slice(0, sub.width), doubt.holding)
        move_inside(sub.activities, margins)
        return path

    def run(self, reduction: float, deadline: Deadline) -> bool:
        """Step until complementarity and infeasibility have shrunk by `reduction`. Returns whether they did."""
        total, stalls = self._path.sum(), 0
        for _ in range(_MOST_STEPS):
            deadline.check()
            if self._infeasibility <= reduction and self.gaps @ self.prices <= reduction * total:
                return True
            try:
                length = self._step()
            except np.linalg.LinAlgError:
                break
            stalls = stalls + 1 if length < 0.02 else 0
            if stalls == 8 or not length > 0:
                break
        return bool(self._infeasibility <= 1e-3 and self.gaps @ self.prices <= 1e-3 * total)

    def _step(self) -> float:
        sub, gaps, prices, owner, sign = self.sub, self.gaps, self.prices, self._owner, self._sign
        ratios, size = prices / gaps, len(self.variables)
        solve = sub.newton(np.bincount(owner, ratios, size) + RIGID * self._is_rigid)
        first, second = -sub.gradient(self.variables, self.duals), -sub.equations(self.variables)

        def direction(aims: Floats | None) -> tuple[Floats, Floats, Floats, Floats, float, float]:
            step, dual_step = solve(first if aims is None else first + np.bincount(owner, sign * aims, size), second)
            gap_step = sign * step[owner]
            price_step = -prices - ratios * gap_step
            if aims is not None:
                price_step += aims
            return step, dual_step, gap_step, price_step, _longest(gaps, gap_step), _longest(prices, price_step)

        step, dual_step, gap_step, price_step, primal, dual = direction(None)
        if owner.size:
            now = gaps @ prices
            then = (gaps + min(primal, 1) * gap_step) @ (prices + min(dual, 1) * price_step)
            targets = self._path * (min(then / now, 1) ** 3 * now / self._path.sum())
            step, dual_step, gap_step, price_step, primal, dual = direction((targets - gap_step * price_step) / gaps)
        primal, dual = min(0.99 * primal, 1.0), min(0.99 * dual, 1.0)
        if sub.curvature is not None:
            primal = dual = min(primal, dual)
        if not np.isfinite(step.sum() + dual_step.sum()):
            return 0.0
        self.variables += primal * step
        self.gaps += primal * gap_step
        self.duals += dual * dual_step
        self.prices += dual * price_step
        self._infeasibility *= 1 - min(primal, dual)
        return min(primal, dual)

    def tightness(self) -> Floats:
        """Price over gap for each variable, against the path's weight: large where it ends at a bound.

        It is positive for the lower bound and negative for the upper.
        """
        return sums_by(self._owner, self._sign * self.prices / self.gaps, len(self.variables))

    def guess(self) -> Guess:
        """The present iterate, in terms of the whole program."""
        sub, old = self.sub, self._guess
        columns, row_duals, multipliers = old.columns.copy(), np.zeros(len(old.row_duals)), old.multipliers.copy()
        columns[sub.kept] = self.variables[sub.slots]
        row_duals[sub.rows] = self.duals[sub.cut_count : sub.linear_rows]
        if sub.bands:
            levels = self.variables[sub.count : sub.size].copy()
            return Guess(columns, row_duals, -self.duals[sub.linear_rows : sub.row_count], levels)
        multipliers[len(multipliers) - sub.cut_count :] = -self.duals[: sub.cut_count]
        return Guess(columns, row_duals, multipliers, old.levels)


def _longest(values: Floats, steps: Floats) -> float:
    """The multiple of `steps` that takes the first of the positive `values` to zero."""
    return 1 / max(-float((steps / values).min(initial=0)), 1e-30)
