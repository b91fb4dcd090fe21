"""The one shape of every credit model: standard normal factors, and given them independent obligors.

Gamma and shock variables enter through their quantiles. Samplers, error bars, contributions and the LP are written
against this shape alone.
"""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from enum import Enum
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from cvar_opt.common.arrays import Floats, Integers
from cvar_opt.common.notes import Notes
from cvar_opt.market.assumptions import Assumptions
from cvar_opt.models.columns import check_portfolio, find_assumptions
from cvar_opt.models.downturn import Downturn
from cvar_opt.models.factored import SOURCES, Columns, joined, side_by_side
from cvar_opt.models.horizon import over_horizon
from cvar_opt.models.latent import Copula
from cvar_opt.models.migration.schedule import Calendar
from cvar_opt.models.recovery import Recovery, find_recovery
from cvar_opt.models.shock import after_shock
from cvar_opt.models.valuation import Valuation
from cvar_opt.portfolio.portfolio import Portfolio
from cvar_opt.scenarios.loss_matrix import Block

_RISK_WORDS = {"default": "defaults", "migration": "rating migration", "spread": "spreads", "rates": "interest rates"}


class Law(Enum):
    """What an obligor does given the factors, and so what its integer outcome means."""

    BERNOULLI = 0
    """It defaults (1) or not (0). One plane: the probability of default, and the loss on default."""
    POISSON = 1
    """It defaults a Poisson number of times. One plane: the mean, and the loss per default."""
    CATEGORICAL = 2
    """It ends in one state, numbered from the best to default. A plane per state: its probability and loss."""


