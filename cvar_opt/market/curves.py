"""Discount curves by rating: zero rates by term, or one spread or yield for each rating."""

import datetime
import re
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from cvar_opt.common.arrays import Flags, Floats
from cvar_opt.common.journal import assumption
from cvar_opt.common.labels import header_key, header_words, quoted, stated_unit
from cvar_opt.common.notes import Notes, listing
from cvar_opt.errors import InputError
from cvar_opt.portfolio.maturities import DAYS_PER_YEAR, LONGEST_LISTED_TERM, LONGEST_TERM
from cvar_opt.portfolio.ratings import match_rating, rating_key
from cvar_opt.tables.numbers import PARTS, is_number
from cvar_opt.tables.source import TableLike
from cvar_opt.tables.table import Table, read_table

RISK_FREE = "risk-free"

_RISK_FREE_NAMES = re.compile(r"govt?|government|treasury|treasuries|tsy|ust|riskfree|rf|swaps?|ois|bund|gilts?")
# DGS10 and BC_10YEAR are the Federal Reserve's and the Treasury's names for their series.
_TERM = re.compile(r"(?:(?:years?|yr?|x|dgs|bc_) ?)?((?:[0-9]*[.,])?[0-9]+)[ -]?(?:(d|w|m|y)[a-z]*)?")
_UNIT_MARK = re.compile(r"(?i)\s*[(\[]\s*(%|bps?)\s*[)\]]$")
_OVERNIGHT = re.compile(r"o/?n|overnight")
_TERM_HEADER = re.compile(r"term|tenor|maturit|years|months")
_YEARS_PER = {None: 1.0, "y": 1.0, "m": 1 / 12, "w": 7 / DAYS_PER_YEAR, "d": 1 / DAYS_PER_YEAR}
_LAYOUTS = (
    "Give zero rates with terms in years down the first column and a column for each rating (or the other way "
    "round), or the two columns rating and spread."
)
# As they read once every separator is a space.
_DATE_FORMATS = ("%Y %m %d", "%m %d %Y", "%d %m %Y", "%m %d %y", "%d %m %y", "%d %b %Y", "%d %b %y", "%b %d %Y")
# The largest figure that is still taken for a fraction, and for a percentage.
_LARGEST = {"fraction": 0.35, "percent": 35.0, "bp": np.inf}
_UNIT_NAMES = {"fraction": "fractions", "percent": "in percent", "bp": "in basis points"}


@dataclass(frozen=True, eq=False)
class Curves:
    """Continuously compounded rates, as fractions.

    Attributes:
        points: for each `rating_key`, and `RISK_FREE` if there is such a curve, rising terms in years and their rates.
        are_spreads: whether the rates lie on top of a risk-free curve that is not given.
        default_probabilities: each rating's yearly risk-neutral PD, where the file has them.
        are_assumed: whether they come from an assumption set, so that the user gave no level that could go unused.
    """

    name: str
    points: Mapping[str, tuple[Floats, Floats]]
    are_spreads: bool
    default_probabilities: dict[str, float]
    notes: Notes
    are_assumed: bool = False

    def rates(self, key: str, terms: Floats) -> Floats:
        """The rates at `terms`: linear between the given points and flat beyond them."""
        return np.interp(terms, *self.points[key])

    def keys_for(self, ratings: Sequence[str]) -> list[str]:
        """The curve of each rating, or an error."""
        keys = [match_rating(rating, self.points) or "" for rating in ratings]
        if "" in keys:
            raise InputError(
                f"{self.name} has no curve for {ratings[keys.index('')]}, only for {listing(self.points, 12)}. Add one "
                "for every rating that an obligor can end in."
            )
        return keys

    def spreads(self, keys: Sequence[str], terms: Floats, need: str) -> Floats:
        """Over the risk-free rate, (keys, terms). `need` ends the error's first sentence: why they are wanted."""
        if not self.are_spreads and RISK_FREE not in self.points:
            raise InputError(
                f"{self.name} must give spreads {need}. Add a risk-free curve headed Govt (0 throughout if the figures "
                "are spreads already), or give the columns rating and spread."
            )
        rates = np.array([self.rates(key, terms) for key in keys])
        return rates if self.are_spreads else rates - self.rates(RISK_FREE, terms)


def read_curves(source: TableLike) -> Curves:
    """Read zero rates, which compound yearly, or spreads, which compound continuously."""
    table = read_table(source, role="curves", header=True)
    if len(table.header) < 2 or not table.has_header:
        raise InputError(f"{table.name} holds no curves under a header. {_LAYOUTS}")
    for words in ("spread", "yield|^rates?(bps?|pct|percent)?$"):
        column = _headed(table, words)
        if column is not None:
            return _flat(table, column, are_spreads=words == "spread")
    return _by_term(table, "zero rates by term, compounded yearly")


