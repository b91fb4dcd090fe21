"""How long each position has left, and the hedges that have run out."""

import datetime

import numpy as np
import pandas as pd

from cvar_opt.common.arrays import Flags, Floats
from cvar_opt.common.notes import Note, Notes
from cvar_opt.errors import InputError
from cvar_opt.portfolio.positions import Positions
from cvar_opt.spelling import flag

DAYS_PER_YEAR = 365.25


def _years_and_dates(book: Positions) -> tuple[Floats, np.ndarray]:
    """The maturities that are in years and those that are days, (positions,) each; NaN and NaT for the others."""
    column = book.table.get("maturity", pd.Series(np.nan, book.table.index))
    if pd.api.types.is_datetime64_any_dtype(column):
        return np.full(len(book), np.nan), column.to_numpy("datetime64[D]")
    years = pd.to_numeric(column, errors="coerce")
    dates = pd.to_datetime(column.where(years.isna()).astype(object), errors="coerce", format="ISO8601")
    return years.to_numpy(dtype=float, na_value=np.nan), dates.to_numpy("datetime64[D]")


def years_left(book: Positions, as_of: datetime.date | None) -> Floats:
    """Years from `as_of` to each maturity, (positions,). NaN for cash, for none, and for a date with no `as_of`."""
    years, dates = _years_and_dates(book)
    if as_of is not None:
        days = (dates - np.datetime64(as_of, "D")) / np.timedelta64(1, "D")
        years = np.where(np.isnan(years), days / DAYS_PER_YEAR, years)
    return np.where(book.is_dealt, years, np.nan)


def doubt_matured(book: Positions, years: Floats) -> None:
    """Add to the `outliers` the bonds with no `years` (positions,) left. If that is all of them, the date is wrong."""
    matured = book.is_debt & (years <= 0)
    if matured.any() and matured[book.is_debt].all():
        raise InputError(
            f"{book.locate(int(np.argmax(matured)), 'maturity')}: this bond has matured, and so has every other. "
            f"Correct the date with {flag('as-of')}, or if these are no maturities, give "
            f"{flag('column', {'maturity': '@none'})}."
        )
    book.doubt(matured, "it has matured")


def expired_hedges(book: Positions) -> tuple[Flags, Notes]:
    """The hedges (positions,) that ended by the date of the holdings. Nothing was paid for them, so nothing is owed."""
    expired = ~book.in_budget & (years_left(book, book.as_of) <= 0)
    if expired.all():
        raise InputError(f"{book.locate(0, 'maturity')}: every position has expired. Check {flag('as-of')}.")
    notes = Notes()
    dates = _years_and_dates(book)[1]
    is_dated = ~np.isnat(dates) & book.is_dealt
    if book.as_of is None and is_dated.any():
        first = dates[is_dated].min()
        point = f"The holdings were read with no date, as if none had matured. The first ends on {first}."
        notes = Notes(assumptions=(Note(point, detail=f"Give the date with {flag('as-of')}."),))
    return expired, notes + book.assumption(expired, "Hedges that have expired are left out")
