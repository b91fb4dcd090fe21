"""Choosing one day from a history of market figures."""

import datetime
import re
from collections.abc import Iterable

import numpy as np
import pandas as pd

from cvar_opt.common.arrays import Flags

# As they read once every separator is a space.
_DATE_FORMATS = ("%Y %m %d", "%m %d %Y", "%d %m %Y", "%m %d %y", "%d %m %y", "%d %b %Y", "%d %b %y", "%b %d %Y")


def as_dates(cells: Iterable[str]) -> pd.Series | None:
    """The cells as dates, or None if any is not one. Day or month comes first, whichever keeps them closer together."""
    untimed = (re.sub(r"[T ]\d\d?:\d\d.*", "", cell) for cell in cells)
    parted = (re.sub(r"^(\d{4})(\d\d)(\d\d)$", r"\1 \2 \3", cell) for cell in untimed)
    spaced = pd.Series([re.sub(r"\W+", " ", cell) for cell in parted])
    readings = [pd.to_datetime(spaced, format=layout, errors="coerce") for layout in _DATE_FORMATS]
    whole = [dates for dates in readings if dates.notna().all()]
    return min(whole, key=lambda dates: dates.max() - dates.min(), default=None)


def on_day(dates: pd.Series, day: datetime.date | None) -> tuple[Flags, str]:
    """Which `dates` are the last up to `day`, or the latest of all if there is none; and a phrase that says so."""
    if day is None:
        chosen = dates.max()
        why = "its latest day"
    elif dates.min().date() > day:
        chosen = dates.min()
        why = f"its earliest day, though the holdings are of {day}"
    else:
        chosen = dates[dates.dt.date <= day].max()
        why = "the holdings' date" if chosen.date() == day else f"its last day before the holdings' date, {day}"
    return np.asarray(dates == chosen), f"{chosen.date()}, {why}"
