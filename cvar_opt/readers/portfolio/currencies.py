"""Books in several currencies: each position's own, whether the exposures are in one, and par converted to it."""

import re
from typing import NamedTuple

import numpy as np
import pandas as pd

from cvar_opt.common.arrays import Flags, Floats, of_cells
from cvar_opt.common.labels import CURRENCY, header_key, is_missing, quoted, spaced
from cvar_opt.common.notes import listing
from cvar_opt.errors import InputError
from cvar_opt.portfolio.fields import PAR_RATE, largest_currency
from cvar_opt.readers.portfolio.columns import Column
from cvar_opt.readers.portfolio.fields import Fields, as_text
from cvar_opt.spelling import flag

_CURRENCY_HEADER = re.compile(
    r"(issue|local|security|market|instrument|bond|asset|position|trade|loan|facility|deal|denomination|original)?"
    r"(currency|ccy|crncy|curr|cur|währung|devise)(code|iso)?"
)
_CODE = re.compile(CURRENCY)
_RATE_HEADER = re.compile(r"(fx|exchange|spot)rate|fx")
_IN_ONE_CURRENCY = re.compile(rf"[$€£¥₹]|\b([kmt]?({CURRENCY})|base|reporting|fund|portfolio)\b", re.IGNORECASE)
# Accrued interest moves market value over par × price by less than this.
_ACCRUED = 1.05
# No currency's unit is worth much more than these, so an amount that looks small beside them is small.
_LARGE_UNITS = ("USD", "EUR", "GBP", "CHF")
_SIGNS = {"$": "USD", "US$": "USD", "€": "EUR", "EURO": "EUR", "£": "GBP"}


class Currencies(NamedTuple):
    """Each position's currency code, (positions,), and that of the base currency. All are "" if none is named."""

    codes: np.ndarray
    base: str


def find_currencies(fields: Fields, base: str | None) -> Currencies:
    """The currencies, with `base` or else the largest for a blank. Any but the base adds the column `currency`."""
    codes = _codes(fields.labels("currency")) if "currency" in fields.headers else np.full(len(fields), "", object)
    if base is None:
        base = largest_currency(codes, fields.sizes * fields.in_budget)
    elif not re.fullmatch("[A-Za-z]{3}", str(base)):
        raise InputError(f"{flag('base-currency')} is {quoted(str(base))}. Give a code of three letters, such as EUR.")
    elif "currency" not in fields.headers:
        raise InputError(
            f"{flag('base-currency')} is not used, since no column says which currency each bond is in. Add a column "
            "headed Currency, or drop it."
        )
    base = base.upper()
    codes = np.where(codes == "", base, codes)
    others = sorted(set(codes) - {base})
    fields.assume(f"The base currency is {base}. The others are", others)
    if base and (others or "currency" in fields.values):
        # An export's own Currency is often that of its amounts, so the codes do not stay under the user's header.
        if fields.headers.pop("currency") != "currency" and "currency" in fields.values:
            fields.values["currency (unused)"] = fields.values["currency"]
        fields.values["currency"] = as_text(codes)
    return Currencies(codes, base)


