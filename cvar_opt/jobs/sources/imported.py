"""Scenarios that are given, as another system's file."""

import copy
from collections.abc import Sequence
from functools import partial

import numpy as np
import pandas as pd

from cvar_opt.common.arrays import Flags, Floats, Integers
from cvar_opt.common.checks import DEFAULT_ALPHA
from cvar_opt.common.notes import Notes, listing
from cvar_opt.common.progress import listening, task
from cvar_opt.compute.footprint import Footprint
from cvar_opt.errors import InputError
from cvar_opt.jobs.extra_column import with_column
from cvar_opt.jobs.import_gaps import import_warnings
from cvar_opt.jobs.parts import NO_OPTIMUM, part_of
from cvar_opt.jobs.sources.base import ForOptimizer, Returns, Sample, Seed, Source, expected_returns
from cvar_opt.jobs.stress.file import Stress
from cvar_opt.jobs.stress.sources import stress_sources, stressed_run
from cvar_opt.mandate.bound import BoundMandate
from cvar_opt.measures.estimates import estimate_mean
from cvar_opt.measures.shortfall import Shortfall
from cvar_opt.models.stress import Strike
from cvar_opt.portfolio.portfolio import Portfolio
from cvar_opt.sampling.base import Aim
from cvar_opt.sampling.shortfall.figure import ShortfallFigure, scenario_shortfall
from cvar_opt.scenarios.factored import merge_proportional_columns
from cvar_opt.scenarios.loss_matrix import ReorderedMatrix
from cvar_opt.scenarios.scenario_set import ScenarioSet

_FOLDS, _ROUNDED_SUM = 5, 1e-5
# Weighted scenarios give a usable expected loss only if its error, and that of their total probability, is below this.
_NOISY = 0.05
_FROM_THE_MODEL = "Expected losses are those of the model that drew the scenarios."
# The scenarios there are, over the equally likely ones that they are worth.
_MOST_UNEVEN = 10
_UNEVEN = (
    "Returns rest on means over very uneven probabilities. If these are an importance sample's, rescaled to add up to "
    "one, the means are noisy: give pd and lgd or an expected_return column."
)
_INCOME_TWICE = (
    "The scenarios gain on average, so they seem to include income, which the yield or spread then counts again. Give "
    "pd and lgd or an expected_return column, or leave the yield and spread out (--column yield=@none)."
)


