"""How long each position has left, and the hedges that have run out."""

import datetime
import re

import numpy as np
import pandas as pd

from cvar_opt.common.arrays import Flags, Floats, of_cells
from cvar_opt.common.journal import assumption
from cvar_opt.common.labels import is_missing, quoted
from cvar_opt.common.notes import Notes
from cvar_opt.errors import InputError
from cvar_opt.portfolio.positions import Positions
from cvar_opt.spelling import flag

DAYS_PER_YEAR = 365.25
# Longer terms are months or days that lack their unit, except in insurers' curves, which list every year to 150.
LONGEST_TERM = 100
LONGEST_LISTED_TERM = 150
_MONTH = re.compile(r"\d{4}\W\d\d?")


def _years_and_dates(book: Positions, field: str) -> tuple[Floats, np.ndarray]:
    """The cells that are in years and those that are days, (positions,) each; NaN and NaT for the others."""
    column = book.table.get(field, pd.Series(np.nan, book.table.index))
    if pd.api.types.is_datetime64_any_dtype(column):
        return np.full(len(book), np.nan), column.to_numpy("datetime64[D]")
    years = pd.to_numeric(column, errors="coerce")
    texts = column.where(years.isna()).astype(str).str.strip()
    dates = pd.to_datetime(texts, errors="coerce", format="ISO8601")
    return years.to_numpy(dtype=float, na_value=np.nan), dates.to_numpy("datetime64[D]")


def years_left(book: Positions, field: str = "maturity", undated: datetime.date | None = None) -> Floats:
    """Years from the book's `as_of`, or else from `undated`, to each date, (positions,).

    NaN for cash, for no date, and with no day to count from.
    """
    years, dates = _years_and_dates(book, field)
    if (today := book.as_of or undated) is not None:
        days = (dates - np.datetime64(today, "D")) / np.timedelta64(1, "D")
        years = np.where(np.isnan(years), days / DAYS_PER_YEAR, years)
    return np.where(book.is_dealt, years, np.nan)


def checked_years(book: Positions, field: str, rows: Flags) -> Floats:
    """`years_left` to value `rows` by, so an error where a cell does not tell it. 0 if past; NaN outside `rows`."""
    if not rows.any():
        return np.full(len(book), np.nan)
    cells = of_cells(str.strip, book.labels(field))
    numbers, dates = _years_and_dates(book, field)
    is_text = rows & np.isnan(numbers) & ~of_cells(is_missing, cells, bool)
    # pandas would take a month for its first day.
    is_day = ~np.isnat(dates) & ~of_cells(_MONTH.fullmatch, cells, bool)
    neither = "is neither a number of years nor a date like 2030-06-15."
    book.refuse(is_text & ~is_day, field, lambda row: f"{quoted(cells[row])} {neither}")
    if book.as_of is None:
        problem = f"this is a date, so give the valuation date too, as {flag('as-of', '2025-06-30')}."
        book.refuse(is_text, field, problem)
    years = np.where(rows, years_left(book, field), np.nan)
    problem = f"this is over {LONGEST_LISTED_TERM} years away. Give a date or the years left."
    book.refuse(years > LONGEST_LISTED_TERM, field, problem)
    return np.maximum(years, 0)


def doubt_matured(book: Positions) -> None:
    """Add to the `outliers` the bonds with no time left. If that is all of them, the date is wrong."""
    matured = book.is_debt & (years_left(book) <= 0)
    if matured.any() and matured[book.is_debt].all():
        raise InputError(
            f"{book.locate(int(np.argmax(matured)), 'maturity')}: this bond has matured, and so has every other. "
            f"Correct the date with {flag('as-of')}, or if these are no maturities, give "
            f"{flag('column', {'maturity': '@none'})}."
        )
    book.doubt(matured, "it has matured")


def expired_hedges(book: Positions) -> tuple[Flags, Notes]:
    """The hedges (positions,) that ended by the date of the holdings. Nothing was paid for them, so nothing is owed."""
    expired = ~book.in_budget & (years_left(book) <= 0)
    if expired.all():
        raise InputError(f"{book.locate(0, 'maturity')}: every position has expired. Check {flag('as-of')}.")
    notes = Notes()
    dates = _years_and_dates(book, "maturity")[1]
    is_dated = ~np.isnat(dates) & book.is_dealt
    if book.as_of is None and is_dated.any():
        first = dates[is_dated].min()
        point = f"The holdings were read with no date, as if none had matured. The first ends on {first}."
        notes = assumption(point, detail=f"Give the date with {flag('as-of')}.")
    return expired, notes + book.assumption(expired, "Hedges that have expired are left out")


def read_date(as_of: str | datetime.date) -> datetime.date:
    """The valuation date."""
    try:
        return datetime.datetime.fromisoformat(str(as_of).strip()).date()
    except ValueError:
        raise InputError(f"{flag('as-of')} is {quoted(str(as_of))}. Give year-month-day, such as 2025-06-30.") from None
