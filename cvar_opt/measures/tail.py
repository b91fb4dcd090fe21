"""Risk measures as plain functions of losses and probabilities.

A loss is positive. `probabilities` are likelihood ratios over the number of draws, so they need not sum to one:
every measure accumulates from the largest loss downward and never divides by their sum.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from cvar_opt.common.arrays import Floats, like
from cvar_opt.common.checks import check_alpha
from cvar_opt.errors import InputError

# Figures that differ by this share are equal: sums of the same losses in another order, or a tail's probability and
# 1 − α, which is not exact in binary.
TIE = 1e-10


class Tail(NamedTuple):
    """VaR and CVaR, in the unit of the losses."""

    var: float
    cvar: float


def checked_law(losses: ArrayLike, probabilities: ArrayLike) -> tuple[Floats, Floats]:
    """Both as arrays of shape (scenarios,), all finite, and no probability negative."""
    probabilities = np.asarray(like(probabilities, losses), dtype=float)
    losses = np.asarray(losses, dtype=float)
    if losses.ndim != 1 or not losses.size or losses.shape != probabilities.shape:
        raise InputError(
            f"losses has shape {losses.shape} and probabilities {probabilities.shape}. Give the book's loss and "
            "its probability in each scenario, as scenarios.losses @ holdings and scenarios.probabilities."
        )
    for name, values, is_valid, remedy in (
        ("losses", losses, np.isfinite(losses), "a finite number"),
        ("probabilities", probabilities, np.isfinite(probabilities) & (probabilities >= 0), "a number of at least 0"),
    ):
        if not is_valid.all():
            raise InputError(f"{name}[{is_valid.argmin()}] is {values[is_valid.argmin()]:g}. Give {remedy}.")
    return losses, probabilities


def check_tail_mass(total_probability: float, alpha: float) -> None:
    """Refuse scenarios whose probabilities do not add up to the tail 1 − alpha."""
    if total_probability < (1 - check_alpha(alpha)) * (1 - TIE):
        raise InputError(
            f"The scenarios hold too little probability for this level: {total_probability:.3g} in all, and the tail "
            f"at alpha = {alpha:g} needs {1 - alpha:.3g}. Raise alpha, or supply scenarios with milder losses."
        )


def upper_quantiles(losses: Floats, probabilities: Floats, masses: Floats) -> Floats:
    """For each mass m the least loss x with P(L > x) ≤ m, or the smallest loss where m exceeds all probability."""
    order = np.argsort(losses)[::-1]
    reached = np.searchsorted(np.cumsum(probabilities[order]), masses * (1 + TIE), side="right")
    return losses[order[np.minimum(reached, len(order) - 1)]]


def tail(losses: Floats, probabilities: Floats, alpha: float) -> Tail:
    """VaR = min{x : P(L > x) ≤ 1 − α} and CVaR = VaR + E[(L − VaR)⁺]/(1 − α), from two arrays of shape (scenarios,)."""
    losses, probabilities = checked_law(losses, probabilities)
    check_tail_mass(float(probabilities.sum()), alpha)
    var = float(upper_quantiles(losses, probabilities, np.array([1 - alpha]))[0])
    return Tail(var, var + float(np.sum(probabilities * np.maximum(losses - var, 0))) / (1 - alpha))


def value_at_risk(losses: Floats, probabilities: Floats, alpha: float) -> float:
    """VaR, the least loss x with P(L > x) ≤ 1 − α, in the unit of the losses.

    Args:
        losses: the book's loss in each scenario, positive for a loss, shape (scenarios,).
        probabilities: of the scenarios, shape (scenarios,). They are used as given, and need not sum to one.
        alpha: the confidence level, as 0.999.
    """
    return tail(losses, probabilities, alpha).var


def conditional_value_at_risk(losses: Floats, probabilities: Floats, alpha: float) -> float:
    """CVaR = VaR + E[(L − VaR)⁺]/(1 − α), the mean of the worst 1 − α of the losses, in their unit.

    Args:
        losses: the book's loss in each scenario, positive for a loss, shape (scenarios,).
        probabilities: of the scenarios, shape (scenarios,). They are used as given, and need not sum to one.
        alpha: the confidence level, as 0.999.
    """
    return tail(losses, probabilities, alpha).cvar


def cvar_influence(losses: Floats, probabilities: Floats, alpha: float, var: float | None = None) -> Floats:
    """Money for each scenario, whose sum is CVaR less VaR and has the sampling error of CVaR, to first order.

    A caller that knows `var` saves the sorting.
    """
    var = value_at_risk(losses, probabilities, alpha) if var is None else var
    return probabilities * np.maximum(losses - var, 0) / (1 - alpha)


def tail_scatter(weights: Floats, values: Floats) -> float:
    """The standard deviation of `values` (scenarios,) under tail `weights`, which sum to one."""
    return float(np.sqrt(weights @ (values - weights @ values) ** 2))


def tie_width(losses: Floats) -> float:
    """The distance within which two of these losses are the same number but for rounding."""
    return TIE * float(np.abs(losses).max())


def atom_weights(losses: Floats, probabilities: Floats, level: float) -> Floats:
    """The scenarios that lose exactly `level`, with weights that sum to one if there are any."""
    weights = np.where(np.abs(losses - level) <= tie_width(losses), probabilities, 0)
    return weights / (weights.sum() or 1.0)


def tail_weights(losses: Floats, probabilities: Floats, alpha: float, var: float | None = None) -> Floats:
    """Each scenario's share of the tail, shape (scenarios,): they sum to one, and `weights @ losses` is the CVaR.

    Scenarios at VaR split what those above it leave, in proportion to their probabilities. The same weights on
    one position's losses give its CVaR contribution. A caller that knows `var` saves the sorting.
    """
    var = value_at_risk(losses, probabilities, alpha) if var is None else var
    above = np.where(losses > var + tie_width(losses), probabilities, 0) / (1 - alpha)
    return above + max(1 - above.sum(), 0) * atom_weights(losses, probabilities, var)
