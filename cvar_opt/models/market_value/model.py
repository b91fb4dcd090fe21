"""The market-value model: rating migration under any copula, with spreads and rates that move."""

import datetime
from collections.abc import Mapping
from numbers import Real
from typing import Any

import numpy as np

from cvar_opt.common.arrays import Flags, Floats
from cvar_opt.common.confirm import confirming, require_confirmation
from cvar_opt.common.notes import Kind, Note, Notes
from cvar_opt.errors import InputError
from cvar_opt.market.assumptions import MARKET_RANGES, Assume, Assumptions, read_assumptions
from cvar_opt.market.curves import read_curves
from cvar_opt.models.columns import is_government, refuse, refuse_unless_slight, share_of_book
from cvar_opt.models.dependence import Dependence, find_dependence
from cvar_opt.models.latent import copula_flags
from cvar_opt.models.market_value.kernels import Bonds
from cvar_opt.models.market_value.moves import Moves
from cvar_opt.models.market_value.terms import (
    LEAST_SPREAD,
    bears_credit,
    credit_spreads,
    doubt_negative_durations,
    rate_durations,
    signed_values,
    spread_durations,
    spreads_by_rating,
)
from cvar_opt.models.market_value.valuation import MarketValuation
from cvar_opt.models.migration.rating_copula import RatingCopula, with_rate_factor
from cvar_opt.models.migration.valuation import assumed_curves, is_call, required_lgd, states_today
from cvar_opt.models.ratings import rating_outlook
from cvar_opt.models.sectors import SectorCorrelation
from cvar_opt.portfolio.doubts import rating_gaps
from cvar_opt.portfolio.fields import STATE_AMOUNTS, offer
from cvar_opt.portfolio.portfolio import Portfolio
from cvar_opt.portfolio.ratings import is_agency_rating
from cvar_opt.spelling import flag
from cvar_opt.tables.source import Source

MARKET_KEYS = tuple(MARKET_RANGES)
# Above this share of the book's spread duration at the least spread, the spreads are likelier wrong than tight.
_MANY_FLOORED = 0.2


