"""Drawing each obligor's outcomes in strata along the rows of a batch (Deville's systematic sampling).

An obligor's chances in successive rows are laid end to end, and each unit of their sum yields exactly one event. So
its count of defaults in any run of similar rows is within one of the expected count, where independent draws would be
off by its square root, and that noise is what moves optimal weights. Each row alone still has its exact law, since an
obligor's chances never depend on its own earlier outcomes.

Needed by `sampler_heuristics`: 200 uneven bonds.
"""

import numpy as np

from cvar_opt.common.arrays import Floats, Integers
from cvar_opt.compute.compile import kernel
from cvar_opt.models.base import Law
from cvar_opt.sampling.outcomes import poisson_quantile, twisted_chances
from cvar_opt.sampling.twist import BERNOULLI, POISSON


@kernel
def balanced_step(owed: float, chance: float, uniform: float) -> tuple[bool, float, float]:
    """Decide one event of probability `chance`.

    `owed` is the expected count so far less the actual one: in [0, 1) while the current unit has yielded no event, and
    in [−1, 0) once it has. Returns whether it happens, the new `owed`, and a uniform that is independent of both.
    """
    if owed >= 0:
        now = chance / (1 - owed) if owed + chance < 1 else 1.0
    else:
        now = max(owed + chance, 0.0) / (1 + owed + 1e-300)
    happens = uniform < now
    left = uniform / now if happens else (uniform - now) / (1 - now)
    return happens, owed + chance - happens, left


def draw_balanced(law: Law, chances: Floats, losses: Floats, theta: Floats, uniforms: Floats, owed: Floats) -> Integers:
    """As `draw_outcomes`. `owed`, (planes, obligors), starts as zeros and carries the strata to the next rows."""
    outcomes = np.zeros(uniforms.shape, np.int16)
    _draw(law.value, chances, losses, theta, uniforms, owed, outcomes)
    return outcomes


@kernel
def _draw(
    law: int, chances: Floats, losses: Floats, thetas: Floats, uniforms: Floats, owed: Floats, outcomes: Integers
) -> None:
    planes, obligors = owed.shape
    twisted = np.empty((planes, obligors))
    left = np.empty(obligors)
    for row in range(len(chances)):
        twisted_chances(law, chances[row], losses[row if len(losses) > 1 else 0], thetas[row], twisted)
        uniform = uniforms[row]
        outcome = outcomes[row]
        chance = twisted[0]
        due = owed[0]
        if law == BERNOULLI:
            for i in range(obligors):
                outcome[i], due[i], _ = balanced_step(due[i], chance[i], uniform[i])
        elif law == POISSON:
            for i in range(obligors):
                any_default = -np.expm1(-chance[i])
                happens, due[i], rest = balanced_step(due[i], any_default, uniform[i])
                outcome[i] = max(poisson_quantile(chance[i], 1 - any_default * rest), 1) if happens else 0
        else:
            # From the worst state up: is it this one, given that it is none of the worse?
            for i in range(obligors):
                left[i] = uniform[i]
            for step in range(1, planes):
                plane = -step % planes  # As in `twisted_chances`.
                or_worse = twisted[plane]
                worse = twisted[min(plane + 1, planes - 1)]
                due = owed[plane]
                for i in range(obligors):
                    passed = worse[i] if plane < planes - 1 else 0.0
                    is_open = (outcome[i] == 0) & (chance[i] > passed)
                    share = min((or_worse[i] - passed) / (chance[i] - passed), 1.0) if is_open else 0.0
                    happens, due[i], left[i] = balanced_step(due[i], share, left[i])
                    outcome[i] += plane * happens
