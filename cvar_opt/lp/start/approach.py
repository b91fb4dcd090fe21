"""Getting near the optimum: Newton steps on CVaR with its kink rounded over a narrowing band around VaR.

Each step solves the quadratic model under the program's own limits.
"""

from typing import NamedTuple

import numpy as np

from cvar_opt.common.arrays import Flags, Floats
from cvar_opt.lp.core.highs import Deadline
from cvar_opt.lp.core.program import Program
from cvar_opt.lp.core.tails import weighted_tail
from cvar_opt.lp.start.interior import Doubt, Guess, Interior
from cvar_opt.lp.start.moving import between_bounds, keenest, may_move, most_released, reduced_costs
from cvar_opt.lp.start.smoothed_cvar import RoundedTerm, step_length
from cvar_opt.lp.start.subproblem import Subproblem, Tangent

# Scenarios for each moving position: in the narrowest band, and in the sample behind the Hessian.
_BAND_PER_POSITION = _SAMPLE_PER_POSITION = 4
# The steps end once they move the losses by less than this share of the narrowest band.
_NEAR = 0.3
# A position stays in play while its reduced cost is within this many times the rounding's own error.
_REACH = 3.0
# With more moving positions than this, the first steps use the Hessian's diagonal alone.
_FEW_POSITIONS = 60
# A step shorter than this share of the Newton step met curvature that the band does not show.
_CUT_SHORT = 0.7
# Where the quadratic model fits, it arrives within this many steps.
_SMOOTH_STEPS = 8
_MOST_STEPS = 60


class Approach(NamedTuple):
    """A point near the optimum, its losses, the positions that may yet move, and how far off it may be.

    Attributes:
        scales: the root of each column's curvature, which makes reduced costs comparable.
        is_smooth: whether the quadratic model fitted, so that `doubt` can be believed.
    """

    guess: Guess
    losses: Floats
    moving: Flags
    doubt: Doubt
    scales: Floats
    is_smooth: bool


def settled(program: Program, interior: Interior, stiffness: Floats) -> Guess:
    """The interior point's guess, with the columns that are on their way to a bound put there."""
    guess, sub = interior.guess(), interior.sub
    tightness = np.zeros(len(guess.columns))
    tightness[sub.kept] = interior.tightness()[sub.slots] / np.abs(program.per_column(stiffness))[sub.kept]
    columns = np.where(tightness > 3, program.lower, np.where(tightness < -3, program.upper, guess.columns))
    return guess._replace(columns=columns)