def settle_currencies(fields: Fields) -> None:
    """Convert par to the currency of the market values. Refuse amounts that may be in several currencies."""
    columns = [column for column in fields.columns if _holds_currencies(column)]
    if not columns:
        return
    column = max(columns, key=lambda column: len(set(_codes(column.cells)) - {""}))
    fields.described["currency"] = column
    codes = _codes(column.cells)
    exposure, par, price = map(fields.floats, ("exposure", "par", "price"))
    commonest = str(pd.Series(codes[codes != ""]).mode()[0])
    headings = [source.heading for source in fields.sources.get("exposure", ())]
    # The code in the exposures' header, as in Market Value (USD).
    named = next(filter(_CODE.fullmatch, re.findall(r"\b[A-Z]{3}\b", " ".join(headings).upper())), None)
    home = named or commonest
    is_foreign = ~np.isin(codes, [home, ""])
    if not is_foreign.any() or (home in _LARGE_UNITS and not fields.matter(is_foreign)):
        return
    with np.errstate(all="ignore"):
        value_per_100 = np.where(fields.is_debt & (exposure * par > 0), 100 * exposure / par, np.nan)
        implied = pd.Series(np.where(price > 0, value_per_100 / price, np.nan)).groupby(codes).median().dropna()
    if named and named not in implied:
        implied[named] = 1.0
    is_implied = implied.max() > _ACCRUED * implied.min()
    if is_implied:
        # The reporting currency's own rate is 1, but for accrued interest.
        nearest = np.abs(np.log(implied)).idxmin()
        if 1 / _ACCRUED < implied[nearest] < _ACCRUED:
            implied[nearest] = 1.0
    else:
        implied = pd.Series(_stated_rates(fields, value_per_100)).groupby(codes).median().dropna()
    rates = pd.Series(codes).map(implied).to_numpy(dtype=float)
    headed = [other for other in columns if _CURRENCY_HEADER.fullmatch(header_key(other.header))]
    has_reporting_currency = any(len(set(_codes(other.cells)) - {""}) == 1 for other in headed)
    header_names_one = any(_IN_ONE_CURRENCY.search(heading) and "local" not in heading for heading in headings)
    is_in_one = is_implied or has_reporting_currency or header_names_one or _fit_weights(fields, is_foreign)
    # Par needs no rate only where its price shows that it fits the market value as it stands.
    needs_rate = (np.abs(par) > 0) & fields.is_dealt & (np.isnan(value_per_100) | np.isnan(price))
    if not is_in_one or (is_foreign & needs_rate & np.isnan(rates)).any():
        fields.confirm(
            "one-currency",
            f"{column.name} has {listing(sorted(set(codes) - {''}))}, and nothing shows that the amounts are in one "
            "currency. Give prices, and market values in one under a header such as Market Value (USD), or keep one "
            f"currency with {flag('where', {column.label: commonest})}.",
            meaning="all amounts are in one currency",
        )
    shown = [f"{code} at {rate:.4g}" for code, rate in implied.items() if rate != 1]
    if not shown:
        return
    rates = np.nan_to_num(rates, nan=1)
    fields.values["par"] *= rates
    fields.values[PAR_RATE] = pd.Series(rates)
    if not is_implied and "price" in fields.values:
        # These prices fit the par as it was, so they were converted as the market values were.
        fields.values["price"] /= rates
    source = "market value over par × price" if is_implied else "the file's exchange rates"
    fields.assume(f"Par is converted to the currency of the market values by {source}", items=shown)


def _holds_currencies(column: Column) -> bool:
    """By its header, or by its cells under any other."""
    if column.fields:
        return False
    if all(map(is_missing, column.cells)):
        return False
    is_headed = _CURRENCY_HEADER.fullmatch(header_key(column.header))
    return bool(is_headed) or all(_CODE.fullmatch(cell) or is_missing(cell) for cell in column.cells)


def _codes(cells: np.ndarray) -> np.ndarray:
    return of_cells(lambda cell: "" if is_missing(cell) else _SIGNS.get(cell.upper(), cell.upper()), cells)


def _fit_weights(fields: Fields, is_foreign: Flags) -> bool:
    """Whether a column of weights gives the foreign rows the share that their exposures do."""
    exposure = np.abs(np.nan_to_num(fields.floats("exposure")))
    for column in fields.columns:
        if re.search(r"\b(weight|nav|net assets)\b", spaced(column.header)):
            weights = np.abs(np.nan_to_num(column.of_positions(column.numbers.values)))
            odds = weights[is_foreign].sum() * exposure[~is_foreign].sum()
            if odds > 0 and np.isclose(odds, weights[~is_foreign].sum() * exposure[is_foreign].sum(), rtol=0.01):
                return True
    return False


def _stated_rates(fields: Fields, value_per_100: Floats) -> Floats:
    """Units of the reporting currency for one of par, from a column of exchange rates; NaN where there is none.

    Such rates are quoted either way round, and par may be converted already. Bonds trade near par, which tells.
    """
    column = next((column for column in fields.columns if _RATE_HEADER.fullmatch(header_key(column.header))), None)
    if column is None:
        return np.full(len(value_per_100), np.nan)
    quoted = column.of_positions(column.numbers.values)
    quoted = np.where((quoted > 0) & ~np.isnan(value_per_100), quoted, np.nan)
    is_converted = np.abs(quoted - 1) > 0
    if not is_converted.any():
        return quoted
    readings = [quoted**power for power in (0, 1, -1)]
    return min(readings, key=lambda rates: np.median(np.abs(np.log(value_per_100 / rates / 100))[is_converted]))
