"""Drawing the largest obligors so that the loss lands where a `Focus` wants it.

The twist only centres the loss on VaR: half its scenarios fall short, and the ratios of the rest vary widely. Here the
obligors' losses are rounded to a lattice and convolved, given the factors and the loss of all other obligors. The
rounded total is drawn in proportion to its chance times g, and then the outcomes that make it up. The density against
the model's is g(rounded loss)/E[g(rounded loss)], exactly, so rounding costs efficiency and never bias.

Needed by `sampler_heuristics`: uneven bonds.
"""

import numpy as np

from cvar_opt.common.arrays import Floats, Integers
from cvar_opt.compute.compile import kernel, vector_kernel, wide_vectors
from cvar_opt.compute.elementary import exp
from cvar_opt.compute.uniforms import splitmix, start_of_stretch
from cvar_opt.sampling.adaptive.balanced import balanced_step
from cvar_opt.sampling.adaptive.focus import Focus

# A guided scenario costs obligors times cells. Rounding each obligor's loss uses up half a cell.
MOST_GUIDED = 64
_CELLS = 256
# Zeros before cell 0, so that a law can be read shifted by any step. The eight more keep rows apart in the cache.
_MARGIN = _CELLS + 8
# Laws are worked out to a multiple of so many cells, which leaves the vector loop no remainder.
_STRIDE = 32
# Rows are balanced among those alike in their total, which these multiples of the excess over VaR part into bands,
_BAND_EDGES = (-0.1, 0.2, 1.2)
# and in the share of it that is left for the later obligors. Needed by `sampler_heuristics`: random recovery.
_REMAINDER_BANDS = 6


def fresh_strata(states: int, obligors: int) -> Floats:
    """The state of balanced drawing at the start of a batch, for `guide`."""
    return np.zeros((obligors, len(_BAND_EDGES) + 1, _REMAINDER_BANDS, states))


def guide(
    chances: Floats,
    losses: Floats,
    rest: Floats,
    focus: Focus,
    outcomes: Integers,
    redraw: tuple[Floats, np.random.Generator, Floats] | None = None,
) -> Floats:
    """The log density of `outcomes`, (draws, obligors), under guided drawing against the model's law; (draws,).

    Args:
        chances, losses: (draws, states, obligors) of the guided obligors; the first axis of `losses` may be 1.
        rest: the loss of all other obligors, (draws,).
        redraw: a uniform for each row's total, a source of others, and the batch's strata. If given, `outcomes` is
            first drawn, in place.
    """
    log_densities = np.empty(len(chances))
    uniforms, state, owed = np.empty(0), np.uint64(0), fresh_strata(0, 0)
    if redraw:
        uniforms, state, owed = np.ascontiguousarray(redraw[0]), start_of_stretch(redraw[1]), redraw[2]
    _guide(chances, losses, rest, np.array(focus), uniforms, state, owed, outcomes, log_densities)
    return log_densities


