"""The questions that every job asks of its scenarios' source."""

from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import replace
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
from cvar_opt.sampling.conditional.gradient import Quadrature
from cvar_opt.sampling.shortfall.figure import ShortfallFigure
from cvar_opt.scenarios.scenario_set import ScenarioSet

Seed = np.random.SeedSequence
Drawn = dict[str | None, ScenarioSet]
"""An optimizer's scenarios: those of each stress that its mandate names, and under None the base model's."""

_IDLE_BENCHMARK = (
    "The benchmark only adds its bonds as candidates, since no key of the mandate names it. To minimise the risk "
    "against it, give --risk-relative-to benchmark."
)


class Sample(NamedTuple):
    """Scenarios, one book's loss in each, and what must be said of them.

    `doubts`, which are among the warnings of `notes`, say that the error bar may not hold.
    """

    scenarios: ScenarioSet
    losses: Floats
    notes: Notes = Notes()
    doubts: tuple[str, ...] = ()


class ForOptimizer(NamedTuple):
    """Scenarios, holdings near each mandate's optimum if known, and the way to each model's precise gradient if any."""

    samples: Drawn
    starts: list[Floats | None]
    quadratures: Mapping[str | None, Quadrature] = {}


class Returns(NamedTuple):
    """Expected returns in money at x = 1, their source, and why there are none where the portfolio has return data."""

    values: Floats | None
    notes: Notes = Notes()
    error: InputError | None = None


class Source(ABC):
    """A book and its scenarios. Holdings are multiples x of the reference exposures, shape (positions,).

    Attributes:
        has_exposures: False for scenarios that came with no portfolio; each column then stands in as a position.
        risks: the risks that the losses count, in words for a headline.
        stresses: the source under each stress, by its name.
        remedy: what to do about a sample that is too thin, as a sentence.
        notes: how the inputs were read, and where expected loss and return come from.
    """

    portfolio: Portfolio
    sampler: Sampler | None = None
    has_exposures = True
    risks: str
    stresses: Mapping[str, "Source"] = {}
    remedy: str
    notes: Notes
    returns: Returns

    @abstractmethod
    def expected_loss(self, holdings: Floats) -> tuple[float | None, float | None]:
        """The expected loss of `holdings` in money, and its standard error where it is simulated."""

    @abstractmethod
    def for_holdings(self, aim: Aim, samples: int | None, seed: Seed, beside: Sequence[Floats] = ()) -> Sample:
        """Scenarios that measure holdings which are known, and the books `beside` them too."""

    @abstractmethod
    def for_optimizer(self, mandates: Sequence[BoundMandate], samples: int | None, seed: Seed) -> ForOptimizer:
        """Scenarios that serve the optimum of each mandate."""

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

    def under(self, stress: str | None) -> "Source":
        """This source under a stress, or itself for None."""
        return self if stress is None else self.stresses[stress]

    def immediate_loss(self, holdings: Floats) -> float:
        """What the stress that this source is under costs `holdings` today."""
        return 0.0

    def cvar_by_source(self, scenarios: ScenarioSet, holdings: Floats, weights: Floats) -> dict[str, float] | None:
        """The parts of CVaR that are due to each kind of risk, given the scenarios' tail `weights`; None if unknown."""
        return None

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
        if self.returns.error and (needs_returns or stated.min_return != "none" or "max-return" in stated.objective):
            raise self.returns.error
        is_read = any(file.role == "benchmark" for file in self.notes.inputs)
        if optimizing and is_read and "'benchmark'" not in str(stated.to_dict()):
            stated = replace(stated, notes=stated.notes + Notes(warnings=(_IDLE_BENCHMARK,)))
        returns, names = self.returns.values, list(self.stresses)
        return BoundMandate(stated, self.portfolio, alpha=alpha, expected_returns=returns, stresses=names)


def expected_returns(book: Portfolio, expected_losses: Floats | None) -> Returns:
    """The book's own returns. A fault in them is kept until a mandate needs them."""
    try:
        return Returns(*book.expected_returns(expected_losses))
    except InputError as error:
        return Returns(None, error=error)
