"""The side of each position, long or short, and what is peculiar to protection: bought or sold, and its premium."""

import re

import numpy as np

from cvar_opt.common.arrays import Flags, Floats
from cvar_opt.common.labels import is_missing, quoted, spaced
from cvar_opt.errors import InputError
from cvar_opt.readers.portfolio.columns import Column
from cvar_opt.readers.portfolio.fields import Fields
from cvar_opt.spelling import flag

_SIGNS = {
    1: re.compile(r"\b(b|l|buy|buyer|bought|purchased?|long|pay|payer|kauf)\b|^\+?1$"),
    -1: re.compile(r"\b(s|sell|seller|sold|sale|short|written|rec|receiver?|verkauf)\b|^-1$"),
}
# The running coupons on which a cds trades. The rest of its cost is paid up front.
_STANDARD_COUPONS = (0.01, 0.05)


def settle_sides(fields: Fields, unit: str | None) -> None:
    """Make exposure and par negative for a short bond and for protection sold. Cash keeps its sign."""
    if (column := fields.described.get("side")) is None:
        return
    cells = column.cells
    sign_of = {cell: _sign(cell) for cell in set(cells) if not is_missing(cell)}
    # A column headed Position may hold amounts or numbers, of which one is 1.
    if not any(sign for cell, sign in sign_of.items() if cell != "1"):
        return
    ignore = f"to go by the signs of the amounts alone, give {flag('column', {'side': '@none'})}"
    is_hedge = fields.labels("kind") == "cds"
    exposure = fields.floats("exposure")
    is_stated = np.isin(cells, list(sign_of)) & fields.is_dealt & (exposure != 0)
    signs = np.array([sign_of.get(cell, 0) for cell in cells])
    column.refuse_any(is_stated & (signs == 0), f"is neither long nor short. Correct it or, {ignore}")
    is_contrary = is_stated & ~is_hedge & (signs > 0) & (exposure < 0)
    column.refuse_any(is_contrary, f"stands beside a negative amount. Correct one of them or, {ignore}")
    for row in np.flatnonzero(is_stated & is_hedge):
        if _meaning(column, cells[row], unit, exposure[row]) == "credit":
            signs[row] = -signs[row]
    is_turned = is_stated & (signs * exposure < 0)
    for name in {"exposure", "par"} & set(fields.values):
        fields.values[name] = fields.values[name].mask(is_turned, -fields.values[name])
    point = f"{column.name} gives the side, and so turns the sign of the amount of"
    fields.assume(point, items=fields.labels("id")[is_turned])


def _sign(cell: str) -> int:
    """1 for long or bought, -1 for short or sold, and 0 for other words."""
    return sum(sign for sign, words in _SIGNS.items() if words.search(spaced(cell)))


def _meaning(column: Column, cell: str, unit: str | None, exposure: float) -> str:
    """Whether the side of a cds refers to protection or to credit. Only protection is bought and sold."""
    for text in map(spaced, (cell, unit or "", column.header)):
        if "protection" in text:
            return "protection"
        if re.search(r"\b(credit|risk)\b", text):
            return "credit"
    word = spaced(cell)
    is_long_or_short = re.search(r"\b(l|long|short|1)\b", word) or (word == "s" and not _says_buy(column))
    if not is_long_or_short:
        return "protection"
    raise InputError(
        f"{column.name}: {quoted(cell)} on a cds of {exposure:,.10g} may refer to protection or to credit, and to be "
        f"long credit is to have sold protection. Say which with {flag('unit', {'side': 'protection'})} or "
        f"{flag('unit', {'side': 'credit'})}."
    )


def _says_buy(column: Column) -> bool:
    """Whether S in this column stands for Sell, and not for Short."""
    return any(re.search(r"\b(b|buy)\b", spaced(text)) for text in {column.header, *column.cells})


def settle_premiums(fields: Fields) -> None:
    """A cds costs its par spread. Holdings systems may give its standard coupon as the premium, or only that coupon."""
    is_blank = ~fields.is_given("premium")
    _take_premiums(fields, "spread", is_blank | _is_standard(fields.floats("premium")))
    coupons = fields.floats("coupon")
    is_standard = _take_premiums(fields, "coupon", ~fields.is_given("premium")) & _is_standard(coupons)
    fields.bar(is_standard, lambda row: f"its coupon is the standard {coupons[row]:.0%}, and no spread gives its cost")


def has_par_spread(fields: Fields) -> Flags:
    """The hedges whose premium is the market's price of their credit, as a standard coupon is not."""
    premiums = fields.floats("premium")
    is_coupon = _is_standard(premiums) & (premiums == fields.floats("coupon"))
    return (fields.labels("kind") == "cds") & (premiums > 0) & ~is_coupon


def _is_standard(rates: Floats) -> Flags:
    return np.isin(rates.round(8), _STANDARD_COUPONS)


def _take_premiums(fields: Fields, source: str, rows: Flags) -> Flags:
    """Take the premiums of the hedges among `rows` from the field `source`, and say which those were."""
    rates = fields.floats(source)
    taken = rows & (fields.labels("kind") == "cds") & (rates > 0) & (rates != fields.floats("premium"))
    if taken.any():
        standard = ", and not a standard coupon" if (taken & fields.is_given("premium")).any() else ""
        fields.derive("premium", np.where(taken, rates, fields.floats("premium")), source)
        fields.assume(f"The premium of {taken.sum():,} cds rows is their {source}{standard}.")
    return taken