def approach(program: Program, columns: Floats, is_warm: bool, deadline: Deadline) -> Approach | None:
    """Step from `columns` until the band is as narrow as is useful. None if the limits seem impossible to meet."""
    losses = program.losses(columns)
    terms = [RoundedTerm(program, term.weights, losses) for term in program.terms]
    is_limit = np.array([term.limit is not None for term in program.terms])
    guess = Guess(columns, np.zeros(len(program.row_lower)), np.where(is_limit, 0.3, 1.0), np.zeros(len(terms)))
    moving = may_move(program, columns, np.zeros(len(columns)), 1.0)
    moves, pace, typical = np.array([0.0 if is_warm else term.width for term in terms]), np.inf, 0.3
    typical_stiffness, length, is_rough = 1.0, 1.0, False
    drifts = moves
    damping: Floats = np.zeros(program.positions)
    for step in range(_MOST_STEPS + 1):
        is_free = between_bounds(program, guess.columns)
        count = min(int(moving.sum()), int(is_free.sum()) + most_released(is_free))
        narrowest = np.array([term.width_holding(losses, _BAND_PER_POSITION * count + 200) for term in terms])
        matters = guess.multipliers > 1e-3 * guess.multipliers.max()
        is_calm = (moves <= _NEAR * narrowest) & (drifts <= narrowest)
        is_near = step > 0 and not is_rough and length > 0.5 and bool(is_calm[matters].all())
        for term, least, move in zip(terms, narrowest, moves, strict=True):
            term.width = max(least, min(move, 2 * term.width))
            term.move_to(losses)
        gradients = [term.gradient() for term in terms]
        if not is_near:
            diagonal = np.zeros(program.positions)
            is_rough = count > _FEW_POSITIONS and step < (1 if is_warm else 2)
            for term, multiplier in zip(terms, guess.multipliers, strict=True):
                term.sample_band(losses, 2000 if is_rough else _SAMPLE_PER_POSITION * count + 300)
                diagonal += multiplier * term.curvature_diagonal()
            # A position that no scenario of the band touches must still not run away.
            stiffness = np.maximum(diagonal, 1e-4 * diagonal.mean() + 1e-9) + damping
        else:
            # The exact optimum is about as far from the rounded one as this, however short the last step was.
            energy = guess.multipliers @ [
                term.density.sum() * (_NEAR * least) ** 2 for term, least in zip(terms, narrowest, strict=True)
            ]
            pace = max(pace, _REACH * np.sqrt(energy / count))
            typical = float(np.clip(pace / np.sqrt(typical_stiffness), 1e-4, 1.0))
        costs = reduced_costs(program, guess.row_duals, guess.multipliers @ np.array(gradients))
        scales = np.sqrt(np.abs(program.per_column(stiffness)))
        if step:
            moving = may_move(program, guess.columns, costs, pace * scales)
            moving = keenest(program, guess.columns, costs / scales, moving, is_free)
        if not moving.any():
            return None
        typical_stiffness = float(np.median(stiffness[moving]))
        doubt = Doubt(typical, typical * typical_stiffness, np.maximum(moves, _NEAR * narrowest))
        guess = guess._replace(levels=np.array([term.level for term in terms]))
        if is_near or step == _MOST_STEPS:
            return Approach(guess, losses, moving, doubt, scales, step <= _SMOOTH_STEPS)

        count = int(moving.sum())
        curvature = stiffness[moving]
        if not is_rough:
            # A covariance from few scenarios understates some directions, and the step would overshoot in them.
            shrinkage = 0.5 * count / (count + min(len(term.band) for term in terms)) + 1e-3
            curvature = np.zeros((count, count))
            for term, multiplier in zip(terms, guess.multipliers, strict=True):
                term.add_curvature(curvature, moving, multiplier * (1 - shrinkage))
            np.fill_diagonal(curvature, stiffness[moving] * 1.001)
        cuts = [Tangent(gradient, term.limit) for gradient, term in zip(gradients, program.terms, strict=True)]
        interior = Interior(Subproblem(program, guess.columns, moving, cuts=cuts, curvature=curvature), guess, doubt)
        if not interior.run(1e-3, deadline):
            return Approach(guess, losses, moving, doubt, scales, False) if step else None
        aim = settled(program, interior, stiffness)
        aim = aim._replace(multipliers=np.maximum(aim.multipliers, 0.2 * guess.multipliers))
        direction = aim.columns - guess.columns
        change = program.losses(direction)
        slope = float(reduced_costs(program, aim.row_duals, np.zeros(program.positions)) @ direction)
        if step or _is_worth_keeping(program, columns):
            length = step_length(terms, aim.multipliers, losses, change, slope)
        damping /= 2
        if length < _CUT_SHORT:
            probe = min(3 * length, 1.0)
            for term in terms:
                term.move_to(losses + probe * change)
            rise = aim.multipliers @ (np.array([term.gradient() for term in terms]) - np.array(gradients))
            damping = _damped(damping, stiffness, probe * program.holdings(direction), rise, moving)
        losses = losses + length * change
        guess = aim if length == 1 else aim._replace(columns=guess.columns + length * direction)
        moves = np.array([term.spread(change) for term in terms]) * max(length, 0.5)
        before = np.array([term.level for term in terms])
        for term in terms:
            term.level = weighted_tail(losses, term.weights).var
        drifts = np.abs(np.array([term.level for term in terms]) - before)
        pace = float(np.sqrt(np.mean((stiffness * program.holdings(direction) ** 2)[moving])))
        typical = float(np.clip(pace / np.sqrt(typical_stiffness), 1e-4, 1.0))
    return None


def _is_worth_keeping(program: Program, columns: Floats) -> bool:
    """Whether the start meets the limits and has left positions out, as an earlier optimum does."""
    activities = program.matrix @ columns
    is_met = (program.row_lower - 1e-6 <= activities) & (activities <= program.row_upper + 1e-6)
    return bool(is_met.all() and (columns <= program.lower).any())


def _damped(damping: Floats, stiffness: Floats, moved: Floats, rise: Floats, moving: Flags) -> Floats:
    """The curvature to add to each position, after the holdings `moved` and the gradient rose by `rise`.

    A name whose defaults all lie below the band looks flat until it is bought. The secant shows what the band missed.
    """
    felt = np.divide(rise, moved, out=np.zeros(len(moved)), where=moved != 0)
    is_blamed = rise * moved > np.mean(np.abs(rise * moved)[moving])
    missed = np.minimum(felt - stiffness + 2 * damping, 100 * stiffness)
    return np.where(is_blamed, np.maximum(damping, missed), damping)
