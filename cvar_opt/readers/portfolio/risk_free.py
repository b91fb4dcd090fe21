"""Spreads from yields, over the risk-free rate of each bond's currency and term."""

import os
import re
from collections.abc import Mapping
from typing import TypeAlias

import numpy as np
import pandas as pd

from cvar_opt.common.arrays import Flags, Floats
from cvar_opt.common.labels import quoted
from cvar_opt.common.notes import listing
from cvar_opt.errors import InputError
from cvar_opt.market.curves import RISK_FREE, read_risk_free
from cvar_opt.portfolio.fields import LEAST_SPREAD
from cvar_opt.portfolio.government import is_labelled_government
from cvar_opt.portfolio.returns import HEDGE_CARRY
from cvar_opt.readers.portfolio.currencies import Currencies
from cvar_opt.readers.portfolio.durations import curve_terms
from cvar_opt.readers.portfolio.fields import Fields
from cvar_opt.spelling import flag
from cvar_opt.tables.numbers import is_number, parse_number
from cvar_opt.tables.source import TableLike

Rate: TypeAlias = float | TableLike
RiskFree: TypeAlias = Rate | Mapping[str, Rate]

# A risk-free rate outside these is in another unit.
_RATES = (-0.05, 0.25)
_OF_A_CURRENCY = re.compile(r"\s*([A-Za-z]{3})\s*=\s*(.*)", re.DOTALL)


def split_currency(text: str) -> tuple[str, str]:
    """("EUR", "0.028") for the flag's value EUR=0.028, and ("", text) where no currency is named."""
    found = _OF_A_CURRENCY.fullmatch(text)
    return (found[1].upper(), found[2]) if found else ("", text)


def spreads_from_yields(fields: Fields, risk_free: RiskFree, currencies: Currencies) -> None:
    """Give each bond that has a yield but no spread its yield less the risk-free rate, and foreign ones their hedge."""
    has_yield = (fields.is_debt | ~fields.is_dealt) & ~np.isnan(fields.floats("yield"))
    rows = has_yield & fields.is_debt & np.isnan(fields.floats("spread"))
    foreign = has_yield & (currencies.codes != currencies.base)
    if not (rows | foreign).any():
        raise InputError(f"{flag('risk-free')} is not used, since no bond has a yield but no spread. Drop it.")
    given = _by_currency(fields, risk_free, currencies)
    needed = rows | foreign
    codes = _rated_codes(fields, given, currencies, needed)
    foreign &= codes != currencies.base
    terms = curve_terms(fields)
    rates = {}
    for code, source in given.items():
        own = codes == code
        users = (needed & own) | (foreign & (code == currencies.base))
        if not users.any():
            fields.assume(f"The risk-free rate of {code} is not used, since no position needs it.")
            continue
        rates[code], how = _rates_at(fields, source, terms, users & fields.is_debt)
        spreads = fields.floats("yield") - rates[code]
        subject = f"In {code}, the spread" if len(given) > 1 else "The spread"
        _check_level(fields, spreads, rows & own, code if len(given) > 1 else "")
        fields.fill("spread", rows & own, spreads, f"{subject} is the yield less {how}")
    fields.assumed["spread_from_yield"] = rows
    own_rates = np.select([codes == code for code in rates], list(rates.values()), rates[currencies.base])
    # At a yield of 0, an optimizer would gain the whole risk-free rate by spending it.
    is_idle = ~fields.is_dealt & ~has_yield & ~fields.is_given("expected_return") & rows.any()
    fields.fill("yield", is_idle, own_rates, "Cash with no yield earns the risk-free rate")
    foreign |= is_idle & (codes != currencies.base)
    how = f"Positions in other currencies earn their spread over the rate of {currencies.base}, as if hedged into it"
    fields.fill(HEDGE_CARRY, foreign, rates[currencies.base] - own_rates, how)


