"""The questions that every job asks of its scenarios' source."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import NamedTuple, Self

import numpy as np

from cvar_opt.common.arrays import Flags, Floats
from cvar_opt.common.notes import Kind, Note, Notes
from cvar_opt.errors import InputError
from cvar_opt.jobs.sources.held_out import HeldOut
from cvar_opt.jobs.stress.file import Stress, read_stresses
from cvar_opt.jobs.tolerance import Outcome, beyond_doubt
from cvar_opt.mandate.bound import BoundMandate
from cvar_opt.mandate.file import read_mandate
from cvar_opt.mandate.mandate import Mandate
from cvar_opt.mandate.selections import select_rows
from cvar_opt.measures.shortfall import Shortfall
from cvar_opt.models.base import CreditModel
from cvar_opt.portfolio.portfolio import Portfolio
from cvar_opt.sampling.base import Aim, Sampler
from cvar_opt.sampling.conditional.gradient import Quadrature
from cvar_opt.sampling.shortfall.figure import ShortfallFigure
from cvar_opt.scenarios.scenario_set import ScenarioSet
from cvar_opt.spelling import flag

Seed = np.random.SeedSequence
Drawn = dict[str | None, ScenarioSet]
"""An optimizer's scenarios: those of each stress that its mandate names, and under None the base model's."""


class Sample(NamedTuple):
    """Scenarios, one book's loss in each, and what must be said of them.

    `doubts`, which are among the warnings of `notes`, say that the error bar may not hold.
    """

    scenarios: ScenarioSet
    losses: Floats
    notes: Notes = Notes()
    doubts: tuple[Note, ...] = ()


class ForOptimizer(NamedTuple):
    """Scenarios, and holdings near the first mandate's optimum if known.

    `quadratures` give each model's precise gradient. Where there are none, `no_gradient_because` is a clause on why.
    `audit` looks for what the base model's scenarios miss of today's tail, and gives its warnings.
    """

    samples: Drawn
    start: Floats | None
    quadratures: Mapping[str | None, Quadrature]
    no_gradient_because: str | None
    audit: Callable[[], Notes] = Notes


class Candidate(NamedTuple):
    """A mandate to solve, and its optima on parts of the scenarios if they are known already."""

    bound: BoundMandate
    held_out: HeldOut | None = None


class Returns(NamedTuple):
    """Expected returns in money at x = 1, their source, and why there are none where the portfolio has return data."""

    values: Floats | None
    notes: Notes = Notes()
    error: InputError | None = None


class Source(ABC):
    """A book and its scenarios. Holdings are multiples x of the reference exposures, shape (positions,).

    Attributes:
        model: the one that draws the scenarios; None if they are imported.
        has_exposures: False for scenarios that came with no portfolio; each column then stands in as a position.
        charges_for_rates: whether the losses are known to count moves of interest rates.
        stops_at_match: whether an optimizer is content to match a benchmark, and seeks no sure gain against it.
        settles_doubts: whether the user has left the sampler and the number of scenarios to us, and so their doubts.
        immediate: what the stress that it is under costs each position today, in money at x = 1. It adds to every loss.
        risks: the risks that the losses count, in words for a headline.
        horizon: the years that the losses span; None for imported scenarios of which nobody has said it.
        stresses: the source under each stress, by its name.
        remedy: what to do about a sample that is too thin, as a sentence.
        notes: how the inputs were read, and where expected loss and return come from.
    """

    portfolio: Portfolio
    model: CreditModel | None = None
    sampler: Sampler | None = None
    has_exposures = True
    charges_for_rates = False
    stops_at_match = False
    settles_doubts = False
    immediate: Floats
    risks: str
    horizon: float | None
    stresses: Mapping[str, Self] = {}
    remedy: str
    notes: Notes
    returns: Returns

    @property
    @abstractmethod
    def expected_losses(self) -> Floats | None:
        """Each position's, in money at x = 1, shape (positions,); None if nothing gives them."""

    @abstractmethod
    def expected_loss(self, holdings: Floats) -> tuple[float | None, float | None]:
        """The expected loss of `holdings` in money, and its standard error where it is simulated."""

    @abstractmethod
    def sample_count(self, samples: int | None) -> int:
        """How many scenarios an optimizer gets when it asks for so many `samples`, or for the default."""

    @abstractmethod
    def for_holdings(self, aim: Aim, samples: int | None, seed: Seed, beside: Sequence[Floats] = ()) -> Sample:
        """Scenarios that measure holdings which are known, and the books `beside` them too."""

    @abstractmethod
    def for_optimizer(self, mandates: Sequence[BoundMandate], samples: int | None, seed: Seed) -> ForOptimizer:
        """Scenarios that serve the optimum of each mandate."""

    @abstractmethod
    def unseen(self, candidate: Candidate, x: Floats, optimum: Floats, seed: Seed) -> "Source | None":
        """A source whose losses had no part in choosing x or the `optimum` without trade rules; None if none can be."""

    @abstractmethod
    def shortfall(
        self, holdings: Floats, measure: Shortfall, samples: int | None, seed: Seed
    ) -> tuple[ShortfallFigure, Notes]:
        """The shortfall risk of `holdings`."""

    @abstractmethod
    def validation_words(self, samples: int, unseen: int | None = None) -> str:
        """How an optimum found on `samples` scenarios is validated, as a sentence."""

    @abstractmethod
    def _stressed(self, stress: Stress, rows: Flags) -> tuple[Self, Notes]:
        """This source under a stress that selects these `rows` (positions,), and what is to be said of it."""

    def add_stresses(self: Self, stresses: object) -> None:
        """Read them, and note what each one's source says beyond this one."""
        listed, notes = read_stresses(stresses)
        sources: dict[str, Self] = {}
        for stress in listed:
            rows = np.ones(len(self.portfolio), bool)
            selecting = Notes()
            if stress.where is not None:
                rows, selecting = select_rows(self.portfolio, stress.where, stress.place)
            sources[stress.name], said = self._stressed(stress, rows)
            said += selecting
            notes += Notes(
                inputs=said.inputs,
                assumptions=tuple(stress.news(said.assumptions, self.notes.assumptions)),
                warnings=tuple(stress.news(said.warnings, self.notes.warnings)),
            )
        self.stresses = sources
        self.notes += notes

    @property
    def follows_the_optimum(self) -> bool:
        """Whether there is a sampler, and it aims by pilots."""
        return self.sampler is not None and self.sampler.follows_the_optimum

    @property
    def best(self) -> "Source":
        """This source at its most precise, whatever sampler was chosen."""
        return self

    def settle(
        self, attempt: Callable[[int | None], Outcome], doubts: Callable[[Outcome], Sequence[str]], samples: int | None
    ) -> Outcome:
        """`attempt` on `samples` scenarios, and on more if it has `doubts` that are ours to settle."""
        return beyond_doubt(attempt, doubts, samples) if self.settles_doubts else attempt(samples)

    def settled(self, aim: Aim, samples: int | None, seed: Seed, beside: Sequence[Floats] = ()) -> Sample:
        """`for_holdings`, with its doubts settled."""
        return self.settle(partial(self.for_holdings, aim, seed=seed, beside=beside), lambda s: s.doubts, samples)

    def for_today(self, bound: BoundMandate, drawn: ScenarioSet, audit: Callable[[], Notes], seed: Seed) -> ScenarioSet:
        """Scenarios that measure today's book: those `drawn` for the optimizer, unless their `audit` has doubts."""
        notes = drawn.notes + audit()
        if self.settles_doubts and any(warning.kind is Kind.PRECISION for warning in notes.warnings):
            return self.settled(Aim(bound.reported.position(bound.pro_rata), bound.alpha), None, seed).scenarios
        return drawn.with_losses(drawn.matrix, notes=notes)

    def is_trusted(self, bound: BoundMandate) -> bool:
        """Whether the user has asked for the plain optimum of these scenarios, whatever unseen ones say of it."""
        return False

    def vouched(
        self, bound: BoundMandate, seed: Seed, attempt: Callable[[Candidate], Outcome], near: float | None = None
    ) -> Outcome:
        """`attempt` on the mandate, within the best reach at which it is feasible. `near` is a likely reach."""
        return attempt(Candidate(bound))

    def doubted(self, mandate: Mandate) -> dict[str, str]:
        """By id, why a position is not to be bought under this mandate."""
        return {} if mandate.positions.buy_doubted else self.portfolio.outliers

    def cautions(self, bound: BoundMandate, holdings: Floats) -> Notes:
        """The risks in an optimum that neither its mandate nor the scenarios cover."""
        unlimited = bound.warnings(holdings, charges_for_rates=self.charges_for_rates)
        return unlimited + self.portfolio.outliers_bought(holdings)

    def under(self, stress: str | None) -> Self:
        """This source under a stress, or itself for None."""
        return self if stress is None else self.stresses[stress]

    def under_each(self, bound: BoundMandate) -> dict[str | None, Self]:
        """This source under None, and then under each stress that the mandate names."""
        return {name: self.under(name) for name in (None, *(term.stress for term in bound.terms))}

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
        if stated.trust_scenarios and self.sampler is not None:
            unused = "trust_scenarios changes nothing, since no scenarios are imported."
            stated = replace(stated, notes=stated.notes + Notes(assumptions=(unused,)))
        bound = BoundMandate(
            stated,
            self.portfolio,
            alpha=alpha,
            expected_returns=self.returns.values,
            stresses=list(self.stresses),
            doubted=self.doubted(stated) if optimizing else None,
            stops_at_match=self.stops_at_match or any(source.stops_at_match for source in self.stresses.values()),
        )
        is_read = any(file.role == "benchmark" for file in self.notes.inputs)
        if optimizing and is_read and "benchmark" not in bound.used_columns:
            idle = Note(
                "The benchmark only adds its bonds as candidates, since no key of the mandate names it.",
                Kind.ANSWER,
                detail=f"To minimise the risk against it, give {flag('risk-relative-to', 'benchmark')}.",
            )
            bound.mandate = replace(stated, notes=stated.notes + Notes(warnings=(idle,)))
        return bound


def expected_returns(book: Portfolio, expected_losses: Floats | None) -> Returns:
    """The book's own returns. A fault in them is kept until a mandate needs them."""
    try:
        return Returns(*book.expected_returns(expected_losses))
    except InputError as error:
        return Returns(None, error=error)
