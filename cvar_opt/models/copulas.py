"""What the models under a copula share: each obligor ends in the band in which its latent variable falls."""

import numpy as np
from numpy.typing import ArrayLike

from cvar_opt.common.arrays import Floats
from cvar_opt.common.journal import assumption
from cvar_opt.errors import InputError
from cvar_opt.models.base import CreditModel, Law, read_only
from cvar_opt.models.columns import can_default
from cvar_opt.models.dependence import Dependence, copula_notes, find_dependence
from cvar_opt.models.latent import Bands, Latent, distinct_rows
from cvar_opt.models.ratings import Outlook, with_pds
from cvar_opt.models.valuation import FixedValuation, Valuation
from cvar_opt.portfolio.labels import in_order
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

    def _assemble(self) -> tuple[Valuation, Bands]:
        given = self.parts.period.thresholds
        copula = self.parts.copula
        pd = self.portfolio.obligor_pd() if given is None else None
        dependence = find_dependence(self.portfolio, pd, self.parts)
        self.latent = Latent(dependence.loadings, copula.specific_sd * dependence.specific, copula.dof, copula.skew)
        if pd is not None:
            self.thresholds = read_only(self.latent.thresholds(pd))
        else:
            self.thresholds = read_only(_checked_thresholds(self.portfolio, given))
            derived = assumption("The PDs follow from the given thresholds.")
            self.portfolio = with_pds(self.portfolio, self.latent.probabilities(self.thresholds), derived)
        self.factor_names = dependence.factor_names + self.latent.further_factors
        self.pd = read_only(self.portfolio.obligor_pd())
        self.loadings = read_only(dependence.loadings)
        self.notes = copula_notes(self.portfolio, dependence, self.parts.copula, "defaults alone")
        # Ratings and sectors make few kinds of obligor, and the probabilities are worked out once for each kind.
        specific = self.latent.specific
        firsts, kinds = distinct_rows(np.column_stack([dependence.loadings, specific, self.thresholds]))
        of_kinds = Latent(dependence.loadings[firsts], specific[firsts], copula.dof, copula.skew)
        self._bands = bands = Bands(of_kinds, self.thresholds[None, firsts], kinds, self.pd[:, None])
        return FixedValuation(self.portfolio, self.portfolio.loss_on_default()[None], bands.probabilities), bands

    def chances(self, factors: Floats) -> Floats:
        latent, thresholds, kinds, _ = self._bands
        return latent.chances(factors, thresholds, kinds, 1)


def _checked_thresholds(portfolio: Portfolio, thresholds: ArrayLike | None) -> Floats:
    levels = in_order(thresholds, portfolio.obligors).astype(float)
    count = len(portfolio.obligors)
    if levels.shape not in ((), (count,)) or np.isnan(levels).any():
        raise InputError(f"thresholds must be one number, or one for each of the {count:,} obligors.")
    return np.where(can_default(portfolio), levels, np.inf)


class RatingCopula(CreditModel):
    """Rating changes and defaults under any copula.

    Attributes:
        probabilities: of each state, shape (obligors, states). Read-only, like the next two.
        pd: its last column.
        loadings: on the normal factors, shape (obligors, factors).
        today: each obligor's state today, shape (obligors,); -1 where it has no rating.
    """

    law = Law.CATEGORICAL
    sources: tuple[str, ...] = ("default", "migration")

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
        firsts, kinds = distinct_rows(np.hstack([dependence.loadings, outlook.chances]))
        latent = Latent(dependence.loadings[firsts], dependence.specific[firsts], copula.dof, copula.skew)
        self._bands = Bands(latent, latent.thresholds(_or_worse(outlook.chances[firsts])), kinds, self.probabilities)
        self.factor_names = dependence.factor_names + latent.further_factors
        self.notes = copula_notes(self.portfolio, dependence, copula, counted)

    def chances(self, factors: Floats) -> Floats:
        latent, thresholds, kinds, _ = self._bands
        return latent.chances(factors, thresholds, kinds, len(self.states))


def _or_worse(chances: Floats) -> Floats:
    """The probability of each state but the best, or worse: (states − 1, obligors), exactly 1 if none is better."""
    or_worse = np.cumsum(chances[:, :0:-1], axis=1)[:, ::-1]
    return np.where(np.cumsum(chances[:, :-1], axis=1) > 0, or_worse, 1.0).T
