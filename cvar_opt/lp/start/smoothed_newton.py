"""Getting near the optimum: damped Newton steps on CVaR with its kink smoothed over a narrowing band around VaR.

Each step solves the quadratic model under the program's limits, for a working set of positions (benchmark: credit).
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from cvar_opt.common.arrays import Flags, Floats
from cvar_opt.lp.core.program import GAP_FLOOR, Program
from cvar_opt.lp.start.curvature import RIDGE, BandSample, hessian, hessian_diagonal, position_map
from cvar_opt.lp.start.interior import ROUGHLY, Interior, Iterate, Radius
from cvar_opt.lp.start.pricing import attraction, free_positions, movable_positions, reduced_costs
from cvar_opt.lp.start.smoothed_cvar import SmoothedTerm, band_size, step_length
from cvar_opt.lp.start.subproblem import Subproblem

# The steps have converged once they move the losses by less than this share of the narrowest band.
_CONVERGED = 0.6
# Where the quadratic model fits, they do so in about half this many.
_MOST_STEPS = 12
# The optimum is taken to be within so many of the last steps, which keeps the working set small (benchmark: credit).
_REACH = 2.5
# A step shorter than this share of the Newton step met curvature that the band does not show, and is followed by
# damping (benchmark: few names).
_CUT_SHORT = 0.7
# At settled prices, at most so many positions work for each that is free (benchmark: bank, eased).
_WORKING_PER_FREE = 10


class WarmStart(NamedTuple):
    """A point near the optimum, its losses, and the working set of positions.

    Attributes:
        scales: the root of each position's curvature, which makes reduced costs comparable.
        attractions: how hard each position is drawn off its bound, over its scale.
        is_converged: whether the quadratic model fitted, so that the point is close.
    """

    iterate: Iterate
    losses: Floats
    working: Flags
    scales: Floats
    is_converged: bool
    attractions: Floats | float = -np.inf


Smoothing = Callable[[Program, int, Floats], SmoothedTerm]
"""Gives the smooth form of a program's term with that number, at these losses."""


def smoothed_cvar(program: Program, k: int, losses: Floats) -> SmoothedTerm:
    return SmoothedTerm(program, program.terms[k].weights, losses)


def smoothed_newton(
    program: Program, start: Floats | None, few_working: float = np.inf, smoothing: Smoothing = smoothed_cvar
) -> WarmStart | None:
    """Step until the band is as narrow as is useful. None if the limits seem impossible to meet.

    `start` is holdings thought to be near the optimum, in the user's units. A working set of more than `few_working`
    positions is worth further steps while they halve it.
    """
    newton = _Newton(program, start, smoothing)
    working = movable_positions(program)
    while True:
        is_converged = newton.narrow_bands()
        is_mispriced = False
        if newton.steps:
            wanted = newton.working_set()
            # Where CVaR is nearly linear, too few positions give extreme prices, which draw in thousands. Those
            # alone would give the other extreme (benchmark: bank, eased).
            free = max(newton.fewest_free, _WORKING_PER_FREE)
            is_drawn = newton.attractions() > 0
            is_mispriced = (wanted & ~working).sum() > few_working or (is_drawn & ~working).sum() > free
            is_converged &= not (is_mispriced or few_working < wanted.sum() < working.sum() / 2)
            is_converged &= wanted.sum() <= _WORKING_PER_FREE * free
        if is_converged or newton.steps == _MOST_STEPS:
            break
        newton.estimate_curvature()
        working = newton.working_set() | (working & is_mispriced)
        # The positions outside the working set may be needed to meet the limits, and the way may then be long.
        aim = newton.model_optimum(working, newton.step_size)
        if aim is None:
            working = movable_positions(program)
            aim = newton.model_optimum(working, np.inf)
        if aim is None:
            break
        newton.step_towards(aim)
    if not newton.steps:
        return None
    scales = np.sqrt(newton.diagonal)
    return WarmStart(newton.iterate, newton.losses, newton.working_set(), scales, is_converged, newton.attractions())


def first_columns(program: Program, start: Floats | None) -> Floats:
    """`start`, or else even holdings, within the bounds."""
    x = np.ones(program.positions) if start is None else start / program.units.holding
    return np.clip(program.columns(x), program.lower, program.upper)


def meets_rows(program: Program, columns: Floats) -> bool:
    """Whether z meets the rows as closely as a rough optimum does."""
    activities = program.matrix @ columns
    slack = ROUGHLY * (1 + program.magnitudes @ np.abs(columns))
    return bool(np.all((program.row_lower - slack <= activities) & (activities <= program.row_upper + slack)))


