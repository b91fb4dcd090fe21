"""The market-value model: rating migration under any copula, with spreads and rates that move."""

import copy
from collections.abc import Callable
from functools import cached_property, partial

import numpy as np

from cvar_opt.common.arrays import Flags, Floats
from cvar_opt.common.confirm import confirming, require_confirmation
from cvar_opt.common.horizons import span_words
from cvar_opt.common.notes import Kind, Note, Notes
from cvar_opt.errors import InputError
from cvar_opt.market.assumptions import read_assumptions
from cvar_opt.market.curves import Curves
from cvar_opt.models.columns import assumed_for, share_of_book
from cvar_opt.models.copulas import RatingCopula
from cvar_opt.models.currencies import Exchange
from cvar_opt.models.dependence import find_dependence
from cvar_opt.models.latent import Bands
from cvar_opt.models.market_value import terms
from cvar_opt.models.market_value.factors import market_factors
from cvar_opt.models.market_value.kernels import Bonds
from cvar_opt.models.market_value.moves import Moves
from cvar_opt.models.market_value.own_moves import own_nodes
from cvar_opt.models.market_value.sketch import Sketch
from cvar_opt.models.market_value.valuation import MarketValuation
from cvar_opt.models.migration.valuation import assumed_curves, is_call, required_lgd, states_today
from cvar_opt.models.shock import after_shock
from cvar_opt.models.valuation import Valuation
from cvar_opt.portfolio.doubts import rating_gaps
from cvar_opt.portfolio.fields import STATE_AMOUNTS, offer
from cvar_opt.portfolio.hedges import credit_spreads
from cvar_opt.portfolio.portfolio import Portfolio
from cvar_opt.portfolio.ratings import is_agency_rating
from cvar_opt.spelling import flag

# With no spread in more than this share of the book's spread duration, the spreads are likelier wrong than tight.
_MANY_WITHOUT_SPREAD = 0.2


class MarketValues(RatingCopula):
    """The model that `MarkToMarket` describes.

    Attributes:
        spreads: each position's spread as it counts for risk, (positions,); NaN where it has none.
    """

    def _assemble(self) -> tuple[Valuation, Bands]:
        book = self.portfolio
        credit = terms.bears_credit(self.parts.portfolio)
        self.curves = self._spread_curves(credit)
        self.market = market = dict(self.period.market)
        shapes = (self.parts.assumptions or read_assumptions()).curve_shapes
        by_factor = terms.curve_sensitivities(book, shapes) if market["rate_volatility"] else {}
        dependence = find_dependence(book, self.outlook.chances[:, -1], self.parts)
        self._factors = factors = market_factors(book, credit, dependence, list(by_factor), self.parts, market)
        own_volatility = market["issuer_spread_volatility"]
        moving = {
            "spread": market["spread_volatility"] or own_volatility,
            "rates": by_factor,
            "currency": factors.exchange.places.size,
        }
        self.sources += tuple(source for source, moves in moving.items() if moves)
        self._set_bands(factors.dependence, f"changes in market value over {span_words(self.period.horizon)}")

        moves = Moves(self._bands.latent, market, self.period.horizon, factors.spreads, factors.rates)
        b = market["rate_volatility"] * np.reshape(list(by_factor.values()), (-1, len(book)))
        bonds, notes = self._bonds(credit, moves, b)
        ratios = f"A rating change multiplies a spread by the ratio of the two ratings' spreads in {self.curves.name}."
        self.notes += self.curves.notes + Notes(assumptions=(ratios,)) + notes + factors.notes
        on_default = np.where(credit, book.loss_given(required_lgd(book, credit)), 0.0)
        valuation = MarketValuation(book, bonds, on_default, moves, self.probabilities, self.today, own_volatility)
        self._unshocked = valuation
        self._sketched = bonds, terms.signed_values(book), on_default, moves
        return valuation, self._bands

    @cached_property
    def given_own_moves(self) -> list[tuple[float, "MarketValues"]]:
        found = []
        for multiple, weight in zip(*own_nodes(self.market["issuer_spread_volatility"]), strict=True):
            model = copy.copy(self)
            moved = self._unshocked.given_own_move(multiple)
            model._valuation = after_shock(
                moved, self.parts.shock, self.period.lapsing, self.probabilities, self._origin
            )
            found.append((weight, model))
        return found

    @property
    def sketcher(self) -> Callable[[Floats, Floats], Sketch]:
        return partial(Sketch, *self._sketched, self._bands, self._exchange, self._factors.foreign)

    def _open_currencies(self) -> Exchange | None:
        if "currency" not in self.sources:
            return None
        book = self.portfolio
        shock = self.parts.shock
        values = book.budget_used if shock is None else book.budget_used - shock.immediate
        factors = self._factors
        volatility = self.market["currency_volatility"]
        return Exchange(
            factors.exchange, volatility, factors.foreign, values, book.obligor_index, self._local_columns()
        )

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
        spreads = np.where(np.isnan(spreads) & (durations == 0), 0.0, spreads)
        _require_terms(book, credit, spreads, durations, b)
        valued = credit & ~np.isnan(spreads * durations)
        years = np.where(valued, durations, durations[valued].max(initial=1))
        by_rating = terms.spreads_by_rating(self.curves, self.states[:-1], years)
        of_today = by_rating[states_today(book, self.outlook, valued), np.arange(len(book))]
        share = self.market["least_spread_share"]
        self.spreads = np.where(valued, np.maximum(spreads, share * of_today), spreads)
        a = np.where(valued, durations * self.spreads, 0.0)
        bonds = Bonds(
            a=a,
            b=b,
            v=terms.spread_volatilities(years, self.market),
            widened=a * (by_rating / of_today),
            classes=moves.classes[self._bands.kinds[index]],
            curves=self._factors.curves,
            obligors=np.array(index),
        )
        floored = (a > 0) & (spreads < self.spreads)
        notes = _notes(book, credit, valued)
        notes += assumed_for(book, floored, f"For risk, spreads below {share:.0%} of their rating's are raised to that")
        notes += _check_spreads(book, np.where(valued, durations, 0.0), valued & (spreads <= 0))
        return bonds, notes + terms.doubt_durations(book, credit)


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


def _check_spreads(book: Portfolio, durations: Floats, spreadless: Flags) -> Notes:
    """Many spreads of 0 are blanks, and many derived ones below it come from a wrong risk-free rate."""
    is_derived = book.is_assumed("spread")
    is_rated_safe = (rating_gaps(book) <= 0) & ~book.is_assumed("rating")
    in_doubt = spreadless & (is_derived | (book.numbers("spread") == 0)) & ~is_rated_safe
    sizes = np.where(book.is_debt, np.abs(book.exposure) * durations, 0.0)
    if sizes[in_doubt].sum() <= _MANY_WITHOUT_SPREAD * sizes.sum():
        return Notes()
    if is_derived[in_doubt].any():
        remedy = f"Check that {flag('risk-free')} is the government yield of the same currency, date and term."
    else:
        remedy = "If 0 stands for a blank, empty those cells."
    share = share_of_book(book, in_doubt)
    problem = f"Many spreads are 0 or less ({share}), so these bonds would show little spread risk. {remedy}"
    with confirming(book.confirmed):
        return require_confirmation("tight-spreads", problem, meaning="the spreads are that tight")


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
