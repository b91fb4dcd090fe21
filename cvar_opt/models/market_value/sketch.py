"""Every position's mean loss given the factors, roughly and quickly, from those of a few bonds in each class."""

import numpy as np
from scipy import sparse

from cvar_opt.common.arrays import Floats, Integers
from cvar_opt.models.currencies import Exchange
from cvar_opt.models.latent import Bands
from cvar_opt.models.market_value import kernels
from cvar_opt.models.market_value.interpolative import decompose
from cvar_opt.models.market_value.kernels import Bonds
from cvar_opt.models.market_value.moves import Moves

# Of each position's root mean square loss. An error here biases nothing, and leaves about that share of the noise.
_TOLERANCE = 2e-3


class Sketch:
    """`at(factors) @ loss_map` is near each position's mean loss, in money at x = 1.

    The few bonds are valued with no stress, no downturn and no move of an issuer's own. Least squares make up for that.

    Args:
        values, on_default: each position's market value, and its loss in default.
        foreign: each position's place among the currencies of `exchange`, or −1.
        trials, means: factors (trials, factors), and the true mean losses there, (trials, positions).
    """

    def __init__(
        self,
        bonds: Bonds,
        values: Floats,
        on_default: Floats,
        moves: Moves,
        bands: Bands,
        exchange: Exchange | None,
        foreign: Integers,
        trials: Floats,
        means: Floats,
    ) -> None:
        self._moves = moves
        self._bands = bands
        self._exchange = exchange
        groups = np.unique(np.column_stack([bonds.classes, bonds.curves, foreign]), axis=0, return_inverse=True)[1]
        chosen = decompose(groups, values, lambda members: means[:, members], _TOLERANCE, is_relative=True).positions
        self._bonds = bonds.take(chosen)._replace(obligors=bands.kinds[bonds.obligors[chosen]])
        self._on_default = on_default[chosen] / values[chosen]
        self._foreign = foreign[chosen]

        columns = self.at(trials)
        common = np.arange(len(chosen), columns.shape[1])
        parts = []
        for group in range(groups.max() + 1):
            members = np.flatnonzero(groups == group)
            own = np.r_[np.flatnonzero(groups[chosen] == group), common]
            cells = np.linalg.pinv(columns[:, own], rcond=_TOLERANCE**2) @ means[:, members]
            parts.append((cells.ravel(), np.repeat(own, len(members)), np.tile(members, len(own))))
        cells, *places = map(np.concatenate, zip(*parts, strict=True))
        self.loss_map = sparse.csr_array((cells, places), shape=(columns.shape[1], len(values)))

    def at(self, factors: Floats) -> Floats:
        """Shape (draws, columns): the few bonds' mean losses as shares of value, and then each currency's worth."""
        latent, thresholds, _, _ = self._bands
        chances = latent.chances(factors, thresholds, np.arange(thresholds.shape[1]), len(thresholds) + 1)
        lost = kernels.mean_shares_lost(*self._moves.at(factors), chances, self._bonds, self._on_default)
        if self._exchange is None:
            return np.column_stack([lost, np.ones(len(lost))])
        worth = self._exchange.worth(factors)
        return np.column_stack([lost * worth[:, self._foreign], worth])
