"""The best density for the factors along one direction, as a table: in proportion to φ(t)·E[g(L) | t].

In a granular book it rises like a cliff and falls like an exponential, which no normal distribution follows.
Needed by `sampler_heuristics`: granular; granular, t.
"""

import numpy as np
from scipy.special import logsumexp

from cvar_opt.common.arrays import Floats
from cvar_opt.models.quantiles import normal_grid
from cvar_opt.sampling.adaptive.focus import Focus
from cvar_opt.sampling.directions import FARTHEST, on_threads
from cvar_opt.sampling.factor_proposals import Tabulated
from cvar_opt.sampling.shift import ShiftSearch
from cvar_opt.sampling.twist import solve_twist

# Each node costs a twist of the whole book for each sideways point. They lie about a tenth of a deviation apart.
_NODES = 48
_SIDEWAYS_PAIRS = 3


def table_along(search: ShiftSearch, direction: Floats, target: float, focus: Focus) -> Tabulated:
    """The table along the unit vector `direction`, for a `focus` on losses near `target`."""
    normals, weights = normal_grid(1 / 8, reach=4)
    sideways = search.origin
    if len(direction) > 1:
        sideways = np.random.default_rng(0).standard_normal((_SIDEWAYS_PAIRS, len(direction)))
        sideways -= np.outer(sideways @ direction, direction)
        sideways = np.vstack([sideways, -sideways])

    def log_mean_weights(points: Floats) -> Floats:
        # Under the twist the loss is nearly normal, even where it is far in the tail without it.
        twist = solve_twist(search.model.law, *search.laws(points), target)
        losses = twist.mean[:, None] + np.sqrt(twist.variance)[:, None] * normals
        log_chances = np.minimum(twist.cumulant[:, None] - twist.theta[:, None] * losses + np.log(weights), 0)
        return logsumexp(log_chances + focus.log_weight(losses), axis=1)

    def log_density(nodes: Floats) -> Floats:
        means = on_threads(search.model, log_mean_weights, np.vstack([node * direction + sideways for node in nodes]))
        # With the other directions left standard normal, the root mean square over them gives the least variance.
        return (logsumexp(2 * means.reshape(len(nodes), -1), axis=1) - nodes**2) / 2

    # A coarse pass finds where the weight lies, and a fine one its shape.
    nodes = np.arange(-FARTHEST, FARTHEST + 0.5, 0.5)
    coarse = log_density(nodes)
    weighty = nodes[coarse > coarse.max() - 9]
    nodes = np.linspace(weighty[0] - 0.5, weighty[-1] + 0.5, _NODES)
    return Tabulated(direction[None], [nodes], [log_density(nodes)])
