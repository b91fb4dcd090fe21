"""Ids for a file that has none, made so that a bond gets the same one in the next export."""

import re
from collections.abc import Mapping

import numpy as np
import pandas as pd

from cvar_opt.common.labels import is_missing, label_key, stated_unit
from cvar_opt.errors import InputError
from cvar_opt.readers.portfolio import headers
from cvar_opt.readers.portfolio.columns import Column, best_column, holding
from cvar_opt.readers.portfolio.dates import maturity_labels
from cvar_opt.readers.portfolio.fields import Fields, as_text
from cvar_opt.spelling import flag
from cvar_opt.tables.numbers import is_number


def row_ids(columns: list[Column], choice: str | None, units: Mapping[str, str]) -> tuple[np.ndarray, str]:
    """Each row's id, and where they come from: "" for the id column, `headers.TERMS` or `headers.ROW_NUMBERS`."""
    own = holding(columns, "id")
    if own is not None and (choice is not None or headers.rank(own.header, "name") is None):
        return own.cells, ""
    names = _names(columns)
    terms = [] if choice == headers.ROW_NUMBERS else _terms(columns, units)
    if own is not None:
        written = [label_key(cell) for cell in own.cells if cell]
        # "ALDER 4.25 03/31" has its terms in it. A plain name that is unique this week may not be the next.
        is_stable = len(terms) < 2 or all(re.search(r"\d", name) for name in written)
        if written and is_stable and len(set(written)) == len(written):
            return own.cells, ""
    if names is not None and names.any() and terms:
        joined = [" ".join(" ".join(parts).split()) if parts[0] else "" for parts in zip(names, *terms, strict=True)]
        return np.array(joined, dtype=object), headers.TERMS
    if choice == headers.TERMS:
        raise InputError(f"{columns[0].table.name} lacks a name, or a coupon or maturity date, to make ids from.")
    return np.arange(1, len(columns[0].rows) + 1).astype(str), headers.ROW_NUMBERS


def _names(columns: list[Column]) -> np.ndarray | None:
    column = best_column(columns, "name")
    # A column headed Holding may hold amounts.
    if column is None or all(map(is_number, column.cells)):
        column = holding(columns, "obligor")
    return None if column is None else column.cells


def _terms(columns: list[Column], units: Mapping[str, str]) -> list[list[str]]:
    """The coupons and the maturity dates as text, as far as the file has them. Years to maturity change daily."""
    terms = []
    if (coupon := holding(columns, "coupon")) is not None:
        terms.append(_coupon_labels(coupon, units.get("coupon")))
    if (maturity := holding(columns, "maturity")) is not None:
        terms.append(maturity_labels(maturity, units.get("maturity"), holding(columns, "duration")))
    return [labels for labels in terms if any(labels)]


def _coupon_labels(column: Column, unit: str | None) -> list[str]:
    """To two decimals, since one export writes 4.125 where another writes 4.13."""
    numbers = column.numbers
    unit = unit or stated_unit(column.header) or ("percent" if (numbers.written > 1).any() else "fraction")
    rates = column.of_positions(numbers.in_unit(unit))
    hundredths = np.floor(np.round(rates * 10_000, 6) + 0.5)
    return ["" if np.isnan(figure) else f"{figure / 100:g}%" for figure in hundredths]


def settle_ids(fields: Fields) -> None:
    """Tell twins apart among ids that were made, and name the cash, hedges and bonds that an id column skips."""
    ids = fields.labels("id")
    names = _names(fields.columns)
    choose = f"{flag('column', {'id': 'HEADER'})} chooses a column"
    if fields.id_origin == headers.ROW_NUMBERS:
        fields.assume(f"The positions' ids are their places in the file, from 1. {choose}.")
        return
    if names is None:
        return
    if fields.id_origin == headers.TERMS:
        is_made = ids != ""
        # The rate on cash changes from week to week.
        made = np.where(fields.is_dealt, ids, names)
        numbered = flag("column", {"id": headers.ROW_NUMBERS})
        fields.assume(f"Ids are made of name, coupon and maturity. {choose}, and {numbered} numbers the rows.")
    else:
        is_repeated = pd.Series(ids).duplicated(keep=False).to_numpy()
        is_lacking = (ids == "") | (is_repeated & [is_missing(id_) for id_ in ids])
        # A total or a heading has no id either, but nor has it a maturity or a rating.
        is_position = ~fields.is_debt | fields.is_given("maturity") | fields.is_given("rating")
        is_made = is_lacking & is_position & (names != "")
        made = names
        fields.assume("Rows with no id go by their names", items=names[is_made])
    if not is_made.any():
        return
    ids = np.where(is_made, np.where(fields.in_budget, made, made + " " + fields.labels("kind")), ids)
    largest_first = np.argsort(-fields.sizes, kind="stable")
    twins = pd.Series(ids[largest_first], largest_first).map(label_key)
    places = twins.groupby(twins).cumcount().sort_index().to_numpy()
    for row in np.flatnonzero(is_made & (places > 0)):
        ids[row] += f" #{places[row] + 1}"
    fields.values["id"] = as_text(ids)
