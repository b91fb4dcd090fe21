"""What a job works on: a model, or imported scenarios with their portfolio, and where its expectations come from."""

from functools import cached_property

import numpy as np
import pandas as pd

from cvar_opt.common.arrays import Floats
from cvar_opt.common.notes import Notes, listing
from cvar_opt.errors import InputError
from cvar_opt.mandate.bound import BoundMandate
from cvar_opt.mandate.file import read_mandate
from cvar_opt.mandate.mandate import Mandate
from cvar_opt.measures.estimates import estimate_mean
from cvar_opt.models.base import CreditModel
from cvar_opt.portfolio.portfolio import Portfolio
from cvar_opt.scenarios.loss_matrix import ReorderedMatrix
from cvar_opt.scenarios.scenario_set import ScenarioSet

# Weighted scenarios give a usable expected loss only if its error, and that of their total probability, is below this.
_NOISY = 0.05
_INCOME_TWICE = (
    "The scenarios gain on average, so they seem to include income, which the yield or spread then counts again. Give "
    "pd and lgd or an expected_return column, or leave the yield and spread out (--column yield=@none)."
)


class Subject:
    """A model, or scenarios whose columns are put in the portfolio's order. Exactly one of the two is not None.

    Attributes:
        has_exposures: False for scenarios that came with no portfolio; each column then stands in as a position.
    """

    def __init__(self, source: CreditModel | ScenarioSet, portfolio: Portfolio | None = None) -> None:
        self.model = source if isinstance(source, CreditModel) else None
        self.scenarios: ScenarioSet | None = None
        self.has_exposures = self.model is not None or portfolio is not None
        if isinstance(source, CreditModel):
            if portfolio is not None and portfolio.ids != source.portfolio.ids:
                raise InputError("A model brings its own portfolio. Leave portfolio= out, or build the model on it.")
            self.portfolio, self._notes = source.portfolio, source.notes
        elif isinstance(source, ScenarioSet):
            ids = source.ids or [str(number + 1) for number in range(source.matrix.shape[1])]
            self.portfolio = portfolio or Portfolio(pd.DataFrame({"id": ids, "exposure": 1.0}))
            self.scenarios = _in_order(source, portfolio) if portfolio else source
            self._notes = (portfolio.notes if portfolio else Notes()) + source.notes
        else:
            raise InputError(
                f"Give a model, as GaussianCopula(portfolio), or a ScenarioSet, not a {type(source).__name__}."
            )

    @property
    def notes(self) -> Notes:
        """How the inputs were read, and where expected loss and return come from."""
        return self._notes + self._expectation[2] + self._returns[1]

    @cached_property
    def _default_losses(self) -> Floats | None:
        """PD × LGD in money at x = 1, if every position has both."""
        losses = self.portfolio.expected_default_losses()
        return None if np.isnan(losses).any() else losses

    @cached_property
    def _expectation(self) -> tuple[Floats | None, bool, Notes]:
        """Expected losses, whether they are the scenarios' own, and what to say of them."""
        if self.model is not None:
            return self.model.expected_losses(), False, Notes()
        scenarios, book = self.scenarios, self.portfolio
        assert scenarios is not None
        today = estimate_mean(scenarios, scenarios.matrix.times(book.today))
        if not scenarios.is_complete:
            doubt = "The file holds only tail scenarios, so it gives no expected loss."
        elif scenarios.is_weighted and not (
            today.stderr <= _NOISY * abs(today.value) and abs(scenarios.probabilities.sum() - 1) <= _NOISY
        ):
            doubt = (
                "The weighted scenarios leave expected loss too noisy to use: they give "
                f"{today.value:,.6g} ± {today.stderr:,.2g}, and hold a total probability of "
                f"{scenarios.probabilities.sum():.3g}."
            )
        else:
            return scenarios.matrix.weighted_sums(scenarios.probabilities), True, Notes()
        if self._default_losses is not None:
            instead = f"{doubt} Expected loss is the portfolio's PD × LGD instead."
            return self._default_losses, False, Notes(warnings=(instead,))
        return None, False, Notes(warnings=(f"{doubt} Give pd and lgd in the portfolio to get one.",))

    def expected_loss(self, holdings: Floats) -> tuple[float | None, float | None]:
        """The expected loss of `holdings` in money, and its standard error where it is simulated."""
        losses, is_simulated, _ = self._expectation
        if is_simulated and self.scenarios is not None:
            return estimate_mean(self.scenarios, self.scenarios.matrix.times(holdings))
        return (None if losses is None else float(losses @ holdings)), None

    @cached_property
    def _returns(self) -> tuple[Floats | None, Notes, InputError | None]:
        """Expected returns, their source, and why there are none where the portfolio has return data."""
        book, scenarios, losses = self.portfolio, self.scenarios, self._expectation[0]
        means = None if scenarios is None else _reliable_means(scenarios, book)
        if scenarios is not None:
            losses = means if self._default_losses is None else None
        try:
            returns, notes = book.expected_returns(losses)
        except InputError as error:
            return None, Notes(), error
        if scenarios is None or means is None:
            return returns, notes, None
        if returns is None and self.has_exposures and _shows_gains(scenarios, book):
            said = "Expected return is each position's mean gain over the scenarios, which are equally likely."
            return -means, Notes(assumptions=(said,)), None
        if returns is not None and losses is not None and not book.has("expected_return"):
            notes += Notes(assumptions=("The expected loss taken off the return is the mean over the scenarios.",))
            if means[~book.is_hedge].sum() < 0:
                notes += Notes(warnings=(_INCOME_TWICE,))
        return returns, notes, None

    @property
    def expected_returns(self) -> Floats | None:
        """Money at x = 1, shape (positions,); None where nothing reliable gives them."""
        return self._returns[0]

    def bind(
        self, mandate: object, alpha: float, *, needs_returns: bool = False, optimizing: bool = True
    ) -> BoundMandate:
        """The mandate (a `Mandate`, a path, a dictionary, or None for the default) on this book.

        It is `optimizing` unless it only checks given holdings.
        """
        if not self.has_exposures:
            raise InputError(
                f"{'Optimizing' if optimizing else 'A mandate'} needs each position's exposure. Give the portfolio as "
                "well (portfolio= in Python)."
            )
        if optimizing and self.scenarios is not None and not self.scenarios.is_complete:
            raise InputError(
                "These scenarios are only the tail of today's book, and what was left out is the new portfolio's "
                "tail. They serve `risk` alone: export every scenario to optimize."
            )
        stated = as_mandate(mandate)
        missing = self._returns[2]
        if missing and (needs_returns or stated.min_return != "none" or stated.objective == "max-return"):
            raise missing
        return BoundMandate(stated, self.portfolio, alpha=alpha, expected_returns=self.expected_returns)


