"""The unit in which losses are whole numbers, for the methods that work on a lattice."""

from fractions import Fraction

import numpy as np

from cvar_opt.analytic.figures import TailFigures
from cvar_opt.common.arrays import Floats
from cvar_opt.common.notes import Notes
from cvar_opt.measures.tail import TIE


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


class Lattice:
    """Losses as whole numbers of `unit`. Where they had to be `rounded`, a point stands for the cell around it."""

    unit: float
    rounded: bool

    def chance_above(self, chances: Floats, points: Floats, level: float) -> tuple[float, Notes]:
        """P(L > level) from the `chances` of the `points`."""
        place = level / self.unit
        above = np.clip(points + 0.5 - place, 0, 1) if self.rounded else points > place + TIE * abs(place)
        return min(float(chances @ above), 1.0), self.notes("the tail probability")

    def figures(self, point: int, losses: Floats, at_var: Floats, in_tail: Floats) -> TailFigures:
        """With VaR at `point`. The true `losses` times their shares there and in the tail undo most of any rounding."""
        var = float(losses @ at_var) if self.rounded else point * self.unit
        return TailFigures(var, float(losses @ in_tail), at_var, in_tail, self.notes("VaR and CVaR"))

    def notes(self, figure: str) -> Notes:
        """What to say of a `figure` that was computed here."""
        said = (
            f"The losses have no common unit of a workable size, so for {figure} they are rounded to multiples of "
            f"{self.unit:.4g}, up or down so as to keep their mean. Losses within a few such units are not told apart."
        )
        return Notes(assumptions=(said,)) if self.rounded else Notes()
