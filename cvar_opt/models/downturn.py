"""Loss given default that rises with the conditional probability of default c (Frye and Jacobs, 2012).

    LGD(c) = Φ(Φ⁻¹(c) − k) / c        k = [Φ⁻¹(PD) − Φ⁻¹(PD·LGD)] / √(1 − ρ)

ρ is the obligor's asset correlation. Under the Gaussian copula the expected loss stays PD·LGD.
"""

import numpy as np
from scipy import special

from cvar_opt.common.arrays import Floats
from cvar_opt.common.journal import assumption
from cvar_opt.compute.compile import kernel, wide_vectors
from cvar_opt.compute.elementary import normal_cdf
from cvar_opt.errors import InputError
from cvar_opt.models.columns import share_of_book
from cvar_opt.models.latent import Bands
from cvar_opt.models.quantiles import NORMAL_REACH, normal_grid
from cvar_opt.portfolio.portfolio import Portfolio
from cvar_opt.spelling import flag


class Downturn:
    """The conditional loss given default. Positions with one kind of obligor and one `lgd` follow one curve.

    Attributes:
        curves: each position's curve, (positions,); -1 where the loss given default cannot move.
        k: that of each curve.
    """

    def __init__(self, portfolio: Portfolio, bands: Bands) -> None:
        lgd = portfolio.numbers("lgd")
        pd = bands.probabilities[portfolio.obligor_index, -1]
        moving = (lgd > 0) & (lgd < 1) & (pd > 0) & (pd < 1) & portfolio.has_credit
        if not moving.any():
            raise InputError(
                f"{flag('downturn-lgd')} would go unused, since no position that can default has an lgd between "
                "0 and 1. Give an lgd or recovery column, or leave it out."
            )
        self.curves = np.full(len(portfolio), -1)
        terms = np.column_stack([bands.kinds[portfolio.obligor_index], lgd, pd])[moving]
        distinct, self.curves[moving] = np.unique(terms, axis=0, return_inverse=True)
        self._kinds = distinct[:, 0].astype(np.intp)
        self._lgd = distinct[:, 1].copy()
        pd = distinct[:, 2]
        self._latent = bands.latent
        self._thresholds = bands.thresholds[-1]
        specific_shares = (self._latent.specific / self._latent.deviations)[self._kinds]
        self.k = (special.ndtri(pd) - special.ndtri(pd * self._lgd)) / specific_shares
        heavier = " Under this copula that raises the expected loss above PD × LGD." if self._latent.dof else ""
        sentence = "Loss given default rises with the default rate, by Frye and Jacobs's formula"
        self.notes = assumption(f"{sentence}: {share_of_book(portfolio, moving)}.{heavier}")

    def excess(self, factors: Floats) -> Floats:
        """The conditional loss given default less `lgd`, (draws, curves + 1). The last column is 0, for curve -1."""
        scores = self._latent.margins(factors, self._thresholds)
        excess = np.zeros((len(scores), len(self.k) + 1))
        _excess(np.take(scores, self._kinds, axis=1), self.k, self._lgd, excess)
        return excess

    def expected_excess(self, factor: int | None) -> tuple[Floats, Floats]:
        """Nodes of one factor, and at each the mean of `excess` times default, weighted: (nodes, curves + 1)."""
        latent = self._latent
        kinds = self._kinds
        nodes, weights = (np.zeros(1), np.ones(1)) if factor is None else normal_grid(0.25, reach=8)
        slopes = np.zeros(len(kinds)) if factor is None else latent.loadings[kinds, factor]
        levels = self._thresholds[kinds]
        rest = np.sqrt(latent.deviations[kinds] ** 2 - slopes**2)
        means = np.zeros((len(nodes), len(kinds) + 1))
        for mean, node, weight in zip(means, nodes, weights, strict=True):
            lost = latent.tail(levels, rest, self.k * latent.specific[kinds] - slopes * node)
            mean[:-1] = weight * (lost - self._lgd * latent.tail(levels, rest, -slopes * node))
        return nodes, means


@kernel
def _excess(scores: Floats, k: Floats, lgd: Floats, excess: Floats) -> None:
    wide_vectors()
    for draw in range(len(scores)):
        row = scores[draw]
        found = excess[draw]
        for curve in range(len(k)):
            # Further out no default is ever drawn, and the formula would come to 0/0.
            score = max(row[curve], -NORMAL_REACH)
            found[curve] = normal_cdf(score - k[curve]) / normal_cdf(score) - lgd[curve]
