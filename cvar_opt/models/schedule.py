"""Time in the models: the horizon, and dates as years from the valuation date."""

import datetime
from dataclasses import dataclass

import numpy as np
import pandas as pd

from cvar_opt.common.arrays import Flags, Floats
from cvar_opt.common.labels import is_missing, quoted
from cvar_opt.errors import InputError
from cvar_opt.market.curves import LONGEST_LISTED_TERM
from cvar_opt.portfolio.maturities import DAYS_PER_YEAR
from cvar_opt.portfolio.portfolio import Portfolio
from cvar_opt.spelling import flag


@dataclass(frozen=True)
class Calendar:
    """The horizon in years, and the valuation date."""

    horizon: float
    as_of: datetime.date | None

    @classmethod
    def checked(cls, horizon: float | None, as_of: str | datetime.date | None) -> "Calendar":
        if horizon is not None and not 0 < horizon <= 30:
            raise InputError(f"{flag('horizon')} is {horizon:g}. Give it in years, above 0 and at most 30.")
        try:
            day = None if as_of is None else _as_date(as_of)
        except ValueError:
            problem = f"{flag('as-of')} is {quoted(str(as_of))}. Give year-month-day, such as 2025-06-30."
            raise InputError(problem) from None
        return cls(1.0 if horizon is None else float(horizon), day)

    def years(self, portfolio: Portfolio, field: str, rows: Flags) -> Floats:
        """The years until each date, or number of years, in `field`. 0 if past; NaN if blank or not in `rows`."""
        years = np.full(len(portfolio), np.nan)
        if field not in portfolio.table:
            return years
        codes, cells = pd.factorize(portfolio.table[field].where(rows))
        firsts = np.flatnonzero(codes >= 0)[np.unique(codes[codes >= 0], return_index=True)[1]]
        distinct = [self._years(cell, portfolio.locate(row, field)) for cell, row in zip(cells, firsts, strict=True)]
        years[codes >= 0] = np.array(distinct)[codes[codes >= 0]]
        problem = f"this is over {LONGEST_LISTED_TERM} years away. Give a date or the years left."
        portfolio.refuse(years > LONGEST_LISTED_TERM, field, problem)
        return np.maximum(years, 0)

    def _years(self, cell: object, place: str) -> float:
        if is_missing(str(cell).strip()):
            return np.nan
        if not np.isnan(number := pd.to_numeric(str(cell), errors="coerce")):
            return float(number)
        try:
            day = _as_date(cell)
        except ValueError:
            problem = f"{quoted(str(cell))} is neither a number of years nor a date like 2030-06-15."
            raise InputError(f"{place}: {problem}") from None
        if self.as_of is None:
            raise InputError(
                f"{place}: this is a date, so give the valuation date too, as {flag('as-of', '2025-06-30')}."
            )
        return (day - self.as_of).days / DAYS_PER_YEAR


def _as_date(value: object) -> datetime.date:
    return datetime.datetime.fromisoformat(str(value).strip()).date()
