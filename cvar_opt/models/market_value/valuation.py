"""Each position's loss when spreads and rates move, kept as the losses of a few positions that stand for the rest.

A loss is split in this order: rates, and the table's other factors, move; spreads move in today's rating; the obligor
changes rating, or defaults.
"""

import numpy as np
from scipy import sparse, special

from cvar_opt.common.arrays import Floats, Integers
from cvar_opt.common.shares import ROUNDING
from cvar_opt.common.sizes import CHUNK_CELLS
from cvar_opt.compute.threads import use_threads
from cvar_opt.models.latent import Bands, Latent
from cvar_opt.models.market_value import kernels
from cvar_opt.models.market_value.interpolative import decompose
from cvar_opt.models.market_value.kernels import Bonds
from cvar_opt.models.market_value.moves import Moves
from cvar_opt.models.market_value.terms import signed_values
from cvar_opt.models.quantiles import normal_grid, product_rule
from cvar_opt.models.valuation import LossColumns, Valuation, joined
from cvar_opt.portfolio.portfolio import Portfolio

# The root mean square error allowed in any one position's loss from each source, as a share of its value. Rates and
# spreads strike every position in every scenario, and the other two a few.
_TOLERANCES = {"rates": 1e-7, "spread": 2e-5, "migration": 3e-4, "default": 3e-4}
# A book of no more positions than this has nothing to save, and is kept exactly.
_FEW_POSITIONS = 40


