"""Rows that no column of kinds marks, but whose name, sector or type reads like cash or a derivative."""

import re
from functools import lru_cache

import numpy as np
import pandas as pd

from cvar_opt.common.arrays import Flags
from cvar_opt.common.confirm import require_confirmation
from cvar_opt.common.labels import CURRENCY, header_key, quoted
from cvar_opt.common.notes import Kind, Note, listing
from cvar_opt.portfolio.fields import is_negligible
from cvar_opt.readers.portfolio.columns import Column, holding
from cvar_opt.readers.portfolio.doubts import naming_column
from cvar_opt.readers.portfolio.field_values import Fields, is_bond
from cvar_opt.readers.portfolio.kinds import kind_of
from cvar_opt.readers.portfolio.names import is_company
from cvar_opt.spelling import flag

_DESCRIBES = re.compile(r"name|descr|sector|industry|class|type|category|ticker|instrument|security|product")
_DERIVATIVE = re.compile(r"\b(cds|cdx|itraxx|swaps?|swaptions?|derivatives?|irs|trs|fwd|fut)\b")
# Firms have these words too, but mostly at the start of their names: Forward Air, Option Care Health.
_EVERYDAY_DERIVATIVE = re.compile(r"(^|\w.*\b)(futures?|forwards?|options?|fx)$|\w.*\b(futures?|forwards?|options?)\b")
_SHARE = re.compile(r"\b(equity|equities|warrants?|etf|(common|ordinary) (stock|shares?))\b")
_NEAR_CASH = re.compile(
    r"\b(cash|money market|mmf|margins?|collateral|repos?|treps|receivables?|payables?|net (current|other) assets"
    rf"|other (net )?assets)\b|^(({CURRENCY.lower()}|euro|us dollars?)( currency)?)$"
)
# Fixed to floating, in a bond's name.
_FIXED = re.compile(r"fx[ /-](to[ -])?(frn|flt|float|fx)")


def mark_plain_cash(fields: Fields) -> None:
    """Take as cash the rows of no stated kind or PD whose name or sector says so in every word."""
    is_unmarked = (fields.labels("kind") == "") & ~(fields.floats("pd") > 0)
    is_cash = _readings(fields.columns, is_unmarked)["cash"]
    if is_cash.any():
        _mark_cash(fields, is_cash)
        fields.assume(Note("Taken as cash, by their names or sectors", Kind.INPUT, items=_shown(fields, is_cash)))


def check_lookalikes(fields: Fields) -> None:
    """Refuse the rows that may be no bonds. A PD, a rating or a maturity shows a debt, but not against a swap."""
    kinds = holding(fields.columns, "kind")
    is_open = is_bond(fields)
    if kinds is not None and header_key(kinds.header) == "kind":
        is_open &= kinds.cells == ""
    readings = _readings(fields.columns, is_open)
    has_terms = (fields.floats("pd") > 0) | fields.is_given("rating") | fields.is_given("maturity")
    is_bare = (fields.labels("kind") == "") & ~has_terms
    is_share = is_bare & readings["share"]
    # A derivative's market value says nothing of its size.
    is_other = readings["derivative"]
    if not is_negligible(is_share, fields.sizes):
        is_other |= is_share
    if is_other.any():
        problem = _problem(fields, is_other, "a derivative or a share, which no model here values")
        remedy = " Protection on one name is marked cds in a column of kinds."
        fields.notes += require_confirmation("bonds", problem + remedy, meaning="such rows are bonds")
    is_near_cash = is_bare & ~is_other & readings["near cash"]
    if is_near_cash.any() and not is_negligible(is_near_cash, fields.sizes):
        problem = _problem(fields, is_near_cash, "cash or the like") + " Give a bond its rating or PD."
        fields.notes += require_confirmation("cash", problem, meaning="such rows are cash")
        _mark_cash(fields, is_near_cash)


def _readings(columns: list[Column], rows: Flags) -> dict[str, Flags]:
    """For each thing that a row may be, those of `rows` of which some cell reads so."""
    found = {reading: np.zeros(len(rows), bool) for reading in ("cash", "derivative", "share", "near cash")}
    for column in columns:
        if {"id", "obligor"} & set(column.fields) or _DESCRIBES.search(column.header.casefold()) or not column.header:
            read = pd.Series(column.cells).map({cell: _reading(cell) for cell in set(column.cells[rows])})
            for reading, flags in found.items():
                flags |= rows & (read == reading).to_numpy()
    return found


@lru_cache(8192)
def _reading(cell: str) -> str:
    text = _FIXED.sub(" ", cell.casefold().replace("_", " "))
    is_derivative = _DERIVATIVE.search(text) and cell != "CDs"
    is_everyday = _EVERYDAY_DERIVATIVE.match(text)
    if not (is_derivative or is_everyday or _SHARE.search(text) or _NEAR_CASH.search(text) or "kasse" in text):
        return ""
    if kind_of(cell) == "cash":
        return "cash"
    if is_derivative or (is_everyday and (text.startswith("fx") or not is_company(text))):
        return "derivative"
    if is_company(text):
        return ""
    if _NEAR_CASH.search(text):
        return "near cash"
    # Equity Residential issues bonds.
    return "share" if _SHARE.search(text) and not re.search(r"equit(y|ies) (?!index|fund|shares)\w", text) else ""


def _mark_cash(fields: Fields, rows: Flags) -> None:
    fields.values["kind"] = pd.Series(np.where(rows, "cash", fields.labels("kind")), dtype=object).replace({"": None})


def _described_by(fields: Fields, rows: Flags) -> Column:
    telling = [column for column in fields.columns if all(map(_reading, set(column.cells[rows])))]
    return telling[0] if telling else naming_column(fields.columns, rows)


def _shown(fields: Fields, rows: Flags) -> list[str]:
    cells = _described_by(fields, rows).cells[rows]
    return [f"{row} ({quoted(cell)})" for row, cell in zip(fields.columns[0].row_names(rows), cells, strict=True)]


def _problem(fields: Fields, rows: Flags, what: str) -> str:
    column = naming_column([_described_by(fields, rows), *fields.columns], rows)
    leave_out = flag("exclude", {column.label: list(dict.fromkeys(column.cells[rows]))})
    place = f"{fields.columns[0].table.name}, {listing(_shown(fields, rows), 8)}"
    return f"{place}: this reads like {what}. Leave such rows out with {leave_out}."
