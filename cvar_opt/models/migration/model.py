"""Rating migration under any copula (CreditMetrics, 1997), with correlated interest rates if wanted (Grundke, 2009)."""

from cvar_opt.common.journal import assumption
from cvar_opt.errors import InputError
from cvar_opt.models.columns import can_default
from cvar_opt.models.copulas import RatingCopula
from cvar_opt.models.dependence import find_dependence, with_factor
from cvar_opt.models.latent import Bands
from cvar_opt.models.migration.bonds import Discounting
from cvar_opt.models.migration.rate_valuation import RateValuation
from cvar_opt.models.migration.valuation import assumed_curves, state_losses, stated_losses
from cvar_opt.models.valuation import FixedValuation, Valuation
from cvar_opt.spelling import flag


class RatingValues(RatingCopula):
    """The model that `Migration` describes.

    Attributes:
        rate_factor: the place of "rates" among the factors, or None.
    """

    rate_factor: int | None = None

    def _assemble(self) -> tuple[Valuation, Bands]:
        portfolio = self.portfolio
        rates = self.parts.valuation.rates
        curves = self.parts.valuation.curves
        if curves is None and self.parts.assumptions is not None:
            unvalued = ~stated_losses(portfolio, self.outlook)[1] & portfolio.has_credit
            if (unvalued & portfolio.is_debt).any():
                curves = assumed_curves(portfolio, self.parts.assumptions, unvalued)
        ratings = self.outlook.states[:-1]
        discounting = None if curves is None else Discounting(curves, curves.keys_for(ratings), self.period)
        dependence = find_dependence(portfolio, self.outlook.chances[:, -1], self.parts)
        if rates is None:
            self._set_bands(dependence, "rating changes and defaults")
            losses, notes = state_losses(portfolio, self.outlook, discounting)
            self.notes += notes
            return FixedValuation(portfolio, losses, self.probabilities), self._bands
        if discounting is None:
            raise InputError(
                f"{flag('rates')} serves to value bonds on curves. Give {flag('curves')} too, or leave it out."
            )
        described = ", ".join(f"{name} {value:g}" for name, value in sorted(rates.values.items()))
        self.sources += ("rates",)
        self.rate_factor = place = len(dependence.factor_names)
        on_assets = rates.values["asset_correlation"]
        dependence = with_factor(can_default(portfolio), dependence, "rates", on_assets, "The rates' asset_correlation")
        self._set_bands(dependence, "rating changes and defaults")
        valuation = RateValuation(portfolio, self.outlook, discounting, self._bands, place)
        self.notes += rates.notes + assumption(f"Interest rates follow Vasicek's model: {described}.")
        self.notes += valuation.notes
        return valuation, self._bands
