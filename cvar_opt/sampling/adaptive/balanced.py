"""Drawing each obligor's outcomes in strata along the rows of a batch (Deville's systematic sampling).

An obligor's chances in successive rows are laid end to end, and each unit of their sum yields exactly one event. So
its count of defaults in any run of similar rows is within one of the expected count, where independent draws would be
off by its square root, and that noise is what moves optimal weights. Each row alone still has its exact law, since an
obligor's chances never depend on its own earlier outcomes.

Needed by `sampler_heuristics`: 200 uneven bonds.
"""

import numpy as np

from cvar_opt.common.arrays import Floats, Integers
from cvar_opt.compute.compile import Fixed, kernel, wide_vectors
from cvar_opt.compute.uniforms import next_uniform, start_of_stretch
from cvar_opt.models.base import Law
from cvar_opt.sampling.outcomes import poisson_quantile, twisted_chances
from cvar_opt.sampling.twist import BERNOULLI, POISSON


@kernel
def balanced_step(owed: float, chance: float, uniform: float) -> tuple[bool, float]:
    """Decide one event of probability `chance`. Returns whether it happens, and the new `owed`.

    `owed` is the expected count so far less the actual one: in [0, 1) while the current unit has yielded no event, and
    in [−1, 0) once it has. The event then has the chance chance/(1 − owed), or (chance + owed)/(1 + owed).
    """
    happens = uniform * (1 - abs(owed)) < chance + min(owed, 0.0)
    return happens, owed + chance - (1.0 if happens else 0.0)


def draw_balanced(
    law: Law, chances: Floats, losses: Floats, theta: Floats, rng: np.random.Generator, owed: Floats
) -> Integers:
    """Twisted outcomes, (draws, obligors). `owed`, (planes, obligors), starts as zeros and carries the strata on."""
    outcomes = np.zeros((len(chances), chances.shape[2]), np.int16)
    _draw(law.value, chances, losses, theta, start_of_stretch(rng), owed, outcomes)
    return outcomes


@kernel
def _draw(
    law: Fixed, chances: Floats, losses: Floats, thetas: Floats, state: np.uint64, owed: Floats, outcomes: Integers
) -> None:
    wide_vectors()
    planes, obligors = owed.shape
    work = np.empty((planes, obligors))
    for row in range(len(chances)):
        twisted = twisted_chances(law, chances[row], losses[row if len(losses) > 1 else 0], thetas[row], work)
        outcome = outcomes[row]
        chance = twisted[0]
        due = owed[0]
        if law == BERNOULLI:
            for i in range(obligors):
                state, uniform = next_uniform(state)
                outcome[i], due[i] = balanced_step(due[i], chance[i], uniform)
        elif law == POISSON:
            for i in range(obligors):
                state, uniform = next_uniform(state)
                outcome[i], due[i] = balanced_step(due[i], -np.expm1(-chance[i]), uniform)
            # How many defaults, given that there is one.
            for i in range(obligors):
                state, uniform = next_uniform(state)
                if outcome[i]:
                    outcome[i] = max(poisson_quantile(chance[i], 1 + np.expm1(-chance[i]) * uniform), 1)
        else:
            # From the worst state up: is it this one, given that it is none of the worse?
            for step in range(1, planes):
                plane = -step % planes  # As in `twisted_chances`.
                or_worse = twisted[plane]
                worse = twisted[min(plane + 1, planes - 1)]
                due = owed[plane]
                for i in range(obligors):
                    state, uniform = next_uniform(state)
                    passed = worse[i] * (step > 1)
                    share = min((or_worse[i] - passed) / (chance[i] - passed), 1.0)
                    is_open = (outcome[i] == 0) & (chance[i] > passed)
                    happens, due[i] = balanced_step(due[i], share if is_open else 0.0, uniform)
                    outcome[i] += plane * happens
