"""Scenarios that are given, as another system's file."""

import copy
from collections.abc import Callable, Sequence
from functools import cached_property
from typing import Self

import numpy as np
import pandas as pd

from cvar_opt.common.arrays import Flags, Floats, Integers
from cvar_opt.common.checks import DEFAULT_ALPHA
from cvar_opt.common.log import log_fallback
from cvar_opt.common.notes import Kind, Note, Notes, listing
from cvar_opt.common.progress import task
from cvar_opt.common.shares import TOLERANCE
from cvar_opt.compute.footprint import Footprint
from cvar_opt.errors import InfeasibleError, InputError
from cvar_opt.jobs.changed_losses import rescaled, with_immediate_losses
from cvar_opt.jobs.sources.base import Candidate, Drawn, ForOptimizer, Returns, Sample, Seed, Source, expected_returns
from cvar_opt.jobs.sources.expectations import ExpectedLosses, expected_losses, imported_returns
from cvar_opt.jobs.sources.held_out import FOLDS, hold_out
from cvar_opt.jobs.sources.reach import ReachSearch, refuse_empty_tail
from cvar_opt.jobs.sources.unmeasured import is_aimed, unmeasured
from cvar_opt.jobs.stress.file import Stress
from cvar_opt.jobs.stress.other_run import stressed_run
from cvar_opt.jobs.tolerance import Outcome
from cvar_opt.mandate.bound import BoundMandate
from cvar_opt.mandate.mandate import Mandate
from cvar_opt.measures.estimates import estimate_mean
from cvar_opt.measures.shortfall import Shortfall
from cvar_opt.models.stressed_rows import StressedRows
from cvar_opt.portfolio.fields import is_negligible
from cvar_opt.portfolio.horizon import for_scenarios
from cvar_opt.portfolio.portfolio import Portfolio
from cvar_opt.sampling.base import Aim
from cvar_opt.sampling.shortfall.figure import ShortfallFigure, scenario_shortfall
from cvar_opt.scenarios.factored import merge_proportional_columns
from cvar_opt.scenarios.loss_matrix import ReorderedMatrix
from cvar_opt.scenarios.scenario_set import ScenarioSet
from cvar_opt.spelling import flag

# An importance sample says little of a book that holds over twice as much of a bond as the one it was aimed at.
_AIMED_REACH = 1.0


