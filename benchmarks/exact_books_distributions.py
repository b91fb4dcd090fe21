"""Books of sectors whose loss distribution is known, by quadrature and convolution that use nothing of the package.

All names in a sector depend on one index, √w·market + √(1 − w)·sector. Given the common variable (the market, or the
shock of a t copula) the sectors are independent, and given its index so are a sector's names.
"""

from collections import Counter
from typing import NamedTuple

import numpy as np
from scipy import fft, signal, special, stats

from cvar_opt.common.arrays import Floats

_POISSON_CELLS = 2**19


class Names(NamedTuple):
    """`count` like names, each losing the whole number `loss` on default. A short position or a hedge gains."""

    count: int
    loss: int
    pd: float
    correlation: float


Sector = tuple[Names, ...]


class Book(NamedTuple):
    """`market` is the share w. Under CreditRisk+ a correlation is the share of the PD in the sector.

    Under a t copula there is no market, and a sector's names share their PD and correlation.
    """

    sectors: tuple[Sector, ...]
    market: float = 0.0
    dof: float | None = None
    sector_variance: float | None = None


def distribution(book: Book) -> tuple[Floats, Floats]:
    """Every possible loss, rising, and its probability."""
    losses = [names.count * names.loss for sector in book.sectors for names in sector]
    least = sum(loss for loss in losses if loss < 0)
    if book.sector_variance is not None:
        return _poisson_distribution(book, 2 * least)
    span = sum(map(abs, losses)) + 1
    cells, (common, weights) = fft.next_fast_len(span, real=True), _common_nodes(book, 7.5)
    transform = np.ones((len(common), cells // 2 + 1), complex)
    for sector, copies in Counter(book.sectors).items():
        log_mixing, pds = _index_nodes(book, sector, common, 7.5)
        transform *= fft.rfft(np.exp(log_mixing) @ _given_index(sector, pds), cells) ** copies
    return np.arange(span) + float(least), fft.irfft(weights @ transform, cells)[:span]


def var_and_cvar(losses: Floats, probabilities: Floats, alpha: float) -> tuple[float, float]:
    """From what `distribution` gives."""
    var = losses[np.argmax(1 - np.cumsum(probabilities) <= 1 - alpha)]
    return float(var), float(var + probabilities @ np.maximum(losses - var, 0) / (1 - alpha))


def log_mean_exponential(book: Book, beta: float) -> float:
    """log E[exp(beta·L)] under a copula. It can rest on factors dozens of standard deviations out."""
    common, weights = _common_nodes(book, 25)
    total = np.log(weights)
    for sector, copies in Counter(book.sectors).items():
        log_mixing, pds = _index_nodes(book, sector, common, 30, widest=0.05)
        given = sum(
            names.count * np.log(1 - pd + pd * np.exp(beta * names.loss)) for names, pd in zip(sector, pds, strict=True)
        )
        total = total + copies * special.logsumexp(log_mixing + given, axis=1)
    return float(special.logsumexp(total))


def _common_nodes(book: Book, reach: float) -> tuple[Floats, Floats]:
    """Values of the market factor or of the shock, and their weights."""
    if not book.market and book.dof is None:
        return np.zeros(1), np.ones(1)
    step = 0.04 if book.dof else min(0.2, np.sqrt((1 / book.market - 1) / len(book.sectors)))
    nodes = np.arange(-7.5, reach, step)
    weights = stats.norm.pdf(nodes) * step
    if book.dof is None:
        return nodes, weights
    return np.sqrt(stats.chi2.ppf(special.ndtr(-np.maximum(nodes, -7)), book.dof) / book.dof), weights


def _index_nodes(
    book: Book, sector: Sector, common: Floats, reach: float, widest: float = 0.2
) -> tuple[Floats, list[Floats]]:
    """The log probabilities of the index's nodes, (common nodes, nodes), and each kind of name's PD at the nodes."""
    # The nodes lie closer than the binomial noise in the sector's loss is wide, so the trapezoid rule is exact.
    sharpness = sum(names.count * names.correlation / (1 - names.correlation) for names in sector)
    step, spread = min(widest, 1.3 / np.sqrt(sharpness)), np.sqrt(1 - book.market)
    if book.dof is None:
        centres, thresholds = np.sqrt(book.market) * common, [-special.ndtri(names.pd) for names in sector]
        nodes = np.arange(-max(reach / 2, 7.5), reach, step)
    else:
        # The shock moves the threshold, which is the same as moving the index.
        rho, thresholds = sector[0].correlation, [0.0] * len(sector)
        centres = common * stats.t.ppf(sector[0].pd, book.dof) / np.sqrt(rho)
        nodes = np.arange(max(centres.min(), -reach / np.sqrt(rho)) - 7.5, reach, step)
        centres = np.maximum(centres, nodes[0] + 7.5)
    log_mixing = special.log_softmax(-0.5 * ((nodes - centres[:, None]) / spread) ** 2, axis=1)
    return log_mixing, [
        special.ndtr((np.sqrt(names.correlation) * nodes - threshold) / np.sqrt(1 - names.correlation))
        for names, threshold in zip(sector, thresholds, strict=True)
    ]


def _given_index(sector: Sector, pds: list[Floats]) -> Floats:
    """The distribution of a sector's loss above its least, (nodes, cells)."""
    total = np.ones((len(pds[0]), 1))
    for names, pd in zip(sector, pds, strict=True):
        counts, size = np.arange(names.count + 1), abs(names.loss)
        log_ways = -np.log1p(names.count) - special.betaln(counts + 1, counts[::-1] + 1)
        of_count = np.exp(log_ways + special.xlogy(counts, pd[:, None]) + special.xlog1py(counts[::-1], -pd[:, None]))
        of_count = of_count if names.loss > 0 else of_count[:, ::-1]
        if names.count <= 8:
            before, total = total, np.zeros((len(pd), total.shape[1] + size * names.count))
            for count in counts:
                total[:, size * count : size * count + before.shape[1]] += of_count[:, count, None] * before
        else:
            spaced = np.zeros((len(pd), size * names.count + 1))
            spaced[:, ::size] = of_count
            total = signal.fftconvolve(total, spaced, axes=1)
    return total


def _poisson_distribution(book: Book, least: int) -> tuple[Floats, Floats]:
    """CreditRisk+, from its generating function. Losses have no bound, so the lattice reaches far both ways."""
    assert book.sector_variance is not None
    least, log_transform = min(5 * least, 0), np.zeros(_POISSON_CELLS // 2 + 1, complex)
    for sector, copies in Counter(book.sectors).items():
        means = np.zeros((2, _POISSON_CELLS))
        for names in sector:
            means[:, names.loss] += names.count * names.pd * np.array([1 - names.correlation, names.correlation])
        specific, shared = fft.rfft(means) - means.sum(axis=1, keepdims=True)
        log_transform += copies * (specific - np.log(1 - book.sector_variance * shared) / book.sector_variance)
    probabilities = np.roll(fft.irfft(np.exp(log_transform)), -least)
    # Rounding noise, times the square of a far loss, would show in a polynomial shortfall.
    return np.arange(_POISSON_CELLS) + float(least), np.where(probabilities > 1e-16, probabilities, 0)
