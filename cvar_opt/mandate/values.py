"""Checks on single values of a mandate. Each returns the value in the form in which it is kept.

A key names its checks in its type, as `Annotated[float | None, share]`, and `Checked` runs them.
"""

import math
from collections.abc import Callable, Iterable, Mapping
from dataclasses import MISSING, dataclass, fields
from numbers import Real
from typing import Annotated, Any

from cvar_opt.common.checks import check_count
from cvar_opt.common.labels import quoted
from cvar_opt.common.labels import suggestion as near_spelling
from cvar_opt.common.notes import listing
from cvar_opt.errors import InputError

Selection = tuple[tuple[str, tuple[str, ...]], ...]
"""Pairs of a column and the values to look for in it."""
Check = Callable[[str, Any], Any]

# The largest funds, counted in the smallest currencies, are a hundredth of this.
LARGEST = 1e18


def suggestion(word: str, known: Iterable[str]) -> str:
    """A sentence that offers the near spelling of an unknown word, or else the choices."""
    choices = list(known)
    return near_spelling(word, choices).strip() or f"Choose from {listing(map(quoted, choices), 12)}."


def file_key(attribute: str) -> str:
    """The key in a mandate file: `except_` is `except` there."""
    return attribute.removesuffix("_")


@dataclass(frozen=True)
class Checked:
    """A table of a mandate. Each key holds what its checks return, and None stands for its default."""

    def __post_init__(self) -> None:
        for key in fields(self):
            value = getattr(self, key.name)
            if value is None and key.default is not MISSING:
                value = key.default
            else:
                for check in getattr(key.type, "__metadata__", ()):
                    value = check(file_key(key.name), value)
            object.__setattr__(self, key.name, value)


def _refuse_huge(key: str, value: object, most: float) -> None:
    # Compared and not printed, since a whole number may be too long for a float or for `repr`.
    if isinstance(value, Real) and most < abs(value) != math.inf:  # type: ignore[operator]
        raise InputError(f"{key} is larger in size than {most:g}, which is the limit. Correct it, or leave it out.")


def number(key: str, value: object, *, least: float = -math.inf, largest: float = LARGEST) -> float:
    """A finite number of at least `least`, and at most `largest` in size."""
    _refuse_huge(key, value, largest)
    if isinstance(value, bool) or not isinstance(value, Real) or not math.isfinite(value):
        raise InputError(f"{key} is {value!r}. Give a finite number, with no quotes or % sign: 0.05 for 5%.")
    if float(value) < least:
        raise InputError(f"{key} is {float(value):g}. Give a number of at least {least:g}.")
    return float(value)


def share(key: str, value: object, *, least: float = -math.inf, most: float = 1.0) -> float:
    """A fraction. One beyond `most` in size is refused as a likely percentage."""
    fraction = number(key, value, least=least)
    if abs(fraction) > most:
        raise InputError(
            f"{key} is {fraction:g}, which looks like a percentage. For {fraction:g}% write {fraction / 100:g}."
        )
    return fraction


def count(key: str, value: object) -> int:
    """A whole number of positions."""
    _refuse_huge(key, value, LARGEST)
    return check_count(key, value, least=0)


def switch(key: str, value: object) -> bool:
    """True or false."""
    if not isinstance(value, bool):
        raise InputError(f"{key} is {value!r}. Give true or false, with no quotes.")
    return value


def column_name(key: str, value: object) -> str:
    """The name of a column of the portfolio."""
    if not isinstance(value, str) or not value.strip():
        raise InputError(f"{key} is {value!r}. Give the name of a column of the portfolio, in quotes.")
    return value


def column_names(key: str, value: object) -> tuple[str, ...]:
    """The name of one column of the portfolio, or a list of them."""
    names = value if isinstance(value, list | tuple) else [value]
    return tuple(dict.fromkeys(column_name(key, name) for name in names))


def label(value: object) -> str:
    """An id or a cell as the text that it is matched by: 3, 3.0 and "3" are one label."""
    if isinstance(value, float) and value.is_integer():
        return str(int(value))
    return str(value).strip()


def labels(key: str, values: object) -> tuple[str, ...]:
    """One id or value, or a list of them."""
    items = list(values) if isinstance(values, Iterable) and not isinstance(values, str | Mapping) else [values]
    for item in items:
        _refuse_huge(key, item, 1e100)
        if not isinstance(item, str | Real):
            raise InputError(f'{key} holds {item!r}. Give a list of texts or numbers, as ["A", "B"].')
    return tuple(dict.fromkeys(label(item) for item in items))


def selection(key: str, value: object) -> Selection:
    """A table of columns and their values, as { rating = ["BB", "B"] }."""
    try:
        table = dict(value)  # type: ignore[call-overload]
    except (TypeError, ValueError):
        raise InputError(f'{key} is {value!r}. Give columns and their values, as {{ rating = ["BB", "B"] }}.') from None
    pairs = tuple((column_name(key, name), labels(f"{key}.{name}", wanted)) for name, wanted in table.items())
    for name, wanted in pairs:
        if not wanted:
            raise InputError(f"{key}.{name} is an empty list. Name at least one value, or leave it out.")
    return pairs


Number = Annotated[float | None, number]
Share = Annotated[float | None, share]
Count = Annotated[int | None, count]
Switch = Annotated[bool, switch]
ColumnName = Annotated[str | None, column_name]
Where = Annotated[Mapping[str, Any] | Selection, selection]
