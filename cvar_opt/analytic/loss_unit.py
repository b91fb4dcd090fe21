"""The unit in which losses are whole numbers, for the methods that work on a lattice."""

from fractions import Fraction

import numpy as np

from cvar_opt.analytic.figures import TIE
from cvar_opt.common.arrays import Floats
from cvar_opt.common.notes import Notes


def common_unit(sizes: Floats, least: float) -> float | None:
    """The greatest unit of which all these positive sizes are whole multiples, or None if it is below `least`."""
    unit = float(sizes.min())
    while unit >= least:
        multiples = sizes / unit
        misfits = multiples[np.abs(multiples - multiples.round()) > TIE * multiples]
        if not misfits.size:
            return unit
        parts = Fraction(float(misfits.min())).limit_denominator(int(unit / least)).denominator
        if parts == 1:
            break
        unit /= parts
    return None


def chance_above(chances: Floats, points: Floats, level: float, *, rounded: bool) -> float:
    """P(L > level) from the `chances` of the whole numbers `points`. A rounded point stands for the cell around it."""
    if rounded:
        return float(chances @ np.clip(points + 0.5 - level, 0, 1))
    return float(chances @ (points > level + TIE * abs(level)))


def rounding_note(unit: float, figure: str) -> Notes:
    """What to say of a `figure` computed with losses rounded to `unit`."""
    return Notes(
        assumptions=(
            f"The losses have no common unit of a workable size, so for {figure} they are rounded to multiples of "
            f"{unit:.4g}, up or down so as to keep their mean. Losses within a few such units are not told apart.",
        )
    )
