"""Saddlepoint approximations for independent obligors, at each value of the factor.

K is the cumulant generating function of the level. A *series* holds its Taylor coefficients K⁽ᵏ⁾(t)/k! up to order 8.
Each obligor's contribution needs the saddlepoint of the book without it, and a pass over the book for each would take
quadratic time. So K is tabulated as a few series, and the obligor's own term is subtracted from the nearest.
"""

import math

import numpy as np

from cvar_opt.common.arrays import Flags, Floats
from cvar_opt.compute.compile import kernel, vector_kernel
from cvar_opt.compute.elementary import exp, log, normal_cdf

_TERMS = 9
# A row of the table is a series, then the t it was taken at and the distance to which it holds.
_CENTRE = _TERMS
_RADIUS = _TERMS + 1
_TABLE_ROWS = 256
_ROOT_TWO_PI = math.sqrt(2 * math.pi)

Series = tuple[float, float, float, float, float, float, float, float, float]


@kernel
def _own_series(size: float, log_odds: float) -> Series:
    """The series of log(1 + e^y) along y = log_odds + size·t."""
    small = exp(-min(abs(log_odds), 200.0))
    large = 1 / (1 + small)
    u = small * large * large
    skew = (1 - small) * (large if log_odds < 0 else -large)
    square = size * size
    second = square * u
    fourth = second * square
    sixth = second * square * square
    return (
        max(log_odds, 0.0) + log(1 + small),
        size * (small * large if log_odds < 0 else large),
        second * (1 / 2),
        second * size * skew * (1 / 6),
        fourth * (1 - 6 * u) * (1 / 24),
        fourth * size * skew * (1 - 12 * u) * (1 / 120),
        sixth * (1 + u * (120 * u - 30)) * (1 / 720),
        sixth * size * skew * (1 + u * (360 * u - 60)) * (1 / 5040),
        sixth * square * (1 + u * (u * (1680 - 5040 * u) - 126)) * (1 / 40320),
    )


@vector_kernel
def _sum_series(t: float, sizes: Floats, counts: Floats, log_odds: Floats, series: Floats) -> None:
    """The book's series at t. Its constant term is K(t) less the logarithm of the chance of no event."""
    s0 = s1 = s2 = s3 = s4 = s5 = s6 = s7 = s8 = 0.0
    for group in range(sizes.shape[0]):
        own = _own_series(sizes[group], log_odds[group] + t * sizes[group])
        count = counts[group]
        s0 = s0 + count * own[0]
        s1 = s1 + count * own[1]
        s2 = s2 + count * own[2]
        s3 = s3 + count * own[3]
        s4 = s4 + count * own[4]
        s5 = s5 + count * own[5]
        s6 = s6 + count * own[6]
        s7 = s7 + count * own[7]
        s8 = s8 + count * own[8]
    for order, value in enumerate((s0, s1, s2, s3, s4, s5, s6, s7, s8)):
        series[order] = value


@kernel
def _tabulate(t: float, sizes: Floats, counts: Floats, log_odds: Floats, table: Floats) -> None:
    """Bring a row that holds at t to the top of the table, making one if there is none."""
    row = 0
    while row < _TABLE_ROWS - 1 and 0 < table[row, _RADIUS] < abs(t - table[row, _CENTRE]):
        row += 1
    if abs(t - table[row, _CENTRE]) >= table[row, _RADIUS]:
        _sum_series(t, sizes, counts, log_odds, table[row])
        # A term's series converges out to π/size at least. One whose outcome is all but certain sets no limit.
        radius = np.inf
        group = sizes.shape[0] - 1
        while group >= 0 and sizes[group] * radius > 0.2:
            radius = min(radius, (0.2 + max(abs(log_odds[group] + t * sizes[group]) - 60, 0.0)) / sizes[group])
            group -= 1
        table[row, _CENTRE] = t
        table[row, _RADIUS] = radius
    for column in range(table.shape[1]):
        table[0, column], table[row, column] = table[row, column], table[0, column]


