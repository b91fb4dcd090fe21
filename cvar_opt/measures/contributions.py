"""Each position's share of VaR and of CVaR, from weighted scenarios, with standard errors. Each set adds up.

A VaR contribution is E[L_i | L = VaR]. Few scenarios lose exactly that, so it is in general taken from those in a
window around it (Huang, Oosterlee and Mesters, 2007), by a straight-line fit, which adds up without rescaling.
"""

from typing import NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy import sparse

from cvar_opt.common.arrays import Floats, Integers, sums_by
from cvar_opt.errors import InputError
from cvar_opt.measures.estimates import batch_sizes, estimate_tail, interval_multiple
from cvar_opt.measures.tail import atom_weights, tail_weights, tie_width
from cvar_opt.scenarios.loss_matrix import LossMatrix
from cvar_opt.scenarios.scenario_set import ScenarioSet

# Batches are pooled into this many independent lots, each of which needs a sum for every position.
_LOTS = 32
# Fewer scenarios than these, around VaR and exactly at it, give no usable mean.
_FEWEST_IN_WINDOW = 30
_FEWEST_AT_LEVEL = 5
# A second window holds this part of the first one's scenarios, to show what smoothing hides.
_NARROW = 0.2
# The scenarios exactly at VaR serve alone if their squared distance from the window's fit is this many times what
# chance would give.
_DISAGREEMENT = 6.0


class Contributions(NamedTuple):
    """Money, for each position or for each group."""

    var: Floats
    var_stderr: Floats
    cvar: Floats
    cvar_stderr: Floats


def cvar_contributions(scenarios: ScenarioSet, holdings: ArrayLike, alpha: float) -> Floats:
    """(E[L_i; L > VaR] + (1 − α − P(L > VaR))·E[L_i | L = VaR])/(1 − α), in money, shape (positions,).

    `holdings` has one multiple for each column of `scenarios`, and `alpha` is the confidence level, as 0.999.
    """
    if isinstance(holdings, pd.Series) and scenarios.ids and not isinstance(holdings.index, pd.RangeIndex):
        holdings = holdings.rename(str).reindex(scenarios.ids)
    holdings = np.asarray(holdings, dtype=float)
    if holdings.shape != scenarios.matrix.shape[1:] or not np.isfinite(holdings).all():
        raise InputError(f"holdings needs a finite multiple for each of the {scenarios.matrix.shape[1]:,} positions.")
    weights = tail_weights(scenarios.matrix.times(holdings), scenarios.probabilities, alpha)
    return holdings * scenarios.matrix.weighted_sums(weights)


def estimate_contributions(scenarios: ScenarioSet, holdings: Floats, alpha: float) -> Contributions:
    """The VaR and CVaR contributions of each position of `holdings`."""
    return ContributionSums(scenarios, holdings, scenarios.matrix.times(holdings), alpha).summed()


