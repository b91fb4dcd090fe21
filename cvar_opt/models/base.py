"""The one shape of every credit model: standard normal factors, and given them independent obligors.

Gamma and shock variables enter through their quantiles. Samplers, error bars, contributions and the LP are written
against this shape alone.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from enum import Enum, auto
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np
from scipy import sparse

from cvar_opt.common.arrays import Flags, Floats, Integers
from cvar_opt.common.notes import Notes
from cvar_opt.models.currencies import Exchange
from cvar_opt.models.downturn import Downturn
from cvar_opt.models.latent import Bands
from cvar_opt.models.parts import Parts
from cvar_opt.models.period import Period, period_figures
from cvar_opt.models.recovery import Recovery, checked_deviations
from cvar_opt.models.shock import after_shock
from cvar_opt.models.unpaid import unpaid_hedges
from cvar_opt.models.valuation import MARKET_SOURCES, LossColumns, Residual, Valuation, joined, side_by_side
from cvar_opt.portfolio.portfolio import Portfolio
from cvar_opt.scenarios.loss_matrix import Block

if TYPE_CHECKING:
    from cvar_opt.models.market_value.sketch import Sketch

_RISK_WORDS = {
    "default": "defaults",
    "migration": "rating migration",
    "spread": "spreads",
    "rates": "interest rates",
    "currency": "currencies",
}


class Law(Enum):
    """What an obligor does given the factors, and so what its integer outcome means."""

    BERNOULLI = auto()
    """It defaults (1) or not (0). One plane: the probability of default, and the loss on default."""
    POISSON = auto()
    """It defaults a Poisson number of times. One plane: the mean, and the loss per default."""
    CATEGORICAL = auto()
    """It ends in one state, numbered from the best to default. A plane per state: its probability and loss."""


class CreditModel(ABC):
    """The joint distribution of the positions' losses. Losses are money at x = 1, positive for a loss.

    Attributes:
        parts: all that the model is made of.
        period: the figures of the period that it spans.
        portfolio: the positions, with the period's PDs; `portfolio.obligor_index` says which share an outcome.
        factor_names: one name for each independent standard normal factor.
        law: the kind of outcome.
        states: the ratings from the best to default, as outcomes are numbered; none where only defaults count.
        notes: the portfolio's notes and the model's own assumptions and warnings.
        sources: those of "default", "migration", "spread", "rates" and "currency" that cause losses.
        residuals: the further losses, from draws that no sampler tilts.
        recovery: that one of them which is the loss given default, where it is random.
    """

    parts: Parts
    period: Period
    portfolio: Portfolio
    factor_names: tuple[str, ...]
    law: Law
    notes: Notes
    states: tuple[str, ...] = ()
    sources: tuple[str, ...] = ("default",)
    residuals: tuple[Residual, ...] = ()
    recovery: Recovery | None = None
    _valuation: Valuation
    _exchange: Exchange | None = None

    def __init__(self, parts: Parts) -> None:
        self.parts = parts
        self.period = period_figures(parts)
        self.portfolio = self.period.portfolio
        valuation, bands = self._assemble()
        probabilities = bands.probabilities if isinstance(bands, Bands) else bands
        self._valuation = after_shock(valuation, parts.shock, self.period.lapsing, probabilities, self._origin)
        self.residuals = self._valuation.residuals(np.ones(len(self.portfolio)))
        downturn = None
        if isinstance(bands, Bands) and parts.valuation.downturn_lgd:
            downturn = Downturn(self.portfolio, bands)
        deviations = checked_deviations(self.portfolio)
        if deviations.any() or downturn is not None:
            recovery = Recovery(self._valuation, deviations, downturn, self._origin, len(self.states))
            self.residuals += (recovery,)
            self.recovery = recovery if recovery.is_random else None
        self.residuals += unpaid_hedges(self, self._valuation, bands, downturn)
        self._exchange = self._open_currencies()
        self.notes = sum((residual.notes for residual in self.residuals), self.notes + self.period.notes)

    def _assemble(self) -> tuple[Valuation, Bands | Floats]:
        """Set the factors and notes, and give the valuation and the copula's bands.

        A model with no copula gives its outcomes' means instead, (obligors, planes).
        """
        raise NotImplementedError

    def _open_currencies(self) -> Exchange | None:
        """What converts `_local_columns` into the base currency, in a model whose exchange rates move."""
        return None

    def with_parts(self, parts: Parts) -> "CreditModel":
        """A model of the same class. It bypasses the class's own constructor, whose one job is to read the parts."""
        model = object.__new__(type(self))
        CreditModel.__init__(model, parts)
        return model

    @cached_property
    def is_additive(self) -> bool:
        """Whether, given the factors, the loss is a sum of independent terms, one for each obligor.

        If not, `outcome_losses` holds the additive part alone: samplers may aim by it, but it is not the loss.
        """
        return all(residual.is_additive for residual in self.residuals)

    @property
    def has_market_moves(self) -> bool:
        """Whether spreads, rates or currencies move, so that positions lose in every scenario."""
        return any(source in MARKET_SOURCES for source in self.sources)

    @property
    def given_own_moves(self) -> Sequence[tuple[float, "CreditModel"]]:
        """A rule over an issuer's own move: each weight, and a model whose `outcome_losses` have that move."""
        return [(1.0, self)]

    @property
    def sketcher(self) -> "Callable[[Floats, Floats], Sketch] | None":
        """What fits a `Sketch` to some factors and the positions' mean losses there, if the model has one."""
        return None

    @property
    def risks(self) -> str:
        """What the losses count, in words for a headline: "defaults only; no spread or rate risk"."""
        *firsts, last = (_RISK_WORDS[source] for source in self.sources)
        lacking = [word for source, word in (("spread", "spread"), ("rates", "rate")) if source not in self.sources]
        counted = f"{', '.join(firsts)} and {last}" if firsts else f"{last} only"
        return f"{counted}; no {' or '.join(lacking)} risk" if lacking else counted

    @abstractmethod
    def chances(self, factors: Floats) -> Floats:
        """Each obligor's distribution at `factors` (draws, factors): C-ordered floats (draws, planes, obligors)."""

    @property
    def _origin(self) -> Floats:
        return np.zeros((1, len(self.factor_names)))

    def outcome_losses(self, factors: Floats) -> Floats:
        """Each position's mean loss per outcome at `factors` (draws, factors): C-ordered (draws, planes, positions).

        The first axis has length 1 where losses do not depend on the factors.
        """
        losses = self._valuation.outcome_losses(factors)
        for residual in self.residuals:
            losses = residual.added_to_outcomes(losses, factors)
        return losses if self._exchange is None else self._exchange.outcome_losses(losses, factors)

    def obligor_losses(self, factors: Floats, holdings: Floats) -> Floats:
        """`outcome_losses` of `holdings` (positions,) at `factors`, by obligor: (draws or 1, planes, obligors)."""
        holdings = np.asarray(holdings, dtype=float)
        if self._exchange is None:
            return self._local_obligor_losses(factors, holdings)
        return self._exchange.obligor_losses(self._local_obligor_losses, factors, holdings)

    def _local_obligor_losses(self, factors: Floats, holdings: Floats) -> Floats:
        losses = self._valuation.obligor_losses(factors, holdings)
        for residual in self.residuals:
            losses = residual.added_to_obligors(losses, factors, holdings)
        return losses

    def expected_losses(self) -> Floats:
        """Each position's expected loss in money at x = 1, shape (positions,), computed and not simulated."""
        return self._expected_losses.copy()

    @cached_property
    def _expected_losses(self) -> Floats:
        return self._valuation.expected_losses() + sum(residual.expected_losses() for residual in self.residuals)

    @cached_property
    def losses_depend_on_factors(self) -> bool:
        """Whether `outcome_losses` varies from draw to draw."""
        return len(self.outcome_losses(np.repeat(self._origin, 2, axis=0))) > 1

    @property
    def has_random_recovery(self) -> bool:
        """Whether a default's loss is drawn, with `outcome_losses` as its mean."""
        return self.recovery is not None

    @property
    def has_residual_losses(self) -> bool:
        """Whether the factors and the outcomes leave a loss open, so that it may differ from `outcome_losses`."""
        return any(residual.is_random for residual in self.residuals)

    def claims(self, factors: Floats) -> Floats:
        """What each position's loss given default is a fraction of at `factors`, (draws or 1, positions).

        It is money at x = 1 and at today's exchange rates, and negative for a hedge.
        """
        return self._valuation.claims(factors)

    @cached_property
    def _columns(self) -> LossColumns:
        return self._local_columns() if self._exchange is None else self._exchange.columns

    def _local_columns(self) -> LossColumns:
        """Those of the losses at today's exchange rates."""
        return joined([self._valuation.columns(), *(residual.columns() for residual in self.residuals)])

    @property
    def loss_map(self) -> sparse.csr_array:
        """Each position's money lost at x = 1, per unit of each column of `factored_losses`: (columns, positions)."""
        return self._columns.loss_map

    @property
    def column_sources(self) -> np.ndarray:
        """For each column of `factored_losses`, its source: one of `SOURCES`."""
        return self._columns.sources

    @property
    def full_columns(self) -> Flags:
        """The columns of `factored_losses` that have a number in every draw, and may be kept to seven digits."""
        return self._columns.is_full

    def factored_losses(self, factors: Floats, outcomes: Integers, rng: np.random.Generator) -> sparse.csr_array:
        """What happened in each draw, (draws, columns). Times `loss_map` it is `position_losses`.

        Args:
            factors: shape (draws, factors).
            outcomes: each obligor's number of defaults, or its state: (draws, obligors).
            rng: draws the residuals, such as random recovery.
        """
        drawn = [self._valuation.values(factors, outcomes)]
        for residual in self.residuals:
            drawn.append(residual.values(factors, outcomes, rng, drawn))
        values = side_by_side(drawn)
        return values if self._exchange is None else self._exchange.values(values, factors)

    def position_losses(self, factors: Floats, outcomes: Integers, rng: np.random.Generator) -> Block:
        """Each position's loss in money at x = 1, (draws, positions): sparse unless the market moves.

        The arguments are those of `factored_losses`.
        """
        block = self.factored_losses(factors, outcomes, rng) @ self.loss_map
        if self.has_market_moves:
            return block.toarray()
        block.sort_indices()
        return block


def read_only(values: Floats) -> Floats:
    """A copy that cannot be written to, for an attribute from which a model has derived others."""
    copy = np.array(values, dtype=float, order="C")
    copy.flags.writeable = False
    return copy
