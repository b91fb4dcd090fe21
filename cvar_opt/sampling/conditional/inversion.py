"""Given the factors: the probability that the loss exceeds a level and an obligor is in a state, by Fourier inversion.

Obligors are independent given the factors, so the loss's characteristic function is a product, and leaving one obligor
out of it is a division. The distribution is first twisted by e^{θL} so that its mean lies at the level, which gives a
rare tail its full relative precision. The indicator, times e^{−θ(L − level)}, is then expanded in a Fourier series over
a window that holds the twisted distribution. A smooth distribution needs about ten terms.
"""

import math

import numpy as np

from cvar_opt.common.arrays import Floats
from cvar_opt.compute.compile import vector_kernel, wide_vectors
from cvar_opt.compute.elementary import exp, log_of_product, turn

MOST_TERMS = 48
# The series ends where the characteristic function has fallen to this.
_DECAYED = 2e-4
# The window reaches this many standard deviations, and one obligor's largest loss, to either side of the level.
_WINDOW = 4.5
_MOST_TWISTS = 12
_NEAR_ENOUGH = 0.5
_MOST_LOG_TWIST = 40.0
# Partial products run side by side, since a single chain of complex products cannot be vectorised.
_LANES = 32


@vector_kernel
def _twist(
    chances: Floats, losses: Floats, theta: float, is_poisson: bool, twisted: Floats, work: Floats
) -> tuple[float, float, float]:
    """Fill `twisted`, and `work[0]` with each obligor's E e^{θL}. Gives the loss's mean, variance and Σ E|L_i|³."""
    wide_vectors()
    planes, count = chances.shape
    sums = work[0]
    means = work[1]
    sums[:] = 1.0
    means[:] = 0.0
    for plane in range(planes):
        chance = chances[plane]
        loss = losses[plane]
        out = twisted[plane]
        for i in range(count):
            out[i] = chance[i] * exp(theta * loss[i]) if theta else chance[i]
            sums[i] += out[i] - chance[i]
    mean = square = cube = 0.0
    for plane in range(planes):
        loss = losses[plane]
        out = twisted[plane]
        for i in range(count):
            out[i] = out[i] if is_poisson else out[i] / sums[i]
            part = out[i] * loss[i]
            means[i] += part
            square += part * loss[i]
            cube += abs(part * loss[i] * loss[i])
    for i in range(count):
        mean += means[i]
        square -= 0.0 if is_poisson else means[i] * means[i]
    return mean, max(square, 0.0), cube


@vector_kernel
def _next_term(waves: Floats, turns: Floats, rest: Floats, is_poisson: bool, own: Floats, lanes: Floats) -> complex:
    """Advance `waves` (2, planes, obligors) by one frequency, and give the characteristic function there.

    `own` gets each obligor's factor of it, which for a Poisson count is 1: its other defaults stay in the loss.
    """
    real = own[0]
    imag = own[1]
    for i in range(len(rest)):
        real[i] = rest[i]
        imag[i] = 0
    for plane in range(waves.shape[1]):
        wave_real = waves[0, plane]
        wave_imag = waves[1, plane]
        cosine = turns[0, plane]
        sine = turns[1, plane]
        for i in range(len(wave_real)):
            a = wave_real[i]
            b = wave_imag[i]
            a, b = a * cosine[i] - b * sine[i], a * sine[i] + b * cosine[i]
            wave_real[i] = a
            wave_imag[i] = b
            real[i] += a
            imag[i] += b
    if is_poisson:
        exponent = 0j
        for i in range(waves.shape[2]):
            exponent += complex(real[i] - 1.0, imag[i])
        real[:] = 1
        imag[:] = 0
        return complex(np.exp(exponent))
    lane_real = lanes[0]
    lane_imag = lanes[1]
    lane_real[:] = 1
    lane_imag[:] = 0
    for first in range(0, len(real), len(lane_real)):
        for i in range(len(lane_real)):
            a = lane_real[i]
            b = lane_imag[i]
            place = np.uint64(first + i)
            lane_real[i] = a * real[place] - b * imag[place]
            lane_imag[i] = a * imag[place] + b * real[place]
    product = 1 + 0j
    for i in range(len(lane_real)):
        product *= complex(lane_real[i], lane_imag[i])
    return product


@vector_kernel
def _add_term(
    waves: Floats, own: Floats, for_tail: complex, for_density: complex, tail: Floats, density: Floats
) -> None:
    """Add the real part of each coefficient times wave / own."""
    real = own[0]
    imag = own[1]
    tiny = np.float32(1e-20)
    for i in range(len(real)):
        inverse = np.float32(1) / (real[i] * real[i] + imag[i] * imag[i] + tiny)
        real[i] = real[i] * inverse
        imag[i] = -imag[i] * inverse
    tail_real = np.float32(for_tail.real)
    tail_imag = np.float32(for_tail.imag)
    density_real = np.float32(for_density.real)
    density_imag = np.float32(for_density.imag)
    for plane in range(waves.shape[1]):
        wave_real = waves[0, plane]
        wave_imag = waves[1, plane]
        beyond = tail[plane]
        at = density[plane]
        for i in range(len(wave_real)):
            a = wave_real[i] * real[i] - wave_imag[i] * imag[i]
            b = wave_real[i] * imag[i] + wave_imag[i] * real[i]
            beyond[i] += a * tail_real - b * tail_imag
            at[i] += a * density_real - b * density_imag


