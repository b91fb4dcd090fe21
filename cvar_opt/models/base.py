"""The one shape of every credit model: standard normal factors, and given them independent obligors.

Gamma and shock variables enter through their quantiles. Samplers, error bars, contributions and the LP are written
against this shape alone.
"""

from abc import ABC, abstractmethod
from enum import Enum
from functools import cached_property

import numpy as np
from scipy import sparse

from cvar_opt.common.arrays import Floats, Integers
from cvar_opt.common.notes import Notes
from cvar_opt.compute.compile import kernel
from cvar_opt.models.recovery import BetaRecovery
from cvar_opt.portfolio.portfolio import Portfolio
from cvar_opt.scenarios.loss_matrix import Block, unsigned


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
        notes: the portfolio's notes and the model's own assumptions and warnings.
        charges_for_rates: whether interest-rate moves cause losses.
        recovery: the law of the loss given default, where it is random.
    """

    portfolio: Portfolio
    factor_names: tuple[str, ...]
    law: Law
    notes: Notes
    charges_for_rates = False
    recovery: BetaRecovery | None = None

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

    def position_losses(self, factors: Floats, outcomes: Integers, rng: np.random.Generator) -> Block:
        """The losses (draws, positions) that follow from `outcomes` (draws, obligors).

        Sparse unless they depend on the factors. A model with random recovery draws it here from `rng`, untilted.
        """
        obligor_index, by_state = self.portfolio.obligor_index, self.law is Law.CATEGORICAL
        losses = self.outcome_losses(factors) if self._fixed_losses is None else self._fixed_losses
        shape = (len(outcomes), len(obligor_index))
        cells, columns = np.empty(shape[0] * shape[1] + 1), np.empty(shape[0] * shape[1] + 1, np.int32)
        starts = np.zeros(shape[0] + 1, np.int32)
        _nonzero_losses(losses, outcomes, unsigned(obligor_index), by_state, cells, columns, starts)
        block = sparse.csr_array((cells[: starts[-1]].copy(), columns[: starts[-1]].copy(), starts), shape=shape)
        if self.recovery is not None:
            surprises = self.recovery.surprises(outcomes == losses.shape[1] - 1 if by_state else outcomes, rng)
            cells_drawn = surprises.tocoo().coords
            surprises.data *= np.broadcast_to(self.claims(factors), shape)[cells_drawn]
            block = block + surprises
        return block.toarray() if self._fixed_losses is None else block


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


@kernel
def _nonzero_losses(
    losses: Floats,
    outcomes: Integers,
    obligor_index: Integers,
    by_state: bool,
    cells: Floats,
    columns: Integers,
    starts: Integers,
) -> None:
    count = np.uint64(0)  # Unsigned indices spare the test for negative ones.
    for draw in range(outcomes.shape[0]):
        planes, drawn, first = losses[draw if losses.shape[0] > 1 else 0], outcomes[draw], count
        # Always written and kept only if not zero: a branch on a coin flip would cost more.
        if by_state:
            for position in range(obligor_index.shape[0]):
                loss = planes[np.uint16(drawn[obligor_index[position]]), position]
                cells[count], columns[count] = loss, position
                count += np.uint64(loss != 0)
        else:
            on_default = planes[0]
            for position in range(obligor_index.shape[0]):
                columns[count] = position
                count += np.uint64((drawn[obligor_index[position]] != 0) & (on_default[position] != 0))
            for cell in range(first, count):
                column = np.uint32(columns[cell])
                cells[cell] = drawn[obligor_index[column]] * on_default[column]
        starts[draw + 1] = count
