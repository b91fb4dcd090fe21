"""How spreads and the market's factors move with the factors.

Spreads are multiplied by g = exp(σ·W − σ²/2), where W = c·Y + √(1 − c²)·U. Y is the systematic part of the obligor's
latent variable, scaled to variance one, and U the factor "spreads". X holds the factors of the table of market moves.
"""

import numpy as np
from scipy import constants, special

from cvar_opt.common.arrays import Floats, Integers
from cvar_opt.errors import InputError
from cvar_opt.models.latent import Latent, distinct_rows
from cvar_opt.models.quantiles import HALF_NORMAL_MEAN
from cvar_opt.spelling import flag

# Far beyond this logarithm of g, every bond with any spread duration is already worthless.
_LARGEST_LOG = 50.0
# The trial scenarios form a Fibonacci lattice of so many points, over the moves that are likelier than this tail.
_TRIALS = 89
_LEAST_TAIL = 1e-7
# Under fat tails, trials with a larger logarithm of g would all find the bonds worthless, and tell none apart.
_WIDEST_TRIAL_LOG = 10.0


class Moves:
    """The common moves. Kinds of obligor whose Y is the same form a class.

    Attributes:
        classes: the class of each row of `latent`.
        places: those of X among the model's factors.
    """

    def __init__(
        self, latent: Latent, volatility: float, correlation: float, spread_factor: int | None, places: Integers
    ) -> None:
        self.volatility = volatility
        self.spread_factor = spread_factor
        self.places = places
        correlation = correlation if volatility else 0.0
        if correlation and latent.dof is not None and latent.dof <= 2:
            raise InputError(
                f"With {latent.dof:g} degrees of freedom the latent variables have no variance by which to scale the "
                f"moves of spreads. Give {flag('dof')} more than 2 degrees under {flag('mark-to-market')}."
            )
        skewed = np.full(len(latent.loadings), latent.skew * np.sqrt(1 - HALF_NORMAL_MEAN**2))
        parts = np.column_stack([latent.loadings, skewed])
        deviations = np.linalg.norm(parts, axis=1) if correlation else np.zeros(len(parts))
        if latent.dof is not None and correlation:
            deviations *= np.sqrt(latent.dof / (latent.dof - 2))
        # An obligor with no systematic part has no Y, and its spreads follow U alone.
        self._on_systematic = np.divide(correlation, deviations, out=np.zeros(len(parts)), where=deviations > 0)
        self._on_own = np.where(deviations > 0, np.sqrt(1 - correlation**2), 1.0)
        self._firsts, self.classes = distinct_rows((parts * self._on_systematic[:, None]).round(12) + 0.0)
        self._latent = Latent(latent.loadings[self._firsts], latent.specific[self._firsts], latent.dof, latent.skew)

    def levels(self, factors: Floats) -> Floats:
        """g for each class, (draws, classes)."""
        own = 0.0 if self.spread_factor is None else factors[:, self.spread_factor, None]
        return self.levels_of(self._latent.systematic(factors), own, self._firsts)

    def levels_of(self, systematic: Floats, own: Floats | float, kinds: np.ndarray | slice) -> Floats:
        """g, from the `systematic` part (…, kinds) of the latent variables of `kinds`, and U."""
        return self._level(systematic * self._on_systematic[kinds] + own * self._on_own[kinds])

    def _level(self, move: Floats) -> Floats:
        return np.exp(np.minimum(self.volatility * move - self.volatility**2 / 2, _LARGEST_LOG))

    def market(self, factors: Floats) -> Floats:
        """X, shape (draws, market factors)."""
        return np.take(np.asarray(factors, float), self.places, axis=1)

    def trials(self) -> tuple[Floats, Floats, Floats]:
        """g, X and weights whose squares sum to one, for scenarios that give the tails far more than their due."""
        cube = _trial_points(max(len(self.places), 1))
        reach = -special.ndtri(_LEAST_TAIL)
        if (dof := self._latent.dof) is not None and self._on_systematic.any():
            scale = np.sqrt(dof / (dof - 2))
            widest = min(-special.stdtrit(dof, _LEAST_TAIL) / scale, _WIDEST_TRIAL_LOG / self.volatility)
            moves = cube[:, 0] * max(widest, reach)
            tails = np.maximum(special.stdtr(dof, -np.abs(moves) * scale), special.ndtr(-np.abs(moves)))
        else:
            moves = cube[:, 0] * reach
            tails = special.ndtr(-np.abs(moves))
        market = cube[:, 1:] * reach
        weights = (tails * special.ndtr(-np.abs(market)).prod(axis=1)) ** (1 / 8)
        return self._level(moves), market[:, : len(self.places)].copy(), weights / np.linalg.norm(weights)


def _trial_points(factors: int) -> Floats:
    """Points of [−1, 1] for W and each of the market's `factors`: the lattice, and a Latin hypercube past the first."""
    points = np.tile(np.arange(_TRIALS), factors)
    rng = np.random.default_rng(0)
    step = round(_TRIALS / constants.golden)
    axes = [points, points * step % _TRIALS, *(rng.permutation(points) for _ in range(factors - 1))]
    return 2 * (np.column_stack(axes) + 0.5) / _TRIALS - 1