@kernel
def _guide(
    chances: Floats,
    losses: Floats,
    rest: Floats,
    focus: Floats,
    total_uniforms: Floats,
    state: np.uint64,
    owed: Floats,
    outcomes: Integers,
    log_densities: Floats,
) -> None:
    states = chances.shape[1]
    obligors = chances.shape[2]
    steps = np.empty((states, obligors), np.int64)
    least = np.empty(obligors)
    uniforms = np.empty(obligors * (states - 1))
    # laws[i, _MARGIN:] is the law of the rounded loss of obligors i and after; it is zero from cell ends[i] on.
    laws = np.zeros((obligors + 1, _MARGIN + _CELLS))
    law = laws[0, _MARGIN:]
    ends = np.empty(obligors + 1, np.int64)
    weights = np.empty(_CELLS)
    for draw in range(len(chances)):
        chance = chances[draw]
        outcome = outcomes[draw]
        loss = losses[draw if len(losses) > 1 else 0]
        origin, cell = _round(chance, loss, rest[draw], focus[0], focus[1], least, steps)
        _convolve(chance, steps, laws, ends)
        mean_weight = _weigh(law, ends[0], origin, cell, focus, weights)
        if len(total_uniforms):
            drawn = _pick_total(law, ends[0], weights, total_uniforms[draw] * mean_weight)
            beyond = (origin + cell * drawn - focus[0]) / focus[1]
            band = 0
            for edge in _BAND_EDGES:
                band += beyond > edge
            state = splitmix(state, uniforms)
            _walk_back(chance, steps, laws, drawn, uniforms, owed, band, outcome)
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
    origin = rest
    whole = 0.0
    largest = 0.0
    mean = 0.0
    variance = 0.0
    for i in range(obligors):
        low = np.inf
        high = -np.inf
        first = 0.0
        second = 0.0
        for state in range(states):
            if chances[state, i] > 0:
                low = min(low, losses[state, i])
                high = max(high, losses[state, i])
        for state in range(states):
            first += chances[state, i] * (losses[state, i] - low)
            second += chances[state, i] * (losses[state, i] - low) ** 2
        least[i] = low
        origin = origin + low
        whole = whole + high - low
        largest = max(largest, high - low)
        mean = mean + first
        variance = variance + max(second - first * first, 0.0)
    # Totals beyond the lattice get no guided draws; the mixture's twisted components cover them.
    span = min(whole, max(max(level - origin, 0.0) + 7 * excess, mean + 4 * np.sqrt(variance)) + largest)
    per_money = (_CELLS - 1 - obligors // 2) / span if span > 0 else 0.0
    rounded_mean = 0.0
    for state in range(states):
        for i in range(obligors):
            steps[state, i] = int(min(max((losses[state, i] - least[i]) * per_money + 0.5, 0.0), _CELLS))
            rounded_mean += chances[state, i] * steps[state, i]
    # Equal losses all round the same way, so the cell is set to keep the mean.
    correction = min(max(mean * per_money / rounded_mean, 0.8), 1.25) if rounded_mean > 0 else 1.0
    return origin, correction / per_money if span > 0 else 0.0


@kernel
def _convolve(chances: Floats, steps: Integers, laws: Floats, ends: Integers) -> None:
    wide_vectors()
    states, obligors = chances.shape
    laws[obligors, _MARGIN] = 1.0
    ends[obligors] = _STRIDE
    longest = 0
    for i in range(obligors - 1, -1, -1):
        step = 0
        for state in range(states):
            step = max(step, steps[state, i])
        longest += step
        ends[i] = min((longest // _STRIDE + 1) * _STRIDE, _CELLS)
        cells = range(np.uint64(_MARGIN), np.uint64(_MARGIN + ends[i]))
        for cell in range(np.uint64(_MARGIN + ends[i + 1]), np.uint64(_MARGIN + ends[i])):
            laws[i + 1, cell] = 0.0
        before = laws[i + 1]
        after = laws[i]
        first, first_step = chances[0, i], np.uint64(steps[0, i])
        second, second_step = chances[1, i], np.uint64(steps[1, i])
        for cell in cells:
            after[cell] = first * before[cell - first_step] + second * before[cell - second_step]
        for state in range(2, states):
            chance, shift = chances[state, i], np.uint64(steps[state, i])
            for cell in cells:
                after[cell] += chance * before[cell - shift]


@vector_kernel
def _weigh(law: Floats, end: int, origin: float, cell: float, focus: Floats, weights: Floats) -> float:
    """Fill `weights` with g at each cell, and return its mean."""
    wide_vectors()
    level = focus[0]
    excess = focus[1]
    edge = focus[2]
    softness = focus[3]
    mean = 0.0
    for index in range(end):
        loss = origin + cell * np.int32(index)
        weights[index] = (1 + max(loss - level, 0.0) / excess) / (1 + exp(min((edge - loss) / softness, 300.0)))
        mean += law[index] * weights[index]
    return mean


@kernel
def _pick_total(law: Floats, end: int, weights: Floats, left: float) -> int:
    total = 0
    for cell in range(end):
        if law[cell] > 0:
            total = cell
            left = left - law[cell] * weights[cell]
            if left < 0:
                break
    return total


@kernel
def _walk_back(
    chances: Floats,
    steps: Integers,
    laws: Floats,
    total: int,
    uniforms: Floats,
    owed: Floats,
    band: int,
    outcome: Integers,
) -> None:
    """Draw outcomes that add up to `total`, each balanced among the rows alike in their total and in what is left."""
    states, obligors = chances.shape
    shares = np.empty(states + 1)
    left = total
    shares[0] = 0.0
    bands_per_cell = owed.shape[2] / (total + 1)
    for i in range(obligors):
        for state in range(states):
            shares[state + 1] = shares[state] + chances[state, i] * laws[i + 1, _MARGIN + left - steps[state, i]]
        remainder = int(left * bands_per_cell)
        state = states - 1
        while shares[state] > 0:
            chance = 1 - shares[state] / shares[state + 1]
            uniform = uniforms[(state - 1) * obligors + i]
            happens, owed[i, band, remainder, state] = balanced_step(owed[i, band, remainder, state], chance, uniform)
            if happens:
                break
            state -= 1
        outcome[i] = state
        left -= steps[state, i]