def _by_currency(fields: Fields, risk_free: RiskFree, currencies: Currencies) -> dict[str, Rate]:
    """The user's rates by currency code. One that names no currency is the base currency's."""
    if not isinstance(risk_free, Mapping):
        return {currencies.base: risk_free}
    if not currencies.base and len(risk_free) == 1:
        fields.assume("No column names a currency, so every bond is taken to be in", filter(None, risk_free))
        return {"": next(iter(risk_free.values()))}
    if not currencies.base:
        raise InputError(
            f"{flag('risk-free')} is given for several currencies, but no column says which one each bond is in. Add a "
            "column headed Currency, or give one rate."
        )
    given = {str(code).strip().upper() or currencies.base: rate for code, rate in risk_free.items()}
    if len(given) < len(risk_free):
        raise InputError(
            f"{flag('risk-free')} gives one currency twice. A rate that names none is that of {currencies.base}. Keep "
            "one for each."
        )
    return given


def _rated_codes(fields: Fields, given: Mapping[str, Rate], currencies: Currencies, needed: Flags) -> np.ndarray:
    """Each position's currency, or the base currency for those of next to no weight whose own has no rate."""
    codes = currencies.codes
    lacking = needed & ~np.isin(codes, list(given))
    # Cash is not traded for its yield, so it can do without.
    bonds = lacking & fields.is_debt
    missing = sorted({*(codes[bonds] if fields.matter(bonds) else ()), currencies.base} - set(given))
    if missing:
        raise InputError(
            f"{flag('risk-free')} gives no rate for {listing(missing)}, and a yield is a spread only over the rate of "
            f"its own currency. Give the government yield of each, as in "
            f"{flag('risk-free', dict.fromkeys(sorted({*missing, *given}), 'RATE'))}."
        )
    fields.bar(bonds, lambda row: f"no risk-free rate is given for {codes[row]}")
    point = f"These take the risk-free rate of {currencies.base}, since none is given for their currency"
    fields.assume(point, fields.labels("id")[lacking])
    return np.where(lacking, currencies.base, codes)


def _rates_at(fields: Fields, source: Rate, terms: Floats, bonds: Flags) -> tuple[Floats, str]:
    """The rate at each of `terms` (positions,), which `bonds` must have for a curve, and a phrase that names it."""
    if isinstance(source, os.PathLike | pd.DataFrame) or (isinstance(source, str) and not is_number(source)):
        curves = read_risk_free(source, fields.as_of)
        termless = bonds & np.isnan(terms)
        if fields.matter(termless):
            remedy = f"Fill it in, or give one rate for all terms, as in {flag('risk-free', 0.04)}."
            fields.refuse(termless, "duration", f"no duration is given for reading {curves.name}. {remedy}")
        fields.notes += curves.notes
        return np.expm1(curves.rates(RISK_FREE, np.nan_to_num(terms))), f"the rate of {curves.name} at the bond's term"
    rate = parse_number(source)
    if not _RATES[0] <= rate <= _RATES[1]:
        raise InputError(
            f"{flag('risk-free')} is {quoted(str(source))}. Give a fraction from {_RATES[0]:g} to {_RATES[1]:g}, as "
            "0.041 for 4.1%, or a table of rates by term."
        )
    return np.full(len(terms), rate), f"{100 * rate:g}% at every term, so it includes the slope of the risk-free curve"


def _check_level(fields: Fields, spreads: Floats, rows: Flags, code: str) -> None:
    # A government's own bonds lie on either side of its curve.
    with_credit = rows & ~is_labelled_government(fields.labels("rating"), fields.labels("sector"))
    if fields.matter(with_credit) and np.median(spreads[with_credit]) < -LEAST_SPREAD:
        raise InputError(
            f"{flag('risk-free')} is above the yield of most bonds{f' in {code}' if code else ''}, whose median is "
            f"{np.median(fields.floats('yield')[with_credit]):.2%}. Give the government yield of the same currency "
            "and date."
        )
