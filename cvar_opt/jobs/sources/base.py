"""The questions that every job asks of its scenarios' source."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from cvar_opt.common.arrays import Floats
from cvar_opt.common.notes import Notes
from cvar_opt.errors import InputError
from cvar_opt.mandate.bound import BoundMandate
from cvar_opt.mandate.file import read_mandate
from cvar_opt.mandate.mandate import Mandate
from cvar_opt.measures.shortfall import Shortfall
from cvar_opt.portfolio.portfolio import Portfolio
from cvar_opt.sampling.base import Aim, Sampler
from cvar_opt.sampling.shortfall.figure import ShortfallFigure
from cvar_opt.scenarios.scenario_set import ScenarioSet

Seed = np.random.SeedSequence


class Sample(NamedTuple):
    """Scenarios, one book's loss in each, and what must be said of them."""

    scenarios: ScenarioSet
    losses: Floats
    notes: Notes = Notes()


class Returns(NamedTuple):
    """Expected returns in money at x = 1, their source, and why there are none where the portfolio has return data."""

    values: Floats | None
    notes: Notes = Notes()
    error: InputError | None = None


class Source(ABC):
    """A book and its scenarios. Holdings are multiples x of the reference exposures, shape (positions,).

    Attributes:
        has_exposures: False for scenarios that came with no portfolio; each column then stands in as a position.
        remedy: what to do about a sample that is too thin, as a sentence.
        notes: how the inputs were read, and where expected loss and return come from.
    """

    portfolio: Portfolio
    sampler: Sampler | None = None
    has_exposures = True
    remedy: str
    notes: Notes
    returns: Returns

    @abstractmethod
    def expected_loss(self, holdings: Floats) -> tuple[float | None, float | None]:
        """The expected loss of `holdings` in money, and its standard error where it is simulated."""

    @abstractmethod
    def for_holdings(self, aim: Aim, samples: int | None, seed: Seed) -> Sample:
        """Scenarios that measure holdings which are known."""

    @abstractmethod
    def for_optimizer(
        self, mandates: Sequence[BoundMandate], samples: int | None, seed: Seed
    ) -> tuple[ScenarioSet, list[Floats | None]]:
        """Scenarios that serve the optimum of each mandate, and holdings near each optimum where any are known."""

    @abstractmethod
    def unseen(self, bound: BoundMandate, optimum: Floats, seed: Seed) -> "Source | None":
        """A source whose losses had no part in choosing `optimum`, the one without trade rules; None if none can be."""

    @abstractmethod
    def shortfall(
        self, holdings: Floats, measure: Shortfall, samples: int | None, seed: Seed
    ) -> tuple[ShortfallFigure, Notes]:
        """The shortfall risk of `holdings`."""

    @abstractmethod
    def cautions(self, bound: BoundMandate, holdings: Floats) -> Notes:
        """The risks in an optimum that neither its mandate nor the scenarios cover."""

    @abstractmethod
    def validation_words(self, samples: int, unseen: int | None = None) -> str:
        """How an optimum found on `samples` scenarios is validated, as a sentence."""

    @property
    def best(self) -> "Source":
        """This source at its most precise, whatever sampler was chosen."""
        return self

    def default_losses(self) -> Floats | None:
        """What each position's default costs at x = 1, where it can default and that is known."""
        return None

    def bind(
        self, mandate: object, alpha: float, *, needs_returns: bool = False, optimizing: bool = True
    ) -> BoundMandate:
        """The mandate (a `Mandate`, a path, a dictionary, or None for the default) on this book.

        It is `optimizing` unless it only checks given holdings.
        """
        stated = Mandate() if mandate is None else mandate
        stated = stated if isinstance(stated, Mandate) else read_mandate(stated)  # type: ignore[arg-type]
        if self.returns.error and (needs_returns or stated.min_return != "none" or stated.objective == "max-return"):
            raise self.returns.error
        return BoundMandate(stated, self.portfolio, alpha=alpha, expected_returns=self.returns.values)


def expected_returns(book: Portfolio, expected_losses: Floats | None) -> Returns:
    """The book's own returns. A fault in them is kept until a mandate needs them."""
    try:
        return Returns(*book.expected_returns(expected_losses))
    except InputError as error:
        return Returns(None, error=error)
