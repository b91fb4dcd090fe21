"""Loss given default that is not fixed: beta-distributed by `lgd_sd`, higher in a downturn, or both.

A default draws one quantile for its obligor, and all its positions share it, so a hedge pays what its bond loses.
The quantiles are independent of the factors and between obligors.
"""

from collections.abc import Sequence
from functools import cached_property

import numpy as np
from scipy import sparse, special

from cvar_opt.common.arrays import Floats, Integers
from cvar_opt.common.journal import assumption
from cvar_opt.common.notes import Notes
from cvar_opt.models.downturn import Downturn
from cvar_opt.models.valuation import LossColumns, Residual, Valuation, grouped, plus_on_default, summed_by_obligor
from cvar_opt.portfolio.hedges import lgd_deviations
from cvar_opt.portfolio.portfolio import Portfolio


class Recovery(Residual):
    """What defaults cost beyond the fixed `lgd` of a valuation. An obligor's positions that are alike form a class.

    In a downturn a beta distribution has the conditional mean, and keeps the sum of its two parameters.

    Args:
        deviations: each position's `lgd_sd`, from `checked_deviations`.
        origin: factors of 0, (1, factors).
        states: the model's number of states, or 0 where outcomes count defaults.
    """

    def __init__(
        self, valuation: Valuation, deviations: Floats, downturn: Downturn | None, origin: Floats, states: int
    ) -> None:
        self._valuation = valuation
        self._origin = origin
        self._states = states
        self.downturn = downturn
        portfolio = valuation.portfolio
        self.is_random = bool(deviations.any())
        self._classes = np.full(len(portfolio), -1)
        curves = np.full(len(portfolio), -1) if downturn is None else downturn.curves
        rows = np.flatnonzero((deviations > 0) | (curves >= 0))
        terms = np.column_stack([portfolio.obligor_index, portfolio.numbers("lgd"), deviations, curves])[rows]
        distinct, self._classes[rows] = np.unique(terms, axis=0, return_inverse=True)
        self._owners = distinct[:, 0].astype(np.intp)
        self._curves = distinct[:, 3].astype(np.intp)
        self._obligors, self._starts, self._sizes = np.unique(self._owners, return_index=True, return_counts=True)
        self._means = distinct[:, 1]
        with np.errstate(divide="ignore"):
            self._concentrations = self._means * (1 - self._means) / distinct[:, 2] ** 2 - 1
        random = (
            f"Loss given default is beta-distributed for {np.count_nonzero(deviations):,} of {len(portfolio):,} "
            f"positions, {'around its conditional mean' if downturn else 'independently of the factors'}; an "
            "obligor's positions share one quantile."
        )
        self.notes = downturn.notes if downturn else Notes()
        if self.is_random:
            self.notes += assumption(random)

    def _by_class(self, amounts: Floats) -> sparse.csr_array:
        return grouped(np.where(self._classes < 0, 0.0, amounts), self._classes, len(self._owners))

    def columns(self) -> LossColumns:
        """One for each class; one for each position where the claims move."""
        if self._valuation.claim_factor is None:
            return LossColumns.of("default", self._by_class(self._valuation.claims(self._origin)[0]))
        return LossColumns.of("default", sparse.eye_array(len(self._classes), format="csr"))

    def values(
        self, factors: Floats, outcomes: Integers, rng: np.random.Generator, earlier: Sequence[sparse.csr_array]
    ) -> sparse.csr_array:
        defaults = outcomes == self._states - 1 if self._states else outcomes
        surprises = self._surprises(factors, defaults, rng)
        if self._valuation.claim_factor is None:
            return surprises
        by_position = surprises @ self._by_class(np.ones(len(self._classes)))
        by_position.sort_indices()
        by_position.data *= self._valuation.claims(factors)[by_position.tocoo().coords]
        return by_position

    def _surprises(self, factors: Floats, defaults: Integers, rng: np.random.Generator) -> sparse.csr_array:
        """The loss given default less `lgd`, (draws, classes), summed over `defaults`, counts (draws, obligors)."""
        counts = defaults[:, self._obligors]
        draws, obligors = np.nonzero(counts)
        repeats = counts[draws, obligors].astype(np.intp)
        draws = np.repeat(draws, repeats)
        obligors = np.repeat(obligors, repeats)
        sizes = self._sizes[obligors]
        event = np.repeat(np.arange(len(obligors)), sizes)
        member = np.arange(len(event)) + (self._starts[obligors] - (np.cumsum(sizes) - sizes))[event]
        lgd = self._means[member]
        concentrations = self._concentrations[member]
        if self.downturn is not None:
            lgd = lgd + self.downturn.excess(factors)[draws[event], self._curves[member]]
        if self.is_random:
            edge = np.finfo(float).eps  # A beta distribution's mean lies inside (0, 1).
            mean = np.clip(lgd, edge, 1 - edge)
            random = np.isfinite(concentrations)
            shapes = np.array([mean * concentrations, (1 - mean) * concentrations])
            # Inverting the beta distribution is slow, and needed only where an obligor has several classes.
            direct = random & (sizes == 1)[event]
            inverted = random & (sizes > 1)[event]
            quantiles = np.empty(len(sizes))
            lgd[direct] = rng.beta(*shapes[:, direct])
            quantiles[sizes > 1] = rng.random(np.count_nonzero(sizes > 1))
            lgd[inverted] = special.betaincinv(*shapes[:, inverted], quantiles[event[inverted]])
        cells = (draws[event].astype(np.int32), member.astype(np.int32))
        return sparse.csr_array((lgd - self._means[member], cells), shape=(len(defaults), len(self._owners)))

    def nodes(self, factors: Floats) -> tuple[Floats, Floats]:
        """A three-point rule for each obligor's quantile: weights (3, obligors) and losses (draws or 1, 3, positions).

        The losses are money at x = 1, on default and beyond the mean. Each position's have mean 0 and its variance.
        """
        weights, standard = self._rule
        means = self._means[None]
        if self.downturn is not None:
            means = np.clip(means + self.downturn.excess(factors)[:, self._curves], 0, 1)
        deviations = np.pad(np.sqrt(means * (1 - means) / (self._concentrations + 1)), ((0, 0), (0, 1)))
        return weights, (deviations[:, self._classes] * self._valuation.claims(factors))[:, None] * standard

    @cached_property
    def _rule(self) -> tuple[Floats, Floats]:
        """The Gauss-Jacobi weights of each obligor's first random class, and its standardised nodes (3, positions)."""
        portfolio = self._valuation.portfolio
        random = np.flatnonzero(np.isfinite(self._concentrations))
        owners, firsts = np.unique(self._owners[random], return_index=True)
        mean = self._means[random[firsts]]
        total = self._concentrations[random[firsts]]
        # The continued fraction of the beta distribution gives its Jacobi matrix.
        terms = [mean]
        for k in (1, 2):
            terms.append(k * ((1 - mean) * total + k - 1) / ((total + 2 * k - 2) * (total + 2 * k - 1)))
            terms.append((mean * total + k) * (total + k - 1) / ((total + 2 * k - 1) * (total + 2 * k)))
        matrices = np.zeros((len(owners), 3, 3))
        matrices[:, 1, 1] = terms[1] + terms[2] - mean
        matrices[:, 2, 2] = terms[3] + terms[4] - mean
        matrices[:, 1, 0] = np.sqrt(terms[0] * terms[1])
        matrices[:, 2, 1] = np.sqrt(terms[2] * terms[3])
        values, vectors = np.linalg.eigh(matrices / matrices[:, 1:2, :1])
        weights = np.full((3, len(portfolio.obligors)), 1 / 3)
        standard = np.zeros((3, len(portfolio.obligors)))
        weights[:, owners] = vectors[:, 0].T ** 2
        standard[:, owners] = values.T
        return weights, standard[:, portfolio.obligor_index]

    def _in_downturn(self, downturn: Downturn, factors: Floats) -> Floats:
        """What the downturn adds to each position's mean loss on default, (draws, positions)."""
        return downturn.excess(factors)[:, downturn.curves] * self._valuation.claims(factors)

    def added_to_outcomes(self, losses: Floats, factors: Floats) -> Floats:
        return losses if self.downturn is None else plus_on_default(losses, self._in_downturn(self.downturn, factors))

    def added_to_obligors(self, losses: Floats, factors: Floats, holdings: Floats) -> Floats:
        if self.downturn is None:
            return losses
        portfolio = self._valuation.portfolio
        if self._valuation.claim_factor is not None:
            by_position = self._in_downturn(self.downturn, factors)[:, None]
            return plus_on_default(losses, summed_by_obligor(portfolio, by_position, holdings)[:, 0])
        claims = np.bincount(self._classes + 1, holdings * self._valuation.claims(factors)[0])[1:]
        extra = np.zeros((len(factors), len(portfolio.obligors)))
        by_class = self.downturn.excess(factors)[:, self._curves] * claims
        extra[:, self._obligors] = np.add.reduceat(by_class, self._starts, axis=1)
        return plus_on_default(losses, extra)

    def expected_losses(self) -> Floats | float:
        if self.downturn is None:
            return 0.0
        nodes, means = self.downturn.expected_excess(self._valuation.claim_factor)
        factors = np.repeat(self._origin, len(nodes), axis=0)
        factors[:, self._valuation.claim_factor or 0] = nodes
        return np.sum(means[:, self.downturn.curves] * self._valuation.claims(factors), axis=0)


def checked_deviations(portfolio: Portfolio) -> Floats:
    """Each position's `lgd_sd`; 0 where it has none."""
    if not portfolio.has("lgd_sd"):
        return np.zeros(len(portfolio))
    deviations = np.where(portfolio.has_credit, np.nan_to_num(lgd_deviations(portfolio)), 0.0)
    means = portfolio.require("lgd", "Its lgd_sd needs a mean: add an lgd or recovery column.", deviations != 0)
    widest = np.sqrt(np.maximum(means * (1 - means), 0))

    def problem(row: int) -> str:
        return (
            f"no beta distribution has mean {means[row]:g} and standard deviation {deviations[row]:g}. Give a "
            f"deviation below √(lgd·(1 − lgd)) = {widest[row]:.4g}, or 0 for a fixed lgd."
        )

    portfolio.refuse((deviations > 0) & (deviations >= widest), "lgd_sd", problem)
    return deviations