class Imported(Source):
    """Scenarios, with their columns put in the portfolio's order. Held-out ones validate an answer."""

    risks = "those in the imported scenarios"
    remedy = "Import more scenarios."

    def __init__(self, scenarios: ScenarioSet, portfolio: Portfolio | None = None) -> None:
        self.horizon = scenarios.horizon
        if portfolio is not None:
            portfolio = for_scenarios(portfolio, scenarios.horizon, scenarios.pd_horizon)
        ids = scenarios.ids or [str(number + 1) for number in range(scenarios.matrix.shape[1])]
        self.portfolio = portfolio or Portfolio(pd.DataFrame({"id": ids, "exposure": 1.0}))
        self.has_exposures = portfolio is not None
        self.scenarios = _arranged(scenarios, portfolio)
        self.immediate = np.zeros(len(self.portfolio))
        self._held_out: Floats | None = None
        self._expected = expected_losses(self.scenarios, self.portfolio)
        self.returns = imported_returns(self.scenarios, self.portfolio, has_exposures=self.has_exposures)
        of_book = portfolio.notes if portfolio else Notes()
        self.notes = of_book + scenarios.notes + self._expected.notes + self.returns.notes

    def _stressed(self, stress: Stress, rows: Flags) -> tuple[Self, Notes]:
        """A stress is another run of the book, a cost today on top of a run's losses, or both."""
        if not (self.has_exposures and self.scenarios.is_complete):
            raise InputError("A stress of imported scenarios needs the portfolio and every scenario. Give both.")
        try:
            run = stressed_run(stress, self.portfolio)
            source = copy.copy(self) if run is None else self._other_run(run)
            if not stress.changes:
                return source, source.notes
            stressed = StressedRows(self.portfolio, rows, stress.changes, stress.place)
            immediate = stressed.immediate_losses()
            alive = ~stressed.settled
        except InputError as error:
            raise type(error)(f"{stress.place}: {error.args[0]}") from error
        stressed.say(alive & (immediate != 0), "what the shift costs today is added to each scenario's loss")
        source.scenarios = with_immediate_losses(rescaled(source.scenarios, alive.astype(float)), immediate)
        source.immediate = immediate
        before = source._expected.values
        source._expected = ExpectedLosses(None if before is None else before * alive + immediate)
        if source.returns.values is not None:
            # A position that has defaulted no longer bears the expected loss that its return was net of.
            gross = expected_returns(self.portfolio, np.zeros(len(alive))).values
            earned = np.where(alive, source.returns.values, 0.0 if gross is None else gross)
            source.returns = source.returns._replace(values=earned - immediate)
        return source, source.notes + stressed.notes

    def _other_run(self, run: ScenarioSet) -> Self:
        """The portfolio's PDs are not that run's, so only the run itself can give its expected loss and return."""
        if not run.is_complete:
            raise InputError("its scenarios are only the tail of today's book. Export every one.")
        other = type(self)(run, self.portfolio)
        returns = self.returns.values
        other.notes = run.notes
        other.returns = Returns(None)
        if other._expected.values is None or not other._expected.is_from_scenarios:
            other._expected = ExpectedLosses(None)
            other.notes += Notes(assumptions=("its weighted scenarios leave expected loss too noisy to use.",))
        elif returns is not None and self._expected.values is not None:
            further_losses = other._expected.values - self._expected.values
            other.returns = Returns(returns - further_losses * self.portfolio.yearly_share)
        return other

    @property
    def expected_losses(self) -> Floats | None:
        return self._expected.values

    def expected_loss(self, holdings: Floats) -> tuple[float | None, float | None]:
        if self._expected.is_simulated:
            return estimate_mean(self.scenarios, self.scenarios.matrix.times(holdings))
        return (None if self._expected.values is None else float(self._expected.values @ holdings)), None

    def bind(
        self, mandate: object, alpha: float, *, needs_returns: bool = False, optimizing: bool = True
    ) -> BoundMandate:
        if not self.has_exposures:
            raise InputError(
                f"{'Optimizing' if optimizing else 'A mandate'} needs each position's exposure. Give the portfolio too."
            )
        if optimizing and not self.scenarios.is_complete:
            raise InputError(
                "These scenarios are only the tail of today's book, and what was left out is the new portfolio's "
                "tail. They serve `risk` alone: export every scenario to optimize."
            )
        bound = super().bind(mandate, alpha, needs_returns=needs_returns, optimizing=optimizing)
        if bound.benchmark is not None:
            self._refuse_omitted(bound.benchmark, "The benchmark holds")
        return bound

    def _refuse_omitted(self, holdings: Floats, whose: str) -> None:
        omitted = set(self.scenarios.omitted)
        grows = np.abs(holdings) > np.abs(self.portfolio.today) * (1 + 1e-9)
        rows = grows & np.array([label in omitted for label in self.portfolio.ids])
        if rows.any() and not is_negligible(rows, holdings * self.portfolio.reference_exposure):
            raise InputError(
                f"{whose} more of {listing(np.array(self.portfolio.ids)[rows])} than today's book, and the scenarios "
                "have nothing for them, so they would count as riskless. Export their scenarios too."
            )

    def is_trusted(self, bound: BoundMandate) -> bool:
        return bound.mandate.trust_scenarios

    def doubted(self, mandate: Mandate) -> dict[str, str]:
        runs = [self.scenarios, *(source.scenarios for source in self.stresses.values())]
        omitted = {label: "the scenarios omit it, so it is never bought" for run in runs for label in run.omitted}
        is_lifted = mandate.trust_scenarios or mandate.positions.buy_doubted
        return super().doubted(mandate) | ({} if is_lifted else self._unmeasured) | omitted

    @cached_property
    def _unmeasured(self) -> dict[str, str]:
        return unmeasured(self.scenarios, self.portfolio)

    def vouched(
        self, bound: BoundMandate, seed: Seed, attempt: Callable[[Candidate], Outcome], near: float | None = None
    ) -> Outcome:
        if self.is_trusted(bound):
            return attempt(Candidate(bound))
        runs = self.for_optimizer([bound], None, seed).samples
        is_capped = any(map(is_aimed, runs.values())) and not bound.caps_every_bond
        search = ReachSearch(bound, runs, seed, _AIMED_REACH if is_capped else np.inf)
        for candidate in search.candidates(_AIMED_REACH if near is None else near):
            try:
                return attempt(candidate)
            except InfeasibleError as error:
                log_fallback("The next best reach is tried", error)
        # If the mandate itself is at fault, this says how.
        bound.within(search.widest).solve(runs)
        raise InfeasibleError(
            "No holdings were found that meet the mandate on held-out scenarios, though some meet it on the scenarios "
            f"that chose them. Ease its limits on risk. {self.remedy} {flag('trust-scenarios', True)} gives those "
            "holdings all the same."
        )

    def sample_count(self, samples: int | None) -> int:
        return len(self.scenarios)

    def for_holdings(self, aim: Aim, samples: int | None, seed: Seed, beside: Sequence[Floats] = ()) -> Sample:
        scenarios = self.scenarios
        losses = self.scenarios.matrix.times(aim.holdings)
        if self._held_out is not None:
            return Sample(scenarios, losses + self._held_out)
        is_other = not np.allclose([aim.holdings, *beside], self.portfolio.today, rtol=1e-9, atol=0)
        if is_other and not scenarios.is_complete:
            raise InputError(
                "These scenarios are only the tail of today's book, so they would understate the risk of other "
                "holdings. Export every scenario to measure those."
            )
        if aim.threshold is not None and not scenarios.is_complete and aim.threshold < losses.min():
            raise InputError(f"The tail scenarios start at a loss of {losses.min():,.6g}. Give a threshold above it.")
        for book in (aim.holdings, *beside):
            self._refuse_omitted(book, "These holdings have")
        return Sample(scenarios, losses, self._beyond_aim([aim.holdings, *beside]) if is_other else Notes())

    def _beyond_aim(self, books: Sequence[Floats]) -> Notes:
        """A warning that names the bonds of which `books` hold more than the scenarios vouch for."""
        book = self.portfolio
        growth = np.max(books, axis=0) - book.today
        is_unmeasured = np.array([label in self._unmeasured for label in book.ids])
        is_far = is_aimed(self.scenarios) & book.is_debt & (growth > _AIMED_REACH + TOLERANCE)
        rows = is_far | (is_unmeasured & (growth > TOLERANCE))
        if not rows.any():
            return Notes()
        warning = Note(
            "These figures are those of the scenarios, which say little about so much of these positions",
            Kind.PRECISION,
            items=np.array(book.ids)[rows],
            detail="Have the source system simulate the new book before you trade.",
        )
        return Notes(warnings=(warning,))

    def for_optimizer(self, mandates: Sequence[BoundMandate], samples: int | None, seed: Seed) -> ForOptimizer:
        drawn = self._runs(mandates[0])
        Footprint(sum(map(len, drawn.values())), len(self.portfolio), solves=True).require()
        refuse_empty_tail(mandates[0], drawn, self.remedy)
        return ForOptimizer(drawn, None, {}, "imported scenarios come with no model")

    def _runs(self, bound: BoundMandate) -> Drawn:
        return {name: source.scenarios for name, source in self.under_each(bound).items()}

    def unseen(self, candidate: Candidate, x: Floats, optimum: Floats, seed: Seed) -> "Imported | None":
        """The losses of x, each changed by what the optimum would have been without that scenario's fold."""
        bound, held_out = candidate
        if held_out is None:
            with task("Validating on held-out scenarios"):
                held_out = hold_out(bound, self._runs(bound), seed, optimum)
        if held_out is None:
            return None
        # A list of a few trades follows the scenarios' noise only as far as it goes toward their optimum.
        listed = np.abs(x - self.portfolio.today) @ self.portfolio.reference_exposure
        free = np.abs(optimum - self.portfolio.today) @ self.portfolio.reference_exposure
        share = 1.0 if self.is_trusted(bound) or listed >= free else listed / free
        validator = copy.copy(self)
        validator.stresses = {name: copy.copy(source) for name, source in self.stresses.items()}
        for name in held_out.runs:
            validator.under(name)._held_out = share * held_out.losses(name, optimum)
        return validator

    def shortfall(
        self, holdings: Floats, measure: Shortfall, samples: int | None, seed: Seed
    ) -> tuple[ShortfallFigure, Notes]:
        return scenario_shortfall(*self.for_holdings(Aim(holdings, DEFAULT_ALPHA), samples, seed)[:2], measure)

    def validation_words(self, samples: int, unseen: int | None = None) -> str:
        said = f"Validation is on held-out scenarios: {FOLDS} folds, each measured on the optimum of the others."
        return f"{said} The figures under the stresses are in-sample." if self.stresses else said


