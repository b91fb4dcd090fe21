"""What the default models under a copula share: an obligor defaults when its latent variable passes a threshold."""

import numpy as np

from cvar_opt.common.arrays import Floats
from cvar_opt.common.notes import Notes
from cvar_opt.models.base import CreditModel, Law, read_only
from cvar_opt.models.dependence import Dependence, mean_correlation_note
from cvar_opt.models.latent import Copula, Latent
from cvar_opt.models.valuation import FixedValuation
from cvar_opt.portfolio.portfolio import Portfolio


class DefaultCopula(CreditModel):
    """Losses from default alone.

    Attributes:
        pd: each obligor's probability of default, shape (obligors,). Read-only, like the next two.
        loadings: on the independent normal factors, shape (obligors, factors).
        thresholds: the level of each obligor's latent variable above which it defaults.
        latent: the latent variables.
    """

    law = Law.BERNOULLI

    def __init__(self, portfolio: Portfolio, dependence: Dependence, latent: Latent, thresholds: Floats) -> None:
        self.portfolio = portfolio
        self.latent = latent
        self.factor_names = dependence.factor_names + latent.further_factors
        self.pd = read_only(portfolio.obligor_pd())
        self.loadings = read_only(latent.loadings)
        self.thresholds = read_only(thresholds)
        self.notes = (
            portfolio.notes
            + Notes(assumptions=(f"Losses come from defaults alone, under a {latent.name}.",))
            + dependence.notes
            + mean_correlation_note(portfolio, latent.loadings, latent.specific)
        )
        copula = Copula(latent, self.thresholds[None], np.arange(len(self.pd)), self.pd[:, None])
        self._set_valuation(FixedValuation(portfolio, portfolio.loss_on_default()[None], copula.probabilities), copula)

    def chances(self, factors: Floats) -> Floats:
        return self.latent.chances(factors, self.thresholds)
