"""Limits that seem to be typed in another unit than their column's, and so are void or absurd."""

import math

import numpy as np

from cvar_opt.common.arrays import Floats, Integers
from cvar_opt.common.labels import header_key, stated_unit
from cvar_opt.mandate.columns import Columns
from cvar_opt.mandate.credit import DERIVED
from cvar_opt.mandate.risk_weights import is_in_percent, is_risk_weight
from cvar_opt.mandate.units import figure
from cvar_opt.portfolio.fields import RATES

_PER_UNIT = {"%": 100, " bp": 10_000}
# Halfway to a hundred on a log scale: beyond it, the limit is nearer the book if it is read as a percentage.
_TIMES_LEVEL = math.sqrt(_PER_UNIT["%"])
# A band round a level is narrower than the level, so it gives itself away sooner.
_TIMES_BAND = 2
_YEARS = ("duration", "spreadduration", "maturity")


def typical_size(columns: Columns, values: Floats, members: Integers, group: Integers) -> float:
    """The largest part that any group has today in the average of |values|; for slight groups, an ordinary part."""
    book = columns.portfolio
    sizes = book.budget_used * np.abs(book.today) if book.total_exposure > 0 else book.budget_used
    parts = np.bincount(group, np.abs(values * sizes / sizes.sum())[members])
    return float(max(parts.max(), np.abs(values[members]).mean() / max(len(parts), _TIMES_LEVEL)))


def check_unit(columns: Columns, key: str, of: str, values: Floats, setting: float, size: float, is_band: bool) -> None:
    """Refuse a limit on the average of `values`, or on a part in it, that is out of all proportion to its `size`."""
    name = header_key(of)
    if not setting or not size or name in (*_YEARS, "warf"):
        return
    column = name if name in DERIVED and not columns.has(of) else columns.resolve(key, of)
    is_fraction = column in (*RATES, "dts") or np.median(np.abs(values[values != 0])) <= 1
    times = abs(setting) / size
    if is_fraction and times > (_TIMES_BAND if is_band else _TIMES_LEVEL):
        readings = sorted(_PER_UNIT.items(), key=lambda unit: abs(math.log(times / unit[1])))
        remedies = ", or ".join(f"for {setting:g}{sign} write {setting / per:g}" for sign, per in readings)
        remedy = f"Rates are fractions: {remedies}."
    elif not is_fraction and not is_band and times < 1 / _TIMES_LEVEL and stated_unit(column) in ("percent", "bp"):
        remedy = f"Write it in the unit of the column {column!r}."
    else:
        return
    problem = f"{setting:g} is out of all proportion to the book's {of}, whose size here is about {figure(size, 2)}."
    columns.confirm("limit-units", f"{columns.place(key)}: {problem} {remedy}", f"{key} is meant to be {setting:g}")


def per_unit(columns: Columns, key: str, of: str, values: Floats) -> float:
    """How many units of the column `of` make a fraction of one, so that exposure times its `values` gives money."""
    if not columns.has(of) or not values.any():
        return 1.0
    column = columns.resolve(key, of)
    sign = {"percent": "%", "bp": " bp"}.get(stated_unit(column) or "")
    usual = float(np.median(np.abs(values[values != 0])))
    if is_risk_weight(column):
        sign = "%" if is_in_percent(values) else None
    elif sign and usual <= 1:
        # Cells that carry their own sign are fractions by now, whatever the header says.
        problem = (
            f"the header of {column!r} states a unit, but a value of {figure(usual, 2)} may be a fraction or "
            f"{figure(usual, 2)}{sign}. For the latter, move the unit from the header into each cell."
        )
        columns.confirm("limit-units", f"{columns.place(key)}: {problem}", f"column {column!r} holds fractions")
        return 1.0
    if sign is None:
        return 1.0
    columns.assume(f"In {key}, {figure(usual, 2)} in the column {column!r} is {figure(usual, 2)}{sign}.")
    return _PER_UNIT[sign]


def check_multiples(columns: Columns, key: str, limit: float, coefficients: Floats) -> None:
    """Refuse a limit on a sum over multiples that is far beyond its `coefficients`, as one in money would be."""
    size = float(coefficients.sum())
    if abs(limit) > _TIMES_LEVEL * size:
        problem = (
            f"{key} is {figure(limit)}, far beyond its coefficients, which add up to {figure(size)} in size. "
            "They count multiples, where today's holding is 1. For money, multiply each by its reference exposure."
        )
        columns.confirm("limit-units", problem, meaning=f"{key} is meant to be {limit:g}")


def check_weight_cap(columns: Columns, key: str, setting: float | str | None) -> None:
    """A cap of 1 is the only percentage that passes for a fraction and then caps nothing."""
    if setting == 1:
        problem = "1 is the whole budget. For 1% write 0.01, and for no cap leave it out."
        columns.confirm("limit-units", f"{columns.place(key)}: {problem}", f"{key} is meant to be 100%")
