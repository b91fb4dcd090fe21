"""A method of the one-factor Gaussian model, in terms of obligors and their losses, with warnings where it fails."""

from functools import cached_property

import numpy as np

from cvar_opt.analytic.book import group_obligors, is_uncertain
from cvar_opt.analytic.convolution import Convolution
from cvar_opt.analytic.ends import risk_at_an_end, tail_near_an_end
from cvar_opt.analytic.enumeration import Enumeration, is_enumerable
from cvar_opt.analytic.figures import TailFigures, broken_down, check_resolved
from cvar_opt.analytic.normal import NormalApproximation
from cvar_opt.analytic.quadrature import BEYOND_REACH, Grid, exact_step, log_mean_exponential, smooth_step
from cvar_opt.analytic.saddlepoint import Saddlepoint
from cvar_opt.analytic.vasicek import VasicekLimit
from cvar_opt.common.arrays import Floats
from cvar_opt.common.notes import Kind, Note, Notes
from cvar_opt.measures.shortfall import ExponentialShortfall, Shortfall
from cvar_opt.measures.tail import TIE
from cvar_opt.spelling import flag

# On the books of Huang, Oosterlee and Mesters, a largest loss of 20% of VaR does little harm, and one of 59% much.
_DOMINANT_SHARE = 0.25
# Smoothing can move VaR by one default, which is then over a tenth of it.
_FEW_DEFAULTS = 10
# The Vasicek limit passes without a warning if the normal approximation's CVaR is this near.
_GRANULAR_WITHIN = 0.02


class OneFactor:
    """The method `name` for obligors with these `losses` on default, `pd` and `loadings`, all of shape (obligors,)."""

    def __init__(self, name: str, losses: Floats, pd: Floats, loadings: Floats, obligors: tuple[str, ...]) -> None:
        self._name = name
        self._pd = pd
        self._uncertain = is_uncertain(pd)
        self._book, self._group = group_obligors(*(part[self._uncertain] for part in (losses, pd, loadings)))
        self._least_loss = float(losses[pd == 1].sum() - self._book.amounts @ self._book.gains)
        self._largest_name = obligors[np.argmax(np.abs(losses) * self._uncertain)]
        # The Vasicek limit has no atoms at its ends, unless nothing can be lost.
        self._has_atoms = name != "vasicek" or not self._book.total

    @cached_property
    def _grid(self) -> Grid:
        step = exact_step(self._book) if self._name == "exact" else smooth_step(self._book)
        return Grid(self._book, step / 2 if self._name == "normal" else step)

    @cached_property
    def _method(self) -> VasicekLimit | NormalApproximation | Saddlepoint | Enumeration | Convolution:
        if self._name == "vasicek":
            return VasicekLimit(self._book)
        if self._name == "normal":
            return NormalApproximation(self._grid)
        return self._exact() if self._name == "exact" else Saddlepoint(self._grid, self._name)

    def _exact(self) -> Enumeration | Convolution:
        return Enumeration(self._grid) if is_enumerable(self._grid) else Convolution(self._grid, self._least_loss)

    def risk(self, alpha: float) -> TailFigures:
        at_an_end = risk_at_an_end(self._grid, alpha) if self._has_atoms else None
        found = at_an_end or self._method.risk(alpha)
        notes = self._cautions(found, alpha) + found.notes
        shares = self._by_obligor(found.var_shares), self._by_obligor(found.cvar_shares)
        return TailFigures(found.var + self._least_loss, found.cvar + self._least_loss, *shares, notes)

    def tail_probability(self, level: float) -> tuple[float, Notes]:
        level = self._level(level)
        if self._has_atoms and (chance := tail_near_an_end(self._grid, level)) is not None:
            return chance, Notes()
        chance, notes = self._method.tail_probability(level)
        if self._name != "exact" and self._book.smallest <= level < self._book.total - self._book.smallest:
            notes += self._dominance(level, "the threshold")
        return chance, notes

    def shares_at(self, level: float) -> Floats:
        """Each obligor's chance of default given a loss between the ends: the method's own, not scaled to add up."""
        return self._by_obligor(self._method.shares_at(self._level(level)))

    def shortfall(self, measure: Shortfall) -> tuple[float, Notes]:
        """By the exact method."""
        book = self._book
        if isinstance(measure, ExponentialShortfall):
            return measure.from_cumulant(log_mean_exponential(book, measure.beta)) + self._least_loss, Notes()
        level, notes = self._exact().shortfall(measure)
        check_resolved(measure, book.total - level, BEYOND_REACH if book.steepest else 1e-300)
        return level + self._least_loss, notes

    def _level(self, loss: float) -> float:
        level = loss - self._least_loss
        return 0.0 if abs(level) <= TIE * abs(loss) else level

    def _by_obligor(self, shares: Floats) -> Floats:
        """From the chances of the groups' adverse events to those of the obligors' defaults."""
        defaults = self._pd.copy()
        defaults[self._uncertain] = np.where(self._book.gains, 1 - shares, shares)[self._group]
        return defaults

    def _cautions(self, found: TailFigures, alpha: float) -> Notes:
        """How precise an approximation is. One that has broken down is refused."""
        book = self._book
        if self._name == "exact" or not book.total:
            return Notes()
        if self._name == "vasicek":
            _, cvar = NormalApproximation(self._grid).tail(alpha)
            if abs(cvar - found.cvar) <= _GRANULAR_WITHIN * abs(cvar + self._least_loss):
                return Notes()
            return _warning(
                "The Vasicek limit leaves out the risk of single obligors, and so understates this book's.",
                f"The normal approximation puts CVaR at {cvar + self._least_loss:,.6g}.",
                better=("simulation",),  # The exact method takes no random recovery, as this one does.
            )
        if found.var in (0, book.total):
            return Notes()
        if max(np.abs(shares - 0.5).max() for shares in (found.var_shares, found.cvar_shares)) > 0.5 + 1e-6:
            raise broken_down(
                f"The {self._name} method gives some obligor a contribution outside the range from 0 to its whole loss"
            )
        notes = self._dominance(found.var, "VaR")
        lost = book.amounts * np.abs(found.var_shares - book.gains)
        if not notes.warnings and lost.sum() ** 2 < _FEW_DEFAULTS * (lost @ book.sizes):
            return _warning(
                f"VaR is the loss of fewer than {_FEW_DEFAULTS} typical defaults.",
                f"The {self._name} method smooths over such steps, and its VaR can be off by one of them.",
            )
        return notes

    def _dominance(self, level: float, what: str) -> Notes:
        sizes = self._book.sizes
        largest = sizes[sizes <= level].max(initial=0) if self._name == "adaptive-saddlepoint" else self._book.largest
        if largest <= _DOMINANT_SHARE * min(level, abs(level + self._least_loss)):
            return Notes()
        who = f"obligor {self._largest_name!r}" if largest == self._book.largest else "one obligor"
        return _warning(
            f"The {self._name} method is unreliable under a dominant exposure.",
            f"The default of {who} alone moves the loss by {largest:,.6g}, and {what} is "
            f"{level + self._least_loss:,.6g}.",
            better=("exact", "adaptive-saddlepoint") if largest > level else ("exact",),
        )


def _warning(point: str, evidence: str, better: tuple[str, ...] = ("exact",)) -> Notes:
    remedy = " or ".join(flag("method", name) for name in better)
    return Notes(warnings=(Note(point, Kind.PRECISION, detail=f"{evidence} Use {remedy}."),))
