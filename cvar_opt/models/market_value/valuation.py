"""Each position's loss when spreads and rates move, kept as the losses of a few positions that stand for the rest.

A loss is split in this order: rates move; spreads move in today's rating; the obligor changes rating; and last, as a
residual, the issuer's own spreads move. A default counts whole, so it takes back what the first two had cost its bonds.
"""

import copy

import numpy as np
from scipy import sparse

from cvar_opt.common.arrays import Floats, Integers
from cvar_opt.models.market_value import kernels
from cvar_opt.models.market_value.kernels import Bonds
from cvar_opt.models.market_value.moves import Moves
from cvar_opt.models.market_value.own_moves import OwnMoves
from cvar_opt.models.market_value.terms import signed_values
from cvar_opt.models.market_value.trials import Chooser
from cvar_opt.models.valuation import LossColumns, Residual, Valuation, grouped, joined
from cvar_opt.portfolio.portfolio import Portfolio


class MarketValuation(Valuation):
    """The losses of `bonds`, which are all the portfolio's positions.

    Args:
        on_default: what each loses in default, in money at x = 1.
        probabilities: of each state, (obligors, states).
        today: each obligor's state.
        own_volatility: that of an issuer's own move over the period.
    """

    def __init__(
        self,
        portfolio: Portfolio,
        bonds: Bonds,
        on_default: Floats,
        moves: Moves,
        probabilities: Floats,
        today: Integers,
        own_volatility: float,
    ) -> None:
        self.portfolio = portfolio
        self._bonds = bonds
        self._moves = moves
        self._probabilities = probabilities
        self._today = today
        self._own_volatility = own_volatility
        self._values = signed_values(portfolio)
        self._on_default = on_default
        self._chooser = Chooser(bonds, self._values, moves.trials(), probabilities, today)
        self._decompositions = self._chooser.by_source()
        rates, spread, migration, default = self._decompositions.values()
        self._chosen = bonds.take(np.concatenate([part.positions for part in self._decompositions.values()]))
        self._chosen.a[: len(rates.positions)] = 0
        each = np.arange(len(today) + 1)
        shared = len(rates.positions) + len(spread.positions)
        owners = [bonds.obligors[part.positions] for part in (migration, default)]
        self._firsts = shared + np.array([np.searchsorted(obligors, each) for obligors in owners])
        self._firsts[1] += len(migration.positions)
        of_change, of_default = np.diff(self._firsts)
        self._widths = np.maximum(of_change, 2 * of_default + 1)
        self._column_count = len(self._chosen.a) + len(default.positions) + len(today)
        # Additions to one obligor's loss would wait on each other, so each obligor's first bond comes first, and so on.
        turns = np.arange(len(default.positions)) - np.searchsorted(owners[1], owners[1])
        order = np.argsort(turns, kind="stable")
        self._summed = bonds.take(default.positions[order])
        self._summed_map = default.loss_map[order]

    def given_own_move(self, multiple: float) -> "MarketValuation":
        """One whose `outcome_losses` and `obligor_losses` have every issuer's spreads at this further `multiple`."""
        moved = copy.copy(self)
        moved._bonds = self._bonds._replace(widened=multiple * self._bonds.widened)
        moved._summed = self._summed._replace(widened=multiple * self._summed.widened)
        return moved

    def residuals(self, scale: Floats) -> tuple[Residual, ...]:
        if not self._own_volatility:
            return ()
        positions, loss_map = self._chooser.of_own_moves(self._own_volatility)
        scaled = sparse.csr_array(loss_map @ sparse.diags_array(scale))
        return (OwnMoves(self._bonds.take(positions), scaled, self._moves, self._own_volatility),)

    def columns(self) -> LossColumns:
        rates, spread, migration, default = (part.loss_map for part in self._decompositions.values())
        of_market = [LossColumns.of("rates", rates, is_full=True), LossColumns.of("spread", spread, is_full=True)]
        taken_back = [LossColumns.of("rates", default), LossColumns.of("spread", default)]
        whole = LossColumns.of("default", grouped(self._on_default, self._bonds.obligors, len(self._today)))
        return joined([*of_market, LossColumns.of("migration", migration), *taken_back, whole])

    def values(self, factors: Floats, outcomes: Integers) -> sparse.csr_array:
        most = len(factors) * self._firsts[0, 0] + np.count_nonzero(outcomes != self._today, axis=0) @ self._widths
        cells = np.empty(most)
        places = np.empty(most, np.int32)
        starts = np.zeros(len(factors) + 1, np.int32)
        spreads, rates = self._moves.at(factors)
        kernels.fill_values(spreads, rates, outcomes, self._today, self._chosen, self._firsts, cells, places, starts)
        shape = (len(factors), self._column_count)
        return sparse.csr_array((cells[: starts[-1]], places[: starts[-1]], starts), shape=shape)

    def outcome_losses(self, factors: Floats) -> Floats:
        each = self._bonds._replace(obligors=np.arange(len(self._values)))
        return self._losses(factors, each, self._values, self._on_default)

    def obligor_losses(self, factors: Floats, holdings: Floats) -> Floats:
        on_default = np.bincount(self._bonds.obligors, holdings * self._on_default).astype(float)
        return self._losses(factors, self._summed, self._summed_map @ holdings, on_default)

    def _losses(self, factors: Floats, bonds: Bonds, values: Floats, on_default: Floats) -> Floats:
        losses = np.zeros((len(factors), len(bonds.widened) + 1, len(on_default)))
        losses[:, -1] = on_default
        kernels.add_obligor_losses(*self._moves.at(factors), bonds, values, losses)
        return losses

    def expected_losses(self) -> Floats:
        """Those of defaults and rating changes, with spreads and rates unmoved. So market moves earn nothing."""
        bonds = self._bonds
        losses = np.vstack([-self._values * np.expm1(bonds.a - bonds.widened), self._on_default])
        return np.sum(self._probabilities[bonds.obligors].T * losses, axis=0)
