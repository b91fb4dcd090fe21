"""The rows that a table such as { rating = ["BB+"], sector = ["Banking"] } selects.

A selection that has two readings on the book at hand is refused, with a spelling for each.
"""

import json
import re
from collections.abc import Sequence

import numpy as np
import pandas as pd

from cvar_opt.common import labels
from cvar_opt.common.arrays import Flags, of_cells
from cvar_opt.common.notes import Kind, Notes, listing
from cvar_opt.errors import InputError
from cvar_opt.mandate.columns import Columns
from cvar_opt.mandate.values import Selection, selection, suggestion
from cvar_opt.portfolio.kinds import ROLES, names_security
from cvar_opt.portfolio.portfolio import Portfolio
from cvar_opt.portfolio.ratings import is_agency_rating, long_term_notch, rating_key, without_notch

# Ends a value that is rightly spelt although no position may have it, as "Tobacco?".
_MAY_BE_ABSENT = "?"
_OWN_KIND = "kind_as_written"
# Moody's name for the middle notch of a grade, which unlike S&P's is not also the name of the grade.
_MIDDLE_NOTCHES = {"AA": "Aa2", "A": "A2", "BBB": "Baa2", "BB": "Ba2", "B": "B2", "CCC": "Caa2"}
_NAMES_MIDDLE_NOTCH = re.compile(r"[abc]2", re.IGNORECASE)
_LOAN = "loan"


def select_rows(portfolio: Portfolio, where: object, place: str) -> tuple[Flags, Notes]:
    """The rows that a table such as { sector = ["Banking"] } selects, as a mandate's `where` does, and any notes.

    `place` opens the errors, as "stresses.toml, stress 'Banks'". A table that selects nothing is one.
    """
    columns = Columns(portfolio, place, "Its")
    try:
        chosen = selection("where", where)
    except InputError as error:
        raise InputError(f"{place}: {error}") from error
    rows = selected(columns, "where", chosen, may_be_empty=False)
    return rows, columns.notes


def selected(columns: Columns, key: str, where: Selection, *, may_be_empty: bool = True) -> Flags:
    """The rows that match in every column. `may_be_empty` if the key still means something with no rows."""
    found = matches(columns, key, where, may_be_empty=may_be_empty)
    rows = np.all([np.ones(len(columns.portfolio), bool), *found], axis=0)
    if rows.any():
        return rows
    problem = f"no position has {described(where)}."
    if not may_be_empty:
        raise columns.error(key, f"{problem} Widen it.")
    is_marked = any(value.endswith(_MAY_BE_ABSENT) for _, wanted in where for value in wanted)
    if all(map(np.any, found)) and not is_marked:
        _, (first, *_) = where[0]
        raise columns.error(key, f"{problem} A position must match in every column. Widen it. {_if_not_held(first)}")
    return rows


def matches(columns: Columns, key: str, chosen: Selection, *, may_be_empty: bool = True) -> list[Flags]:
    """For each column of the selection, the rows that hold one of its values, whatever the case."""
    return [_matching(columns, key, name, wanted, may_be_empty) for name, wanted in chosen]


def _matching(columns: Columns, key: str, name: str, listed: Sequence[str], may_be_empty: bool) -> Flags:
    is_rating = columns.holds_ratings(key, name)
    key_of = rating_key if is_rating else labels.label_key
    spellings = _spellings(columns, key, name)
    rows_by_key: dict[str, list[int]] = {}
    for cells in spellings:
        for cell, places in pd.Series(cells).groupby(cells).indices.items():
            rows_by_key.setdefault(key_of(cell), []).extend(places)
    wanted = {value: value if key_of(value) in rows_by_key else value.removesuffix(_MAY_BE_ABSENT) for value in listed}
    rows = np.zeros(len(columns.portfolio), bool)
    for value in wanted.values():
        rows[rows_by_key.get(key_of(value), [])] = True
    others = list(dict.fromkeys(cell for cells in spellings for cell in cells[~rows] if cell))

    if is_rating:
        _refuse_open_grade(columns, key, list(wanted.values()), others)
    if columns.resolve(key, name) == "kind":
        _refuse_open_kind(columns, key, list(wanted.values()), rows)
    for written, value in wanted.items():
        if key_of(value) in rows_by_key:
            continue
        absence = f"{columns.whose} {key} lists {name} {value!r}, which no position has."
        if written != value or (is_rating and _is_plainly_absent(value, spellings[-1], others)):
            columns.assume(absence)
        elif rows.any() and not _resembles(value, others):
            columns.warn(absence, detail=_if_not_held(value), kind=Kind.ANSWER)
        else:
            remedy = suggestion(value, others) if others else "Leave it out."
            if may_be_empty or rows.any():
                remedy += f" {_if_not_held(value)}"
            raise columns.error(key, f"no position has {name} {value!r}. {remedy}")
    is_blank = (spellings[0] == "") & ~rows & columns.portfolio.is_debt
    columns.assume_of(is_blank, f"Positions with no {name} do not match {key}")
    return rows


