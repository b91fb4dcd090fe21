"""The exponential twist of independent obligors, given the factors (Glasserman and Li 2005).

Outcomes are drawn with chances proportional to p·exp(θ·loss), which carries the weight exp(ψ(θ) − θL), ψ being the
cumulant generating function of the loss L. Any θ is unbiased as long as the weight uses the same one.

Throughout, `chances` is (draws, planes, obligors) and `losses` is (draws or 1, planes, obligors), as from a model.
"""

from typing import NamedTuple

import numpy as np

from cvar_opt.common.arrays import Floats
from cvar_opt.compute.compile import Fixed, kernel, vector_kernel, wide_vectors
from cvar_opt.compute.elementary import exp, log_of_product
from cvar_opt.models.base import Law

# Kernels take a law by its value.
BERNOULLI, POISSON, CATEGORICAL = (law.value for law in (Law.BERNOULLI, Law.POISSON, Law.CATEGORICAL))
# θ times an obligor's largest loss stays below this, whatever the money unit, so that no exponential overflows.
LARGEST_EXPONENT = 300.0
# A twist to the very largest loss would draw that one outcome alone, and starve the sample of all others.
SAMPLING_REACH = 0.95
# How near its target the mean comes, in standard deviations: for drawing, and for a score that is to be climbed.
SAMPLING_TOLERANCE = 0.1
_EXACT_TOLERANCE = 1e-7


class Twist(NamedTuple):
    """θ per unit of money, ψ(θ), and the twisted mean ψ'(θ) and variance ψ''(θ) of the loss; each (draws,)."""

    theta: Floats
    cumulant: Floats
    mean: Floats
    variance: Floats


def solve_twist(law: Law, chances: Floats, losses: Floats, target: float, *, exact: bool = False) -> Twist:
    """The twist that raises the mean loss to `target`; none (θ = 0) where the mean is already there.

    For sampling, the mean comes within a tenth of a standard deviation and stops short of the largest possible loss.
    `exact` solves to full precision, as the tail bound needs.
    """
    solved = np.zeros((4, len(chances)))
    reach = 1.0 if exact else SAMPLING_REACH
    tolerance = _EXACT_TOLERANCE if exact else SAMPLING_TOLERANCE
    _solve(law.value, chances, losses, float(target), reach, tolerance, solved)
    return Twist(*solved)


def twist_at(law: Law, chances: Floats, losses: Floats, theta: Floats | float) -> Twist:
    """The twist by a given θ of either sign, one number or one per draw."""
    solved = np.empty((4, len(chances)))
    solved[0] = theta
    _solve(law.value, chances, losses, np.nan, 0.0, 0.0, solved)
    return Twist(*solved)


def loss_cap(target: float, expected_loss: float) -> float:
    """The cap, in money, for a twist to the loss `target`. It is infinite where the target gives no scale.

    One obligor far larger than the target reaches it alone, at a small probability, and leaves all others as they were.
    Twisting on capped losses is as unbiased, and shows them all. Needed by `sampler_heuristics`: one giant.
    """
    return 2 * max(abs(target), abs(target - expected_loss)) if target else np.inf


def capped(law: Law, losses: Floats, cap: float) -> Floats:
    """`losses`, or a copy if need be, with none more than `cap` above that of the obligor's first outcome."""
    most = losses[:, :1] + cap if law is Law.CATEGORICAL else cap
    return np.minimum(losses, most) if np.any(losses > most) else losses


def as_states(law: Law, chances: Floats, losses: Floats) -> tuple[Floats, Floats]:
    """Chances and losses with a plane for every outcome: a Bernoulli obligor's become survival and default."""
    if law is Law.CATEGORICAL:
        return np.ascontiguousarray(chances), np.ascontiguousarray(losses)
    chances = np.hstack([1 - chances, chances])
    losses = np.hstack([np.zeros_like(losses), losses])
    return np.ascontiguousarray(chances), np.ascontiguousarray(losses)


@vector_kernel
def _moments(law: Fixed, chances: Floats, losses: Floats, theta: float, work: Floats) -> tuple[float, float]:
    """ψ'(θ) and ψ''(θ) of one draw. Leaves in work[0] what `_cumulant` needs."""
    wide_vectors()
    mean = variance = 0.0
    norm = work[0]
    first = work[1]
    second = work[2]
    chance = chances[0]
    loss = losses[0]
    if law == BERNOULLI:
        for i in range(len(loss)):
            raised = chance[i] * exp(theta * loss[i])
            norm[i] = (1 - chance[i]) + raised
            first[i] = raised / norm[i]
            expected = loss[i] * first[i]
            mean += expected
            variance += expected * (loss[i] - expected)
    elif law == POISSON:
        for i in range(len(loss)):
            raised = chance[i] * exp(theta * loss[i])
            norm[i] = raised - chance[i]
            first[i] = raised
            mean += raised * loss[i]
            variance += raised * loss[i] * loss[i]
    else:
        # Measured from the first state, so that a large loss common to all states cannot overflow.
        for i in range(len(loss)):
            norm[i] = chance[i]
            first[i] = 0.0
            second[i] = 0.0
        for plane in range(1, len(losses)):
            state_chance = chances[plane]
            state_loss = losses[plane]
            for i in range(len(loss)):
                step = state_loss[i] - loss[i]
                raised = state_chance[i] * exp(theta * step) if theta else state_chance[i]
                norm[i] += raised
                first[i] += raised * step
                second[i] += raised * step * step
        for i in range(len(loss)):
            expected = first[i] / norm[i]
            mean += loss[i] + expected
            variance += second[i] / norm[i] - expected * expected
    return mean, max(variance, 0.0)


