"""A cap on what one obligor counts for in a twist.

The twist brings the mean loss to its target. One obligor far larger than the target does that alone, at a small
probability, and leaves all others as they were. Twisting on capped losses is as unbiased, and shows them all.

Needed by `sampler_heuristics`: one giant.
"""

import numpy as np

from cvar_opt.common.arrays import Floats
from cvar_opt.models.base import Law


def loss_cap(target: float, expected_loss: float) -> float:
    """The cap, in money, for a twist to the loss `target`. It is infinite where the target gives no scale."""
    return 2 * max(abs(target), abs(target - expected_loss)) if target else np.inf


def capped(law: Law, losses: Floats, cap: float) -> Floats:
    """`losses`, (draws or 1, planes, obligors), with none more than `cap` above that of the obligor's first outcome."""
    return np.minimum(losses, losses[:, :1] + cap if law is Law.CATEGORICAL else cap)
