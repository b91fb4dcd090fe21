"""Huang, Oosterlee and Mesters's books by Fourier inversion, and their approximations straight from the formulas."""

import numpy as np
from scipy.optimize import brentq
from scipy.special import expit, logit, ndtr, ndtri
from scipy.stats import norm

from cvar_opt.reproduce import huang as paper

BOOKS = {
    paper.A: ((1, 10, 50, 100, 500, 800), (10_000, 1000, 200, 100, 20, 5)),
    paper.B20: ((1, 20), (1000, 1)),
    paper.B100: ((1, 100), (1000, 1)),
    paper.C: (range(1, 101), [1] * 100),
}
Y = np.arange(-9, 9, 0.01)
WEIGHTS = norm.pdf(Y) * 0.01


def pd_given(y):
    return ndtr((ndtri(0.00332) - np.sqrt(0.2) * y) / np.sqrt(0.8))


P = pd_given(Y)


def distribution(sizes, counts):
    """P(L = l), and for each size P(L = l and a given obligor of that size defaults)."""
    length = int(sizes @ counts) + 1
    powers = np.exp(-2j * np.pi * np.outer(sizes, np.arange(length // 2 + 1)) / length)
    decay, transform, joint = counts @ (1 - powers.real), np.zeros_like(powers[0]), np.zeros_like(powers)
    for pd, weight in zip(P[::4], 4 * WEIGHTS[::4], strict=True):
        if weight > 1e-14:
            kept = pd * (1 - pd) * decay < 40  # The transform is at most exp(−that).
            each = 1 - pd + pd * powers[:, kept]
            whole = weight * np.exp(counts @ np.log(np.abs(each)) + 1j * (counts @ np.angle(each)))
            transform[kept] += whole
            joint[:, kept] += whole * pd * powers[:, kept] / each
    return np.fft.irfft(transform, length), np.fft.irfft(joint, length)


def saddlepoint(sizes, counts, level):
    """For each Y: Lugannani and Rice's tail, Daniels's corrected density, and the twisted PDs."""
    low, high = np.full(len(Y), -40.0), np.full(len(Y), 40.0)
    for _ in range(60):
        t = (low + high) / 2
        q = expit(logit(P)[:, None] + t[:, None] * sizes)
        is_short = q @ (counts * sizes) < level
        low, high = np.where(is_short, t, low), np.where(is_short, high, t)
    cumulant = np.logaddexp(np.log1p(-P)[:, None], np.log(P)[:, None] + t[:, None] * sizes) @ counts
    u = q * (1 - q)
    k2, k3, k4 = (u * f @ (counts * sizes**power) for power, f in ((2, 1), (3, 1 - 2 * q), (4, 1 - 6 * u)))
    z = np.sign(t) * np.sqrt(2 * (level * t - cumulant))
    density = norm.pdf(z) / np.sqrt(k2) * (1 + k4 / (8 * k2**2) - 5 * k3**2 / (24 * k2**3))
    return ndtr(-z) + norm.pdf(z) * (1 / (t * np.sqrt(k2)) - 1 / z), density, q


def normal(sizes, counts, level):
    """For each Y: the mean's distance above the level in standard deviations, and that deviation."""
    deviation = np.sqrt(P * (1 - P) * (counts @ sizes**2))
    return (P * (counts @ sizes) - level) / deviation, deviation


def approximate_vars(sizes, counts, alpha, near):
    tails = lambda x: ndtr(normal(sizes, counts, x)[0]), lambda x: saddlepoint(sizes, counts, x)[0]
    roots = [brentq(lambda x, tail: WEIGHTS @ tail(x) - 1 + alpha, 0.8 * near, 1.1 * near, tail) for tail in tails]
    return [sizes @ counts * pd_given(-ndtri(alpha)), *roots]


def approximate_share(sizes, counts, level, method, place):
    if method == "normal":
        distance, deviation = normal(sizes, counts, level)
        return np.average(
            P - distance * sizes[place] * P * (1 - P) / deviation, None, WEIGHTS * norm.pdf(distance) / deviation
        )
    _, density, twisted = saddlepoint(sizes, counts, level)
    if method == "saddlepoint":
        without = saddlepoint(sizes, counts - (sizes == sizes[place]), level - sizes[place])[1]
        return WEIGHTS @ (P * without) / (WEIGHTS @ density)
    return WEIGHTS @ (twisted[:, place] * density) / (WEIGHTS @ density)


def figures():
    books = {name: np.array(book) for name, book in BOOKS.items()}
    exact = {name: distribution(*book) for name, book in books.items()}
    for (name, alpha), (_, stored, cvar, _) in paper._VARS.items():
        masses = exact[name][0]
        var = np.searchsorted(np.cumsum(masses), alpha)
        excess = masses[var:] @ np.arange(len(masses) - var)
        yield f"{name}, {alpha}: VaR, CVaR", [var, var + excess / (1 - alpha)], [stored[0], cvar], 1e-6
        if stored[1:]:
            yield f"{name}, {alpha}: approximations", approximate_vars(*books[name], alpha, var), stored[1:], 5e-5
    for (name, level, method), (_, stored) in paper._SHARES.items():
        places, (masses, joint) = np.searchsorted(books[name][0], paper._SIZES[name]), exact[name]
        if method == "exact":
            found = joint[places, level] / masses[level]
        else:
            found = np.array([approximate_share(*books[name], level, method, place) for place in places])
        yield f"{name} at {level}, {method}", 100 * found, stored, 1e-4
    yield "Vasicek's share", 100 * pd_given(-ndtri(0.9999)), paper._VASICEK_SHARE, 5e-4
    for level, stored in paper._TAILS.items():
        plain = WEIGHTS @ saddlepoint(*books[paper.B100], level)[0]
        small = [saddlepoint(np.array([1]), np.array([1000]), x)[0] for x in (level, level + 0.5)]
        adaptive = (P + (1 - P) * small) @ WEIGHTS
        yield f"Tail at {level}", [exact[paper.B100][0][level + 1 :].sum(), plain, *adaptive], stored, 5e-5
    for level, (reach, stored, _) in paper._WINDOWS.items():
        yield f"Window at {level}", exact[paper.A][0][level - reach + 1 : level + reach].sum(), stored, 2e-3
