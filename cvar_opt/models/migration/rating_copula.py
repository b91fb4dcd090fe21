"""What the models with ratings share: each obligor ends in the band in which its latent variable falls."""

import numpy as np

from cvar_opt.common.arrays import Floats
from cvar_opt.models.base import CreditModel, Law, read_only
from cvar_opt.models.dependence import Dependence, copula_notes
from cvar_opt.models.latent import Bands, Latent, distinct_rows
from cvar_opt.models.ratings import Outlook


class RatingCopula(CreditModel):
    """Rating changes and defaults under any copula.

    Attributes:
        probabilities: of each state, shape (obligors, states). Read-only, like the next two.
        pd: its last column.
        loadings: on the normal factors, shape (obligors, factors).
        today: each obligor's state today, shape (obligors,); -1 where it has no rating.
    """

    law = Law.CATEGORICAL

    @property
    def outlook(self) -> Outlook:
        """The period's chances of each rating."""
        assert self.period.outlook is not None
        return self.period.outlook

    def _set_bands(self, dependence: Dependence, counted: str) -> None:
        outlook = self.outlook
        copula = self.parts.copula
        self.states = outlook.states
        self.today = outlook.today
        self.probabilities = read_only(outlook.chances)
        self.pd = read_only(outlook.chances[:, -1])
        self.loadings = read_only(dependence.loadings)
        # Ratings and sectors make few kinds of obligor, and the probabilities are worked out once for each kind.
        firsts, kinds = distinct_rows(np.hstack([dependence.loadings, outlook.chances]))
        latent = Latent(dependence.loadings[firsts], dependence.specific[firsts], copula.dof, copula.skew)
        self._bands = Bands(latent, latent.thresholds(_or_worse(outlook.chances[firsts])), kinds, self.probabilities)
        self.factor_names = dependence.factor_names + latent.further_factors
        self.notes = copula_notes(self.portfolio, dependence, copula, counted)

    def chances(self, factors: Floats) -> Floats:
        latent, thresholds, kinds, _ = self._bands
        chances = latent.state_chances(factors, thresholds)
        return chances if chances.shape[2] == len(kinds) else np.take(chances, kinds, axis=2)


def _or_worse(chances: Floats) -> Floats:
    """The probability of each state but the best, or worse: (states − 1, obligors), exactly 1 if none is better."""
    or_worse = np.cumsum(chances[:, :0:-1], axis=1)[:, ::-1]
    return np.where(np.cumsum(chances[:, :-1], axis=1) > 0, or_worse, 1.0).T
