"""Each issuer's own move: its spreads in its new rating are multiplied by exp(u·ε − u²/2), for a standard normal ε."""

from collections.abc import Sequence

import numpy as np
from scipy import sparse

from cvar_opt.common.arrays import Floats, Integers
from cvar_opt.compute.uniforms import start_of_stretch
from cvar_opt.models.market_value import kernels
from cvar_opt.models.market_value.kernels import Bonds
from cvar_opt.models.market_value.moves import Moves
from cvar_opt.models.valuation import LossColumns, Residual, dense_values


def own_multiples(volatility: float, normals: Floats) -> Floats:
    """What multiplies an issuer's spreads at these values of ε."""
    return np.exp(volatility * (normals - volatility / 2))


def own_nodes(volatility: float) -> tuple[Floats, Floats]:
    """The multiples and weights of a Gauss-Hermite rule, which gives a bond's mean value to a basis point or better."""
    normals, weights = np.polynomial.hermite_e.hermegauss(2 + round(5 * volatility) if volatility else 1)
    return own_multiples(volatility, normals), weights / weights.sum()


class OwnMoves(Residual):
    """What that adds to the losses of a few `bonds` of each issuer, which stand for the rest by `loss_map`.

    Spreads keep their mean, so the mean of this loss is only its convexity. The samplers aim without it.
    """

    def __init__(self, bonds: Bonds, loss_map: sparse.csr_array, moves: Moves, volatility: float) -> None:
        self._bonds = bonds
        self._loss_map = loss_map
        self._moves = moves
        self._volatility = volatility

    def columns(self) -> LossColumns:
        return LossColumns.of("spread", self._loss_map, is_full=True)

    def values(
        self, factors: Floats, outcomes: Integers, rng: np.random.Generator, earlier: Sequence[sparse.csr_array]
    ) -> sparse.csr_array:
        seed = start_of_stretch(rng)
        return dense_values(kernels.own_losses(*self._moves.at(factors), outcomes, self._volatility, seed, self._bonds))