class Imported(Source):
    """Scenarios, with their columns put in the portfolio's order. Held-out ones validate an answer."""

    risks, remedy = "those in the imported scenarios", "Import more scenarios."
    stresses: dict[str, "Imported"]

    def __init__(self, scenarios: ScenarioSet, portfolio: Portfolio | None = None) -> None:
        ids = scenarios.ids or [str(number + 1) for number in range(scenarios.matrix.shape[1])]
        self.portfolio = portfolio or Portfolio(pd.DataFrame({"id": ids, "exposure": 1.0}))
        self.has_exposures = portfolio is not None
        self.scenarios = _arranged(scenarios, portfolio)
        self.stresses = {}
        self._immediate: Floats = np.zeros(len(self.portfolio))
        self._held_out: Floats | None = None
        by_pd = self.portfolio.expected_default_losses()
        self._by_pd = None if np.isnan(by_pd).any() else by_pd
        self._expected_losses, self._is_simulated, said = self._expectation()
        self.returns = self._returns()
        self.notes = (portfolio.notes if portfolio else Notes()) + scenarios.notes + said + self.returns.notes

    def add_stresses(self, stresses: object) -> None:
        """Read them. Each is another run of the book, a cost today on top of a run's losses, or both."""
        if not (self.has_exposures and self.scenarios.is_complete):
            raise InputError("A stress of imported scenarios needs the portfolio and every scenario. Give both.")
        self.stresses, notes = stress_sources(self, stresses, self._stressed)
        self.notes += notes

    def _stressed(self, stress: Stress, rows: Flags) -> tuple["Imported", Notes]:
        try:
            run = stressed_run(stress, self.portfolio)
            source = copy.copy(self) if run is None else self._other_run(run)
            if not stress.changes:
                return source, source.notes
            strike = Strike(self.portfolio, rows, stress.changes, stress.place)
            immediate, alive = strike.immediate_losses(), ~strike.settled
        except InputError as error:
            raise type(error)(f"{stress.place}: {error.args[0]}") from error
        strike.say(alive & (immediate != 0), "what the shift costs today is added to each scenario's loss")
        source.scenarios = with_column(source.scenarios, np.ones(len(source.scenarios)), immediate, scale=1.0 * alive)
        source._immediate, source._is_simulated, before = immediate, False, source._expected_losses
        source._expected_losses = None if before is None else before * alive + immediate
        if source.returns.values is not None:
            # A position that has defaulted no longer bears the expected loss that its return was net of.
            gross = expected_returns(self.portfolio, np.zeros(len(alive))).values
            earned = np.where(alive, source.returns.values, 0.0 if gross is None else gross)
            source.returns = source.returns._replace(values=earned - immediate)
        return source, source.notes + strike.notes

    def _other_run(self, run: ScenarioSet) -> "Imported":
        """The portfolio's PDs are not that run's, so only the run itself can give its expected loss and return."""
        if not run.is_complete:
            raise InputError("its scenarios are only the tail of today's book. Export every one.")
        other, returns = Imported(run, self.portfolio), self.returns.values
        other.notes, other.returns = run.notes, Returns(None)
        if other._expected_losses is other._by_pd or other._expected_losses is None:
            other._expected_losses = None
            other.notes += Notes(assumptions=("its weighted scenarios leave expected loss too noisy to use.",))
        elif returns is not None and self._expected_losses is not None:
            other.returns = Returns(returns + self._expected_losses - other._expected_losses)
        return other

    def immediate_loss(self, holdings: Floats) -> float:
        return float(self._immediate @ holdings)

    def _expectation(self) -> tuple[Floats | None, bool, Notes]:
        """Expected losses, whether they are the scenarios' own, and what to say of them."""
        scenarios = self.scenarios
        if scenarios.expected_losses is not None:
            return scenarios.expected_losses, False, Notes(assumptions=(_FROM_THE_MODEL,))
        today = estimate_mean(scenarios, scenarios.matrix.times(self.portfolio.today))
        is_precise = today.stderr <= _NOISY * abs(today.value) and abs(scenarios.probabilities.sum() - 1) <= _NOISY
        if not scenarios.is_complete:
            doubt = "The file holds only tail scenarios, so it gives no expected loss."
        elif scenarios.is_weighted and not is_precise and (_is_uneven(scenarios) or not _is_distribution(scenarios)):
            doubt = (
                "The weighted scenarios leave expected loss too noisy to use: they give "
                f"{today.value:,.6g} ± {today.stderr:,.2g}, and hold a total probability of "
                f"{scenarios.probabilities.sum():.3g}."
            )
        else:
            return scenarios.matrix.weighted_sums(scenarios.probabilities), True, Notes()
        if self._by_pd is not None:
            instead = f"{doubt} Expected loss is the portfolio's PD × LGD instead."
            return self._by_pd, False, Notes(warnings=(instead,))
        return None, False, Notes(warnings=(f"{doubt} Give pd and lgd in the portfolio to get one.",))

    def _returns(self) -> Returns:
        book, scenarios = self.portfolio, self.scenarios
        if scenarios.expected_losses is not None:
            return expected_returns(book, scenarios.expected_losses)
        means = _reliable_means(scenarios, book)
        returns, notes, error = found = expected_returns(book, means if self._by_pd is None else None)
        if error or means is None:
            return found
        uneven = Notes(warnings=(_UNEVEN,) * _is_uneven(scenarios))
        if returns is None and self.has_exposures and _shows_gains(scenarios, book):
            said = "Expected return is each position's mean gain over the scenarios."
            return Returns(-means, Notes(assumptions=(said,)) + uneven)
        if returns is not None and self._by_pd is None and not book.has("expected_return"):
            notes += (
                Notes(assumptions=("The expected loss taken off the return is the mean over the scenarios.",)) + uneven
            )
            notes += Notes(warnings=(_INCOME_TWICE,) * bool(means[~book.is_hedge].sum() < 0))
        return Returns(returns, notes)

    def expected_loss(self, holdings: Floats) -> tuple[float | None, float | None]:
        if self._is_simulated:
            return estimate_mean(self.scenarios, self.scenarios.matrix.times(holdings))
        return (None if self._expected_losses is None else float(self._expected_losses @ holdings)), None

    def bind(
        self, mandate: object, alpha: float, *, needs_returns: bool = False, optimizing: bool = True
    ) -> BoundMandate:
        if not self.has_exposures:
            raise InputError(
                f"{'Optimizing' if optimizing else 'A mandate'} needs each position's exposure. Give the portfolio as "
                "well (portfolio= in Python)."
            )
        if optimizing and not self.scenarios.is_complete:
            raise InputError(
                "These scenarios are only the tail of today's book, and what was left out is the new portfolio's "
                "tail. They serve `risk` alone: export every scenario to optimize."
            )
        return super().bind(mandate, alpha, needs_returns=needs_returns, optimizing=optimizing)

    def for_holdings(self, aim: Aim, samples: int | None, seed: Seed, beside: Sequence[Floats] = ()) -> Sample:
        scenarios, losses = self.scenarios, self.scenarios.matrix.times(aim.holdings)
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
        aimed = "Weighted scenarios were aimed at one book, and may miss the tail of these other holdings."
        return Sample(scenarios, losses, Notes(warnings=(aimed,) * (is_other and scenarios.is_weighted)))

    def for_optimizer(self, mandates: Sequence[BoundMandate], samples: int | None, seed: Seed) -> ForOptimizer:
        drawn = {name: self.under(name).scenarios for name in _models(mandates[0])}
        Footprint(sum(map(len, drawn.values())), len(self.portfolio), solves=True).require()
        return ForOptimizer(drawn, [None] * len(mandates))

    def under(self, stress: str | None) -> "Imported":
        return self if stress is None else self.stresses[stress]

    def unseen(self, bound: BoundMandate, optimum: Floats, seed: Seed) -> "Imported | None":
        """Cross-validation: each scenario's loss is that of the optimum found without its fifth of the batches."""
        runs = {name: self.under(name).scenarios for name in _models(bound)}
        # Runs of one size may share their random numbers, so they get the same folds.
        folds = {name: _folds(run, seed) for name, run in runs.items()}
        held_out, count = {name: np.empty(len(run)) for name, run in runs.items()}, max(map(np.max, folds.values())) + 1
        solve = partial(bound.without_trade_rules().solve, start=optimum, least_turnover=True, explain=False)
        with task("Validating on held-out scenarios", int(count)) as advance:
            for fold in range(count):
                try:
                    with listening(None):
                        answer = solve({name: part_of(run, folds[name] != fold) for name, run in runs.items()}).x
                except NO_OPTIMUM:
                    return None
                for name, run in runs.items():
                    held_out[name][folds[name] == fold] = run.matrix.times(answer - optimum)[folds[name] == fold]
                advance(1)
        validator = copy.copy(self)
        validator.stresses = {name: copy.copy(source) for name, source in self.stresses.items()}
        for name, changes in held_out.items():
            validator.under(name)._held_out = changes
        return validator

    def shortfall(
        self, holdings: Floats, measure: Shortfall, samples: int | None, seed: Seed
    ) -> tuple[ShortfallFigure, Notes]:
        return scenario_shortfall(*self.for_holdings(Aim(holdings, DEFAULT_ALPHA), samples, seed)[:2], measure)

    def cautions(self, bound: BoundMandate, holdings: Floats) -> Notes:
        gaps = import_warnings(self.scenarios, self.portfolio, holdings, bound.alpha)
        return bound.warnings(holdings, charges_for_rates=False) + gaps + self.portfolio.outliers_bought(holdings)

    def validation_words(self, samples: int, unseen: int | None = None) -> str:
        said = f"Validation is on held-out scenarios: {_FOLDS} folds, each measured on the optimum of the others."
        return said + " The figures under the stresses are in-sample." * bool(self.stresses)