class MarketValuation(Valuation):
    """The losses of `bonds`, which are all the portfolio's positions. `today` is each obligor's state."""

    def __init__(self, portfolio: Portfolio, bonds: Bonds, moves: Moves, bands: Bands, today: Integers) -> None:
        self.portfolio = portfolio
        self._bonds = bonds
        self._moves = moves
        self._bands = bands
        self._today = today
        self._values = signed_values(portfolio)
        self._on_default = self._values * (1 - bonds.recovered)
        self._levels, self._market, weights = moves.trials()
        self._weights = weights[:, None]
        groups = {"rates": np.zeros(len(portfolio), int), "spread": bonds.classes}
        with use_threads(None):  # The pivots, and so a seed's scenarios, could vary with the threads of BLAS.
            self._decompositions = {
                source: decompose(
                    groups.get(source, bonds.obligors),
                    self._values,
                    getattr(self, f"_{source}_trials"),
                    tolerance if len(portfolio) > _FEW_POSITIONS else ROUNDING,
                )
                for source, tolerance in _TOLERANCES.items()
            }
        rates, spread, migration, default = self._decompositions.values()
        self._chosen = bonds.take(np.concatenate([part.positions for part in self._decompositions.values()]))
        self._chosen.a[: len(rates.positions)] = 0
        each = np.arange(len(today) + 1)
        shared = len(rates.positions) + len(spread.positions)
        self._firsts = shared + np.array([np.searchsorted(part.groups, each) for part in (migration, default)])
        self._firsts[1] += len(migration.positions)
        self._widths = np.diff(self._firsts).max(axis=0)
        # Additions to one obligor's loss would wait on each other, so each obligor's first bond comes first, and so on.
        turns = np.arange(len(default.groups)) - np.searchsorted(default.groups, default.groups)
        order = np.argsort(turns, kind="stable")
        self._summed = bonds.take(default.positions[order])
        self._summed_map = default.loss_map[order]

    def _kept(self, positions: Integers, widened: Floats, levels: Floats) -> Floats:
        """The shares of value kept in the trial scenarios, (states, trials, positions), given every `widened`."""
        terms = (np.take(each, positions, axis=-1) for each in (self._bonds.a, self._bonds.b, np.atleast_2d(widened)))
        return kernels.shares_kept(levels, self._market, *terms)

    def _kept_by_market(self, positions: Integers) -> Floats:
        return self._kept(positions, self._bonds.a, np.ones(len(self._levels)))[0]

    def _rates_trials(self, positions: Integers) -> Floats:
        return self._weights * (1 - self._kept_by_market(positions))

    def _spread_trials(self, positions: Integers) -> Floats:
        return self._weights * (self._kept_by_market(positions) - self._kept(positions, self._bonds.a, self._levels)[0])

    def _migration_trials(self, positions: Integers) -> Floats:
        by_state = self._kept(positions, self._bonds.widened, self._levels)
        return self._over_states(positions, self._kept(positions, self._bonds.a, self._levels) - by_state)

    def _default_trials(self, positions: Integers) -> Floats:
        """These stand for the whole loss in every state, so that they serve `obligor_losses` too."""
        in_ratings = self._over_states(positions, 1 - self._kept(positions, self._bonds.widened, self._levels))
        return np.vstack([in_ratings, 1 - self._bonds.recovered[positions]])

    def _over_states(self, positions: Integers, losses: Floats) -> Floats:
        # A rare rating change is less rare in the tail.
        odds = np.sqrt(self._bands.probabilities[self._bonds.obligors[positions[0]], :-1])
        weights = np.sqrt(odds / (odds.sum() or 1))[:, None, None] * self._weights
        return (weights * losses).reshape(-1, len(positions))

    def columns(self) -> LossColumns:
        return joined([LossColumns.of(source, part.loss_map) for source, part in self._decompositions.items()])

    def values(self, factors: Floats, outcomes: Integers) -> sparse.csr_array:
        most = len(factors) * self._firsts[0, 0] + np.count_nonzero(outcomes != self._today, axis=0) @ self._widths
        cells = np.empty(most)
        places = np.empty(most, np.int32)
        starts = np.zeros(len(factors) + 1, np.int32)
        levels = self._moves.levels(factors)
        market = self._moves.market(factors)
        kernels.fill_values(levels, market, outcomes, self._today, self._chosen, self._firsts, cells, places, starts)
        shape = (len(factors), len(self._chosen.a))
        return sparse.csr_array((cells[: starts[-1]].copy(), places[: starts[-1]].copy(), starts), shape=shape)

    def outcome_losses(self, factors: Floats) -> Floats:
        each = self._bonds._replace(obligors=np.arange(len(self._values)))
        return self._losses(factors, each, self._values, self._on_default)

    def obligor_losses(self, factors: Floats, holdings: Floats) -> Floats:
        on_default = np.bincount(self._bonds.obligors, holdings * self._on_default).astype(float)
        return self._losses(factors, self._summed, self._summed_map @ holdings, on_default)

    def _losses(self, factors: Floats, bonds: Bonds, values: Floats, on_default: Floats) -> Floats:
        losses = np.zeros((len(factors), len(bonds.widened) + 1, len(on_default)))
        losses[:, -1] = on_default
        kernels.add_obligor_losses(self._moves.levels(factors), self._moves.market(factors), bonds, values, losses)
        return losses

    def expected_losses(self) -> Floats:
        """By quadrature over each obligor's systematic normal variable, U, and any shock and skew.

        Given the first, X is normal, and is integrated in closed form.
        """
        whole, thresholds, kinds, probabilities = self._bands
        moves = self._moves
        bonds = self._bonds
        lengths = np.linalg.norm(whole.loadings, axis=1)
        kinds = kinds[bonds.obligors]
        latent = Latent(lengths[:, None], whole.specific, whole.dof, whole.skew)
        directions = whole.loadings[:, moves.places] / np.where(lengths > 0, lengths, 1)[:, None]
        slopes = np.sum(bonds.b * directions[kinds].T, axis=0)
        terms = bonds._replace(a=bonds.a + (np.sum(bonds.b**2, axis=0) - slopes**2) / 2, b=slopes[None], classes=kinds)

        step = max(0.6 * whole.specific.min() / (1 + moves.volatility**2), 0.02)
        rules = [normal_grid(step, reach=8), normal_grid(0.5), normal_grid(0.75)]
        nodes, weights = product_rule(rules[: 1 + len(latent.further_factors)])
        nodes = nodes[weights > ROUNDING]
        weights = weights[weights > ROUNDING]
        own, own_weights = special.roots_hermitenorm(3 + int(20 * moves.volatility) if moves.volatility else 1)
        own_weights /= own_weights.sum()
        shares = np.zeros(len(kinds))
        rows = max(CHUNK_CELLS // (len(lengths) * max(len(own), len(thresholds))), 1)
        for first in range(0, len(nodes), rows):
            chunk = nodes[first : first + rows]
            chances = latent.state_chances(chunk, thresholds) * weights[first : first + rows, None, None]
            levels = moves.levels_of(latent.systematic(chunk)[:, None], own[:, None], slice(None))
            kernels.add_expected_shares(chances, levels, own_weights, chunk[:, :1].copy(), terms, shares)
        return self._values * shares + probabilities[bonds.obligors, -1] * self._on_default
