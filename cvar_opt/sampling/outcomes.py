"""Drawing the obligors' outcomes under a twist, and the loss that they make. Arrays are shaped as in `twist`."""

import numpy as np

from cvar_opt.common.arrays import Floats, Integers
from cvar_opt.compute.compile import Fixed, kernel, vector_kernel, wide_vectors
from cvar_opt.compute.elementary import exp
from cvar_opt.models.base import Law
from cvar_opt.sampling.twist import BERNOULLI, CATEGORICAL, POISSON


def draw_outcomes(law: Law, chances: Floats, losses: Floats, theta: Floats, uniforms: Floats) -> Integers:
    """Twisted outcomes by inversion of `uniforms`, (draws × repeats, obligors): `repeats` in a row share each draw."""
    outcomes = np.empty(uniforms.shape, np.int16)
    _draw(law.value, chances, losses, np.ascontiguousarray(theta), uniforms, outcomes)
    return outcomes


def total_losses(law: Law, losses: Floats, outcomes: Integers) -> Floats:
    """The loss L of each row of `outcomes`, laid out as `draw_outcomes` gives them."""
    totals = np.empty(len(outcomes))
    _total(law.value, losses, outcomes, totals)
    return totals


@kernel
def _draw(law: Fixed, chances: Floats, losses: Floats, thetas: Floats, uniforms: Floats, outcomes: Integers) -> None:
    repeats = len(uniforms) // len(chances)
    work = np.empty(chances.shape[1:])
    for draw in range(len(chances)):
        twisted = twisted_chances(law, chances[draw], losses[draw if len(losses) > 1 else 0], thetas[draw], work)
        for row in range(draw * repeats, (draw + 1) * repeats):
            pick_outcomes(law, twisted, uniforms[row], outcomes[row])


@kernel
def pick_outcomes(law: Fixed, twisted: Floats, uniforms: Floats, outcomes: Integers) -> None:
    """One scenario's outcomes, by inversion of what `twisted_chances` gives."""
    edge = twisted[0]
    if law == BERNOULLI:
        for i in range(len(edge)):
            outcomes[i] = uniforms[i] < edge[i]
    elif law == POISSON:
        for i in range(len(edge)):
            outcomes[i] = 0 if uniforms[i] >= edge[i] else poisson_quantile(edge[i], 1 - uniforms[i])
    else:
        for i in range(len(edge)):
            outcomes[i] = 0
        for plane in range(1, len(twisted)):
            or_worse = twisted[plane]
            for i in range(len(edge)):
                outcomes[i] += uniforms[i] * edge[i] < or_worse[i]


@kernel
def twisted_chances(law: Fixed, chances: Floats, losses: Floats, theta: float, twisted: Floats) -> Floats:
    """The twisted chance of default, or Poisson mean, or for states the unnormalised chance of each one or worse.

    They are put in `twisted`, unless `chances` will do as they are.
    """
    wide_vectors()
    chance = chances[0]
    loss = losses[0]
    edge = twisted[0]
    if law == CATEGORICAL:
        for step in range(1, len(losses) + 1):
            # The compiler runs no vector code under a loop that it sees counting down.
            plane = -step % len(losses)
            state_chance = chances[plane]
            state_loss = losses[plane]
            or_worse = twisted[plane]
            for i in range(len(loss)):
                or_worse[i] = state_chance[i] * exp(theta * (state_loss[i] - loss[i])) if theta else state_chance[i]
            if plane < len(losses) - 1:
                worse = twisted[plane + 1]
                for i in range(len(loss)):
                    or_worse[i] += worse[i]
    elif theta == 0:
        return chances
    else:
        for i in range(len(loss)):
            raised = chance[i] * exp(theta * loss[i])
            edge[i] = raised / ((1 - chance[i]) + raised if law == BERNOULLI else 1.0)
    return twisted


@kernel
def poisson_quantile(mean: float, level: float) -> int:
    """The least count whose Poisson distribution function reaches `level`."""
    # In logarithms, since exp(−mean) underflows for a large mean.
    count = 0
    log_term = -mean
    reached = exp(log_term)
    while reached < level and (count < mean or log_term > -45):
        count += 1
        log_term += np.log(mean / count)
        reached += exp(log_term)
    return count


@kernel
def _total(law: Fixed, losses: Floats, outcomes: Integers, totals: Floats) -> None:
    repeats = len(outcomes) // len(losses)
    for row in range(len(outcomes)):
        totals[row] = total_loss(law, losses[row // repeats], outcomes[row])


@vector_kernel
def total_loss(law: Fixed, losses: Floats, outcomes: Integers) -> float:
    """One scenario's loss."""
    total = 0.0
    on_default = losses[0]
    if law == CATEGORICAL:
        for i in range(len(outcomes)):
            total += losses[outcomes[i], i]
    else:
        for i in range(len(outcomes)):
            total += outcomes[i] * on_default[i]
    return total
