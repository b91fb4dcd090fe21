"""What the default models under a copula share: an obligor defaults when its latent variable passes a threshold."""

from cvar_opt.common.arrays import Floats
from cvar_opt.common.notes import Notes
from cvar_opt.models.base import CreditModel, Law, read_only
from cvar_opt.models.dependence import Dependence, mean_correlation_note
from cvar_opt.models.latent import Latent
from cvar_opt.models.recovery import find_recovery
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
        self.portfolio, self.latent, self.recovery = portfolio, latent, find_recovery(portfolio)
        self.factor_names = dependence.factor_names + latent.further_factors
        self.pd, self.loadings = read_only(portfolio.obligor_pd()), read_only(latent.loadings)
        self.thresholds = read_only(thresholds)
        self._losses = portfolio.loss_on_default()
        self.notes = (
            portfolio.notes
            + Notes(assumptions=(f"Losses come from defaults alone, under a {latent.name}.",))
            + dependence.notes
            + mean_correlation_note(portfolio, latent.loadings, latent.specific)
            + (self.recovery.notes if self.recovery else Notes())
        )

    def chances(self, factors: Floats) -> Floats:
        return self.latent.chances(factors, self.thresholds)

    def outcome_losses(self, factors: Floats) -> Floats:
        return self._losses[None, None, :]

    def expected_losses(self) -> Floats:
        return self.pd[self.portfolio.obligor_index] * self._losses
