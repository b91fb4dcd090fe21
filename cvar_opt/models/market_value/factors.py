"""The factors that market values add to those of credit: each currency's curve, spreads, and exchange rates."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from cvar_opt.common.arrays import Flags, Integers
from cvar_opt.common.notes import Notes, listing
from cvar_opt.errors import InputError
from cvar_opt.models.columns import assumed_for
from cvar_opt.models.currencies import CurrencyFactors, currencies_by_size, numbered
from cvar_opt.models.dependence import Dependence, with_factor
from cvar_opt.models.market_value.terms import LEVEL
from cvar_opt.models.parts import Parts
from cvar_opt.portfolio.portfolio import Portfolio
from cvar_opt.spelling import flag


class MarketFactors(NamedTuple):
    """Where the market's factors lie among those of `dependence`, which has them all.

    Attributes:
        rates: the factors of each curve. `curves` (positions,) says which is each position's.
        spreads: the factor "spreads", if there is one.
        exchange: a factor for each currency that is not hedged. `foreign` (positions,) says which, or is −1.
    """

    dependence: Dependence
    rates: CurrencyFactors
    curves: Integers
    spreads: int | None
    exchange: CurrencyFactors
    foreign: Integers
    notes: Notes


def market_factors(
    book: Portfolio,
    credit: Flags,
    dependence: Dependence,
    of_curve: Sequence[str],
    parts: Parts,
    market: Mapping[str, float],
) -> MarketFactors:
    """`dependence` with the market's factors. Those of the largest currency's curve have the plain names `of_curve`.

    `credit` (positions,) are those that have a spread.
    """
    with_curves = (currencies_by_size(book, book.rate_exposure != 0) if of_curve else []) or [book.base_currency]
    is_foreign = book.currencies != book.base_currency
    unhedged = currencies_by_size(book, is_foreign) if parts.valuation.unhedged else []
    _refuse_unused(with_curves, unhedged, parts, market)

    rate_names = [*of_curve, *(f"{currency} {name}" for currency in with_curves[1:] for name in of_curve)]
    on_credit = market["spread_credit_correlation"]
    all_follow_credit = abs(on_credit) == 1 and dependence.loadings[book.obligor_index[credit]].any(axis=1).all()
    spread_names = ["spreads"] if market["spread_volatility"] and not all_follow_credit else []
    names = [*rate_names, *spread_names, *unhedged]
    places = len(dependence.factor_names) + np.arange(len(names))
    of_rates, of_spreads, of_exchange = np.split(places, np.cumsum([len(rate_names), len(spread_names)]))
    key = "rate_credit_correlation"
    for name in names:
        dependence = with_factor(book.obligors_of(credit), dependence, name, market[key] if name == LEVEL else 0.0, key)
    return MarketFactors(
        dependence=dependence,
        rates=CurrencyFactors(of_rates.reshape(len(with_curves), len(of_curve)), market["foreign_rate_correlation"]),
        curves=numbered(book, with_curves, otherwise=0),
        spreads=int(of_spreads[0]) if spread_names else None,
        exchange=CurrencyFactors(of_exchange[:, None], market["currency_correlation"]),
        foreign=numbered(book, unhedged, otherwise=-1),
        notes=_notes(book, with_curves, unhedged, market),
    )


def _refuse_unused(with_curves: list[str], unhedged: list[str], parts: Parts, market: Mapping[str, float]) -> None:
    name_column = f"Name the column of currencies with {flag('column', {'currency': 'HEADER'})}"
    if parts.valuation.unhedged and not unhedged:
        raise InputError(
            f"{flag('unhedged')} would go unused, since no position is in a currency other than the base one. "
            f"{name_column}, give another {flag('base-currency')}, or leave it out."
        )
    if unhedged and not market["currency_volatility"]:
        raise InputError(f"{flag('unhedged')} would go unused, since currency_volatility is 0. Leave one of them out.")
    if parts.period.market.get("foreign_rate_correlation") is not None and len(with_curves) == 1:
        raise InputError(
            "foreign_rate_correlation would go unused, since rates move in one currency at most. "
            f"{name_column}, or leave it out."
        )


def _notes(book: Portfolio, with_curves: list[str], unhedged: list[str], market: Mapping[str, float]) -> Notes:
    notes = Notes()
    if len(with_curves) > 1:
        correlation = market["foreign_rate_correlation"]
        said = f"The curves of {listing(with_curves)} move apart, with a correlation of {correlation:g}."
        notes += Notes(assumptions=(said,))
    point = f"Positions in other currencies count as hedged into {book.base_currency}, with no exchange-rate risk"
    if unhedged:
        point = f"Positions in {listing(unhedged)} bear the risk of their exchange rate to {book.base_currency}"
    if len(unhedged) > 1:
        point += f", and those rates have a correlation of {market['currency_correlation']:g}"
    return notes + assumed_for(book, book.currencies != book.base_currency, point)
