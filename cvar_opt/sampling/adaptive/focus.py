"""Which losses the adaptive sampler wants to see, as a weight g(L) on the model's own law.

Drawing in proportion to P·g(L) gives each scenario a likelihood ratio of E[g]/g(L). So g is nearly zero below VaR,
where scenarios decide nothing; it rises through VaR softly, because the optimum is never quite the book aimed at; and
it grows with the excess over VaR, which is what CVaR averages.

Needed by `sampler_heuristics`: uneven bonds.
"""

from typing import NamedTuple

import numpy as np
from scipy.special import log_expit

from cvar_opt.common.arrays import Floats
from cvar_opt.measures.tail import tie_width

# The width of the rise, as a share of the mean excess over VaR, and how many such widths below VaR its middle lies.
_SOFTNESS = 0.15
_EDGE_BELOW_VAR = 1.5
# The rise is made sharper until no more than this share of the draws falls short of VaR.
# Needed by `sampler_heuristics`: VaR of zero.
_MOST_BELOW_VAR = 0.5


class Focus(NamedTuple):
    """g(L) = (1 + (L − level)⁺/excess) · logistic((L − edge)/softness). All four are money."""

    level: float
    excess: float
    edge: float
    softness: float

    def log_weight(self, losses: Floats) -> Floats:
        """log g of each loss."""
        growth = np.log1p(np.maximum(losses - self.level, 0) / self.excess)
        return growth + log_expit((losses - self.edge) / self.softness)


def fit_focus(losses: Floats, probabilities: Floats, level: float, blur: float = 0.0) -> Focus | None:
    """The focus on losses beyond `level`, from a weighted pilot sample; None if the losses never vary.

    `blur` is the standard deviation, in the tail, between the loss aimed at and the loss that will be measured.
    """
    beyond = np.where(losses > level + tie_width(losses), probabilities, 0)
    excess = float(beyond @ (losses - level) / beyond.sum()) if beyond.sum() > 0 else 0.1 * float(np.ptp(losses))
    if not excess > 0:
        return None
    softest = float(np.hypot(_SOFTNESS * excess, 0.55 * blur))
    # Where VaR sits on a heavy atom (no default at all, in a safe book), a soft edge would spend the sample on it.
    for sharpness in np.linspace(0, 1, 7):
        edge = level + (1 - sharpness) * -_EDGE_BELOW_VAR * softest + sharpness * 0.3 * excess
        focus = Focus(level, excess, float(edge), float(softest ** (1 - sharpness) * (0.03 * excess) ** sharpness))
        drawn = probabilities * np.exp(focus.log_weight(losses))
        if not beyond.any() or drawn[beyond == 0].sum() <= _MOST_BELOW_VAR * drawn.sum():
            break
    return focus