@vector_kernel
def _cumulant(law: Fixed, losses: Floats, theta: float, work: Floats) -> float:
    wide_vectors()
    total = 0.0
    norm = work[0]
    if theta == 0:
        return total
    if law == POISSON:
        for i in range(len(norm)):
            total += norm[i]
        return total
    total = log_of_product(norm)
    if law == CATEGORICAL:
        for i in range(len(norm)):
            total += theta * losses[0, i]
    return total


@vector_kernel
def _span(law: Fixed, chances: Floats, losses: Floats, work: Floats) -> tuple[float, float, float, float]:
    """The untwisted mean and variance of one draw's loss, and the bounds on that mean under any twist θ ≥ 0."""
    wide_vectors()
    mean = variance = bottom = top = 0.0
    chance = chances[0]
    loss = losses[0]
    if law != CATEGORICAL:
        for i in range(len(loss)):
            expected = chance[i] * loss[i]
            mean += expected
            variance += expected * (loss[i] - (expected if law == BERNOULLI else 0.0))
            bottom += expected if expected < 0 else 0.0
            top += loss[i] if expected > 0 else 0.0
        return mean, variance, bottom, np.inf if law == POISSON and top > 0 else top
    mean, variance = _moments(law, chances, losses, 0.0, work)
    least = work[1]
    most = work[2]
    for i in range(len(loss)):
        least[i] = np.inf
        most[i] = -np.inf
    for plane in range(len(losses)):
        state_chance = chances[plane]
        state_loss = losses[plane]
        for i in range(len(loss)):
            least[i] = state_loss[i] if (state_chance[i] > 0) & (state_loss[i] < least[i]) else least[i]
            most[i] = state_loss[i] if (state_chance[i] > 0) & (state_loss[i] > most[i]) else most[i]
    for i in range(len(loss)):
        bottom += least[i]
        top += most[i]
    return mean, variance, bottom, top


@kernel
def largest_theta(law: Fixed, losses: Floats) -> float:
    """The strongest twist of one draw's losses under which no exponential overflows; 0 if they are all alike."""
    # Positive numbers are in the order of their bits, and only the largest of whole numbers is found in vector code.
    bits = 0
    for plane in range(losses.shape[0]):
        for i in range(losses.shape[1]):
            size = abs(losses[plane, i] - (losses[0, i] if law == CATEGORICAL else 0.0))
            bits = max(bits, int(np.float64(size).view(np.int64)))
    return LARGEST_EXPONENT / float(np.int64(bits).view(np.float64)) if bits else 0.0


@kernel
def _solve(
    law: Fixed, chances: Floats, losses: Floats, target: float, reach: float, tolerance: float, solved: Floats
) -> None:
    """Fill `solved` with each draw's `Twist`. With a `target` of NaN, θ is the one that `solved` holds already."""
    work = np.empty((3, chances.shape[2]))
    most = 0.0
    for draw in range(len(chances)):
        loss = losses[draw if len(losses) > 1 else 0]
        if np.isnan(target):
            theta = solved[0, draw]
            solved[2, draw], solved[3, draw] = _moments(law, chances[draw], loss, theta, work)
            solved[1, draw] = _cumulant(law, loss, theta, work)
        else:
            if draw < len(losses):
                most = largest_theta(law, loss)
            found = solve_draw(law, chances[draw], loss, target, reach, tolerance, most, work)
            solved[0, draw], solved[1, draw], solved[2, draw], solved[3, draw] = found


@kernel
def solve_draw(
    law: Fixed,
    chances: Floats,
    losses: Floats,
    target: float,
    reach: float,
    tolerance: float,
    most: float,
    work: Floats,
) -> tuple[float, float, float, float]:
    """One draw's `Twist`, with θ up to `most`. If θ > 0, work[1] is left holding the twisted chances of default."""
    mean, variance, bottom, top = _span(law, chances, losses, work)
    goal = min(target, mean + reach * (top - mean))
    theta = 0.0
    low = 0.0
    high = most
    has_overshot = False
    last_step = step_before = np.inf
    for _ in range(100 if goal > mean else 0):
        if abs(mean - goal) <= tolerance * np.sqrt(variance) and (theta > 0 or reach < 1):
            break
        if mean < goal:
            low = theta
        else:
            high = theta
            has_overshot = True
        if high - low <= 1e-12 * high:
            break
        # Newton's step on the logit of the mean between its bounds, which is nearly linear in θ.
        miss = np.log((goal - bottom) / (mean - bottom))
        if top < np.inf:
            miss += np.log((top - mean) / (top - goal))
        step = miss / (variance * (1 / (mean - bottom) + 1 / (top - mean)))
        # Steps that do not shrink swing from side to side of the root, and may do so for ever.
        is_swinging = has_overshot and abs(step) > step_before / 2
        before = theta
        theta += step
        if goal >= top or (theta >= high and not has_overshot):
            theta = high
        elif is_swinging or not low < theta < high:
            theta = 0.5 * (low + high)
        step_before = last_step
        last_step = abs(theta - before)
        mean, variance = _moments(law, chances, losses, theta, work)
        if theta == most and (mean < goal or goal >= top):
            break
    return theta, _cumulant(law, losses, theta, work), mean, variance
