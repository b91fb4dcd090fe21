"""The exact law under CreditRisk+, by Fourier inversion of its generating function on a lattice.

An obligor's mean count jointly with a level is its mean times the chance of that level less its own loss, under the
law in which its sector's gamma shape is one higher. Where losses must be rounded, each Poisson count is split between
the two neighbouring points, and the figures are means of the true loss over the outcomes that the lattice selects.
"""

import numpy as np
from scipy import fft, special

from cvar_opt.analytic.figures import MOST_CHANCES, TailFigures, check_resolved
from cvar_opt.analytic.loss_unit import Lattice, common_unit
from cvar_opt.common.arrays import Floats
from cvar_opt.common.notes import Notes
from cvar_opt.common.shares import ROUNDING
from cvar_opt.measures.shortfall import Shortfall
from cvar_opt.measures.tail import TIE
from cvar_opt.models.build import CreditRiskPlus

# The length of the transform where losses are rounded.
_ROUNDED_POINTS = 2**19
# The chance left outside the lattice, which wraps around into it.
_LOG_OUTSIDE = np.log(1e-16)
# Rounding in the transform adds about this much chance to the far points together.
_NOISE = 1e-14


class PoissonInversion:
    """`losses` is each obligor's loss per default, of either sign."""

    def __init__(self, model: CreditRiskPlus, losses: Floats) -> None:
        self._model = model
        self._losses = np.where(model.pd > 0, losses, 0.0)

    def risk(self, alpha: float) -> TailFigures:
        tail = 1 - alpha
        ceiling = np.inf
        while True:
            lattice = _FourierLattice(self._model, self._losses, ceiling)
            reached = np.cumsum(lattice.chances[::-1]) > tail * (1 + TIE)
            point = int(lattice.points[-1 - reached.argmax()])
            # Losses far above VaR stretch the lattice, though all that matters of them is that they exceed it.
            ceiling = 2 * (point + 16) * lattice.unit
            if not lattice.rounded or self._losses.min() < 0 or ceiling > lattice.largest / 4:
                break
        shares, above, beyond = lattice.shares(point)
        if point == 0 and (self._losses.min() >= 0 or self._losses.max() <= 0) and not lattice.rounded:
            shares[self._losses != 0] = 0
        if self._losses.max() <= 0 and point == 0:
            above = np.zeros_like(above)
            beyond = 0.0
        return lattice.figures(point, self._losses, shares, shares + (above - beyond * shares) / tail)

    def tail_probability(self, level: float) -> tuple[float, Notes]:
        lattice = _FourierLattice(self._model, self._losses, level)
        chance, notes = lattice.chance_above(lattice.chances, lattice.points, level)
        if chance < ROUNDING:
            return 0.0, Notes(assumptions=(f"A tail probability below {ROUNDING:g} is given as 0.",))
        return chance, notes

    def shortfall(self, measure: Shortfall) -> tuple[float, Notes]:
        lattice = _FourierLattice(self._model, self._losses, np.inf)
        value = measure.risk(lattice.unit * lattice.points, np.maximum(lattice.chances, 0))
        check_resolved(measure, lattice.unit * lattice.points[-1] - value, _NOISE)
        return value, lattice.notes("shortfall risk")


class _FourierLattice(Lattice):
    """The `chances` of the whole numbers `points`, in units of `unit`; true to the losses up to `ceiling`."""

    def __init__(self, model: CreditRiskPlus, losses: Floats, ceiling: float) -> None:
        self._model = model
        # With gains in the book, a loss above the ceiling can be offset, so its size matters.
        ceiling = np.inf if losses.min() < 0 else max(ceiling, 0) * (1 + TIE)
        beyond = losses > ceiling
        sizes = np.abs(losses[~beyond & (losses != 0)])
        losses = np.where(beyond, 1.25 * ceiling or 1.0, losses)
        self.largest = float(np.abs(losses).max())
        span = _reach(model, losses) + _reach(model, -losses)
        common = common_unit(sizes, span / MOST_CHANCES) if sizes.size else self.largest or 1.0
        self.unit = common or span / _ROUNDED_POINTS
        self.rounded = common is None

        multiples = losses / self.unit
        if not self.rounded:
            multiples = np.where(beyond, np.floor(ceiling / self.unit) + 1, multiples.round())
        self._lower = np.floor(multiples).astype(np.int64)
        self._raised = multiples - self._lower
        lowest = -int(_reach(model, -multiples)) - (16 if self.rounded else 0)
        self._length = fft.next_fast_len(int(_reach(model, multiples)) + 16 - lowest, real=True)
        self.points = np.arange(lowest, lowest + self._length, dtype=float)

        exponent = self._transform(model.specific_means)
        for means, variance in zip(model.sector_means.T, model.sector_variances, strict=True):
            exponent -= special.log1p(-variance * self._transform(means)) / variance
        self._generating = np.exp(exponent)
        self.chances = self._invert(self._generating)

    def shares(self, point: int) -> tuple[Floats, Floats, float]:
        """Each obligor's E[count | L = point] and E[count; L > point]; then P(L > point)."""
        model = self._model
        place = point - int(self.points[0])
        sums = model.specific_means * self._after_one_default(self.chances, place)
        for means, variance in zip(model.sector_means.T, model.sector_variances, strict=True):
            law = self._invert(self._generating / (1 - variance * self._transform(means)))
            sums += means * self._after_one_default(law, place)
        return sums[0] / self.chances[place], sums[1], float(self.chances[place + 1 :].sum())

    def _after_one_default(self, law: Floats, place: int) -> Floats:
        """The chances (2, obligors) that `law` plus each obligor's loss is at `place`, and above it."""
        padded = np.r_[0.0, law, 0.0]
        table = np.array([padded, np.r_[np.cumsum(padded[:0:-1])[::-1], 0.0]])
        lower, upper = (table.take(place + 1 - self._lower - step, axis=1, mode="clip") for step in (0, 1))
        return np.maximum(lower + self._raised * (upper - lower), 0)

    def _transform(self, means: Floats) -> np.ndarray:
        """Σ means·(u^loss − 1) at the roots of unity u."""
        places = np.r_[self._lower, self._lower + 1] % self._length
        transform = fft.rfft(np.bincount(places, np.r_[means * (1 - self._raised), means * self._raised], self._length))
        return transform - transform[0]

    def _invert(self, transform: np.ndarray) -> Floats:
        return np.roll(fft.irfft(transform, self._length), -int(self.points[0]))


def _reach(model: CreditRiskPlus, losses: Floats) -> float:
    """A level that the loss all but never exceeds, by Chernoff's bound; 0 if no loss is positive."""
    if losses.max() <= 0:
        return 0.0
    reach = np.inf
    for tilt in np.geomspace(1e-6, 40, 60) / losses.max():
        growth = np.expm1(tilt * losses)
        loads = model.sector_variances * (growth @ model.sector_means)
        if loads.max() >= 1:
            break
        # Raising a sector's shape by one, as the contributions do, lengthens the tail.
        logs = -np.log1p(-loads)
        cumulant = growth @ model.specific_means + logs @ (1 / model.sector_variances) + max(logs.max(), 0)
        reach = min(reach, (cumulant - _LOG_OUTSIDE) / tilt)
    return max(float(reach), 0.0)
