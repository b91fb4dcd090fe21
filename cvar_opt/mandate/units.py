"""How the quantities that a mandate limits are written, and by what step a limit is thought of as relaxed."""

import math
from enum import StrEnum

from cvar_opt.mandate.credit import rating_of_warf


def figure(value: float, digits: int = 5) -> str:
    """A number with thousands separators, to `digits` significant digits or else whole."""
    return f"{value:,.0f}" if abs(value) >= 10 ** (digits - 1) else f"{value + 0.0:,.{digits}g}"


def rounded(value: float) -> str:
    """`figure` for an estimate: three digits, and zeros after them however large it is."""
    return figure(float(f"{value:.3g}"), 3)


def capitalised(text: str) -> str:
    """With its first letter in upper case, and the rest as it is."""
    return text[:1].upper() + text[1:]


def power_of_ten(size: float) -> float:
    """The largest power of ten that is no more than |size|; 1 for zero."""
    return 10.0 ** math.floor(math.log10(abs(size))) if size else 1.0


class Unit(StrEnum):
    """`SHARE` is a fraction of the budget, `RATE` a yearly rate on it, `NUMBER` a column's unit, `RATING` a WARF."""

    MULTIPLE = "multiple"
    SHARE = "share"
    RATE = "rate"
    MONEY = "money"
    NUMBER = "number"
    RATING = "rating"

    def show(self, value: float, digits: int = 5) -> str:
        """The value as a portfolio manager writes it."""
        if self is Unit.RATING:
            return f"{rating_of_warf(value)} (WARF {figure(value, digits)})"
        if self in (Unit.SHARE, Unit.RATE):
            return f"{figure(round(100 * value, 10), digits)}%"
        return f"{figure(round(value, 10), digits)}×" if self is Unit.MULTIPLE else figure(value, digits)

    def step(self, size: float) -> float:
        """A round, small change in a limit of this size."""
        if self is Unit.SHARE:
            return 0.001 if abs(size) < 0.1 else 0.01
        return {Unit.MULTIPLE: 0.1, Unit.RATE: 0.0001}.get(self, power_of_ten(size) / 100)

    def show_step(self, step: float) -> str:
        """A change in a limit, which for a percentage is not itself a percentage."""
        if self is Unit.SHARE:
            return f"{figure(100 * step)} percentage point{'' if step == 0.01 else 's'}"
        if self is Unit.RATING:
            return f"{figure(step)} in WARF"
        return f"{figure(10_000 * step)} bp" if self is Unit.RATE else self.show(step)
