"""Getting near the optimum: Newton steps on CVaR with its kink rounded over a narrowing band around VaR.

Rounded so, CVaR has a gradient, which is one pass over the scenarios, and a Hessian, which is the covariance of the
scenarios in the band. Each step solves the quadratic model under the program's own limits.
"""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from cvar_opt.arrays import Flags, Floats
from cvar_opt.kernels.compile import vector_kernel
from cvar_opt.loss_matrix import Block, row_chunks
from cvar_opt.lp.dense import add_gram
from cvar_opt.lp.highs import Deadline
from cvar_opt.lp.interior import Doubt, Guess, Interior
from cvar_opt.lp.program import Program
from cvar_opt.lp.subproblem import Cut, Subproblem
from cvar_opt.lp.tails import weighted_tail

# Scenarios for each moving position: in the narrowest band, and in the sample behind the Hessian.
_BAND_PER_POSITION = _SAMPLE_PER_POSITION = 4
# The steps end once they move the losses by less than this share of the narrowest band.
_NEAR = 0.3
# A position stays in play while its reduced cost is within this many times the rounding's own error.
_REACH = 3.0
# With more moving positions than this, the first steps use the Hessian's diagonal alone.
_FEW_POSITIONS = 60
_MOST_STEPS = 25


@vector_kernel
def _tail_shares(losses: Floats, weights: Floats, level: float, width: float, shares: Floats) -> float:
    """Fills `shares` with weights × a ramp over level ± width, moving the level until they sum to 1."""
    low, high, slope = -np.inf, np.inf, 0.5 / width
    stride = width
    for _ in range(60):
        total, density = 0.0, 0.0
        for j in range(len(losses)):
            ramp = 0.5 + (losses[j] - level) * slope
            ramp = ramp if ramp > 0.0 else 0.0
            ramp = ramp if ramp < 1.0 else 1.0
            shares[j] = weights[j] * ramp
            total += weights[j] * ramp
            density += weights[j] if ramp * (1.0 - ramp) > 0.0 else 0.0
        if abs(total - 1) < 1e-8:
            break
        if total > 1:
            low = level
        else:
            high = level
        stride *= 2
        level += min(max((total - 1) / (density * slope + 1e-300), -stride), stride)
        if not low < level < high:
            level = (low + high) / 2
    return level