def read_risk_free(source: TableLike, day: datetime.date | None = None) -> Curves:
    """The one curve of a file of yields by term, or the risk-free one among several, under the key `RISK_FREE`.

    A history gives the curve of `day`, or with none its latest.
    """
    table = read_table(source, role="risk-free curve", header=True)
    across = [column for column, label in enumerate(table.header) if _terms([label]) is not None]
    table = _row_of_rates(table, across, day) if len(across) > 1 else _columns_of_rates(table, day)
    is_by_term = _terms(list(table.cells[:, 0])) is not None or _terms(list(table.header[1:])) is not None
    curves = _by_term(table, "par yields by term") if is_by_term and len(table.header) > 1 else read_curves(source)
    keys = [key for key in curves.points if key == RISK_FREE or len(curves.points) == 1]
    if not keys or curves.are_spreads:
        raise InputError(f"{table.name} does not show which rates are risk-free. Head their column risk-free.")
    return replace(curves, points={RISK_FREE: curves.points[keys[0]]})


def _row_of_rates(table: Table, across: list[int], day: datetime.date | None) -> Table:
    """The rates under the terms in the columns `across`, with a label, if the table has one row or one for each day."""
    # Publishers mark a holiday, or a term that they did not quote that day, each in their own way.
    is_figure = np.vectorize(is_number, otypes=[bool])(table.cells[:, across])
    quoted_days = _of_day(table.take(np.flatnonzero(is_figure.any(axis=1))), day) if is_figure.any() else table
    if len(quoted_days) > 1:
        return table
    rates = [cell if is_number(cell) else "" for cell in quoted_days.cells[0, across]]
    labelled = quoted_days.take_columns([across[0], *across])
    return replace(labelled, header=("", *labelled.header[1:]), cells=np.array([[RISK_FREE, *rates]], dtype=object))


def _columns_of_rates(table: Table, day: datetime.date | None) -> Table:
    """The column of terms and then those of rates, for one day and without remarks. With no terms, the table."""
    columns = range(len(table.header))
    with_terms = [column for column in columns if _terms(list(table.cells[:, column])) is not None]
    headed = [column for column in with_terms if _TERM_HEADER.search(table.heading(column))]
    term = headed[0] if headed else 0
    if term not in with_terms:
        return table
    if len(set(table.cells[:, term])) < len(table):
        table = _of_day(table, day)
    rates = [column for column in columns if column != term and any(map(is_number, table.cells[:, column]))]
    named = [column for column in rates if _RISK_FREE_NAMES.fullmatch(header_words(table.header[column]))]
    worded = [column for column in rates if re.search("yield|rate|zero|spot", table.heading(column))]
    if rates and (dates := _as_dates(table.header[column] for column in rates)) is not None:
        table, is_chosen = _on_day(table, dates, day)
        rates = [rates[int(is_chosen.argmax())]]
    elif named:
        rates = named
    elif len(worded) == 1:
        rates = worded
    return table.take_columns([term, *rates])


def _of_day(table: Table, day: datetime.date | None) -> Table:
    """The rows of one day, if a column holds dates."""
    for cells in table.cells.T:
        if (dates := _as_dates(cells)) is not None:
            table, is_chosen = _on_day(table, dates, day)
            return table.take(np.flatnonzero(is_chosen))
    return table


def _as_dates(cells: Iterable[str]) -> pd.Series | None:
    """The cells as dates, or None if any is not one. Day or month comes first, whichever keeps them closer together."""
    untimed = (re.sub(r"[T ]\d\d?:\d\d.*", "", cell) for cell in cells)
    parted = (re.sub(r"^(\d{4})(\d\d)(\d\d)$", r"\1 \2 \3", cell) for cell in untimed)
    spaced = pd.Series([re.sub(r"\W+", " ", cell) for cell in parted])
    readings = [pd.to_datetime(spaced, format=layout, errors="coerce") for layout in _DATE_FORMATS]
    whole = [dates for dates in readings if dates.notna().all()]
    return min(whole, key=lambda dates: dates.max() - dates.min(), default=None)


def _on_day(table: Table, dates: pd.Series, day: datetime.date | None) -> tuple[Table, Flags]:
    """The table with a note of the choice, and which `dates` are the last up to `day`, or with none the latest."""
    if day is None:
        chosen = dates.max()
        why = "its latest day"
    elif dates.min().date() > day:
        chosen = dates.min()
        why = f"its earliest day, though the holdings are of {day}"
    else:
        chosen = dates[dates.dt.date <= day].max()
        why = "the holdings' date" if chosen.date() == day else f"its last day before the holdings' date, {day}"
    said = assumption(f"{table.name}: the curve is that of {chosen.date()}, {why}.")
    return replace(table, notes=table.notes + said), np.asarray(dates == chosen)


def _headed(table: Table, pattern: str) -> int | None:
    found = [place for place, label in enumerate(table.header) if place and re.search(pattern, header_key(label))]
    if len(found) > 1:
        raise InputError(f"{table.name}: {listing(map(table.column_name, found))} are alike. {_LAYOUTS}")
    return found[0] if found else None


