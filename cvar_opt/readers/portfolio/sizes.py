"""Each position's exposure and par, from market values, face amounts, quantities and prices."""

import re

import numpy as np
import pandas as pd

from cvar_opt.common.arrays import Flags, Floats
from cvar_opt.common.labels import header_words, spaced
from cvar_opt.common.notes import listing
from cvar_opt.errors import InputError
from cvar_opt.portfolio.fields import is_negligible
from cvar_opt.readers.portfolio.columns import Column
from cvar_opt.readers.portfolio.currencies import settle_currencies
from cvar_opt.readers.portfolio.fields import Fields
from cvar_opt.readers.portfolio.headers import NO_COLUMN, Fit, rank
from cvar_opt.spelling import flag

# Accrued interest and stale quotes move a market value less than this from par × price; a currency or a scale more.
_VALUE_SLACK = 1.15
# No bond trades outside these prices per 100 of par, and no whole book outside the medians.
_LEAST_PRICE = 1
_MOST_PRICE = 400
_LEAST_MEDIAN_PRICE = 5
_MOST_MEDIAN_PRICE = 200
# A fund's units stand at about 1.
_UNIT_PRICE = 1.5
EAD = re.compile(r"\bead\b|exposure at default")
_NOTIONAL = re.compile(r"notional(market)?(value|exposure)")
_MARKET_VALUE = re.compile(r"\bmv\b|market|mkt|fair|markt|mtm|\bnpv\b")


def settle_sizes(fields: Fields, is_ead: Flags, price_unit_given: bool) -> None:
    """Make `exposure` the market value (the notional, for a cds or a future), and check it against par and price.

    `is_ead` marks the positions whose exposure was worked out as one at default.
    """
    _drop_par_beside_ead(fields, is_ead | _exposure_is(fields, EAD))
    _size_contracts(fields)
    if "quantity" in fields.described and fields.is_given("par").any():
        _multiply_face(fields, fields.described["quantity"])
    if not price_unit_given:
        _check_price_scale(fields)
    settle_currencies(fields)
    if fields.is_given("par").any():
        _value_par(fields)
        return
    fields.values.pop("par", None)
    fields.values.setdefault("exposure", pd.Series(fields.floats("exposure")))
    price = fields.floats("price")
    _blank(fields, "price", fields.is_debt & ((price < _UNIT_PRICE) | (price > _MOST_PRICE)))
    if (fields.is_debt & fields.is_given("price")).any():
        fields.assume("Par is the market value over the price. Recovery and lots count on it.")


def _blank(fields: Fields, name: str, rows: Flags) -> None:
    if name in fields.values:
        fields.values[name] = fields.values[name].mask(rows)


def _exposure_is(fields: Fields, words: re.Pattern[str]) -> bool:
    return any(words.search(spaced(column.header)) for column in fields.sources.get("exposure", ()))


def _drop_par_beside_ead(fields: Fields, is_ead: Flags) -> None:
    """An EAD is the claim in default. A notional beside it is a limit, of which part may never be drawn."""
    rows = is_ead & fields.in_budget & fields.is_given("exposure")
    for name in ("par", "price"):
        if not (rows & fields.is_given(name)).any():
            continue
        fields.assume(f"An EAD loses EAD × LGD, so {fields.sources[name][0].name} does not count beside it.")
        _blank(fields, name, rows)
        if not fields.is_given(name).any():
            # With no source, the column is kept under its own header.
            del fields.values[name], fields.sources[name]


def _size_contracts(fields: Fields) -> None:
    """What is outside the budget needs its notional, which may stand apart from par. A market value is no size."""
    contracts = ~fields.in_budget
    if not contracts.any():
        return
    is_future = fields.labels("kind") == "future"
    for column in fields.spare:
        if rank(column.header, "par") not in (None, Fit()) or _NOTIONAL.fullmatch(header_words(column.header)):
            # A fund's export gives a future's number of contracts as its par.
            is_open = contracts & (~fields.is_given("par") | (is_future & ("notional" in column.header.casefold())))
            notionals = column.figures(is_open)
            fields.values["par"] = pd.Series(np.where(np.isnan(notionals), fields.floats("par"), notionals))
            fields.sources.setdefault("par", [column])
    # A future that is held is worth 0, so there a 0 does not mark a candidate.
    is_held = (np.abs(fields.floats("exposure")) > 0) | (is_future & ~fields.is_given("reference_exposure"))
    is_unsized = contracts & ~fields.is_given("par") & is_held
    if is_unsized.any() and _exposure_is(fields, _MARKET_VALUE):
        kind = fields.labels("kind")[is_unsized][0]
        fields.confirm(
            "cds-notional",
            f"{fields.sources['exposure'][0].name}: the market value of a {kind} does not show its size, "
            f"in {listing(fields.columns[0].row_names(is_unsized))}. Give its notional in a column headed Notional, "
            f"or name that column with {flag('column', {'par': 'HEADER'})}.",
            meaning=f"the amount of a {kind} is its notional",
        )