def _spellings(columns: Columns, key: str, name: str) -> list[np.ndarray]:
    """Each text by which a row may be selected: its cell, and the notch of a split rating or the file's own kind."""
    book = columns.portfolio
    cells = columns.cells(key, name)
    if columns.holds_ratings(key, name):
        return [cells, of_cells(lambda cell: long_term_notch(cell) or cell, cells)]
    if columns.resolve(key, name) == "kind":
        own = book.labels(_OWN_KIND)
        is_own_word = _LOAN in map(labels.label_key, set(own))
        return [book.kinds, own, np.where(book.is_loan & (not is_own_word), _LOAN, own)]
    return [cells]


def _if_not_held(value: str) -> str:
    return f"If it is right and only not held today, write {_typed([value + _MAY_BE_ABSENT])}."


def _typed(values: Sequence[str]) -> str:
    return ", ".join(json.dumps(value, ensure_ascii=False) for value in values)


def _words(text: str) -> set[str]:
    return set(re.findall(r"[^\W_]+", labels.label_key(text)))


def _resembles(value: str, others: Sequence[str]) -> bool:
    """Whether a value that is absent may be a slip for one that is there: "Bnks", or "Oil" for "Oil & Gas"."""
    return bool(labels.suggestion(value, others)) or any(_words(value) <= _words(other) for other in others)


def _is_plainly_absent(rating: str, notches: np.ndarray, others: Sequence[str]) -> bool:
    """An agency's rating is no slip. But a book on another scale, or in whole grades, may hold it by another name."""
    held = {rating_key(cell) for cell in set(notches) if is_agency_rating(cell)}
    if not held or not is_agency_rating(rating):
        return False
    has_notches = any(notch != without_notch(notch) for notch in held)
    return has_notches or without_notch(rating_key(rating)) not in map(rating_key, others)


def _refuse_open_grade(columns: Columns, key: str, wanted: Sequence[str], others: Sequence[str]) -> None:
    """BB is a notch and also a grade. Listed beside BB+ or BB-, it is the notch."""
    keys = set(map(rating_key, wanted))
    left_out = set(map(rating_key, others))
    for value in wanted:
        grade = rating_key(value)
        if grade not in _MIDDLE_NOTCHES or _NAMES_MIDDLE_NOTCH.search(value):
            continue
        siblings = {f"{grade}+", f"{grade}-"}
        held = " and ".join(sorted(siblings & left_out))
        if held and not siblings & keys:
            raise columns.error(
                key,
                f"{value!r} may be one notch or the whole grade, and the book holds {held}. For the notch alone write "
                f"{_typed([_MIDDLE_NOTCHES[grade]])}. For the whole grade write "
                f"{_typed([f'{grade}+', grade, f'{grade}-'])}.",
            )
        if held:
            columns.assume(f"{columns.whose} {key} lists single notches, and does not select {held}.")


def _refuse_open_kind(columns: Columns, key: str, wanted: Sequence[str], rows: Flags) -> None:
    """In a file that writes "bond" and "loan", bond may mean both; beside "Revolver", so may loan."""
    book = columns.portfolio
    own = book.labels(_OWN_KIND)
    keys = set(map(labels.label_key, wanted))
    written = set(map(labels.label_key, set(own)))
    for value in wanted:
        word = labels.label_key(value)
        if (word not in written and word != _LOAN) or (word in ROLES and word != "bond"):
            continue
        if word == "bond":
            debts = dict.fromkeys(own[book.is_debt])
            rivals = [cell for cell in debts if cell and not _words(cell) & {"bond", "bonds"}]
        elif word == _LOAN:
            # Where no row is called a security, an unknown word may be the bank's own for a loan.
            may_be_loan = book.is_loan if names_security(own).any() or not book.is_loan.any() else book.is_debt
            rivals = list(dict.fromkeys(own[may_be_loan & ~rows & ~book.names_seller & (own != "")]))
        else:
            rivals = [cell for cell in dict.fromkeys(own[~rows]) if _words(value) <= _words(cell)]
        rivals = [cell for cell in rivals if labels.label_key(cell) not in keys]
        if rivals:
            alone = wanted if word in written else list(dict.fromkeys(own[rows]))
            raise columns.error(
                key,
                f"kind {value!r} may or may not take in {listing(map(labels.quoted, rivals))}. To take them in, write "
                f"kind = [{_typed([*wanted, *rivals])}]. To leave them out, write {_OWN_KIND} = [{_typed(alone)}].",
            )


def described(chosen: Selection, joint: str = "and") -> str:
    """A selection in words, as "rating BB, B and sector Energy"."""
    clauses = (f"{name} {listing(value.removesuffix(_MAY_BE_ABSENT) for value in wanted)}" for name, wanted in chosen)
    return f" {joint} ".join(clauses)
