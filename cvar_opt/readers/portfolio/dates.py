"""Maturities, in years from now or as dates in the usual spellings, and the date of the holdings."""

import calendar
import datetime
import re
import unicodedata
from functools import cache

import numpy as np
import pandas as pd

from cvar_opt.common.horizons import years_in
from cvar_opt.common.labels import is_missing
from cvar_opt.errors import InputError
from cvar_opt.portfolio.maturities import LONGEST_TERM
from cvar_opt.readers.portfolio.columns import Column
from cvar_opt.spelling import flag
from cvar_opt.tables.numbers import is_number
from cvar_opt.tables.table import Table

MATURITY_UNITS = ("years", "days", "dmy", "mdy")
_MONTHS = ("jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec")
_TIME = re.compile(r"[t ]\d{1,2}:\d\d.*$")
_AS_OF = re.compile(
    r"\b(?:as (?:of|on|at)|(?:valuation|report|holdings|position) date|^date)\b[ :,]*(\w+[ ./-]+\w+[ ,./-]+\d+|\d{8})",
    re.IGNORECASE,
)
_YEAR_MONTH_DAY = re.compile(r"(?!0000)([0-9]{4}) 0?([1-9]|1[0-2]) 0?([1-9][0-9]?)")
_SPREADSHEET_DAY_0 = datetime.date(1899, 12, 30)
# No bond of this duration ends before those of half of it.
_LONG_DURATION = 10


def read_maturities(column: Column, unit: str | None, duration: Column | None) -> tuple[pd.Series, str]:
    """Each position's maturity, as floats in years or as datetimes, and how it was read."""
    written = enumerate(column.table.cells[:, column.index])
    cells = {row: cell for row, cell in written if not is_missing(cell) and not cell.casefold().startswith("perp")}
    if unit is None and re.search(r"\bdays\b", column.heading):
        unit = "days"
    if unit in ("years", "days") or all(is_number(cells[row]) for row in column.rows if row in cells):
        figures = column.figures(np.isin(column.rows, list(cells)))
        if unit == "days":
            return pd.Series(figures / 365), "days"
        if unit == "years" or not (figures > LONGEST_TERM).any():
            return pd.Series(figures), "years"
        if not (np.nanmin(figures) > 30_000):
            raise InputError(
                f"{column.name}: {np.nanmax(figures):g} is too long for years to maturity. Give dates or years, "
                f"or say {flag('unit', {'maturity': 'days'})}."
            )
    spans = pd.Series([years_in(cells.get(row)) for row in column.rows], dtype=float)
    if (spans[np.isin(column.rows, list(cells))] <= LONGEST_TERM).all():
        return spans, "years and months"
    readings, order = _readings(cells, unit)
    dates = readings[order]
    for row in column.rows.tolist():
        if row in cells and dates[row] is None:
            column.refuse(row, "is not a date like the others. Write it as 2030-06-15")
    differing = [row for row in cells if readings["dmy"][row] != readings["mdy"][row]]
    if unit is None and differing and all(readings["dmy"][row] and readings["mdy"][row] for row in differing):
        choices = " or ".join(flag("unit", {"maturity": each}) for each in readings)
        column.refuse(differing[0], f"may have the day or the month first. Give {choices}")
    first = {"dmy": ", day first", "mdy": ", month first"}[order] if differing else ""
    return _in_their_centuries(column, dates, duration), f"dates{first}"


def maturity_labels(column: Column, unit: str | None, duration: Column | None) -> list[str]:
    """Each position's maturity as 2030-06-15, and "" where it is no date."""
    cells = dict(enumerate(column.table.cells[:, column.index]))
    readings, order = _readings(cells, unit if unit in ("dmy", "mdy") else None)
    dates = _in_their_centuries(column, readings[order], duration)
    return np.where(dates.isna(), "", dates.to_numpy().astype("datetime64[D]").astype(str)).tolist()


def _in_their_centuries(column: Column, of_rows: dict[int, datetime.date | None], duration: Column | None) -> pd.Series:
    """Each position's date. A long bond that seems to end before the short ones, in the year 15, ends in 2115."""
    dates = pd.Series([of_rows.get(row) for row in column.rows.tolist()], dtype="datetime64[s]")
    if duration is None:
        return dates
    durations = duration.of_positions(duration.numbers.written)
    is_early = (durations > _LONG_DURATION) & (dates < dates[durations < _LONG_DURATION / 2].median())
    for place in np.flatnonzero(is_early):
        if not re.search(r"\d{4}", column.cells[place]):
            dates[place] += pd.DateOffset(years=100)
    return dates


def _readings(cells: dict[int, str], order: str | None) -> tuple[dict[str, dict[int, datetime.date | None]], str]:
    """Each row's date with the day first and with the month first, and the order given or that reads the most."""
    date_of = cache(_date)
    readings = {each: {row: date_of(cell, each) for row, cell in cells.items()} for each in ("dmy", "mdy")}
    return readings, order or max(readings, key=lambda each: sum(map(bool, readings[each].values())))


def holdings_date(table: Table, column: Column | None) -> datetime.date | None:
    """The date in a title such as "Holdings as of Dec 3, 2025", or throughout `column`, if it can mean only one day."""
    texts = [found[1] for title in table.titles if (found := _AS_OF.search(title[:500]))]
    if column is not None and len(cells := set(column.cells) - {""}) == 1:
        texts += cells
    readings = ({_date(text, order) for order in ("dmy", "mdy")} - {None} for text in texts)
    return next((dates.pop() for dates in readings if len(dates) == 1), None)


def _date(cell: str, order: str) -> datetime.date | None:
    text = _TIME.sub("", unicodedata.normalize("NFKC", cell).casefold())
    if re.fullmatch(r"[3-9][0-9]{4}(\.0*)?", text):
        return _SPREADSHEET_DAY_0 + datetime.timedelta(days=int(text[:5]))
    parts = [text[:4], text[4:6], text[6:]] if re.fullmatch(r"[0-9]{8}", text) else re.findall(r"[0-9]+|[a-z]+", text)
    if len(parts) != 3:
        return None
    if len(parts[0]) == 4 and parts[0].isdigit():
        year, month, day = parts
    elif parts[0].isalpha() or (order == "mdy" and not parts[1].isalpha()):
        month, day, year = parts
    else:
        day, month, year = parts
    if len(year) == 2:  # A maturity lies ahead, so 45 is 2045.
        year = f"20{year}"
    if month[:3] in _MONTHS:
        month = str(_MONTHS.index(month[:3]) + 1)
    if not (found := _YEAR_MONTH_DAY.fullmatch(f"{year} {month} {day}")):
        return None
    numbers = list(map(int, found.groups()))
    return datetime.date(*numbers) if numbers[2] <= calendar.monthrange(numbers[0], numbers[1])[1] else None
