"""Numbers and users' text as people read them, in the terminal and in the report."""

import math
import unicodedata

UNKNOWN = "n/a"


def visible(text: object) -> str:
    """`text` with control characters written out, so that a name from a file cannot steer the terminal."""
    return "".join(
        repr(character)[1:-1] if unicodedata.category(character) in ("Cc", "Cf", "Cs") else character
        for character in str(text)
    )


def is_known(value: float | None) -> bool:
    """Whether there is a finite figure."""
    return value is not None and math.isfinite(value)


class Money:
    """Formats amounts with one number of decimals, enough for five digits of `typical`."""

    def __init__(self, typical: float) -> None:
        digits = math.floor(math.log10(abs(typical))) + 1 if is_known(typical) and typical else 3
        self.decimals = max(5 - digits, 0)

    def __call__(self, amount: float | None, *, signed: bool = False) -> str:
        if amount is None or not is_known(amount):
            return UNKNOWN
        return f"{amount:{'+' if signed else ''}z,.{self.decimals}f}"

    def with_error(self, amount: float | None, stderr: float | None) -> str:
        """The amount, and its standard error where it has one."""
        return f"{self(amount)} ± {self(stderr)}" if is_known(amount) and is_known(stderr) else self(amount)

    def interval(self, ends: tuple[float, float] | None) -> str:
        """From one end to the other."""
        return f"{self(ends[0])} to {self(ends[1])}" if ends and all(map(is_known, ends)) else UNKNOWN


def percent(share: float | None, decimals: int = 2) -> str:
    """A fraction as a percentage."""
    return f"{share:z.{decimals}%}" if is_known(share) else UNKNOWN


def level(alpha: float) -> str:
    """A confidence level with no digit lost: "99.9%"."""
    return f"{100 * alpha:.10g}%"


def number(value: float | None, digits: int = 4) -> str:
    """To `digits` significant digits, or to the unit if it has more."""
    if value is None or not is_known(value):
        return UNKNOWN
    return f"{value:,.0f}" if abs(value) >= 10 ** (digits - 1) else f"{value:.{digits}g}"
