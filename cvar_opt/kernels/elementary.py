"""exp and the normal distribution function in plain arithmetic, so that loops which call them vectorise.

numba calls the C library for both, one element at a time. numba's cache does not notice edits here from the
kernels of other files: delete the `__pycache__` folders after changing this one.
"""

import math

from cvar_opt.kernels.compile import element


@element
def exp(x: float) -> float:
    """e^x."""
    return math.exp(x)


@element
def normal_cdf(x: float) -> float:
    """Φ(x)."""
    return 0.5 * math.erfc(-x * 0.7071067811865476)