class _Newton:
    """Where the steps have come to.

    Attributes:
        moves: for each term, how far the last step scattered the losses in its band.
        diagonal: the Hessian's, with the ridge and `damping`.
        step_size: the last step's typical size, in holdings times the root of their curvature.
    """

    def __init__(self, program: Program, start: Floats | None, smoothing: Smoothing) -> None:
        self.program = program
        self.loss_map = position_map(program)
        columns = first_columns(program, start)
        self.losses = program.losses(columns)
        self.terms = [smoothing(program, k, self.losses) for k in range(len(program.terms))]
        levels = np.array([term.level for term in self.terms])
        self.iterate = Iterate(columns, np.zeros(len(program.row_lower)), np.ones(len(levels)), levels)
        self.is_warm = start is not None and meets_rows(program, columns)
        self.moves = np.array([term.width if start is None else 0.0 for term in self.terms])
        self.damping: Floats = np.zeros(program.positions)
        self.fewest_free = program.positions
        self.steps = 0
        self.length = 1.0
        self.step_size = np.inf

    def narrow_bands(self) -> bool:
        """Fit each band to the last step, and take the gradients there. Returns whether the steps have converged."""
        self.is_free = free_positions(self.program, self.iterate.columns)
        self.fewest_free = min(self.fewest_free, int(self.is_free.sum()))
        count = band_size(self.program, int(self.is_free.sum()))
        narrowest = np.array([term.width_holding(self.losses, count) for term in self.terms])
        for term, least, move in zip(self.terms, narrowest, self.moves, strict=True):
            term.width = max(least, min(move, 2 * term.width))
            term.move_to(self.losses)
        self.gradients = np.array([term.gradient() for term in self.terms])
        self.iterate = self.iterate._replace(levels=np.array([term.level for term in self.terms]))
        multipliers = self.iterate.multipliers
        self.costs = reduced_costs(self.program, self.iterate.row_duals, multipliers @ self.gradients)
        is_settled = (self.moves <= _CONVERGED * narrowest) | (multipliers <= ROUGHLY * multipliers.max())
        return self.steps > 1 and self.length > 0.5 and bool(is_settled.all())

    def estimate_curvature(self) -> None:
        self.samples = [BandSample(self.program, *term.sample_band(self.losses)) for term in self.terms]
        self.sampled = hessian_diagonal(self.loss_map, self.samples, self.iterate.multipliers)
        # A position that no scenario of the band touches must still not run away.
        self.diagonal = np.maximum(self.sampled, RIDGE * self.sampled.mean() + 1e-9) + self.damping

    def working_set(self) -> Flags:
        """All but the positions that their reduced costs press firmly against a bound."""
        # An earlier optimum shows which positions are free, and their optimum gives the prices that choose the rest.
        if self.is_warm and not self.steps:
            return self.is_free
        return self.attractions() > -_REACH * self.step_size

    def attractions(self) -> Floats:
        return attraction(self.program, self.iterate.columns, self.costs) / np.sqrt(self.diagonal)

    def model_optimum(self, working: Flags, step_size: float) -> Iterate | None:
        """The optimum of the quadratic model, roughly, about `step_size` away. None if the interior point stalls."""
        if not working.any():
            return None
        program = self.program
        iterate = self.iterate
        # The ridge keeps an exchange between two bonds of one issuer from running away.
        own = (1 + RIDGE) * self.diagonal - self.sampled
        curvature = hessian(self.loss_map, self.samples, iterate.multipliers, working, own)
        typical = float(np.median(self.diagonal[working]))
        holding = float(np.clip(_REACH * step_size / np.sqrt(typical), ROUGHLY**2, 1.0))
        tangents = [(gradient, term.offset) for gradient, term in zip(self.gradients, self.terms, strict=True)]
        sub = Subproblem(program, iterate.columns, working, tangents=tangents, curvature=curvature)
        interior = Interior(sub, iterate, Radius(holding, holding * typical))
        first_gap = interior.gap
        if not interior.run(lambda: ROUGHLY * first_gap):
            return None
        # Against a benchmark, CVaR can be so far below its unit that the gap is still as large as it is.
        cvars = [abs(term.shares @ self.losses) for term in self.terms]
        interior.run(lambda: ROUGHLY * max(float(iterate.multipliers @ cvars), GAP_FLOOR))
        self.rank = min(sub.count, self.loss_map.shape[0])
        aim = interior.snapped()
        return aim._replace(multipliers=np.maximum(aim.multipliers, ROUGHLY * iterate.multipliers))

    def step_towards(self, aim: Iterate) -> None:
        program = self.program
        columns = self.iterate.columns
        direction = aim.columns - columns
        change = program.losses(direction)
        # Only a whole step meets the rows from a start that does not.
        if self.steps or meets_rows(program, columns):
            slope = float(reduced_costs(program, aim.row_duals, np.zeros(program.positions)) @ direction)
            self.length = step_length(self.terms, aim.multipliers, self.losses, change, slope)
        self.damping /= 2
        if self.length < _CUT_SHORT:
            self.damp(aim.multipliers, change, program.holdings(direction))
        self.steps += 1
        self.losses = self.losses + self.length * change
        self.iterate = aim if self.length == 1 else aim._replace(columns=columns + self.length * direction)
        spreads = np.array([sample.spread(change) for sample in self.samples])
        self.moves = spreads * max(self.length, 0.5)
        # The step's energy, shared among the outcomes on which it can have been spent.
        energy = aim.multipliers @ (spreads**2 * [sample.density.sum() for sample in self.samples])
        self.step_size = float(np.sqrt(energy / self.rank))

    def damp(self, multipliers: Floats, change: Floats, moved: Floats) -> None:
        """Add to each position the curvature that a secant shows and the band missed.

        A name whose defaults all lie below the band looks flat until it is bought.
        """
        probe = min(3 * self.length, 1.0)
        for term in self.terms:
            term.move_to(self.losses + probe * change)
        rise = multipliers @ (np.array([term.gradient() for term in self.terms]) - self.gradients)
        secant = np.divide(rise, probe * moved, out=np.zeros(len(moved)), where=moved != 0)
        is_blamed = rise * moved > np.abs(rise * moved).sum() / max(np.count_nonzero(moved), 1)
        missed = np.minimum(secant - self.diagonal + 2 * self.damping, 100 * self.diagonal)
        self.damping = np.where(is_blamed, np.maximum(self.damping, missed), self.damping)
