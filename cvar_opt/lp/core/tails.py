"""Tails of weighted losses in linear time, for the solver's inner loops. Weights are probabilities over 1 − alpha."""

import numpy as np

from cvar_opt.common.arrays import Floats
from cvar_opt.compute.compile import kernel
from cvar_opt.measures.tail import Tail

_BINS = 512


@kernel
def _tail(losses: Floats, weights: Floats) -> tuple[float, float]:
    """Narrows in on the loss at which the weight, summed from the top, reaches one, by histograms of what is left."""
    values = losses
    masses = weights
    kept_values = np.empty(len(losses))
    kept_masses = np.empty(len(losses))
    histogram = np.empty(_BINS + 1)
    count = len(losses)
    wanted = 1.0
    top = 0.0
    while True:
        top = values[0]
        bottom = values[0]
        for j in range(count):
            top = max(top, values[j])
            bottom = min(bottom, values[j])
        if not 1e-290 < top - bottom < np.inf:
            break
        per_unit = (_BINS - 0.5) / (top - bottom)
        for b in range(_BINS):
            histogram[b] = 0.0
        for j in range(count):
            histogram[int((top - values[j]) * per_unit)] += masses[j]
        chosen = 0
        while chosen < _BINS - 1 and histogram[chosen] < wanted:
            wanted -= histogram[chosen]
            chosen += 1
        kept = 0
        for j in range(count):
            if int((top - values[j]) * per_unit) == chosen:
                kept_values[kept] = values[j]
                kept_masses[kept] = masses[j]
                kept += 1
        values = kept_values
        masses = kept_masses
        count = kept
    excess = 0.0
    for j in range(len(losses)):
        excess += weights[j] * max(losses[j] - top, 0.0)
    return top, top + excess


def weighted_tail(losses: Floats, weights: Floats) -> Tail:
    """The CVaR, and a level v that attains it in v + weights @ (losses − v)⁺."""
    return Tail(*_tail(losses, weights))
