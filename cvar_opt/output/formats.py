"""Numbers and users' text as people read them, in the terminal and in the report."""

import math
import unicodedata
from collections.abc import Iterable

UNKNOWN = "n/a"
# From what size on each unit is used.
_UNITS = ((1e10, 1e9, "bn"), (1e6, 1e6, "m"), (0.0, 1.0, ""))
# An amount that would round to nothing keeps its first digit, unless it is this much smaller still.
_MOST_EXTRA_DECIMALS = 3


def visible(text: object) -> str:
    """`text` with control characters written out, so that a name from a file cannot steer the terminal."""
    if str(text).isprintable():
        return str(text)
    return "".join(
        repr(character)[1:-1] if unicodedata.category(character) in ("Cc", "Cf", "Cs", "Zl", "Zp") else character
        for character in str(text)
    )


def is_known(value: float | None) -> bool:
    """Whether there is a finite figure."""
    return value is not None and math.isfinite(value)


def _magnitude(amount: float) -> int:
    return math.floor(math.log10(abs(amount)))


class Money:
    """Formats amounts alike, to suit one of `typical` size: 857.35, 12,500, 940.6m or 35.12bn.

    With the standard `error` of that amount, no digit is shown beyond the error's first, but at least three:
    941m, or 660,000.
    """

    def __init__(self, typical: float | None, error: float | None = None) -> None:
        size = abs(typical) if typical and is_known(typical) else 100.0
        self._unit, self._suffix = next((unit, suffix) for least, unit, suffix in _UNITS if size >= least)
        self.decimals = (3 if self._suffix else 4) - _magnitude(size / self._unit)
        coarsest = max(-_magnitude(error / self._unit), self.decimals - 2) if error and is_known(error) else math.inf
        self.decimals = int(min(max(self.decimals, 0), coarsest))

    @classmethod
    def rough(cls, amounts: Iterable[float]) -> "Money":
        """To suit the largest of `amounts`, with three digits of it: for estimates that have no error of their own."""
        largest = max((abs(amount) for amount in amounts if is_known(amount)), default=0.0)
        return cls(largest, largest / 100)

    def __call__(self, amount: float | None, *, signed: bool = False) -> str:
        return self._to(self.decimals, amount, signed)

    def _to(self, decimals: int, amount: float | None, signed: bool = False) -> str:
        if amount is None or not is_known(amount):
            return UNKNOWN
        scaled = amount / self._unit
        if scaled and not round(scaled, decimals) and -_magnitude(scaled) <= decimals + _MOST_EXTRA_DECIMALS:
            decimals = -_magnitude(float(f"{scaled:.0e}"))
        if not round(scaled, decimals):
            return "0"
        return f"{round(scaled, decimals):{'+' if signed else ''},.{max(decimals, 0)}f}{self._suffix}"

    def with_error(self, amount: float | None, stderr: float | None, *, signed: bool = False) -> str:
        """The amount, and at most two digits of its standard error. Neither has more decimals than the other."""
        if not (stderr and is_known(stderr) and is_known(amount)):
            return self(amount, signed=signed)
        decimals = min(self.decimals, 1 - _magnitude(stderr / self._unit))
        error = self._to(decimals, stderr)
        shown = self._to(min(self.decimals, max(decimals, 0)), amount, signed)
        return shown if error == "0" else f"{shown} ± {error}"

    def interval(self, ends: tuple[float, float] | None) -> str:
        """From one end to the other."""
        return f"{self(ends[0])} to {self(ends[1])}" if ends and all(map(is_known, ends)) else UNKNOWN


def in_full(value: float | None, *, signed: bool = False) -> str:
    """Money that is dealt, and so is not rounded to its error: whole units, or five digits of a small amount."""
    if value is None or not is_known(value):
        return UNKNOWN
    return f"{value:{'+' if signed else ''},{'.0f' if abs(value) >= 1e4 else '.5g'}}"


def share(part: float | None, whole: float | None) -> float | None:
    """`part` over `whole`, where both are known and the whole is above zero."""
    return part / whole if part is not None and whole is not None and whole > 0 else None


def percent(fraction: float | None, decimals: int = 2, *, signed: bool = False) -> str:
    """A fraction as a percentage."""
    return f"{fraction:{'+' if signed else ''}z.{decimals}%}" if is_known(fraction) else UNKNOWN


def is_visible(change: float | None) -> bool:
    """Whether a relative change shows in a percentage with one decimal."""
    return percent(change, 1, signed=True) != percent(0, 1, signed=True)


def basis_points(points: float | None, stderr: float | None = None) -> str:
    """A figure that is in basis points already, with any standard error: "42.1 ± 0.4 bp"."""
    if not is_known(points):
        return UNKNOWN
    error = f" ± {stderr:,.1f}" if stderr and is_known(stderr) and round(stderr, 1) else ""
    return f"{points:z,.1f}{error} bp"


def level(alpha: float) -> str:
    """A confidence level with no digit lost: "99.9%"."""
    return f"{100 * alpha:.10g}%"


def number(value: float | None, digits: int = 4) -> str:
    """To `digits` significant digits, or to the unit if it has more."""
    if value is None or not is_known(value):
        return UNKNOWN
    return f"{value:,.0f}" if abs(value) >= 10 ** (digits - 1) else f"{value:.{digits}g}"
