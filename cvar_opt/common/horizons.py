"""A span of time as users write it ("3m", "1y", or years), and in words."""

import math
import re

from cvar_opt.errors import InputError
from cvar_opt.spelling import flag

Span = float | str
_WRITTEN = re.compile(r"(\d+\.?\d*|\.\d+)\s*(?:(m|mo|months?)|y|yrs?|years?)?", re.IGNORECASE)


def years_in(given: object) -> float | None:
    """The years in a span such as "3m", "10Y" or 0.5; None if it is no span."""
    written = _WRITTEN.fullmatch(str(given).strip())
    return float(written[1]) / (12 if written[2] else 1) if written else None


def read_span(name: str, given: Span | None) -> float | None:
    """In years, or None if none is given. `name` is that of its flag."""
    if given is None:
        return None
    years = years_in(given) or 0.0
    if not 1 / 366 <= years < math.inf:
        raise InputError(
            f"{flag(name)} is {given!r}. Give the span in months or years, as 1m, 3m, 1y, or 0.04 for ten trading "
            "days. It cannot be under a day."
        )
    return years


def span_words(years: float) -> str:
    """As "one month", "3 months", "one year" or "2.5 years"."""
    months = 12 * years
    in_months = years < 1 and math.isclose(months, round(months))
    count, unit = (round(months), "month") if in_months else (years, "year")
    return f"one {unit}" if count == 1 else f"{count:.4g} {unit}s"