def as_mandate(mandate: object) -> Mandate:
    """A `Mandate` from itself, a TOML file's path or a dictionary; the default one for None."""
    if mandate is None:
        return Mandate()
    return mandate if isinstance(mandate, Mandate) else read_mandate(mandate)  # type: ignore[arg-type]


def _reliable_means(scenarios: ScenarioSet, book: Portfolio) -> Floats | None:
    """Each position's mean loss, where a return floor may rest on it.

    A floor taken from weighted scenarios would be met in the sample and missed in truth. Losses measured from their
    own mean leave nothing but rounding errors.
    """
    if not scenarios.is_complete or scenarios.is_weighted:
        return None
    means = scenarios.matrix.weighted_sums(scenarios.probabilities)
    spread = np.abs(scenarios.matrix.times(book.today)).mean()
    return None if np.abs(means).max() < 1e-9 * spread else means


def _shows_gains(scenarios: ScenarioSet, book: Portfolio) -> bool:
    """Cells that never gain are credit losses alone, and say nothing of what a bond earns."""
    return bool(scenarios.matrix.times(np.where(book.is_hedge, 0.0, 1.0)).min() < 0)


def _in_order(scenarios: ScenarioSet, portfolio: Portfolio) -> ScenarioSet:
    if scenarios.ids == portfolio.ids:
        return scenarios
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
    return ScenarioSet(
        ReorderedMatrix(scenarios.matrix, order),
        likelihood_ratios=scenarios.likelihood_ratios,
        ids=portfolio.ids,
        batches=scenarios.batches,
        total_scenarios=scenarios.total_scenarios,
        notes=scenarios.notes,
    )