def _flat(table: Table, column: int, *, are_spreads: bool) -> Curves:
    keys = _keys(list(table.cells[:, 0]), table.name)
    rates, unit = _fractions(table, [column])
    rates = rates[:, 0] if are_spreads else np.log1p(rates[:, 0])
    points = {key: (np.zeros(1), np.array([rate])) for key, rate in zip(keys, rates, strict=True) if not np.isnan(rate)}
    kind = "spreads, compounded continuously" if are_spreads else "yields, compounded yearly"
    notes = table.notes + assumption(f"{table.name}: flat {kind}; figures with no mark are {unit}.")
    pds: dict[str, float] = {}
    if (pd_column := _headed(table, "riskneutral|^q$")) is not None:
        values = table.numbers(pd_column)
        if "%" in table.header[pd_column]:
            values = table.parse(pd_column).written / 100
        if (wrong := (values < 0) | (values > 1)).any():
            row = int(wrong.argmax())
            raise InputError(f"{table.locate(row, pd_column)}: give a probability from 0 to 1, or add % to it.")
        pds = {key: float(value) for key, value in zip(keys, values, strict=True) if not np.isnan(value)}
    return Curves(table.name, points, are_spreads, pds, notes)


def _by_term(table: Table, meaning: str) -> Curves:
    down = list(table.cells[:, 0])
    across = list(table.header[1:])
    rates, unit = _fractions(table, list(range(1, len(table.header))))
    term_unit = re.search(r"\b(months|days)\b", table.heading(0))
    terms = _terms(down, term_unit[0][0] if term_unit else None)
    labels = across
    if terms is None or re.search("rating|grade|category", header_key(table.header[0])):
        terms = _terms(across)
        labels = down
        rates = rates.T
    if terms is None:
        raise InputError(f"{table.name}: neither the first column nor the header holds terms. {_LAYOUTS}")
    longest = LONGEST_LISTED_TERM if len(terms) > LONGEST_TERM else LONGEST_TERM
    if len(set(terms)) < len(terms) or terms.max() > longest:
        raise InputError(
            f"{table.name}: the terms are {listing(f'{term:g}' for term in terms)} years. Give each once, in years "
            "or with its unit, as 6M."
        )
    rates = np.log1p(rates[np.argsort(terms)])
    terms = np.sort(terms)
    points = {
        key: (terms[known], curve[known])
        for key, curve in zip(_keys(labels, table.name), rates.T, strict=True)
        if (known := ~np.isnan(curve)).any()
    }
    reading = f"{table.name}: {meaning}; figures with no mark are {unit}."
    return Curves(table.name, points, False, {}, table.notes + assumption(reading))


def _terms(labels: list[str], unit: str | None = None) -> Floats | None:
    """The labels in years, or None if any is no term. `unit` is the first letter of that of a bare number."""
    terms = []
    for label in labels:
        term = _TERM.fullmatch("1d" if _OVERNIGHT.fullmatch(label.lower()) else _UNIT_MARK.sub("", label.lower()))
        if term is None:
            return None
        terms.append(float(term[1].replace(",", ".")) * _YEARS_PER[term[2] or unit])
    return np.array(terms)


def _keys(labels: list[str], name: str) -> list[str]:
    bare = [_UNIT_MARK.sub("", label) for label in labels]
    keys = [RISK_FREE if _RISK_FREE_NAMES.fullmatch(header_key(label)) else rating_key(label) for label in bare]
    for label, key in zip(labels, keys, strict=True):
        if keys.count(key) > 1:
            raise InputError(f"{name} has two curves for {quoted(label)}. Keep one. {_LAYOUTS}")
    return keys


def _fractions(table: Table, columns: list[int]) -> tuple[Floats, str]:
    """The rates (rows, columns), and the unit of the figures with no mark: from the headers, else their size."""
    rates = np.column_stack([table.numbers(column) for column in columns])
    plain = ~np.column_stack([table.parse(column).is_marked for column in columns]) & ~np.isnan(rates)
    by_size = next(unit for unit, largest in _LARGEST.items() if np.abs(rates[plain]).max(initial=0) <= largest)
    shared = stated_unit(" ".join(map(table.heading, columns))) or by_size
    units = [stated_unit(table.heading(column)) or shared for column in columns]
    rates = np.where(plain, rates / [PARTS[unit] for unit in units], rates)
    if (wrong := (rates < -0.1) | (rates > 2)).any():
        row, column = np.argwhere(wrong)[0]
        raise InputError(
            f"{table.locate(row, columns[column])}: this reads as {rates[row, column]:.1%} a year. Correct it, or "
            "write % or bp after each figure."
        )
    return rates, " or ".join(_UNIT_NAMES[unit] for unit in dict.fromkeys(units))
