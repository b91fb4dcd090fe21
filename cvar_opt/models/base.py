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
from cvar_opt.compute.compile import kernel
from cvar_opt.market.assumptions import Assumptions
from cvar_opt.models.columns import check_portfolio, find_assumptions
from cvar_opt.models.factored import SOURCES, Columns, FixedOutcomes, joined, side_by_side
from cvar_opt.models.recovery import BetaRecovery
from cvar_opt.portfolio.portfolio import Portfolio
from cvar_opt.scenarios.loss_matrix import Block

_RISK_WORDS = {"default": "defaults", "migration": "rating migration", "spread": "spreads", "rates": "interest rates"}


class Law(Enum):
    """What an obligor does given the factors, and so what its integer outcome means."""

    BERNOULLI = 0
    """It defaults (1) or not (0). One plane: the chance of default, and the loss on default."""
    POISSON = 1
    """It defaults a Poisson number of times. One plane: the mean, and the loss per default."""
    CATEGORICAL = 2
    """It ends in one state, numbered from the best to default. A plane per state: its chance, and the loss in it."""


class CreditModel(ABC):
    """The joint law of the positions' losses. Losses are money at x = 1, positive for a loss.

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
        recovery: the law of the loss given default, where it is random.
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
    recovery: BetaRecovery | None = None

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
    def risks(self) -> str:
        """What the losses count, in words for a headline: "defaults only; no spread or rate risk"."""
        *firsts, last = (_RISK_WORDS[source] for source in self.sources)
        lacking = [word for source, word in (("spread", "spread"), ("rates", "rate")) if source not in self.sources]
        counted = f"{', '.join(firsts)} and {last}" if firsts else f"{last} only"
        return counted + f"; no {' or '.join(lacking)} risk" * bool(lacking)

    @abstractmethod
    def chances(self, factors: Floats) -> Floats:
        """Each obligor's law given `factors` (draws, factors): a C-ordered float64 array (draws, planes, obligors)."""

    @abstractmethod
    def outcome_losses(self, factors: Floats) -> Floats:
        """Each position's mean loss per outcome: C-ordered (draws, planes, positions).

        The first axis has length 1 where losses do not depend on the factors.
        """

    @abstractmethod
    def expected_losses(self) -> Floats:
        """Each position's expected loss, shape (positions,), computed and not simulated."""

    @cached_property
    def _fixed_losses(self) -> Floats | None:
        losses = self.outcome_losses(np.zeros((2, len(self.factor_names))))
        return losses if len(losses) == 1 else None

    @property
    def losses_depend_on_factors(self) -> bool:
        """Whether `outcome_losses` varies from draw to draw."""
        return self._fixed_losses is None

    @property
    def has_random_recovery(self) -> bool:
        """Whether a default's loss is drawn, with `outcome_losses` as its mean."""
        return self.recovery is not None

    def claims(self, factors: Floats) -> Floats:
        """What each position's loss given default is a fraction of, (draws or 1, positions). Negative for a hedge."""
        return np.where(self.portfolio.is_hedge, -1.0, 1.0)[None] * self.portfolio.reference_par

    def obligor_losses(self, factors: Floats, holdings: Floats) -> Floats:
        """`outcome_losses` of `holdings` (positions,), summed by obligor: (draws or 1, planes, obligors)."""
        losses = self.outcome_losses(factors) if self._fixed_losses is None else self._fixed_losses
        summed = np.zeros((*losses.shape[:2], len(self.portfolio.obligors)))
        _sum_by_obligor(losses, np.asarray(holdings, dtype=float), self.portfolio.obligor_index, summed)
        return summed

    @cached_property
    def _fixed_outcomes(self) -> FixedOutcomes:
        assert self._fixed_losses is not None
        return FixedOutcomes(self._fixed_losses[0], self.portfolio.obligor_index, len(self.portfolio.obligors))

    def _mean_columns(self) -> Columns:
        """The columns of `outcome_losses`. A model whose losses depend on the factors has its own, and the next."""
        return self._fixed_outcomes.columns

    def _mean_values(self, factors: Floats, outcomes: Integers) -> sparse.csr_array:
        return self._fixed_outcomes.values(outcomes)

    def _recovery_columns(self, recovery: BetaRecovery) -> Columns:
        """The columns of each default's loss beyond its mean. A model whose claims move has its own, and the next."""
        return recovery.columns(self.claims(np.zeros((1, len(self.factor_names))))[0])

    def _recovery_values(self, factors: Floats, surprises: sparse.csr_array) -> sparse.csr_array:
        return surprises

    @cached_property
    def _columns(self) -> Columns:
        return joined([self._mean_columns(), *([self._recovery_columns(self.recovery)] if self.recovery else [])])

    @property
    def loss_map(self) -> sparse.csr_array:
        """Each position's money lost at x = 1, per unit of each column of `factored_losses`: (columns, positions)."""
        return self._columns.loss_map

    @property
    def column_sources(self) -> np.ndarray:
        """For each column of `factored_losses`, "default", "migration", "spread" or "rates"."""
        return np.array(SOURCES)[self._columns.sources]

    @property
    def column_obligors(self) -> Integers:
        """For each column of `factored_losses`, whose outcome it records; -1 where the factors alone set it."""
        return self._columns.obligors

    def factored_losses(self, factors: Floats, outcomes: Integers, rng: np.random.Generator) -> sparse.csr_array:
        """What happened in each draw, (draws, columns). Times `loss_map` it is `position_losses`.

        Args:
            factors: shape (draws, factors).
            outcomes: each obligor's number of defaults, or its state: (draws, obligors).
            rng: draws any random recovery, untilted.
        """
        blocks = [self._mean_values(factors, outcomes)]
        if self.recovery is not None:
            defaults = outcomes == len(self.states) - 1 if self.law is Law.CATEGORICAL else outcomes
            blocks.append(self._recovery_values(factors, self.recovery.surprises(defaults, rng)))
        return side_by_side(blocks)

    def position_losses(self, factors: Floats, outcomes: Integers, rng: np.random.Generator) -> Block:
        """Each position's loss in money at x = 1, (draws, positions): sparse unless it depends on the factors.

        The arguments are those of `factored_losses`.
        """
        block = self.factored_losses(factors, outcomes, rng) @ self.loss_map
        if self.losses_depend_on_factors:
            return block.toarray()
        block.sort_indices()
        return block


def read_only(values: Floats) -> Floats:
    """A copy that cannot be written to, for an attribute from which a model has derived others."""
    copy = np.array(values, dtype=float, order="C")
    copy.flags.writeable = False
    return copy


@kernel
def _sum_by_obligor(losses: Floats, holdings: Floats, obligor_index: Integers, summed: Floats) -> None:
    for draw in range(losses.shape[0]):
        for plane in range(losses.shape[1]):
            for position in range(losses.shape[2]):
                summed[draw, plane, obligor_index[position]] += holdings[position] * losses[draw, plane, position]
