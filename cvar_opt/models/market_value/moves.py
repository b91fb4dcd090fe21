"""How spreads and curves move with the factors.

Spreads move by t(W), where W = c·Y + √(1 − c²)·U. Y is the systematic part of the obligor's latent variable, scaled to
variance one, and U the factor "spreads". Under the Gaussian copula t gives W a Student distribution of variance one.
Under the others W has fat tails of its own, and t leaves it as it is.
"""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
from scipy import special

from cvar_opt.common.arrays import Floats
from cvar_opt.errors import InputError
from cvar_opt.models.currencies import CurrencyFactors
from cvar_opt.models.latent import Latent, distinct_rows
from cvar_opt.models.quantiles import HALF_NORMAL_MEAN, StudentQuantile
from cvar_opt.spelling import flag

# There are so many trial scenarios. They reach the moves of spreads that are as rare as this tail,
_TRIALS = 144
_LEAST_TAIL = 1e-7
# and count as if every normal variable had this standard deviation.
_TRIAL_DEVIATION = 2.0


class Trials(NamedTuple):
    """Scenarios that give the tails far more than their due. The squares of their `weights` (trials,) sum to one.

    Attributes:
        spreads: t(W), shape (trials,).
        rates: the factors of any one curve, (factors, trials).
        own: the normal variable of an issuer's own move, (trials,).
    """

    spreads: Floats
    rates: Floats
    own: Floats
    weights: Floats


class Moves:
    """The common moves. Kinds of obligor whose Y is the same form a class.

    Args:
        market: the period's figures, for a `horizon` of so many years.
        spread_factor: the place of U among the model's factors, if it is one.
        curves: the factors of each currency's curve.

    Attributes:
        classes: the class of each row of `latent`.
    """

    def __init__(
        self,
        latent: Latent,
        market: Mapping[str, float],
        horizon: float,
        spread_factor: int | None,
        curves: CurrencyFactors,
    ) -> None:
        self._spread_factor = spread_factor
        self._curves = curves
        correlation = market["spread_credit_correlation"] if market["spread_volatility"] else 0.0
        if correlation and latent.dof is not None and latent.dof <= 2:
            raise InputError(
                f"With {latent.dof:g} degrees of freedom the latent variables have no variance by which to scale the "
                f"moves of spreads. Give {flag('dof')} more than 2 degrees under {flag('mark-to-market')}."
            )
        skewed = np.full(len(latent.loadings), latent.skew * np.sqrt(1 - HALF_NORMAL_MEAN**2))
        parts = np.column_stack([latent.loadings, skewed])
        deviations = np.linalg.norm(parts, axis=1) if correlation else np.zeros(len(parts))
        dof = market["spread_dof"] + market["spread_dof_per_year"] * horizon
        if latent.dof is not None and correlation:
            dof = latent.dof
            deviations *= np.sqrt(dof / (dof - 2))
        self._student = StudentQuantile(dof)
        # An obligor with no systematic part has no Y, and its spreads follow U alone.
        on_systematic = np.divide(correlation, deviations, out=np.zeros(len(parts)), where=deviations > 0)
        firsts, self.classes = distinct_rows((parts * on_systematic[:, None]).round(12) + 0.0)
        self._on_systematic = on_systematic[firsts]
        self._on_own = np.where(deviations[firsts] > 0, np.sqrt(1 - correlation**2), 1.0)
        self._latent = Latent(latent.loadings[firsts], latent.specific[firsts], latent.dof, latent.skew)

    def at(self, factors: Floats) -> tuple[Floats, Floats]:
        """t(W) for each class, (draws, classes), and the factors of each curve, (draws, curves, factors of one)."""
        moves = self._latent.systematic(factors) * self._on_systematic
        if self._spread_factor is not None:
            moves += factors[:, self._spread_factor, None] * self._on_own
        return self._student(moves) if self._latent.dof is None else moves, self._curves.at(factors)

    def trials(self) -> Trials:
        """W runs over an even grid, and the other variables follow Weyl's sequences."""
        steps = np.arange(_TRIALS) + 0.5
        moves = special.ndtri(_LEAST_TAIL) * (1 - 2 * steps / _TRIALS)
        weights = np.exp(-((moves / _TRIAL_DEVIATION) ** 2) / 4)
        others = _TRIAL_DEVIATION * special.ndtri(np.outer(np.sqrt([2, 3, 5, 7]), steps) % 1)
        rates = others[1 : 1 + self._curves.places.shape[1]]
        return Trials(self._student(moves), rates, others[0], weights / np.linalg.norm(weights))