class MarkToMarket(RatingCopula):
    """Defaults, rating changes, and moves of spreads and rates over one year, from each bond's spread and duration.

    A bond of market value E, spread s and rating r that ends in the rating r′ loses

        E · (1 − exp(−spread_duration · (s′ − s) − duration · rate_volatility · X))
        s′ = s · S[r′] / S[r] · exp(σ·W − σ²/2),    W = c·Y + √(1 − c²)·U

    and in default its market value less its recovery on par. S is the spread by rating, σ is `spread_volatility` and
    c is `spread_credit_correlation`. Y is the systematic part of the obligor's latent variable, scaled to variance
    one. U and X are the factors "spreads" and "rates". Government bonds move with rates alone, and hedges with spreads.

    Dependence is given as for `GaussianCopula`, and every table is a path or a DataFrame. The four figures of the
    market are by default those of the assumption set, or else 0.33, 0.8, 0.01 and 0.

    Args:
        transitions: the one-year transition matrix, for obligors with no `probability_<rating>` columns.
        curves: spreads by rating, or zero rates with a risk-free curve. Only the ratios of the spreads count.
        spread_volatility: the yearly standard deviation of the logarithm of spreads.
        spread_credit_correlation: of that move with Y; positive if spreads widen in bad years.
        rate_volatility: the yearly standard deviation of a parallel move in rates, as a fraction; 0 if they are hedged.
        rate_credit_correlation: of that move with asset returns; negative if firms suffer as rates rise.
        as_of: the valuation date, needed for a hedge that has a maturity date and no duration.
        dof: degrees of freedom above 2, for a t copula in place of the Gaussian.
        skew: with `dof`, for a skew-t copula.
        correlation: the asset correlation of any two obligors; the loading is its root.
        sector_correlation: the asset correlations (within, between) sectors, for a portfolio with a `sector` column.
        factor_correlation: a path or DataFrame of the correlations between the factors that the portfolio loads on.
        obligor_correlation: a path or DataFrame of the asset correlations between obligors.
        downturn_lgd: whether the loss given default rises with the default rate, by Frye and Jacobs's formula.
        assume: an assumption set, as for `read_assumptions`, for the correlations and the figures by rating that
            nothing else gives. By default it is the set that the portfolio was read with, if any.

    Attributes:
        market: the four figures of the market that are in force, by name.
        curves: the spreads by rating that are in force.
    """

    def __init__(
        self,
        portfolio: Portfolio,
        *,
        transitions: Source | None = None,
        curves: Source | None = None,
        spread_volatility: float | None = None,
        spread_credit_correlation: float | None = None,
        rate_volatility: float | None = None,
        rate_credit_correlation: float | None = None,
        as_of: str | datetime.date | None = None,
        dof: float | None = None,
        skew: float = 0.0,
        correlation: float | None = None,
        sector_correlation: SectorCorrelation | None = None,
        factor_correlation: Source | None = None,
        obligor_correlation: Source | None = None,
        downturn_lgd: bool = False,
        assume: Assume | None = None,
    ) -> None:
        assumptions = self._keep(locals(), **copula_flags(dof, skew), mark_to_market=True)
        governments = is_government(portfolio)
        credit = bears_credit(portfolio, governments)
        outlook, portfolio = rating_outlook(portfolio, transitions, assumptions, governments)
        if curves is None and assumptions is None:
            raise InputError(
                f"{flag('mark-to-market')} needs the spread of each rating. Give them with {flag('curves')}. {offer()}"
            )
        self.curves = (
            assumed_curves(portfolio, assumptions, credit) if curves is None and assumptions else read_curves(curves)
        )
        self.market, market_notes = _market(self.flags, assumptions)
        volatility, on_credit, rate_deviation, on_assets = (self.market[key] for key in MARKET_KEYS)

        dependence = find_dependence(portfolio, outlook.chances[:, -1], self.flags, assumptions)
        if rate_deviation:
            self.rate_factor = len(dependence.factor_names)
            dependence = with_rate_factor(portfolio, dependence, on_assets, "rate_credit_correlation")
        spread_factor = None
        if volatility and (abs(on_credit) < 1 or not dependence.loadings[portfolio.obligor_index[credit]].any(1).all()):
            spread_factor = len(dependence.factor_names)
            loadings = np.pad(dependence.loadings, ((0, 0), (0, 1)))
            dependence = Dependence((*dependence.factor_names, "spreads"), loadings, dependence.notes)
        self.sources = ("default", "migration") + ("spread",) * bool(volatility) + ("rates",) * bool(rate_deviation)
        self._set_copula(portfolio, outlook, dependence, "changes in market value over one year")

        moves = Moves(self._copula.latent, volatility, on_credit, spread_factor, self.rate_factor)
        bonds, notes = self._bonds(credit, moves)
        ratios = f"A rating change multiplies a spread by the ratio of the two ratings' spreads in {self.curves.name}."
        self.notes += market_notes + self.curves.notes + Notes(assumptions=(ratios,)) + notes
        self._set_valuation(MarketValuation(portfolio, bonds, moves, self._copula, self.today), self._copula)

    def _bonds(self, credit: Flags, moves: Moves) -> tuple[Bonds, Notes]:
        """Every position's terms. `credit` (positions,) are those that have a rating and a spread."""
        book = self.portfolio
        index = self.portfolio.obligor_index
        no_options = f"{flag('mark-to-market')} values no options. Use {flag('migration')} with {flag('rates')}."
        refuse(book, is_call(book), "strike", no_options)
        calendar = self.calendar
        durations = spread_durations(book, calendar)
        spreads = credit_spreads(book)
        spreads = np.where(np.isnan(spreads) & (durations == 0), LEAST_SPREAD, spreads)
        on_rates = rate_durations(book, calendar) if self.market["rate_volatility"] else np.zeros(len(book))
        _require_terms(book, credit, spreads, durations, on_rates)
        valued = credit & ~np.isnan(spreads * durations)
        a = np.where(valued, durations * np.maximum(spreads, LEAST_SPREAD), 0.0)
        by_rating = spreads_by_rating(
            self.curves, self.states[:-1], np.where(valued, durations, durations[valued].max(initial=1))
        )
        ratios = by_rating / by_rating[states_today(book, self.outlook, valued), np.arange(len(book))]
        values = np.abs(signed_values(book))
        recovered = np.where(
            credit, (1 - required_lgd(book, credit)) * book.reference_par / np.where(credit, values, 1), 1.0
        )
        terms = Bonds(
            a,
            on_rates * self.market["rate_volatility"],
            a * ratios,
            recovered,
            moves.classes[self._copula.kinds[index]],
            np.array(index),
        )
        floored = valued & (spreads < LEAST_SPREAD)
        notes = _notes(book, credit, valued) + _floor_notes(book, np.where(valued, durations, 0.0), floored)
        return terms, notes + doubt_negative_durations(book, calendar, credit)