def _multiply_face(fields: Fields, quantity: Column) -> None:
    """Beside a number of units, a face value may be that of one unit, or of them all."""
    par = fields.floats("par")
    counts = quantity.of_positions(quantity.numbers.written)
    rows = fields.is_debt & (np.abs(par) > 0) & ~np.isnan(counts)
    telling = rows & (np.abs(counts) > 0) & (np.abs(counts) != 1) & (np.abs(counts) != np.abs(par))
    if not telling.any():
        return
    face = np.abs(par[telling])
    units = np.abs(counts[telling])
    price = np.nan_to_num(fields.floats("price")[telling], nan=100)
    with np.errstate(all="ignore"):
        par_by_value = np.abs(fields.floats("exposure")[telling]) * 100 / price
    is_valued = np.isfinite(par_by_value) & (par_by_value > 0)
    if is_valued.any():
        gaps = [np.median(np.abs(np.log(par_by_value / each))[is_valued]) for each in (face * units, face)]
        may_be_each = gaps[0] < gaps[1]
        may_be_all = not may_be_each
    else:
        may_be_each = _are_denominations(face)
        may_be_all = _are_denominations(face / units)
    if may_be_each == may_be_all:
        fields.confirm(
            "face-per-unit",
            f"{fields.sources['par'][0].name} may be the face value of one unit of {quantity.label}, or of them all. "
            f"If it is of them all, give {flag('column', {'quantity': NO_COLUMN})}.",
            meaning="the face value is that of one unit",
        )
    elif may_be_all:
        return
    fields.values["par"] = pd.Series(np.where(rows, par * counts, par))
    fields.assume(f"Par is the face value of one unit times {quantity.name}.")


def _are_denominations(amounts: Floats) -> bool:
    """Whether bonds are issued in such pieces, as 25, 1,000 or 200,000."""
    leading = amounts / 10 ** np.floor(np.log10(amounts) + 1e-9)
    return bool((amounts >= 1).all() and np.isin(leading.round(6), (1, 2, 2.5, 5)).all())


def _check_price_scale(fields: Fields) -> None:
    price = fields.floats("price")
    quotes = price[fields.is_debt & (price > 0)]
    if quotes.size and not _LEAST_MEDIAN_PRICE < np.median(quotes) < _MOST_MEDIAN_PRICE:
        raise InputError(
            f"{fields.sources['price'][0].name}: prices near {np.median(quotes):g} do not look like prices per 100 of "
            "par. Check that they have the same decimal mark as the other columns. Otherwise give "
            f"{flag('unit', {'price': 'fraction'})} or {flag('unit', {'price': 'percent'})}, or ignore them with "
            f"{flag('column', {'price': NO_COLUMN})}."
        )


def _value_par(fields: Fields) -> None:
    exposure, par, price = map(fields.floats, ("exposure", "par", "price"))
    bonds = fields.is_debt
    is_priced = fields.is_given("exposure").any() or (bonds & (price > 0)).any()
    worth = np.where(bonds & (par != 0), par * price / 100, par) if is_priced else par
    unvalued = np.isnan(exposure) & np.isnan(worth) & ~np.isnan(par)
    fields.refuse(unvalued, "price", "there is neither a price nor a market value. Fill one in.")
    computed = np.isnan(exposure) & ~np.isnan(worth)
    if computed.any():
        rule = "par × price / 100" if is_priced else "par, since no market value or price is given"
        some = "" if computed.all() else f" for {computed.sum():,} positions that have none"
        fields.assume(f"Exposure is {rule}{some}.")
    _check_value_against_par(fields, bonds & ~computed)
    by_notional = ~fields.in_budget & ~np.isnan(par)
    if by_notional.any():
        kinds = " or a ".join(sorted(set(fields.labels("kind")[by_notional])))
        fields.assume(f"The exposure of a {kinds} is its notional.")
    fields.derive("exposure", np.where(computed | by_notional, worth, exposure), "par")
    if is_priced:
        fields.assume("Recovery and lots count on par, and the budget on market value.")


def _check_value_against_par(fields: Fields, rows: Flags) -> None:
    exposure, par, price = map(fields.floats, ("exposure", "par", "price"))
    rows = rows & (np.abs(exposure) > 0) & (np.abs(par) > 0)
    with np.errstate(all="ignore"):
        implied = np.abs(100 * exposure / par)
        # A few points of accrued interest are a large share of a distressed price.
        apart = (np.abs(np.log(implied / price)) > np.log(_VALUE_SLACK)) & (np.abs(implied - price) > 8)
    unpriced = rows & np.isnan(price)
    all_cheap = unpriced.any() and np.median(implied[unpriced]) < _LEAST_MEDIAN_PRICE
    wrong = rows & np.where(unpriced, (implied > _MOST_PRICE) | (implied < _LEAST_PRICE) | all_cheap, apart)
    if not wrong.any():
        return
    row = int(np.argmax(wrong))
    quote = "" if unpriced[row] else f", but the price is {price[row]:g}"
    problem = (
        f"{fields.locate(row, 'par')}: a market value of {exposure[row]:,.10g} on a par of {par[row]:,.10g} "
        f"is {implied[row]:.4g} per 100{quote}."
    )
    on_par = np.abs(par) * np.where(np.isnan(price), 1, price / 100)
    if not is_negligible(wrong, np.fmax(np.abs(exposure), np.where(wrong, on_par, 0))):
        unread = flag("column", {"par": NO_COLUMN})
        raise InputError(f"{problem} Put both in one currency and unit, or go by the market value with {unread}.")
    point = f"Rows whose par and price do not fit count at their market value alone ({fields.extent(wrong)})"
    fields.assume(point, items=fields.labels("id")[wrong], detail=problem)
    _blank(fields, "par", wrong)
    _blank(fields, "price", wrong)