class CreditModel(ABC):
    """The joint distribution of the positions' losses. Losses are money at x = 1, positive for a loss.

    Attributes:
        portfolio: the positions; `portfolio.obligor_index` says which share an outcome.
        factor_names: one name for each independent standard normal factor.
        law: the kind of outcome.
        states: the ratings from the best to default, as outcomes are numbered; none where only defaults count.
        notes: the portfolio's notes and the model's own assumptions and warnings.
        given_portfolio: the portfolio as it was given, before the model filled in any PD.
        flags: the model's settings, as `build_model` takes them.
        sources: those of "default", "migration", "spread" and "rates" that cause losses.
        charges_for_rates: whether interest-rate moves cause losses.
        recovery: the distribution of the loss given default, where it is random.
        is_additive: whether, given the factors, the loss is a sum of independent terms, one for each obligor. If not,
            `outcome_losses` holds the additive part alone: samplers may aim by it, but it is not the loss.
    """

    portfolio: Portfolio
    factor_names: tuple[str, ...]
    law: Law
    notes: Notes
    states: tuple[str, ...] = ()
    given_portfolio: Portfolio
    flags: dict[str, Any]
    sources: tuple[str, ...] = ("default",)
    charges_for_rates = False
    recovery: Recovery | None = None
    is_additive = True
    _recovery: Recovery | None = None
    _downturn: Downturn | None = None
    _valuation: Valuation

    def _keep(self, arguments: Mapping[str, Any], **flags: Any) -> Assumptions | None:
        """Remember a constructor's `locals()` as flags, to build the model again. Gives the assumption set in force."""
        check_portfolio(portfolio := arguments["portfolio"])
        named = {**arguments, **flags}
        self.given_portfolio = portfolio
        self.flags = {
            name: value
            for name, value in named.items()
            if name not in ("self", "portfolio", "__class__") and value is not None and value is not False
        }
        return find_assumptions(portfolio, self.flags.get("assume"))

    def rebuilt(self, portfolio: Portfolio | None = None, **changed: Any) -> "CreditModel":
        """The same model of another portfolio, or with some flags changed. Its files are read again.

        Args:
            portfolio: by default the one that this model was given.
            changed: flags as for `build_model`, such as `model="t", dof=5`; None or False removes one. Earlier flags
                that the new model has no use for are dropped, and a new correlation replaces the portfolio's own.
        """
        from cvar_opt.models.build import rebuild

        return rebuild(self.given_portfolio if portfolio is None else portfolio, self.flags, changed)

    @property
    def calendar(self) -> Calendar:
        """The horizon, and the date from which maturities count."""
        return Calendar.checked(self.flags.get("horizon"), self.flags.get("as_of", self.given_portfolio.as_of))

    @property
    def risks(self) -> str:
        """What the losses count, in words for a headline: "defaults only; no spread or rate risk"."""
        *firsts, last = (_RISK_WORDS[source] for source in self.sources)
        lacking = [word for source, word in (("spread", "spread"), ("rates", "rate")) if source not in self.sources]
        counted = f"{', '.join(firsts)} and {last}" if firsts else f"{last} only"
        return counted + f"; no {' or '.join(lacking)} risk" * bool(lacking)

    @abstractmethod
    def chances(self, factors: Floats) -> Floats:
        """Each obligor's distribution at `factors` (draws, factors): C-ordered floats (draws, planes, obligors)."""

    def _set_valuation(self, valuation: Valuation, copula: Copula | Floats) -> None:
        """Complete the model. One with no copula gives its outcomes' means instead, (obligors, planes)."""
        probabilities = copula.probabilities if isinstance(copula, Copula) else copula
        calendar = self.calendar
        self.portfolio, lapsing = over_horizon(self.portfolio, calendar.as_of, calendar.horizon)
        self.notes += self.portfolio.notes
        self._valuation = after_shock(valuation, lapsing, probabilities, len(self.factor_names))
        if isinstance(copula, Copula) and self.flags.get("downturn_lgd"):
            self._downturn = Downturn(self.portfolio, copula)
        self._recovery = find_recovery(self._valuation, self._downturn)
        if self._recovery is not None:
            self.recovery = self._recovery if self._recovery.is_random else None
            self.notes += self._recovery.notes

    @property
    def _origin(self) -> Floats:
        return np.zeros((1, len(self.factor_names)))

    def outcome_losses(self, factors: Floats) -> Floats:
        """Each position's mean loss per outcome at `factors` (draws, factors): C-ordered (draws, planes, positions).

        The first axis has length 1 where losses do not depend on the factors.
        """
        losses = self._valuation.outcome_losses(factors)
        if self._downturn is None or self._recovery is None:
            return losses
        return _plus_on_default(losses, self._recovery.extra_losses(factors))

    def obligor_losses(self, factors: Floats, holdings: Floats) -> Floats:
        """`outcome_losses` of `holdings` (positions,) at `factors`, by obligor: (draws or 1, planes, obligors)."""
        holdings = np.asarray(holdings, dtype=float)
        losses = self._valuation.obligor_losses(factors, holdings)
        if self._downturn is None or self._recovery is None:
            return losses
        return _plus_on_default(losses, self._recovery.extra_obligor_losses(factors, holdings))

    def expected_losses(self) -> Floats:
        """Each position's expected loss in money at x = 1, shape (positions,), computed and not simulated."""
        return self._expected_losses.copy()

    @cached_property
    def _expected_losses(self) -> Floats:
        expected = self._valuation.expected_losses()
        if self._downturn is None or self._recovery is None:
            return expected
        return expected + self._recovery.extra_expected_losses(self._origin)

    @cached_property
    def losses_depend_on_factors(self) -> bool:
        """Whether `outcome_losses` varies from draw to draw."""
        return len(self.outcome_losses(np.repeat(self._origin, 2, axis=0))) > 1

    @property
    def has_random_recovery(self) -> bool:
        """Whether a default's loss is drawn, with `outcome_losses` as its mean."""
        return self.recovery is not None

    def claims(self, factors: Floats) -> Floats:
        """What each position's loss given default is a fraction of at `factors`, (draws or 1, positions).

        It is money at x = 1, and negative for a hedge.
        """
        return self._valuation.claims(factors)

    @cached_property
    def _columns(self) -> Columns:
        return joined([self._valuation.columns(), *([self._recovery.columns(self._origin)] if self._recovery else [])])

    @property
    def loss_map(self) -> sparse.csr_array:
        """Each position's money lost at x = 1, per unit of each column of `factored_losses`: (columns, positions)."""
        return self._columns.loss_map

    @property
    def column_sources(self) -> np.ndarray:
        """For each column of `factored_losses`, "default", "migration", "spread" or "rates"."""
        return np.array(SOURCES)[self._columns.sources]

    def factored_losses(self, factors: Floats, outcomes: Integers, rng: np.random.Generator) -> sparse.csr_array:
        """What happened in each draw, (draws, columns). Times `loss_map` it is `position_losses`.

        Args:
            factors: shape (draws, factors).
            outcomes: each obligor's number of defaults, or its state: (draws, obligors).
            rng: draws any random recovery, untilted.
        """
        blocks = [self._valuation.values(factors, outcomes)]
        if self._recovery is not None:
            defaults = outcomes == len(self.states) - 1 if self.law is Law.CATEGORICAL else outcomes
            blocks.append(self._recovery.values(factors, defaults, rng))
        return side_by_side(blocks)

    def position_losses(self, factors: Floats, outcomes: Integers, rng: np.random.Generator) -> Block:
        """Each position's loss in money at x = 1, (draws, positions): sparse unless spreads or rates move.

        The arguments are those of `factored_losses`.
        """
        block = self.factored_losses(factors, outcomes, rng) @ self.loss_map
        if "rates" in self.sources or "spread" in self.sources:
            return block.toarray()
        block.sort_indices()
        return block


def read_only(values: Floats) -> Floats:
    """A copy that cannot be written to, for an attribute from which a model has derived others."""
    copy = np.array(values, dtype=float, order="C")
    copy.flags.writeable = False
    return copy


def _plus_on_default(losses: Floats, extra: Floats) -> Floats:
    """`losses` (draws or 1, planes, n) with `extra` (draws, n) added to the last plane."""
    total = np.array(np.broadcast_to(losses, (len(extra), *losses.shape[1:])), order="C")
    total[:, -1] += extra
    return total
