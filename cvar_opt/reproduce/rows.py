"""One line of a paper's table: the printed figure, the exact one, ours, and the range that ours must lie in."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

STANDARD_ERRORS = 4


@dataclass(frozen=True, kw_only=True)
class Row:
    """A figure and its verdict. Make one with `computed`, `simulated` or `between`.

    Attributes:
        figure: what it is, in a few words.
        ours: what the library gives; `stderr` is its standard error if it was simulated.
        printed: what the paper shows, if it does.
        exact: the reference from quadrature, enumeration or a closed form, if there is one.
        tolerance: the test, in words.
        passed: whether `ours` meets it.
        reason: why ours rightly differs from the printed figure, where it does.
    """

    figure: str
    ours: float
    stderr: float | None = None
    printed: float | None = None
    exact: float | None = None
    tolerance: str
    passed: bool
    reason: str = ""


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
    reason: str = "",
) -> Row:
    """A deterministic figure, held to `exact`, or else to `printed`, within the sum of the two tolerances."""
    reference = _reference(exact, printed)
    parts = [f"{relative:g} relative"] * bool(relative) + [f"± {absolute:g}"] * bool(absolute)
    return Row(
        figure=figure,
        ours=float(ours),
        printed=printed,
        exact=exact,
        tolerance=" + ".join(parts) or "exactly",
        passed=bool(abs(ours - reference) <= relative * abs(reference) + absolute),
        reason=reason,
    )


def simulated(
    figure: str,
    estimate: tuple[float, float],
    *,
    largest_stderr: float,
    exact: float | None = None,
    printed: float | None = None,
    rounding: float = 0.0,
    reason: str = "",
) -> Row:
    """A value and its standard error, held to `exact`, or else to `printed`, within four of those errors.

    The error may not exceed `largest_stderr`, a share of the reference, or a poor estimate would pass by its noise.
    `rounding` is how far the reference itself may be off, in the figure's unit.
    """
    (ours, stderr), reference = estimate, _reference(exact, printed)
    is_near = abs(ours - reference) <= STANDARD_ERRORS * stderr + rounding
    slack = f" + {rounding:.2g}" if rounding else ""
    return Row(
        figure=figure,
        ours=float(ours),
        stderr=float(stderr),
        printed=printed,
        exact=exact,
        tolerance=f"{STANDARD_ERRORS} s.e.{slack}, s.e. ≤ {100 * largest_stderr:g}%",
        passed=bool(is_near and stderr <= largest_stderr * abs(reference)),
        reason=reason,
    )


def between(
    figure: str,
    ours: float,
    *,
    least: float = -math.inf,
    most: float = math.inf,
    stderr: float | None = None,
    exact: float | None = None,
    printed: float | None = None,
    reason: str = "",
) -> Row:
    """A figure that must lie in a range, as a variance reduction must. Give at least one end."""
    if math.isinf(least) and math.isinf(most):
        raise ValueError(f"{figure} has no limit, so it could not fail.")
    low, high = (f"{end:,.0f}" if 1000 <= abs(end) < 1e7 else f"{end:.3g}".replace("e+0", "e") for end in (least, most))
    return Row(
        figure=figure,
        ours=float(ours),
        stderr=None if stderr is None else float(stderr),
        printed=printed,
        exact=exact,
        tolerance=f"≥ {low}" if math.isinf(most) else f"≤ {high}" if math.isinf(least) else f"{low} to {high}",
        passed=bool(math.isfinite(ours) and least <= ours <= most),
        reason=reason,
    )


def _reference(exact: float | None, printed: float | None) -> float:
    reference = printed if exact is None else exact
    if reference is None:
        raise ValueError("A figure needs an exact or a printed value to be held to.")
    return reference