def _require_terms(book: Portfolio, credit: Flags, spreads: Floats, durations: Floats, on_rates: Floats) -> None:
    """Only protection that is bought may lack a spread or a duration, since that understates no loss."""
    needs = f"{flag('mark-to-market')} needs it"
    bonds = credit & book.is_debt
    remedy = f"Name its column with {flag('column', {'duration': 'HEADER'})}, or fill it in."
    if book.as_of is None and book.has("maturity"):
        remedy += f" It follows from a coupon and a maturity date under {flag('assume')}, given {flag('as-of')}."
    lacking = np.isnan(on_rates) | (bonds & np.isnan(durations))
    refuse(book, lacking, "duration", f"no duration is given, and {needs}. {remedy}")
    remedy = f"Give a spread column, or a yield column with {flag('risk-free', 0.04)}, say."
    refuse(book, bonds & np.isnan(spreads), "spread", f"no spread is given, and {needs}. {remedy}")
    sold = credit & book.is_hedge & (book.exposure < 0) & np.isnan(spreads * durations)
    problem = "protection that is sold loses as spreads widen. Give its maturity or duration, and its premium."
    refuse_unless_slight(book, sold, "maturity", problem)


def _market(flags: Mapping[str, Any], assumptions: Assumptions | None) -> tuple[dict[str, float], Notes]:
    given = {key: flags[key] for key in MARKET_KEYS if key in flags}
    for key, (low, high) in MARKET_RANGES.items():
        if key in given and not (isinstance(given[key], Real) and low <= given[key] <= high):
            raise InputError(f"{key} is {given[key]!r}. Give a fraction from {low:g} to {high:g}.")
    market = {**(assumptions or read_assumptions()).market, **given}
    for volatility, correlation in (MARKET_KEYS[:2], MARKET_KEYS[2:]):
        if given.get(correlation) and not market[volatility]:
            raise InputError(f"{correlation} would go unused, since {volatility} is 0. Leave it out.")
    figures = ", ".join(f"{key} {market[key]:g}{' (as given)' * (key in given)}" for key in MARKET_KEYS)
    note = (
        f"The market's figures are those of {assumptions.name if assumptions else 'the model by default'}: {figures}."
    )
    return market, (assumptions.notes if assumptions else Notes()) + Notes(assumptions=(note,))


def _floor_notes(book: Portfolio, durations: Floats, floored: Flags) -> Notes:
    if not floored.any():
        return Notes()
    least = f"{1e4 * LEAST_SPREAD:g} bp"
    notes = Notes(assumptions=(f"Spreads below {least} count as {least}: {share_of_book(book, floored)}.",))
    is_derived = book.is_assumed("spread")
    is_rated_safe = (rating_gaps(book) <= 0) & ~book.is_assumed("rating")
    in_doubt = floored & (is_derived | (book.numbers("spread") == 0)) & ~is_rated_safe
    sizes = np.abs(book.exposure) * durations * book.is_debt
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
    notes = Notes()
    if (governments := book.is_debt & ~credit).any():
        share = share_of_book(book, governments)
        notes += Notes(assumptions=(f"Government bonds bear interest-rate risk alone: {share}.",))
    if (unvalued := credit & ~valued).any():
        point = "Hedges with no duration or maturity, or no spread, pay on default alone"
        notes += Notes(warnings=(Note(point, Kind.MODEL, items=book.table["id"][unvalued]),))
    columns = [prefix + name for prefix in STATE_AMOUNTS for name in book.suffixes(prefix) if is_agency_rating(name)]
    if any(map(book.has, columns)):
        point = f"{flag('mark-to-market')} does not use the value_ and loss_ columns."
        notes += Notes(warnings=(Note(point, Kind.INPUT),))
    return notes
