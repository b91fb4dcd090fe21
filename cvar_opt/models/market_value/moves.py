"""How spreads and rates move with the factors.

Spreads are multiplied by g = exp(σ·W − σ²/2), where W = c·Y + √(1 − c²)·U. Y is the systematic part of the obligor's
latent variable, scaled to variance one, and U the factor "spreads". Rates move by their volatility times the factor X.
"""

import numpy as np
from scipy import special

from cvar_opt.common.arrays import Floats
from cvar_opt.errors import InputError
from cvar_opt.models.latent import Latent, distinct_rows
from cvar_opt.models.quantiles import HALF_NORMAL_MEAN
from cvar_opt.spelling import flag

# Far beyond this logarithm of g, every bond with any spread duration is already worthless.
_LARGEST_LOG = 50.0
# The trial scenarios form a Fibonacci lattice over the moves that are likelier than this.
_TRIALS = 89
_LATTICE_STEP = 55
_LEAST_TAIL = 1e-7
_WIDEST_TRIAL_LOG = 10.0


class Moves:
    """The common moves. Kinds of obligor whose Y is the same form a class.

    Attributes:
        classes: the class of each row of `latent`.
    """

    def __init__(
        self, latent: Latent, volatility: float, correlation: float, spread_factor: int | None, rate_factor: int | None
    ) -> None:
        self.volatility = volatility
        self.spread_factor = spread_factor
        self.rate_factor = rate_factor
        self._dof = latent.dof
        correlation = correlation * bool(volatility)
        if correlation and latent.dof is not None and latent.dof <= 2:
            raise InputError(
                f"With {latent.dof:g} degrees of freedom the latent variables have no variance by which to scale the "
                f"moves of spreads. Give {flag('dof')} more than 2 degrees under {flag('mark-to-market')}."
            )
        skewed = np.full(len(latent.loadings), latent.skew * np.sqrt(1 - HALF_NORMAL_MEAN**2))
        parts = np.column_stack([latent.loadings, skewed])
        deviations = np.linalg.norm(parts, axis=1) * bool(correlation)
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

    def rates(self, factors: Floats) -> Floats:
        """X, shape (draws,)."""
        return np.zeros(len(factors)) if self.rate_factor is None else np.array(factors[:, self.rate_factor], float)

    def trials(self) -> tuple[Floats, Floats, Floats]:
        """g, X and weights whose squares sum to one, for scenarios that give the tails far more than their due."""
        points = np.arange(_TRIALS)
        across, down = (2 * (place + 0.5) / _TRIALS - 1 for place in (points, points * _LATTICE_STEP % _TRIALS))
        reach = widest = -special.ndtri(_LEAST_TAIL)
        if self._dof is not None and self._on_systematic.any():
            scale = np.sqrt(self._dof / (self._dof - 2))
            widest = min(-special.stdtrit(self._dof, _LEAST_TAIL) / scale, _WIDEST_TRIAL_LOG / self.volatility)
            moves = across * max(widest, reach)
            tails = np.maximum(special.stdtr(self._dof, -np.abs(moves) * scale), special.ndtr(-np.abs(moves)))
        else:
            moves = across * reach
            tails = special.ndtr(-np.abs(moves))
        weights = (tails * special.ndtr(-np.abs(down * reach))) ** (1 / 8)
        return self._level(moves), down * reach, weights / np.linalg.norm(weights)