def _models(bound: BoundMandate) -> list[str | None]:
    """None for the base run, then the stresses that the mandate names."""
    return list(dict.fromkeys([None, *(term.stress for term in bound.terms)]))


def _folds(scenarios: ScenarioSet, seed: Seed) -> Integers:
    batches = int(scenarios.batch_index.max()) + 1
    return np.random.default_rng(seed).permutation(batches)[scenarios.batch_index] % _FOLDS


def _is_distribution(scenarios: ScenarioSet) -> bool:
    """Whether the weights are probabilities that leave nothing out. Likelihood ratios add up to one only on average."""
    return bool(abs(scenarios.probabilities.sum() - 1) < _ROUNDED_SUM)


def _is_uneven(scenarios: ScenarioSet) -> bool:
    return bool(len(scenarios) * np.sum(scenarios.probabilities**2) > _MOST_UNEVEN)


def _reliable_means(scenarios: ScenarioSet, book: Portfolio) -> Floats | None:
    """Each position's mean loss, where a return floor may rest on it.

    A floor taken from importance samples would be met in the sample and missed in truth. Losses measured from their
    own mean leave nothing but rounding errors.
    """
    if not scenarios.is_complete or (scenarios.is_weighted and not _is_distribution(scenarios)):
        return None
    means = scenarios.matrix.weighted_sums(scenarios.probabilities)
    spread = np.abs(scenarios.matrix.times(book.today)).mean()
    return None if np.abs(means).max() < 1e-9 * spread else means


def _shows_gains(scenarios: ScenarioSet, book: Portfolio) -> bool:
    """Cells that never gain are credit losses alone, and say nothing of what a bond earns."""
    return bool(scenarios.matrix.times(np.where(book.is_hedge, 0.0, 1.0)).min() < 0)


def _arranged(scenarios: ScenarioSet, portfolio: Portfolio | None) -> ScenarioSet:
    """In the portfolio's order, and with one column for all the bonds of an issuer where these are proportional."""
    matrix, expected, ids = merge_proportional_columns(scenarios.matrix), scenarios.expected_losses, scenarios.ids
    if portfolio is not None and ids != portfolio.ids:
        order, ids = _order(scenarios, portfolio), portfolio.ids
        matrix, expected = ReorderedMatrix(matrix, order), None if expected is None else expected[order]
    return ScenarioSet(
        matrix,
        likelihood_ratios=scenarios.likelihood_ratios,
        ids=ids,
        batches=scenarios.batches,
        total_scenarios=scenarios.total_scenarios,
        expected_losses=expected,
        notes=scenarios.notes,
    )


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