class RoundedTerm:
    """One term's CVaR rounded over `level` ± `width`, at the losses last given to `move_to`."""

    def __init__(self, program: Program, weights: Floats, losses: Floats) -> None:
        self._matrix, self._factor, self.weights = program.statement.scenarios.matrix, program.loss_factor, weights
        self.level, cvar = weighted_tail(losses, weights)
        self.width = max(cvar - self.level, 1e-3) / 2
        self.shares, self._summed = np.zeros(len(weights)), np.zeros(len(weights))
        self._gradient = np.zeros(program.positions)

    def move_to(self, losses: Floats) -> None:
        self.level = _tail_shares(losses, self.weights, self.level, self.width, self.shares)

    def width_holding(self, losses: Floats, count: int) -> float:
        """The width at which `count` scenarios are in the band, or a third of all if that is fewer."""
        stride = max(count // 400, 1)
        distances = np.abs(losses[::stride] - self.level)[self.weights[::stride] > 0]
        rank = min(count // stride, len(distances) // 3)
        return max(float(np.partition(distances, rank)[rank]) if distances.size else 0.0, 1e-6)

    def gradient(self) -> Floats:
        # Only scenarios in or across the band have changed their share, and the product skips the rest.
        self._gradient = self._gradient + self._matrix.weighted_sums(self.shares - self._summed) * self._factor
        self._summed = self.shares.copy()
        return self._gradient

    def sample_band(self, losses: Floats, most: int) -> None:
        """Choose about `most` scenarios to stand for the band, each with its part of the band's density."""
        inside = np.flatnonzero(np.abs(losses - self.level) <= self.width)
        density = self.weights[inside] / (2 * self.width)
        if len(inside) > most and density.any():
            spacing = density.sum() / most
            drawn = np.diff(np.floor(np.cumsum(density) / spacing + 0.5), prepend=0) * spacing
            density = np.where(drawn > 0, np.maximum(density, spacing), 0)
        self.band, self.density = inside[density > 0], density[density > 0]

    def spread(self, values: Floats) -> float:
        """The standard deviation over the band of one value per scenario."""
        if not self.band.size:
            return 0.0
        shares, values = self.density / self.density.sum(), values[self.band]
        return float(np.sqrt(shares @ (values - shares @ values) ** 2))

    def curvature_diagonal(self) -> Floats:
        """The Hessian's diagonal over all positions."""
        sums, squares = np.zeros(self._matrix.shape[1]), np.zeros(self._matrix.shape[1])
        self._chunks, first = [], 0
        for index, rows in row_chunks(self._matrix, self.band):
            density = self.density[first : first + len(index)]
            sums += density @ rows
            squares += density @ _squared(rows)
            self._chunks.append((density, rows))
            first += len(index)
        self._mean = sums / (self.density.sum() or 1.0)
        return np.maximum(squares - sums * self._mean, 1e-3 * squares) * self._factor**2

    def add_curvature(self, total: Floats, moving: Flags, multiplier: float) -> None:
        """Add the Hessian over the moving positions, after `curvature_diagonal`."""
        positions = np.flatnonzero(moving)
        for density, rows in self._chunks:
            cells = np.take(rows if isinstance(rows, np.ndarray) else rows.toarray(), positions, axis=1)
            cells -= self._mean[positions]
            cells *= (np.sqrt(density * multiplier) * self._factor)[:, None]
            add_gram(total, cells.astype(np.float32))


def _squared(rows: Block) -> Block:
    if isinstance(rows, np.ndarray):
        return rows * rows
    return sparse.csr_array((rows.data**2, rows.indices, rows.indptr), rows.shape)


class Approach(NamedTuple):
    """A point near the optimum, its losses, the positions that may yet move, and how far off it may be."""

    guess: Guess
    losses: Floats
    moving: Flags
    doubt: Doubt


def reduced_costs(program: Program, row_duals: Floats, gradient: Floats) -> Floats:
    """Of each column, where the terms together have this `gradient` in x."""
    return program.cost + program.per_column(gradient) - program.transposed @ row_duals


def may_move(program: Program, columns: Floats, costs: Floats, margins: Floats | float) -> Flags:
    """The positions not held at a bound by a reduced cost of more than their margin."""
    is_held = (columns <= program.lower) & (costs > margins) | (columns >= program.upper) & (costs < -margins)
    is_held |= program.lower == program.upper
    moving = ~is_held[: program.positions]
    moving[program.split] |= ~is_held[program.positions :]
    return moving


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
    typical_stiffness = 1.0
    for step in range(_MOST_STEPS + 1):
        count = int(moving.sum())
        narrowest = np.array([term.width_holding(losses, _BAND_PER_POSITION * count + 200) for term in terms])
        matters = guess.multipliers > 1e-3 * guess.multipliers.max()
        is_near = step > 0 and bool((moves <= _NEAR * narrowest)[matters].all())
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
            stiffness = np.maximum(diagonal, 1e-4 * diagonal.mean() + 1e-9)
        else:
            # The exact optimum is about as far from the rounded one as this, however short the last step was.
            energy = guess.multipliers @ [
                term.density.sum() * (_NEAR * least) ** 2 for term, least in zip(terms, narrowest, strict=True)
            ]
            pace = max(pace, _REACH * np.sqrt(energy / count))
            typical = float(np.clip(pace / np.sqrt(typical_stiffness), 1e-4, 1.0))
        costs = reduced_costs(program, guess.row_duals, guess.multipliers @ np.array(gradients))
        if step:
            moving = may_move(program, guess.columns, costs, pace * np.sqrt(np.abs(program.per_column(stiffness))))
        if not moving.any():
            return None
        typical_stiffness = float(np.median(stiffness[moving]))
        doubt = Doubt(typical, typical * typical_stiffness, np.maximum(moves, _NEAR * narrowest))
        guess = guess._replace(levels=np.array([term.level for term in terms]))
        if is_near or step == _MOST_STEPS:
            return Approach(guess, losses, moving, doubt)

        count = int(moving.sum())
        curvature = stiffness[moving]
        if not is_rough:
            # A covariance from few scenarios understates some directions, and the step would overshoot in them.
            shrinkage = 0.5 * count / (count + min(len(term.band) for term in terms)) + 1e-3
            curvature = np.zeros((count, count))
            for term, multiplier in zip(terms, guess.multipliers, strict=True):
                term.add_curvature(curvature, moving, multiplier * (1 - shrinkage))
            np.fill_diagonal(curvature, stiffness[moving] * 1.001)
        cuts = [Cut(gradient, term.limit) for gradient, term in zip(gradients, program.terms, strict=True)]
        interior = Interior(Subproblem(program, guess.columns, moving, cuts=cuts, curvature=curvature), guess, doubt)
        if not interior.run(1e-3, deadline):
            return None
        aim = settled(program, interior, stiffness)
        aim = aim._replace(multipliers=np.maximum(aim.multipliers, 0.2 * guess.multipliers))
        direction = aim.columns - guess.columns
        change = program.losses(direction)
        slope = float(reduced_costs(program, aim.row_duals, np.zeros(program.positions)) @ direction)
        length = 1.0 if step == 0 else _step_length(terms, aim.multipliers, losses, change, slope)
        losses = losses + length * change
        guess = aim if length == 1 else aim._replace(columns=guess.columns + length * direction)
        moves = np.array([term.spread(change) for term in terms]) * max(length, 0.5)
        for term in terms:
            term.level = weighted_tail(losses, term.weights).var
        pace = float(np.sqrt(np.mean((stiffness * program.holdings(direction) ** 2)[moving])))
        typical = float(np.clip(pace / np.sqrt(typical_stiffness), 1e-4, 1.0))
    return None


def _step_length(terms: list[RoundedTerm], multipliers: Floats, losses: Floats, change: Floats, slope: float) -> float:
    """A length of at most 1 at which the Lagrangian has about stopped falling. `slope` is that of its linear part."""

    def derivative() -> float:
        return slope + float(multipliers @ [term.shares @ change for term in terms])

    first, length = derivative(), 1.0
    for _ in range(4 if first < 0 else 0):
        for term in terms:
            term.move_to(losses + length * change)
        last = derivative()
        if last <= -0.4 * first:
            break
        length *= max(first / (first - last), 0.2)
    return length