@kernel
def _solve(
    level: float,
    total: float,
    t: float,
    subtracted: int,
    sizes: Floats,
    counts: Floats,
    log_odds: Floats,
    table: Floats,
    series: Floats,
) -> float:
    """The root of K′ = level from the guess t, leaving its series. With `subtracted` ≥ 0, K is the table's less it."""
    low = -np.inf
    high = np.inf
    last_step = np.inf
    for _ in range(300):
        if subtracted < 0:
            _sum_series(t, sizes, counts, log_odds, series)
        else:
            if abs(t - table[0, _CENTRE]) >= table[0, _RADIUS]:
                _tabulate(t, sizes, counts, log_odds, table)
            shift = t - table[0, _CENTRE]
            for order in range(_TERMS):
                series[order] = table[0, order]
            for done in range(_TERMS - 1):
                for order in range(_TERMS - 2, done - 1, -1):
                    series[order] += shift * series[order + 1]
            own = _own_series(sizes[subtracted], log_odds[subtracted] + t * sizes[subtracted])
            for order in range(_TERMS):
                series[order] -= own[order]
        mean = series[1]
        variance = 2 * series[2]
        if (mean - level) ** 2 <= 1e-16 * variance + 1e-28 * level**2 or high - low <= 1e-14 * abs(t):
            break
        low, high = (t, high) if mean < level else (low, t)
        # Newton's step for the logit of K′/total, which is linear in t where all obligors are equal.
        step = math.log(level * (total - mean) / (mean * (total - level))) * mean * (total - mean) / (total * variance)
        if high - low == np.inf:
            longest = 8 + 2 * abs(t)
            step = math.copysign(abs(step) if 0 < abs(step) < longest else longest, level - mean)
        elif not (low < t + step < high and abs(step) < 0.7 * abs(last_step)):
            step = (low + high) / 2 - t
        t = t + step
        last_step = step
    return t


@kernel
def _approximate(t: float, series: Floats, log_none: float, largest: float) -> tuple[float, float, float]:
    """Lugannani and Rice's tail, Daniels' density with its correction, and the signed root z, at a saddlepoint."""
    variance = max(2 * series[2], 1e-100)
    deviation = math.sqrt(variance)
    skewness = 6 * series[3] / (variance * deviation)
    kurtosis = 24 * series[4] / variance**2
    rate = series[1] * t - series[0] - log_none
    if abs(t) * largest < 0.05:
        # The difference cancels near t = 0. The series gives it too, since K(0) = 0.
        rate = 0.0
        for order in range(_TERMS - 1, 1, -1):
            rate = series[order] - t * rate
        rate *= t * t
    z = math.copysign(math.sqrt(2 * max(rate, 0.0)), t)
    bell = math.exp(-0.5 * z * z) / _ROOT_TWO_PI
    gap = 1 / (t * deviation) - 1 / z if abs(z) > 1e-7 else -skewness / 6
    # The formula strays a little outside [0, 1] under a dominant exposure, and is kept so. Only wild values are cut.
    tail = min(max(0.5 * math.erfc(z / math.sqrt(2)) + bell * gap, -0.25), 1.25)
    return tail, bell / deviation * (1 + kurtosis / 8 - 5 * skewness**2 / 24), z


@kernel
def _at_an_end(level: float, total: float, smallest: float, log_none: float, log_all: float) -> tuple[float, float]:
    """The exact tail within one smallest size of an end, and as the density that end's atom spread over the gap."""
    if level < 0 or level > total * (1 + 1e-12):
        return (1.0 if level < 0 else 0.0), 0.0
    if level < smallest:
        return 1 - math.exp(log_none), math.exp(log_none) / smallest
    return (math.exp(log_all) if level < total else 0.0), math.exp(log_all) / smallest


@vector_kernel
def _fill_log_odds(factor: float, intercepts: Floats, slopes: Floats, log_odds: Floats) -> None:
    for group in range(log_odds.shape[0]):
        score = intercepts[group] + slopes[group] * factor
        rare = max(normal_cdf(-abs(score)), 1e-100)
        log_odds[group] = log(rare / (1 - rare)) * (1.0 if score < 0 else -1.0)


