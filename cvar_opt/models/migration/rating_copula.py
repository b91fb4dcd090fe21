"""What the models with ratings share: each obligor ends in the band in which its latent variable falls."""

import numpy as np

from cvar_opt.common.arrays import Floats
from cvar_opt.common.notes import Notes
from cvar_opt.errors import InputError
from cvar_opt.models.base import CreditModel, Law, read_only
from cvar_opt.models.columns import can_default
from cvar_opt.models.dependence import Dependence, mean_correlation_note
from cvar_opt.models.latent import Copula, Latent, distinct_rows
from cvar_opt.models.ratings import Outlook
from cvar_opt.portfolio.portfolio import Portfolio


class RatingCopula(CreditModel):
    """Rating changes and defaults under any copula.

    Attributes:
        probabilities: of each state, shape (obligors, states). Read-only, like the next two.
        pd: its last column.
        loadings: on the normal factors, shape (obligors, factors).
        today: each obligor's state today, shape (obligors,); -1 where it has no rating.
        rate_factor: the place of "rates" among the factors, or None.
    """

    law = Law.CATEGORICAL
    rate_factor: int | None = None

    def _set_copula(self, portfolio: Portfolio, outlook: Outlook, dependence: Dependence, counted: str) -> None:
        self.portfolio = portfolio
        self.outlook = outlook
        self.states = outlook.states
        self.today = outlook.today
        self.probabilities = read_only(outlook.chances)
        self.pd = read_only(outlook.chances[:, -1])
        self.loadings, self.charges_for_rates = read_only(dependence.loadings), self.rate_factor is not None
        # Ratings and sectors make few kinds of obligor, and the probabilities are worked out once for each kind.
        firsts, kinds = distinct_rows(np.hstack([dependence.loadings, outlook.chances]))
        dof = self.flags.get("dof")
        skew = self.flags.get("skew", 0.0)
        latent = Latent(dependence.loadings[firsts], dependence.specific[firsts], dof, skew)
        self._copula = Copula(latent, latent.thresholds(_or_worse(outlook.chances[firsts])), kinds, self.probabilities)
        self.factor_names = dependence.factor_names + latent.further_factors
        self.notes = (
            portfolio.notes
            + Notes(assumptions=(f"Losses come from {counted}, under a {latent.name}.",))
            + dependence.notes
            + mean_correlation_note(portfolio, dependence.loadings, dependence.specific)
        )

    def chances(self, factors: Floats) -> Floats:
        latent, thresholds, kinds, _ = self._copula
        chances = latent.state_chances(factors, thresholds)
        return chances if chances.shape[2] == len(kinds) else np.take(chances, kinds, axis=2)


def _or_worse(chances: Floats) -> Floats:
    """The probability of each state but the best, or worse: (states − 1, obligors), exactly 1 if none is better."""
    or_worse = np.cumsum(chances[:, :0:-1], axis=1)[:, ::-1]
    return np.where(np.cumsum(chances[:, :-1], axis=1) > 0, or_worse, 1.0).T


def with_rate_factor(portfolio: Portfolio, dependence: Dependence, correlation: float, name: str) -> Dependence:
    """The dependence with one more factor, whose mean correlation with the obligors' asset returns is as given.

    The rate factor takes over part of the book's mean credit factor, so no correlation between obligors changes.
    """
    loadings = dependence.loadings
    mean = loadings[can_default(portfolio)].sum(axis=0) / max(can_default(portfolio).sum(), 1)
    length = float(np.linalg.norm(mean))
    if abs(correlation) > length * (1 + 1e-12):
        raise InputError(
            f"{name} is {correlation:g}, but with these obligors' correlations it can be at "
            f"most ±{length:.4g}, the root of their mean. Give a smaller one."
        )
    # Asset returns are low where our latent variables are high.
    direction, share = (mean / length, -correlation / length) if length else (mean, 0.0)
    along = loadings @ direction
    credit = loadings - (1 - np.sqrt(max(1 - share**2, 0))) * np.outer(along, direction)
    return Dependence((*dependence.factor_names, "rates"), np.column_stack([credit, share * along]), dependence.notes)
