"""The market-value model: rating migration under any copula, with spreads and rates that move."""

import numpy as np

from cvar_opt.common.arrays import Flags, Floats
from cvar_opt.common.confirm import confirming, require_confirmation
from cvar_opt.common.notes import Kind, Note, Notes
from cvar_opt.errors import InputError
from cvar_opt.market.curves import Curves
from cvar_opt.models.columns import assumed_for, share_of_book
from cvar_opt.models.copulas import RatingCopula
from cvar_opt.models.dependence import find_dependence, with_factor
from cvar_opt.models.latent import Bands
from cvar_opt.models.market_value import terms
from cvar_opt.models.market_value.kernels import Bonds
from cvar_opt.models.market_value.moves import Moves
from cvar_opt.models.market_value.valuation import MarketValuation
from cvar_opt.models.migration.valuation import assumed_curves, is_call, required_lgd, states_today
from cvar_opt.models.protection import credit_spreads
from cvar_opt.models.valuation import Valuation
from cvar_opt.portfolio.doubts import rating_gaps
from cvar_opt.portfolio.fields import LEAST_SPREAD, STATE_AMOUNTS, offer
from cvar_opt.portfolio.portfolio import Portfolio
from cvar_opt.portfolio.ratings import is_agency_rating
from cvar_opt.spelling import flag

# Above this share of the book's spread duration at the least spread, the spreads are likelier wrong than tight.
_MANY_FLOORED = 0.2


class MarketValues(RatingCopula):
    """The model that `MarkToMarket` describes."""

    def _assemble(self) -> tuple[Valuation, Bands]:
        book = self.portfolio
        credit = terms.bears_credit(self.parts.portfolio)
        self.curves = self._spread_curves(credit)
        self.market = market = dict(self.period.market)
        dependence = find_dependence(book, self.outlook.chances[:, -1], self.parts)

        table = [factor for factor in self.parts.valuation.factors if market[factor.volatility]]
        places = len(dependence.factor_names) + np.arange(len(table))
        for factor in table:
            key = factor.asset_correlation
            dependence = with_factor(book, dependence, factor.name, market.get(key, 0.0), key)
        volatility = market["spread_volatility"]
        on_credit = market["spread_credit_correlation"]
        spread_factor = None
        if volatility and (abs(on_credit) < 1 or not dependence.loadings[book.obligor_index[credit]].any(1).all()):
            spread_factor = len(dependence.factor_names)
            dependence = with_factor(book, dependence, "spreads")
        self.sources += tuple(source for source, moving in (("spread", volatility), ("rates", table)) if moving)
        self._set_bands(dependence, "changes in market value over one year")

        moves = Moves(self._bands.latent, volatility, on_credit, spread_factor, places)
        deviations = np.array([market[factor.volatility] for factor in table])
        b = deviations[:, None] * terms.sensitivities(table, book)
        bonds, notes = self._bonds(credit, moves, b)
        ratios = f"A rating change multiplies a spread by the ratio of the two ratings' spreads in {self.curves.name}."
        self.notes += self.curves.notes + Notes(assumptions=(ratios,)) + notes
        return MarketValuation(book, bonds, moves, self._bands, self.today), self._bands

    def _spread_curves(self, credit: Flags) -> Curves:
        if self.parts.valuation.curves is not None:
            return self.parts.valuation.curves
        if self.parts.assumptions is None:
            raise InputError(
                f"{flag('mark-to-market')} needs the spread of each rating. Give them with {flag('curves')}. {offer()}"
            )
        return assumed_curves(self.portfolio, self.parts.assumptions, credit)

    def _bonds(self, credit: Flags, moves: Moves, b: Floats) -> tuple[Bonds, Notes]:
        """Every position's terms. `credit` (positions,) are those that have a rating and a spread."""
        book = self.portfolio
        index = book.obligor_index
        no_options = f"{flag('mark-to-market')} values no options. Use {flag('migration')} with {flag('rates')}."
        book.refuse(is_call(book), "strike", no_options)
        durations = terms.spread_durations(book)
        spreads = credit_spreads(book)
        spreads = np.where(np.isnan(spreads) & (durations == 0), LEAST_SPREAD, spreads)
        _require_terms(book, credit, spreads, durations, b)
        valued = credit & ~np.isnan(spreads * durations)
        self.spreads = np.maximum(spreads, LEAST_SPREAD)
        a = np.where(valued, durations * self.spreads, 0.0)
        years = np.where(valued, durations, durations[valued].max(initial=1))
        by_rating = terms.spreads_by_rating(self.curves, self.states[:-1], years)
        ratios = by_rating / by_rating[states_today(book, self.outlook, valued), np.arange(len(book))]
        on_default = np.where(credit, book.loss_given(required_lgd(book, credit)), 0.0)
        recovered = 1 - on_default / np.where(credit, book.credit_exposure, 1)
        bonds = Bonds(a, b, a * ratios, recovered, moves.classes[self._bands.kinds[index]], np.array(index))
        floored = valued & (spreads < LEAST_SPREAD)
        notes = _notes(book, credit, valued) + _floor_notes(book, np.where(valued, durations, 0.0), floored)
        return bonds, notes + terms.doubt_negative_durations(book, credit)


