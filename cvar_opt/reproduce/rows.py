"""One line of a paper's table: the printed figure, the exact one, ours, and the verdict.

Ours is tested against the exact figure, or the printed one where there is no other. If it passes, it *agrees* where
the print is near too, and *differs* where the print is not and the reason is known. Anything else is a *miss*.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Literal, NamedTuple

from cvar_opt.measures.estimates import STANDARD_ERRORS

# A variance, or a ratio of them, is much noisier than a mean.
AGREEING_FACTOR = 2


@dataclass(frozen=True, kw_only=True)
class Row:
    """A figure and its verdict. Make one with `computed`, `simulated` or `ratio`.

    Attributes:
        figure: what it is, in a few words.
        ours: what the library gives; `stderr` is its standard error if it was simulated.
        printed: what the paper shows, if it does.
        exact: the reference that a script in scripts/ derives, if there is one.
        tolerance: the test, in words.
        verdict: "agrees", "differs" or "miss". `passed` is whether it is one of the first two.
        reason: why ours rightly differs from the printed figure, where it does.
    """

    figure: str
    ours: float
    stderr: float | None = None
    printed: float | None = None
    exact: float | None = None
    tolerance: str
    verdict: Literal["agrees", "differs", "miss"] = "miss"
    passed: bool = False
    reason: str = ""


class Runs(NamedTuple):
    """How much a paper simulates for one figure."""

    draws: int
    repetitions: int = 1


class PaperTable(NamedTuple):
    """Rows that belong together. `caption` gives the settings that they share."""

    title: str
    rows: Sequence[Row]
    caption: str = ""


def computed(
    figure: str,
    ours: float,
    *,
    exact: float | None = None,
    printed: float | None = None,
    relative: float = 0.0,
    absolute: float = 0.0,
    print_error: float = 0.0,
    reason: str = "",
) -> Row:
    """A deterministic figure, held to `exact`, or else to `printed`, within the sum of the two tolerances.

    `print_error` is how far the print may lie from the exact figure and still agree, in the figure's unit.
    """
    reference = _reference(exact, printed)
    parts = [text for size, text in ((relative, f"{relative:g} relative"), (absolute, f"± {absolute:g}")) if size]
    row = Row(figure=figure, ours=float(ours), printed=printed, exact=exact, tolerance=" + ".join(parts) or "exactly")
    return _beside_print(row, abs(ours - reference) <= relative * abs(reference) + absolute, print_error, reason)


def simulated(
    figure: str,
    estimate: tuple[float, float],
    *,
    largest_stderr: float,
    exact: float | None = None,
    printed: float | None = None,
    rounding: float = 0.0,
    print_error: float = 0.0,
    reason: str = "",
) -> Row:
    """A value and its standard error, held to `exact`, or else to `printed`, within four of those errors.

    Hundreds of figures are simulated, so at three errors most runs would have a miss by chance.
    The error may not exceed `largest_stderr`, a share of the reference, or a poor estimate would pass by its noise.
    `rounding` is how far the reference itself may be off, in the figure's unit. `print_error` is as in `computed`.
    """
    ours, stderr = map(float, estimate)
    reference = _reference(exact, printed)
    is_near = abs(ours - reference) <= STANDARD_ERRORS * stderr + rounding
    slack = f" + {rounding:.2g}" if rounding else ""
    tolerance = f"{STANDARD_ERRORS} s.e.{slack}, s.e. ≤ {100 * largest_stderr:g}%"
    row = Row(figure=figure, ours=ours, stderr=stderr, printed=printed, exact=exact, tolerance=tolerance)
    return _beside_print(row, is_near and stderr <= largest_stderr * abs(reference), print_error, reason)


def ratio(
    figure: str,
    ours: float,
    stderr: float | None = None,
    *,
    exact: float | None = None,
    printed: float | None = None,
    factor: float = AGREEING_FACTOR,
    reason: str = "",
) -> Row:
    """A variance or a ratio of errors, held to `exact`, or else to `printed`, within `factor` either way.

    It agrees only if it is also within a factor of two of the print.
    """
    is_sound = 1 / factor <= ours / _reference(exact, printed) <= factor
    is_as_printed = printed is None or 1 / AGREEING_FACTOR <= ours / printed <= AGREEING_FACTOR
    tolerance = f"factor {factor:g}" + ("" if printed is None else f"; print: factor {AGREEING_FACTOR}")
    row = Row(figure=figure, ours=float(ours), stderr=stderr, printed=printed, exact=exact, tolerance=tolerance)
    return _judged(row, is_sound, is_as_printed, reason)


def _beside_print(row: Row, is_sound: bool, print_error: float, reason: str) -> Row:
    # The print is compared with the exact figure, so that our own noise cannot hide a difference.
    if row.printed is None or row.exact is None:
        return _judged(row, is_sound, True, reason)
    tolerance = f"{row.tolerance}; print: ± {print_error:.2g}"
    return _judged(replace(row, tolerance=tolerance), is_sound, abs(row.exact - row.printed) <= print_error, reason)


def _judged(row: Row, is_sound: bool, is_as_printed: bool, reason: str) -> Row:
    if is_sound and is_as_printed:
        return replace(row, verdict="agrees", passed=True)
    return replace(row, verdict="differs", passed=True, reason=reason) if is_sound and reason else row


def _reference(exact: float | None, printed: float | None) -> float:
    reference = printed if exact is None else exact
    if reference is None:
        raise ValueError("A figure needs an exact or a printed value to be held to.")
    return reference
