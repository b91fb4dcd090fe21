"""How the obligors are tilted toward a book's tail, given the factors, and whether that is worth its cost."""

from dataclasses import dataclass, field

import numpy as np
from scipy.special import log_softmax, logsumexp

from cvar_opt.common.arrays import Floats, Integers
from cvar_opt.errors import InputError
from cvar_opt.models.base import Law
from cvar_opt.sampling.adaptive.focus import Focus
from cvar_opt.sampling.adaptive.guided import MOST_GUIDED
from cvar_opt.sampling.directions import on_threads
from cvar_opt.sampling.shift import Shift, ShiftSearch, shifted_normals
from cvar_opt.sampling.twist import LARGEST_EXPONENT, Twist, as_states, capped, solve_twist, twist_at

# Obligors are left alone where that adds less than this share to the variance.
_LITTLE_NOISE = 0.08


@dataclass(frozen=True, eq=False)
class ObligorTilt:
    """The exponential twist of the loss of `holdings`: until its mean is `target`, or with none by a fixed `theta`.

    Attributes:
        cap: the most that one obligor counts for in the twist, in money.
        leading: the obligors that matter most to that loss, the weightiest first. A `focus` can guide them.
    """

    holdings: Floats
    target: float | None = None
    theta: float = 0.0
    cap: float = np.inf
    leading: Integers = field(default_factory=lambda: np.empty(0, int))
    focus: Focus | None = None

    def twist(self, law: Law, chances: Floats, losses: Floats) -> Twist:
        """The twist at each factor draw."""
        if self.target is not None:
            return solve_twist(law, chances, losses, self.target)
        # Outcomes are 16-bit counts.
        if law is Law.POISSON and np.max(chances * np.exp(self.theta * losses)) > np.iinfo(np.int16).max / 2:
            raise InputError(
                "This shortfall risk rests on scenarios in which one obligor defaults thousands of times, which "
                "cannot be drawn. Give a smaller beta, or a higher level."
            )
        return twist_at(law, chances, losses, self.theta)


def obligor_tilt(
    search: ShiftSearch, shifts: list[Shift], target: float, focus: Focus | None = None
) -> ObligorTilt | None:
    """The tilt to the loss `target` for factors about `shifts`; None where the factors all but fix the loss."""
    if _factors_fix_the_loss(search, shifts):
        return None
    if focus is None or search.model.law is Law.POISSON:  # Counts have no bound, so they fit no lattice.
        return ObligorTilt(search.holdings, target, cap=search.cap)
    return ObligorTilt(search.holdings, target, cap=search.cap, leading=_leading(search, shifts, target), focus=focus)


def _factors_fix_the_loss(search: ShiftSearch, shifts: list[Shift]) -> bool:
    """Whether a tilt, which is most of a scenario's cost, gains too little. Needed by `sampler_heuristics`: granular.

    Near a shift z the tail's probability falls by the factor e for each 1/θ of loss, θ = |z|²/(z·∇ mean loss), and
    leaving the obligors alone multiplies the variance by exp(ψ(2θ) − 2ψ(θ)).
    """

    def noise(points: Floats) -> Floats:
        rises = (search.mean_losses(1.01 * points) - search.mean_losses(0.99 * points)) / 0.02
        squares = np.sum(points**2, axis=1)
        laws = search.laws(points)
        is_steep = LARGEST_EXPONENT * rises / search.cap > 2 * squares
        theta = np.divide(squares, rises, out=np.zeros(len(points)), where=is_steep)
        once, twice = (twist_at(search.model.law, *laws, times * theta).cumulant for times in (1, 2))
        return np.where(is_steep, twice - 2 * once, np.inf)

    noises = on_threads(search.model, noise, np.array([shift.point for shift in shifts]))
    with np.errstate(over="ignore"):  # Older scipy warns where a term is infinite.
        return bool(logsumexp(log_softmax([shift.score for shift in shifts]) + noises) < _LITTLE_NOISE)


def _leading(search: ShiftSearch, shifts: list[Shift], target: float) -> Integers:
    """The obligors that add most variance to the uncapped loss at the shifts, the weightiest first."""
    law = search.model.law

    def variances(points: Floats) -> Floats:
        chances = search.model.chances(points)
        whole = search.model.obligor_losses(points, search.holdings)
        pulled = capped(law, whole, search.cap)
        theta = solve_twist(law, chances, pulled, target).theta[:, None, None]
        _, pulled = as_states(law, chances, pulled)
        chances, whole = as_states(law, chances, whole)
        twisted = chances * np.exp(theta * (pulled - pulled[:, :1]))
        twisted /= twisted.sum(axis=1, keepdims=True)
        losses = whole - whole[:, :1]
        return np.sum(twisted * (losses - np.sum(twisted * losses, axis=1, keepdims=True)) ** 2, axis=1)

    at_shifts = on_threads(search.model, variances, np.array([shift.point for shift in shifts]))
    variance = shifted_normals(shifts).shares @ at_shifts
    # Like obligors differ in the last digits, and not in the same way on every run. They keep the portfolio's order.
    order = np.argsort(-np.round(variance / (variance.max() or 1.0), 9), kind="stable")[:MOST_GUIDED]
    return order[variance[order] > 0]
