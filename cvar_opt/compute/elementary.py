"""exp, log, the sine and the normal distribution function in plain arithmetic, so that loops which call them vectorise.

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
# Φ(−x)·exp(x²/2) as the ratio of these polynomials, fitted for the least largest relative error from 0 to 37.
_TAIL_RATIO = (
    (7.974421026820773e-06, 0.00018307317943136664, 0.0020489617603600277, 0.01435802909947992, 0.06836700747486434,
     0.2260107757980986, 0.5081396820378158, 0.7176381671802211, 0.5),
    (1.9988909218678075e-05, 0.0004588964080598469, 0.005155974377910968, 0.0364491387482496, 0.17646666180122614,
     0.6015978971025852, 1.4350083387760304, 2.29808396410612, 2.2331608951635893, 1.0),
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


@vector_kernel
def turn(angle: float) -> tuple[float, float]:
    """The cosine and sine of an angle within ±π, to about 1e-9: by series at a quarter of it, doubled twice."""
    x = 0.25 * angle
    square = x * x
    sine = x * (1 - square / 6 * (1 - square / 20 * (1 - square / 42 * (1 - square / 72 * (1 - square / 110)))))
    cosine = 1 - square / 2 * (1 - square / 12 * (1 - square / 30 * (1 - square / 56 * (1 - square / 90))))
    cosine, sine = 1 - 2 * sine * sine, 2 * sine * cosine
    return 1 - 2 * sine * sine, 2 * sine * cosine


@kernel
def normal_cdf(x: float) -> float:
    """Φ(x) to about 1e-14 relative for |x| < 10, and exactly 0 below −37."""
    distance = min(abs(x), 37.0)
    ratio = _polynomial(_TAIL_RATIO[0], distance) / _polynomial(_TAIL_RATIO[1], distance)
    tail = exp(-0.5 * distance * distance) * ratio
    tail = tail if distance < 37 else 0.0
    return tail if x < 0 else 1 - tail
