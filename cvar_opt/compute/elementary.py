"""exp, log and the normal distribution function in plain arithmetic, so that loops which call them vectorise.

numba calls the C library for these, one element at a time.
"""

import math

import numpy as np

from cvar_opt.common.arrays import Floats
from cvar_opt.compute.compile import kernel, vector_kernel

# log 2 in two parts, the first with so few digits that a whole multiple of it is exact.
_LOG2_HIGH = 0.6931471803691238
_LOG2_LOW = 1.9082149292705877e-10
# Adding this leaves a number's nearest integer in the low bits of the sum.
_ROUNDER = 1.5 * 2.0**52
_ROOT_HALF_BITS = int(np.float64(math.sqrt(0.5)).view(np.int64))
# So many numbers within a factor of √2 of one can be multiplied without overflow.
_SAFE_FACTORS = 2000

_EXP_SERIES = tuple(1 / math.factorial(power) for power in range(12, -1, -1))
_ATANH_SERIES = tuple(2 / power for power in range(19, 0, -2))
# Φ(−x)·exp(x²/2)·(x + 5) as a polynomial in (x − 5)/(x + 5): its Chebyshev interpolant of degree 20.
_TAIL_SERIES = (
    4.0220618974194424e-09, -2.1071993517860977e-09, -5.261433231973988e-08, 2.8641636383635213e-08,
    4.1034190241121615e-07, -3.211861445464395e-07, -2.7467631253715456e-06, 3.969592524488876e-06,
    1.6667443487531622e-05, -4.975736456267914e-05, -5.9370425184640665e-05, 0.0005448973747335278,
    -0.0007978706547228447, -0.0029933764507055435, 0.02079506697189401, -0.06911863873979271,
    0.16502036615836624, -0.31353315666969156, 0.49530561597030376, -0.6653825028900797, 0.7691930497500614,
)  # fmt: skip


@kernel
def _polynomial(coefficients: tuple[float, ...], x: float) -> float:
    # Even and odd powers apart: two short chains of multiply-adds run side by side.
    square = x * x
    first = coefficients[0]
    second = coefficients[1]
    for index in range(2, len(coefficients) - 1, 2):
        first = first * square + coefficients[index]
        second = second * square + coefficients[index + 1]
    return first * square + coefficients[-1] + second * x if len(coefficients) % 2 else first * x + second


@kernel
def exp(x: float) -> float:
    """e^x to about 5e-16 relative. x is held within ±708, so the result is never 0 or infinite."""
    x = min(max(x, -708.0), 708.0)
    twos = np.floor(x * 1.4426950408889634 + 0.5)
    rest = x - twos * _LOG2_HIGH - twos * _LOG2_LOW
    power = np.int64((np.float64(twos + _ROUNDER).view(np.int64) + 1023) << 52).view(np.float64)
    return _polynomial(_EXP_SERIES, rest) * float(power)


@kernel
def log(x: float) -> float:
    """The natural logarithm of a positive, normal x, to about 5e-16 relative."""
    bits = np.float64(x).view(np.int64)
    twos = (bits - _ROOT_HALF_BITS) >> 52
    rest = float(np.int64(bits - (twos << 52)).view(np.float64))
    ratio = (rest - 1) / (rest + 1)
    return float(np.int32(twos)) * 0.6931471805599453 + ratio * _polynomial(_ATANH_SERIES, ratio * ratio)


@vector_kernel
def log_of_product(values: Floats) -> float:
    """Of positive, normal numbers. Their powers of two are added apart, so that the product stays in range."""
    total = 0.0
    for first in range(0, len(values), _SAFE_FACTORS):
        some = values[first : first + _SAFE_FACTORS]
        product = 1.0
        twos = 0
        for index in range(len(some)):
            bits = np.float64(some[index]).view(np.int64)
            own = (bits - _ROOT_HALF_BITS) >> 52
            product *= float(np.int64(bits - (own << 52)).view(np.float64))
            twos += int(own)
        total += math.log(product) + twos * math.log(2.0)
    return total


@kernel
def normal_cdf(x: float) -> float:
    """Φ(x) to about 1e-14 relative for |x| < 10, and exactly 0 below −37."""
    distance = min(abs(x), 37.0)
    inverse = 1 / (distance + 5)
    tail = exp(-0.5 * distance * distance) * inverse * _polynomial(_TAIL_SERIES, (distance - 5) * inverse)
    tail = tail if distance < 37 else 0.0
    return tail if x < 0 else 1 - tail
