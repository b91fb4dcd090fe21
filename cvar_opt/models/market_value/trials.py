"""The few positions that stand for the rest in each source of loss, chosen by their losses in trial scenarios."""

from collections.abc import Callable

import numpy as np

from cvar_opt.common.arrays import Floats, Integers
from cvar_opt.common.shares import ROUNDING
from cvar_opt.compute.threads import use_threads
from cvar_opt.models.market_value import kernels
from cvar_opt.models.market_value.interpolative import Decomposition, decompose
from cvar_opt.models.market_value.kernels import Bonds
from cvar_opt.models.market_value.moves import Trials
from cvar_opt.models.market_value.own_moves import own_multiples

# The root mean square error allowed in any one position's loss from each source, as a share of its value. Rates and
# spreads strike every position in every scenario, and the other two a few.
_TOLERANCES = {"rates": 1e-6, "spread": 1e-4, "migration": 5e-4, "default": 5e-4}
# The same for an issuer's own move, as a share of that move itself. This error is independent between issuers, and the
# square of this share is the variance that it can hide, while each further bond costs a number in every scenario.
_OWN_TOLERANCE = 0.25
# A book of no more positions than this has nothing to save, and is kept exactly.
_FEW_POSITIONS = 40


class Chooser:
    """Decomposes the losses of `bonds`, which are worth `values`. The last two are as for `MarketValuation`."""

    def __init__(self, bonds: Bonds, values: Floats, trials: Trials, probabilities: Floats, today: Integers) -> None:
        self._bonds = bonds
        self._values = values
        self._trials = trials
        # A rare rating change is less rare in the tail. A default takes back the loss in today's rating.
        chances = probabilities[:, :-1].copy()
        chances[np.arange(len(today)), np.clip(today, 0, chances.shape[1] - 1)] += probabilities[:, -1]
        odds = np.sqrt(chances)
        self._state_weights = np.sqrt(odds / odds.sum(axis=1, keepdims=True))

    def by_source(self) -> dict[str, Decomposition]:
        """For rates, spreads, migration and default, in that order."""
        bonds = self._bonds
        ways = {
            "rates": (np.zeros_like(bonds.classes), self._from_rates),
            "spread": (bonds.classes, self._from_spreads),
            "migration": (bonds.obligors, self._from_migration),
            "default": (bonds.obligors, self._in_every_state),
        }
        return {source: self._decomposed(*way, _TOLERANCES[source]) for source, way in ways.items()}

    def of_own_moves(self, volatility: float) -> Decomposition:
        """For the issuers' own moves, which have this `volatility` over the period."""
        multiples = own_multiples(volatility, self._trials.own)

        def losses(bonds: Bonds) -> Floats:
            lost = self._kept(bonds, bonds.widened) - self._kept(bonds, bonds.widened, multiples)
            return self._over_states(bonds, lost)

        return self._decomposed(self._bonds.obligors, losses, _OWN_TOLERANCE, is_relative=True)

    def _decomposed(
        self, groups: Integers, losses: Callable[[Bonds], Floats], tolerance: float, *, is_relative: bool = False
    ) -> Decomposition:
        """Within each of `groups` (positions,) and each curve. `losses` gives weighted ones, (positions, trials)."""
        bonds = self._bonds
        groups = groups * (bonds.curves.max() + 1) + bonds.curves
        error = tolerance if len(groups) > _FEW_POSITIONS else ROUNDING

        def of_positions(positions: Integers) -> Floats:
            return losses(bonds.take(positions)).T

        with use_threads(None):  # The pivots, and so a seed's scenarios, could vary with the threads of BLAS.
            return decompose(groups, self._values, of_positions, error, is_relative=is_relative)

    def _kept(self, bonds: Bonds, widened: Floats, multiples: Floats | None = None) -> Floats:
        """The shares of value kept, (positions, states, trials), for `widened` (states, positions)."""
        trials = self._trials
        own = np.ones(len(trials.weights)) if multiples is None else multiples
        return kernels.shares_kept(trials.spreads, trials.rates, own, bonds, np.atleast_2d(widened))

    def _kept_by_rates(self, bonds: Bonds) -> Floats:
        return self._kept(bonds._replace(v=np.zeros_like(bonds.v)), bonds.a)[:, 0]

    def _from_rates(self, bonds: Bonds) -> Floats:
        return self._trials.weights * (1 - self._kept_by_rates(bonds))

    def _from_spreads(self, bonds: Bonds) -> Floats:
        return self._trials.weights * (self._kept_by_rates(bonds) - self._kept(bonds, bonds.a)[:, 0])

    def _from_migration(self, bonds: Bonds) -> Floats:
        return self._over_states(bonds, self._kept(bonds, bonds.a) - self._kept(bonds, bonds.widened))

    def _in_every_state(self, bonds: Bonds) -> Floats:
        """The whole loss in each rating, so that the bonds that stand for a default serve `obligor_losses` too."""
        return self._over_states(bonds, 1 - self._kept(bonds, bonds.widened))

    def _over_states(self, bonds: Bonds, losses: Floats) -> Floats:
        weights = np.outer(self._state_weights[bonds.obligors[0]], self._trials.weights)
        return (weights * losses).reshape(len(losses), -1)
