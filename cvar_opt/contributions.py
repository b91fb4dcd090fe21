"""Each position's share of VaR and of CVaR, from weighted scenarios, with standard errors. Each set adds up."""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from cvar_opt.arrays import Floats, Integers
from cvar_opt.estimates import batch_sizes, estimate_tail, interval_multiple
from cvar_opt.measures import tail_weights, tie_width
from cvar_opt.scenario_set import ScenarioSet

_GROUPS = 64
_CELLS_AT_ONCE = 2**24
# With this many scenarios exactly at a level, they alone say who loses there.
_ENOUGH_AT_LEVEL = 30


class Contributions(NamedTuple):
    """Money per position, or per label where `labels` was given."""

    var: Floats
    var_stderr: Floats
    cvar: Floats
    cvar_stderr: Floats


def cvar_contributions(scenarios: ScenarioSet, holdings: Floats, alpha: float) -> Floats:
    """(E[L_i; L > VaR] + (1 − α − P(L > VaR))·E[L_i | L = VaR])/(1 − α), shape (positions,)."""
    weights = tail_weights(scenarios.matrix.times(holdings), scenarios.probabilities, alpha)
    return holdings * scenarios.matrix.weighted_sums(weights)


def level_weights(losses: Floats, probabilities: Floats, level: float) -> Floats:
    """Weights that turn a position's losses into E[L_i | L = level]. They sum to 1, and `weights @ losses` is `level`.

    Where few scenarios sit exactly there, they are those of a straight-line fit to the nearest scenarios.
    """
    distances = np.where(probabilities > 0, np.abs(losses - level), np.inf)
    at_level = np.where(distances <= tie_width(losses), probabilities, 0)
    if np.count_nonzero(at_level) >= _ENOUGH_AT_LEVEL:
        return at_level / at_level.sum()
    informative = np.count_nonzero((losses >= level) & (probabilities > 0))
    nearest = min(max(int(informative**0.8), _ENOUGH_AT_LEVEL), np.count_nonzero(probabilities) - 1)
    width = 1.001 * np.partition(distances, nearest)[nearest]
    offsets = (losses - level) / (width or 1.0)
    weights = probabilities * np.maximum(1 - offsets**2, 0)
    weights /= weights.sum()
    mean = weights @ offsets
    spread = weights @ (offsets - mean) ** 2
    return weights * (1 - mean * (offsets - mean) / spread) if spread > 1e-20 else weights


def estimate_contributions(
    scenarios: ScenarioSet, holdings: Floats, alpha: float, *, labels: Integers | None = None
) -> Contributions:
    """VaR and CVaR contributions of `holdings`. `labels`, from 0, sums positions into groups before taking errors."""
    losses, probabilities = scenarios.matrix.times(holdings), scenarios.probabilities
    total = estimate_tail(scenarios, losses, alpha)
    labels = np.arange(len(holdings)) if labels is None else labels
    grouping = sparse.csr_array((holdings, (np.arange(len(holdings)), labels)))
    sizes = batch_sizes(scenarios)
    groups = min(len(sizes), _GROUPS)
    shares = np.bincount(np.arange(len(sizes)) % groups, sizes) / sizes.sum()

    def by_group(weights: Floats) -> tuple[Floats, Floats]:
        """The weighted losses and the weights, summed within each independent group of batches."""
        group = scenarios.batch_index % groups
        sums, used = np.zeros((groups, len(holdings))), np.flatnonzero(weights)
        for rows in np.array_split(used, 1 + len(used) * len(holdings) // _CELLS_AT_ONCE):
            picker = sparse.csr_array((weights[rows], (group[rows], np.arange(len(rows)))), (groups, len(rows)))
            part = picker @ scenarios.matrix.rows(rows)
            sums += part.toarray() if sparse.issparse(part) else part
        return sums @ grouping, np.bincount(group, weights, groups)

    def stderr(residuals: Floats) -> Floats:
        deviations = residuals - np.outer(shares, residuals.sum(axis=0))
        return np.sqrt(np.sum(deviations**2, axis=0) * (groups / (groups - 1) if groups > 1 else np.nan))

    # Errors are linearised about the contributions at VaR: a scenario that crosses VaR displaces one that is there.
    at_var, at_var_mass = by_group(level_weights(losses, probabilities, total.var))
    in_tail, in_tail_mass = by_group(tail_weights(losses, probabilities, alpha))
    var = at_var.sum(axis=0)
    var_stderr = (total.var_interval[1] - total.var_interval[0]) / (2 * interval_multiple(scenarios))
    from_level = var * var_stderr / total.var if total.var else 0.0
    return Contributions(
        var,
        np.hypot(stderr(at_var - np.outer(at_var_mass, var)), from_level),
        in_tail.sum(axis=0),
        stderr(in_tail - np.outer(in_tail_mass, var)),
    )