class ContributionSums:
    """One pass over the scenarios near and beyond VaR, from which any grouping's contributions and errors follow.

    Args:
        losses: those of `holdings` in each scenario.
        level: a loss at which to take the VaR contributions, in place of VaR.
        jumps: the money that each position's default costs, if known. One default's worth of doubt is then added to
            each error, so that a position that happened to lose in no scenario is not said to be certain.

    Attributes:
        window: how far on either side of VaR the scenarios for its contributions reach; 0 if they are all at it.
    """

    def __init__(
        self,
        scenarios: ScenarioSet,
        holdings: Floats,
        losses: Floats,
        alpha: float,
        *,
        level: float | None = None,
        jumps: Floats | None = None,
    ) -> None:
        probabilities = scenarios.probabilities
        total = estimate_tail(scenarios, losses, alpha)
        self._has_errors = level is not None or bool(np.isfinite(total.cvar_stderr))
        level, *ends = (total.var, *total.var_interval) if level is None else (level,) * 3
        ends = [end if np.isfinite(end) else level for end in ends]
        sizes = batch_sizes(scenarios)
        lots = min(len(sizes), _LOTS)
        self._lot_shares = np.bincount(np.arange(len(sizes)) % lots, sizes) / sizes.sum()
        self._jumps = np.zeros(len(holdings)) if jumps is None else np.abs(jumps)

        (wide, window), (narrow, _) = (_window_weights(losses, probabilities, level, part) for part in (1, _NARROW))
        atom = atom_weights(losses, probabilities, level)
        by_lot = [tail_weights(losses, probabilities, alpha, total.var), wide, narrow, atom]
        pooled = [_window_weights(losses, probabilities, end, 1)[0] for end in ends]
        pooled += [atom_weights(losses, probabilities, end) for end in ends]
        lot = scenarios.batch_index % lots
        picker = sparse.vstack(
            [*(_by_lot(weights, lot, lots) for weights in by_lot), sparse.csr_array(np.array(pooled))], format="csc"
        )
        sums = _picked_sums(scenarios.matrix, picker)
        sums *= holdings
        self._tail, of_wide, of_narrow, of_atom = (
            _Mean(sums[number * lots : (number + 1) * lots], sums_by(lot, weights, lots), float(weights @ weights))
            for number, weights in enumerate(by_lot)
        )

        at_level = np.count_nonzero(atom)
        # No fit is needed where the scenarios at VaR fill the narrow window, or where VaR is no loss at all.
        is_alone = at_level and (not level or at_level == np.count_nonzero(narrow))
        if is_alone or (at_level >= _FEWEST_AT_LEVEL and self._surprise(of_atom, of_wide) > _DISAGREEMENT):
            self.window = 0.0
            self._blend = [(1.0, of_atom)]
            at_ends = sums[-2:]
        else:
            # The narrow window counts as far as its distance from the wide one is more than noise (James and Stein).
            bias = 1 - 1 / max(1, self._surprise(of_narrow, of_wide))
            self.window = window
            self._blend = [(1 - bias, of_wide), (bias, of_narrow)]
            at_ends = sums[-4:-2]
        self._level_shifts = (at_ends - self._blend[0][1].sums.sum(axis=0)) / interval_multiple(scenarios)

    def summed(self, labels: Integers | None = None) -> Contributions:
        """The contributions of the positions, or of the groups that `labels` number from 0."""
        count = len(self._jumps)
        labels = np.arange(count) if labels is None else labels
        grouping = sparse.csr_array((np.ones(count), (np.arange(count), labels)))
        jumps = np.zeros(grouping.shape[1])
        np.maximum.at(jumps, labels, self._jumps)
        var = np.sum([share * mean.sums.sum(axis=0) for share, mean in self._blend], axis=0) @ grouping

        # Errors are linearised about the contributions at VaR: a scenario that crosses VaR displaces one that is there.
        def variance(mean: _Mean) -> Floats:
            return self._variance(mean._replace(sums=mean.sums @ grouping), var) + (jumps * mean.concentration) ** 2

        of_var = np.abs(self._level_shifts @ grouping).max(axis=0) ** 2
        of_var += sum(share * variance(mean) for share, mean in self._blend)
        cvar = self._tail.sums.sum(axis=0) @ grouping
        var_stderr, cvar_stderr = np.where(self._has_errors, np.sqrt([of_var, variance(self._tail)]), np.nan)
        return Contributions(var, var_stderr, cvar, cvar_stderr)

    def _variance(self, mean: "_Mean", centre: Floats) -> Floats:
        residuals = mean.sums - np.outer(mean.masses, centre)
        lots = len(self._lot_shares)
        deviations = residuals - np.outer(self._lot_shares, residuals.sum(axis=0))
        return np.sum(deviations**2, axis=0) * (lots / (lots - 1) if lots > 1 else np.nan)

    def _surprise(self, inner: "_Mean", outer: "_Mean") -> float:
        """The squared distance between the means of a window and of a part of it, over what chance would give."""
        centre = outer.sums.sum(axis=0)
        by_chance = self._variance(outer, centre).sum() * max(inner.concentration / outer.concentration - 1, 1)
        return float(np.sum((inner.sums.sum(axis=0) - centre) ** 2) / by_chance) if by_chance > 0 else 0.0


class _Mean(NamedTuple):
    """A weighted mean of the positions' losses: its sums (lots, positions), the lots' weights, and Σ weight²."""

    sums: Floats
    masses: Floats
    concentration: float


def _window_weights(losses: Floats, probabilities: Floats, level: float, part: float) -> tuple[Floats, float]:
    """Weights that sum to one and make `weights @ losses` equal `level`, and the reach of this `part` of the window."""
    distances = np.where(probabilities > 0, np.abs(losses - level), np.inf)
    # The power 4/5 balances the bias of a straight line against its noise.
    informative = np.count_nonzero((losses >= level) & (probabilities > 0))
    nearest = min(max(int(part * informative**0.8), _FEWEST_IN_WINDOW), int(np.count_nonzero(probabilities)) - 1)
    width = max(1.001 * float(np.partition(distances, nearest)[nearest]), 2 * tie_width(losses)) or 1.0
    offsets = np.clip(losses - level, -width, width) / width
    weights = probabilities * (1 - offsets**2)
    weights /= weights.sum()
    mean = weights @ offsets
    spread = weights @ (offsets - mean) ** 2
    return (weights * (1 - mean * (offsets - mean) / spread) if spread > 1e-8 * mean**2 > 0 else weights), width


def _by_lot(weights: Floats, lot: Integers, lots: int) -> sparse.csr_array:
    used = np.flatnonzero(weights)
    return sparse.csr_array((weights[used], (lot[used], used)), shape=(lots, len(weights)))


def _picked_sums(matrix: LossMatrix, picker: sparse.csc_array) -> Floats:
    """`picker @ matrix`, spread over the positions last."""
    inner, loss_map = matrix.factored()
    sums = inner.picked_sums(picker)
    if loss_map is None:
        return sums
    # Row by row, since the product of all comes in the other order, and turning it would hold it twice.
    return np.fromiter(map(loss_map.T.dot, sums), (float, (loss_map.shape[1],)), len(sums))
