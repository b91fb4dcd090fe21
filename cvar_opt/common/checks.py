"""The scalar arguments that many entry points share: their choices and their checks."""

from numbers import Integral

from cvar_opt.errors import InputError

# That of Tilke (2006), whose experiment `study` runs by default.
DEFAULT_ALPHA = 0.999
# Here the command's --help finds them without loading a numerical library.
MODELS = ("gaussian", "t", "skew-t", "creditrisk-plus")
APPROXIMATIONS = ("vasicek", "normal", "saddlepoint", "simplified-saddlepoint", "adaptive-saddlepoint")


def check_alpha(alpha: float) -> float:
    """The confidence level as a float, strictly between 0 and 1."""
    if not 0 < alpha < 1:
        hint = f" For {alpha:g}% write {alpha / 100:g}." if 1 < alpha < 100 else ""
        raise InputError(f"alpha is {alpha:g}, but a confidence level lies strictly between 0 and 1, as 0.999.{hint}")
    return float(alpha)


def check_count(name: str, value: object, least: int = 1, most: int | None = None) -> int:
    """A whole number from `least` to `most`; `name` is how the user knows it."""
    if isinstance(value, bool) or not isinstance(value, Integral) or int(value) < least:
        raise InputError(f"{name} is {value!r}. Give a whole number of at least {least:,}.")
    if most is not None and int(value) > most:
        raise InputError(f"{name} is beyond the limit. Give a whole number from {least:,} to {most:,}.")
    return int(value)