@kernel
def approximate_nodes(
    level: float,
    sizes: Floats,
    counts: Floats,
    intercepts: Floats,
    slopes: Floats,
    gains: Flags,
    smallest: float,
    with_shares: bool,
    simplified: bool,
    nodes: Floats,
    results: Floats,
    shares: Floats,
) -> None:
    """Approximate the law at `level` given each node. Sizes rise to 1 at most, and `smallest` is the least above 0.

    Args:
        simplified: take all shares from the whole book's saddlepoint, not each from its own.
        nodes: rows of the factor, the weight, the mean level, and the logarithms of the chances of no event and of all.
        results: rows of the saddlepoint (a guess on entry), P(L > level), the density and E[(L − level)⁺].
        shares: (2, groups). `with_shares`, each event's weighted density at the level and chance above it are added.
    """
    groups = sizes.shape[0]
    total = 0.0
    others = np.empty(groups)
    log_odds = np.empty(groups)
    series = np.empty(_TERMS)
    table = np.empty((_TABLE_ROWS, _TERMS + 2))
    for group in range(groups):
        total += sizes[group] * counts[group]
        others[group] = counts[group]
    largest = sizes[groups - 1]
    # A plain -1 would be typed as a literal, and the solver compiled twice.
    nothing = int(np.int64(-1))
    for node in range(nodes.shape[0]):
        weight = nodes[node, 1]
        mean = nodes[node, 2]
        log_none = nodes[node, 3]
        log_all = nodes[node, 4]
        _fill_log_odds(nodes[node, 0], intercepts, slopes, log_odds)
        if smallest <= level <= total - smallest:
            t = _solve(level, total, results[node, 0], nothing, sizes, counts, log_odds, table, series)
            tail, density, z = _approximate(t, series, log_none, largest)
            excess = _excess(t, z, series, mean, largest)
        else:
            t = math.copysign(50 / smallest, level - smallest)
            tail, density = _at_an_end(level, total, smallest, log_none, log_all)
            excess = mean - level * tail if level < smallest else (total - level) * tail
        results[node, 0] = t
        results[node, 1] = tail
        results[node, 2] = density
        results[node, 3] = excess
        if not with_shares:
            continue
        for row in range(_TABLE_ROWS):
            table[row, _CENTRE] = 0.0
            table[row, _RADIUS] = 0.0
        own_t = t if smallest <= level <= total - smallest else 0.0
        for group in range(groups):
            size = sizes[group]
            untilted = _own_series(1.0, log_odds[group])
            chance = untilted[1]
            if simplified or size == 0:
                tilted = _own_series(1.0, log_odds[group] + t * size)[1]
                slope = (tilted - chance) / t if abs(t * size) > 1e-7 else 2 * size * untilted[2]
                shares[0, group] += weight * tilted * density
                shares[1, group] += weight * (chance * tail + slope * density)
                continue
            # Condition on the default, the rarer outcome, even where the adverse event is survival.
            rest_level = level if gains[group] else level - size
            rest_total = total - size
            rest_none = log_none + untilted[0]
            if smallest <= rest_level <= rest_total - smallest:
                subtracts = group < groups - 1
                if subtracts:
                    own_t = _solve(rest_level, rest_total, own_t, group, sizes, counts, log_odds, table, series)
                    # Taking away a term that dominates the variance leaves mostly the table's error.
                    subtracts = _own_series(size, log_odds[group] + own_t * size)[2] < 0.2 * series[2]
                if not subtracts:
                    others[group] -= 1
                    own_t = _solve(rest_level, rest_total, own_t, nothing, sizes, others, log_odds, table, series)
                    others[group] += 1
                rest_largest = sizes[group - 1] if group == groups - 1 and counts[group] == 1 else largest
                rest_tail, rest_density, _ = _approximate(own_t, series, rest_none, rest_largest)
            else:
                rest_all = log_all + untilted[0] - log_odds[group]
                rest_tail, rest_density = _at_an_end(rest_level, rest_total, smallest, rest_none, rest_all)
            shares[0, group] += weight * (
                density - (1 - chance) * rest_density if gains[group] else chance * rest_density
            )
            shares[1, group] += weight * (tail - (1 - chance) * rest_tail if gains[group] else chance * rest_tail)


@kernel
def _excess(t: float, z: float, series: Floats, mean: float, largest: float) -> float:
    """E[(L − K′(t))⁺], to the same order as the tail."""
    variance = max(2 * series[2], 1e-100)
    deviation = math.sqrt(variance)
    drift = mean - series[1]
    if abs(t) * largest < 0.05:
        drift = 0.0
        for order in range(_TERMS - 1, 1, -1):
            drift = -t * (order * series[order] + drift)
    bell = math.exp(-0.5 * z * z) / _ROOT_TWO_PI
    if abs(z) < 1e-4:
        spread = deviation * (1 + 1.5 * series[3] ** 2 / variance**3 - series[4] / variance**2)
    else:
        spread = 1 / (t * t * deviation) + drift / z**3 - drift / z
    return max(drift * 0.5 * math.erfc(z / math.sqrt(2)) + bell * spread, drift, 0.0)