def _require_terms(book: Portfolio, credit: Flags, spreads: Floats, durations: Floats, b: Floats) -> None:
    """Only protection that is bought may lack a spread or a duration, since that understates no loss."""
    needs = f"{flag('mark-to-market')} needs it"
    bonds = credit & book.is_debt
    remedy = f"Name its column with {flag('column', {'duration': 'HEADER'})}, or fill it in."
    if book.as_of is None and book.has("maturity"):
        remedy += f" It follows from a coupon and a maturity date under {flag('assume')}, given {flag('as-of')}."
    lacking = np.isnan(b).any(axis=0) | (bonds & np.isnan(durations))
    book.refuse(lacking, "duration", f"no duration is given, and {needs}. {remedy}")
    remedy = f"Give a spread column, or a yield column with {flag('risk-free', 0.04)}, say."
    book.refuse(bonds & np.isnan(spreads), "spread", f"no spread is given, and {needs}. {remedy}")
    sold = credit & (book.exposure < 0) & np.isnan(spreads * durations)
    problem = "protection that is sold loses as spreads widen. Give its maturity or duration, and its premium."
    book.refuse_unless_slight(sold, "maturity", problem)


def _floor_notes(book: Portfolio, durations: Floats, floored: Flags) -> Notes:
    least = f"{1e4 * LEAST_SPREAD:g} bp"
    notes = assumed_for(book, floored, f"Spreads below {least} count as {least}")
    is_derived = book.is_assumed("spread")
    is_rated_safe = (rating_gaps(book) <= 0) & ~book.is_assumed("rating")
    in_doubt = floored & (is_derived | (book.numbers("spread") == 0)) & ~is_rated_safe
    sizes = np.where(book.is_debt, np.abs(book.exposure) * durations, 0.0)
    if sizes[in_doubt].sum() <= _MANY_FLOORED * sizes.sum():
        return notes
    if is_derived[in_doubt].any():
        remedy = f"Check that {flag('risk-free')} is the government yield of the same currency, date and term."
    else:
        remedy = "If 0 stands for a blank, empty those cells."
    share = share_of_book(book, in_doubt)
    problem = f"Many spreads are below {least} ({share}), so these bonds would show almost no spread risk. {remedy}"
    with confirming(book.confirmed):
        return notes + require_confirmation("tight-spreads", problem, meaning="the spreads are that tight")


def _notes(book: Portfolio, credit: Flags, valued: Flags) -> Notes:
    notes = assumed_for(book, book.is_debt & ~credit, "Government bonds bear interest-rate risk alone")
    if (unvalued := credit & ~valued).any():
        point = "Hedges with no duration or maturity, or no spread, pay on default alone"
        notes += Notes(warnings=(Note(point, Kind.MODEL, items=book.table["id"][unvalued]),))
    columns = [prefix + name for prefix in STATE_AMOUNTS for name in book.suffixes(prefix) if is_agency_rating(name)]
    if any(map(book.has, columns)):
        point = f"{flag('mark-to-market')} does not use the value_ and loss_ columns."
        notes += Notes(warnings=(Note(point, Kind.INPUT),))
    return notes
