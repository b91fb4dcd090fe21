"""Loss laws and figures worked out with none of the code under test."""

from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import special

from cvar_opt.models.build import GaussianCopula
from cvar_opt.portfolio.portfolio import Portfolio

NODES = np.arange(-8.4, 8.41, 0.07)
WEIGHTS = 0.07 * np.exp(-(NODES**2) / 2) / np.sqrt(2 * np.pi)


class Law(NamedTuple):
    """Losses, their chances, and each position's mean loss jointly with each, (losses, positions)."""

    losses: np.ndarray
    chances: np.ndarray
    joint: np.ndarray

    def above(self, level):
        return self.chances[self.losses > level + 1e-9].sum()

    def at(self, level):
        there = np.abs(self.losses - level) < 1e-9
        return self.joint[there].sum(axis=0) / self.chances[there].sum()

    def figures(self, alpha):
        """VaR, CVaR, and the contributions to each."""
        order = np.argsort(self.losses)
        var = self.losses[order][np.argmax(np.cumsum(self.chances[order]) >= alpha)]
        beyond = self.joint[self.losses > var + 1e-9].sum(axis=0)
        in_tail = (beyond + (1 - alpha - self.above(var)) * self.at(var)) / (1 - alpha)
        return var, var + self.chances @ np.maximum(self.losses - var, 0) / (1 - alpha), self.at(var), in_tail

    def polynomial_shortfall(self, gamma, level):
        low, high = self.losses.min() - 1e4, self.losses.max()
        for _ in range(60):
            middle = (low + high) / 2
            is_low = self.chances @ np.maximum(self.losses - middle, 0) ** gamma / gamma > level
            low, high = (middle, high) if is_low else (low, middle)
        return low

    def exponential_shortfall(self, beta, level):
        return np.log(self.chances @ np.exp(beta * self.losses) / level) / beta


def of_scenarios(exact, holdings):
    """The law of `holdings` on scenarios that list every outcome."""
    return Law(exact.losses @ holdings, exact.probabilities, exact.probabilities[:, None] * exact.losses * holdings)


def one_factor(exposures, pds, loadings, **columns):
    ids = [f"P{number}" for number in range(len(exposures))]
    table = pd.DataFrame(
        {"id": ids, "exposure": exposures, "pd": pds, "lgd": 1.0, "loading_market": loadings} | columns
    )
    return GaussianCopula(Portfolio(table))


def _default_chances(pds, loadings):
    return special.ndtr((special.ndtri(pds) + np.outer(NODES, loadings)) / np.sqrt(1 - np.square(loadings)))


def enumerated(losses, obligors, pds, loadings):
    """From every combination of defaults. `losses` and `obligors` are by position, the others by obligor."""
    defaults = (np.arange(2 ** len(pds))[:, None] >> np.arange(len(pds))) & 1
    given = np.ones((len(NODES), 1))
    for chance in _default_chances(pds, loadings).T:
        given = np.hstack([given * (1 - chance[:, None]), given * chance[:, None]])
    cells, chances = defaults[:, obligors] * losses, WEIGHTS @ given
    return Law(cells.sum(axis=1), chances, chances[:, None] * cells)


def inverted(losses, pds, loadings):
    """By Fourier inversion, for one position an obligor and whole `losses` of either sign."""
    lowest, length = int(np.minimum(losses, 0).sum()), int(np.abs(losses).sum()) + 1
    turns = np.exp(-2j * np.pi * np.outer(losses, np.arange(length // 2 + 1)) / length)
    defaulted = _default_chances(pds, loadings)[:, :, None] * turns
    terms = defaulted + 1 - _default_chances(pds, loadings)[:, :, None]
    whole = terms.prod(axis=1)
    joint = np.einsum("n,nok->ok", WEIGHTS, whole[:, None] * defaulted / terms) * losses[:, None]
    chances, joint = (np.roll(np.fft.irfft(part, length), -lowest, axis=-1) for part in (WEIGHTS @ whole, joint))
    return Law(lowest + np.arange(length, dtype=float), chances, joint.T)
