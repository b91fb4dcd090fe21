"""Drawing the largest obligors so that the loss lands where a `Focus` wants it.

The twist only centres the loss on VaR: half its scenarios fall short, and the ratios of the rest vary widely. Here the
obligors' losses are rounded to a lattice and convolved, given the factors and the loss of all other obligors. The
rounded total is drawn in proportion to its chance times g, and then the outcomes that make it up. The density against
the model's is g(rounded loss)/E[g(rounded loss)], exactly, so rounding costs efficiency and never bias.
"""

import numpy as np

from cvar_opt.arrays import Floats, Integers
from cvar_opt.kernels.compile import kernel, vector_kernel
from cvar_opt.kernels.elementary import exp
from cvar_opt.sampling.focus import Focus

MOST_GUIDED = 64
_CELLS = 256


def guide(
    chances: Floats, losses: Floats, rest: Floats, focus: Focus, outcomes: Integers, uniforms: Floats | None = None
) -> Floats:
    """The log density of `outcomes`, (draws, obligors), under guided drawing against the model's law; (draws,).

    Args:
        chances, losses: (draws, states, obligors) of the guided obligors; the first axis of `losses` may be 1.
        rest: the loss of all other obligors, (draws,).
        uniforms: (draws, 1 + obligors). If given, `outcomes` is first drawn from them, in place.
    """
    log_densities = np.empty(len(chances))
    uniforms = np.empty((0, 0)) if uniforms is None else np.ascontiguousarray(uniforms)
    _guide(chances, losses, rest, np.array(focus), uniforms, outcomes, log_densities)
    return log_densities


@kernel
def _guide(
    chances: Floats,
    losses: Floats,
    rest: Floats,
    focus: Floats,
    uniforms: Floats,
    outcomes: Integers,
    log_densities: Floats,
) -> None:
    states, obligors = chances.shape[1], chances.shape[2]
    steps, least = np.empty((states, obligors), np.int64), np.empty(obligors)
    # laws[i] is the law of the rounded loss of obligors i and after; it is zero from cell ends[i] on.
    laws, ends, weights = np.empty((obligors + 1, _CELLS)), np.empty(obligors + 1, np.int64), np.empty(_CELLS)
    for draw in range(len(chances)):
        chance, outcome = chances[draw], outcomes[draw]
        loss = losses[draw if len(losses) > 1 else 0]
        origin, cell = _round(chance, loss, rest[draw], focus[0], focus[1], least, steps)
        _convolve(chance, steps, laws, ends)
        mean_weight = _weigh(laws[0], ends[0], origin, cell, focus, weights)
        if len(uniforms):
            _walk_back(chance, steps, laws, ends, weights, mean_weight, uniforms[draw], outcome)
        total = 0
        for i in range(obligors):
            total += steps[outcome[i], i]
        log_densities[draw] = np.log(weights[total] / mean_weight) if total < ends[0] else -np.inf


@kernel
def _round(
    chances: Floats, losses: Floats, rest: float, level: float, excess: float, least: Floats, steps: Integers
) -> tuple[float, float]:
    """Fill `steps` with each state's loss in cells. Returns the loss at cell 0 and the money per cell."""
    states, obligors = chances.shape
    origin, whole, largest, mean, variance = rest, 0.0, 0.0, 0.0, 0.0
    for i in range(obligors):
        low, high, first, second = np.inf, -np.inf, 0.0, 0.0
        for state in range(states):
            if chances[state, i] > 0:
                low, high = min(low, losses[state, i]), max(high, losses[state, i])
        for state in range(states):
            first += chances[state, i] * (losses[state, i] - low)
            second += chances[state, i] * (losses[state, i] - low) ** 2
        least[i] = low
        origin, whole, largest = origin + low, whole + high - low, max(largest, high - low)
        mean, variance = mean + first, variance + max(second - first * first, 0.0)
    # Totals beyond the lattice get no guided draws; the mixture's twisted components cover them.
    span = min(whole, max(max(level - origin, 0.0) + 7 * excess, mean + 4 * np.sqrt(variance)) + largest)
    per_money, rounded_mean = (_CELLS - 1 - obligors // 2) / span if span > 0 else 0.0, 0.0
    for state in range(states):
        for i in range(obligors):
            steps[state, i] = int(min(max((losses[state, i] - least[i]) * per_money + 0.5, 0.0), _CELLS))
            rounded_mean += chances[state, i] * steps[state, i]
    # Equal losses all round the same way, so the cell is set to keep the mean.
    correction = min(max(mean * per_money / rounded_mean, 0.8), 1.25) if rounded_mean > 0 else 1.0
    return origin, correction / per_money if span > 0 else 0.0


@kernel
def _convolve(chances: Floats, steps: Integers, laws: Floats, ends: Integers) -> None:
    states, obligors = chances.shape
    laws[obligors, 0], ends[obligors] = 1.0, 1
    for i in range(obligors - 1, -1, -1):
        before, after, used, longest = laws[i + 1], laws[i], ends[i + 1], 0
        for state in range(states):
            longest = max(longest, steps[state, i])
        ends[i] = min(used + longest, _CELLS)
        for cell in range(ends[i]):
            after[cell] = 0.0
        for state in range(states):
            moved, chance = after[steps[state, i] :], chances[state, i]
            for cell in range(min(used, len(moved))):
                moved[cell] += chance * before[cell]


@vector_kernel
def _weigh(law: Floats, end: int, origin: float, cell: float, focus: Floats, weights: Floats) -> float:
    """Fill `weights` with g at each cell, and return its mean."""
    level, excess, edge, softness, mean = focus[0], focus[1], focus[2], focus[3], 0.0
    for index in range(end):
        loss = origin + cell * np.int32(index)
        weights[index] = (1 + max(loss - level, 0.0) / excess) / (1 + exp(min((edge - loss) / softness, 300.0)))
        mean += law[index] * weights[index]
    return mean


@kernel
def _walk_back(
    chances: Floats,
    steps: Integers,
    laws: Floats,
    ends: Integers,
    weights: Floats,
    mean_weight: float,
    uniforms: Floats,
    outcome: Integers,
) -> None:
    states, obligors = chances.shape
    left, total = uniforms[0] * mean_weight, 0
    for cell in range(ends[0]):
        if laws[0, cell] > 0:
            total, left = cell, left - laws[0, cell] * weights[cell]
            if left < 0:
                break
    for i in range(obligors):
        left = uniforms[1 + i] * laws[i, total]
        for state in range(states - 1, -1, -1):
            remainder = total - steps[state, i]
            share = chances[state, i] * laws[i + 1, remainder] if 0 <= remainder < ends[i + 1] else 0.0
            if share > 0:
                outcome[i], left = state, left - share
                if left < 0:
                    break
        total -= steps[outcome[i], i]