def _arranged(scenarios: ScenarioSet, portfolio: Portfolio | None) -> ScenarioSet:
    """In the portfolio's order, and with one column for all the bonds of an issuer where these are proportional."""
    matrix = merge_proportional_columns(scenarios.matrix)
    expected = scenarios.expected_losses
    ids = scenarios.ids
    if portfolio is not None and ids != portfolio.ids:
        order = _order(scenarios, portfolio)
        ids = portfolio.ids
        matrix = ReorderedMatrix(matrix, order)
        expected = None if expected is None else expected[order]
    return scenarios.with_losses(matrix, ids=ids, expected_losses=expected)


def _order(scenarios: ScenarioSet, portfolio: Portfolio) -> Integers:
    if scenarios.ids is None:
        raise InputError(
            "Positions match by label, never by order, and these scenarios have no ids. If their columns are in the "
            "portfolio's order, say so: ScenarioSet(losses, ids=portfolio.ids)."
        )
    order = pd.Index(scenarios.ids).get_indexer(pd.Index(portfolio.ids))
    for lacking, has, missing in (
        ("scenarios", "portfolio", [label for label, place in zip(portfolio.ids, order, strict=True) if place < 0]),
        ("portfolio", "scenarios", sorted(set(scenarios.ids) - set(portfolio.ids))),
    ):
        if missing:
            raise InputError(f"{listing(missing)}: in the {has} but not in the {lacking}. Give both the same ids.")
    return order