@vector_kernel
def _start_series(twisted: Floats, losses: Floats, step: float, waves: Floats, turns: Floats, rest: Floats) -> None:
    wide_vectors()
    rest[:] = 1
    waves[1] = 0
    for plane in range(len(twisted)):
        chance = twisted[plane]
        loss = losses[plane]
        wave = waves[0, plane]
        cosine = turns[0, plane]
        sine = turns[1, plane]
        for i in range(len(chance)):
            cosine[i], sine[i] = turn(step * loss[i])
            # Numbers too small for single precision are very slow to work with, and add nothing.
            wave[i] = chance[i] if chance[i] > 1e-15 else 0.0
            rest[i] -= wave[i]


@vector_kernel
def invert(
    chances: Floats,
    losses: Floats,
    levels: Floats,
    negligible: Floats,
    is_poisson: bool,
    tail: Floats,
    density: Floats,
    totals: Floats,
) -> None:
    """For each draw of the factors: P(state, L > level) and the joint density of the state and L at the level.

    Args:
        chances: each state's probability or Poisson mean, (draws, planes, obligors). What is left over loses nothing.
        losses: in each state, (draws or 1, planes, obligors).
        levels, negligible: each draw's level, and the probability that is too small to matter in it.
        tail, density: filled in, float32 and shaped as `chances`.
        totals: filled in, (draws, 3): P(L > level), L's density there, and what is left of the characteristic
            function where the series ends, which is large if the distribution is lumpy.
    """
    planes, count = chances.shape[1:]
    padded = -(-count // _LANES) * _LANES
    single = np.float32
    twisted = np.empty((planes, count))
    work = np.empty((2, count))
    waves = np.empty((2, planes, count), single)
    turns = np.empty((2, planes, count), single)
    own = np.empty((2, padded), single)
    rest = np.empty(padded, single)
    lanes = np.empty((2, _LANES), single)
    largest = 0.0
    for draw in range(len(chances)):
        chance = chances[draw]
        loss = losses[draw if len(losses) > 1 else 0]
        level = levels[draw]
        if draw < len(losses):
            largest = np.abs(loss).max()
        theta = 0.0
        scale = 0.0
        mean, variance, cube = _twist(chance, loss, theta, is_poisson, twisted, work)
        # Bernstein's bound spares most draws that lie far on either side.
        apart = abs(level - mean) - largest
        is_beyond = mean > level
        if largest > 0 and (apart <= 0 or math.exp(-(apart**2) / (2 * variance + apart * largest)) > negligible[draw]):
            for _ in range(_MOST_TWISTS):
                if abs(level - mean) <= _NEAR_ENOUGH * math.sqrt(variance) or abs(theta) * largest >= _MOST_LOG_TWIST:
                    break
                # The step that would be exact for a Poisson count of losses of this typical size.
                size = min(max(cube / (variance + 1e-300), 1e-3 * largest), largest)
                step = math.log1p(abs(level - mean) * size / (variance + 1e-12 * largest**2)) / size
                theta += math.copysign(step, level - mean)
                theta = math.copysign(min(abs(theta), _MOST_LOG_TWIST / largest), theta)
                mean, variance, cube = _twist(chance, loss, theta, is_poisson, twisted, work)
            cumulant = work[0].sum() - count if is_poisson else log_of_product(work[0])
            is_beyond = theta < 0
            scale = math.exp(min(cumulant - theta * level, 5.0))
        # Twisted downward, the series gives the part below the level, which comes off the whole.
        beyond = tail[draw]
        at = density[draw]
        total = totals[draw]
        for plane in range(planes):
            for i in range(count):
                beyond[plane, i] = chance[plane, i] * is_beyond
                at[plane, i] = 0.0
        total[0] = is_beyond
        total[1] = 0.0
        total[2] = 0.0
        if scale * math.exp(abs(theta) * largest) <= negligible[draw]:
            continue

        reach = abs(level - mean) + _WINDOW * math.sqrt(variance) + largest
        step = math.pi / reach
        sign = -1.0 if is_beyond else 1.0
        edge = math.exp(-abs(theta) * reach)
        _start_series(twisted, loss, step, waves, turns, rest)
        own[0] = 1
        own[1] = 0
        value = 1 + 0j
        before = 1.0
        for term in range(MOST_TERMS + 1):
            frequency = term * step
            if term:
                before = abs(value)
                value = _next_term(waves, turns, rest, is_poisson, own, lanes)
            rate = complex(abs(theta), sign * frequency)
            integral = (1 - edge * (-1) ** term) / rate if abs(rate) * reach > 1e-6 else complex(reach)
            # The filter smooths what the last terms cannot resolve, where a bare end would ring.
            weight = (2 if term else 1) * scale / (2 * reach) * math.exp(-10 * (term / MOST_TERMS) ** 6)
            for_density = weight * value * np.exp(complex(0, -frequency * level))
            for_tail = sign * integral * for_density
            _add_term(waves, own, for_tail, for_density, beyond, at)
            total[0], total[1], total[2] = total[0] + for_tail.real, total[1] + for_density.real, abs(value)
            if abs(value) < _DECAYED and before < 50 * _DECAYED:
                break
