"""Expected losses and returns for imported scenarios: their own means where those are sound, or else the book's."""

from typing import NamedTuple

import numpy as np

from cvar_opt.common.arrays import Floats
from cvar_opt.common.notes import Note, Notes
from cvar_opt.common.shares import ROUNDED_SUM, SMALL_SHARE
from cvar_opt.jobs.sources.base import Returns, expected_returns
from cvar_opt.measures.estimates import estimate_mean
from cvar_opt.portfolio.portfolio import Portfolio
from cvar_opt.scenarios.scenario_set import ScenarioSet

# Weighted scenarios give a usable expected loss only if its error, and that of their total probability, is below this.
_NOISY = 0.05


class ExpectedLosses(NamedTuple):
    """In money at x = 1, shape (positions,), or None. Those that are the scenarios' own means have a standard error."""

    values: Floats | None
    notes: Notes = Notes()
    is_simulated: bool = False
    is_from_scenarios: bool = True


def expected_losses(scenarios: ScenarioSet, book: Portfolio) -> ExpectedLosses:
    """Those that the scenarios state, or their means, or failing both the book's PD × LGD."""
    if scenarios.expected_losses is not None:
        said = "Expected losses are those of the model that drew the scenarios."
        return ExpectedLosses(scenarios.expected_losses, Notes(assumptions=(said,)))
    today = estimate_mean(scenarios, scenarios.matrix.times(book.today))
    is_precise = today.stderr <= _NOISY * abs(today.value) and abs(scenarios.probabilities.sum() - 1) <= _NOISY
    if not scenarios.is_complete:
        doubt = "The file holds only tail scenarios, so it gives no expected loss."
    elif _is_importance_sample(scenarios) and not is_precise:
        doubt = (
            "The weighted scenarios leave expected loss too noisy to use: they give "
            f"{today.value:,.6g} ± {today.stderr:,.2g}, and hold a total probability of "
            f"{scenarios.probabilities.sum():.3g}."
        )
    else:
        return ExpectedLosses(scenarios.matrix.weighted_sums(scenarios.probabilities), is_simulated=True)
    by_pd = book.expected_default_losses()
    if np.isnan(by_pd).any():
        lacking = Note(doubt, detail="Give pd and lgd in the portfolio to get one.")
        return ExpectedLosses(None, Notes(warnings=(lacking,)), is_from_scenarios=False)
    instead = f"{doubt} Expected loss is the portfolio's PD × LGD instead."
    return ExpectedLosses(by_pd, Notes(assumptions=(instead,)), is_from_scenarios=False)


def imported_returns(scenarios: ScenarioSet, book: Portfolio, *, has_exposures: bool) -> Returns:
    """The book's own returns net of expected loss, or the scenarios' mean gains where those include the income."""
    if scenarios.expected_losses is not None:
        return expected_returns(book, scenarios.expected_losses)
    means = _reliable_means(scenarios, book)
    lacks_pds = np.isnan(book.expected_default_losses()).any()
    found = expected_returns(book, means if lacks_pds else None)
    if found.error or means is None or not has_exposures:
        return found
    # Where what is paid for never gains, the cells are credit losses alone, and say nothing of what a bond earns.
    if found.values is None and scenarios.matrix.times(book.in_budget.astype(float)).min() < 0:
        said = "Expected return is each position's mean gain over the scenarios."
        return Returns(-means / book.horizon, Notes(assumptions=(said,)))
    if found.values is None or not lacks_pds or book.has("expected_return"):
        return found
    if means[book.in_budget].sum() < 0:
        said = (
            "The scenarios gain on average, so they include the income. Expected return is each position's mean "
            "gain over them, and the yield or spread is not added again."
        )
        return Returns(-means / book.horizon, Notes(assumptions=(said,)))
    said = "The expected loss taken off the return is the mean over the scenarios."
    return found._replace(notes=found.notes + Notes(assumptions=(said,)))


def _is_importance_sample(scenarios: ScenarioSet) -> bool:
    """Likelihood ratios add up to one only on average. If they were rescaled to do so, they are still very uneven."""
    is_distribution = abs(scenarios.probabilities.sum() - 1) < ROUNDED_SUM
    effective = 1 / np.sum(scenarios.probabilities**2)
    is_uneven = effective < SMALL_SHARE * len(scenarios)
    return scenarios.is_weighted and bool(is_uneven or not is_distribution)


def _reliable_means(scenarios: ScenarioSet, book: Portfolio) -> Floats | None:
    """Each position's mean loss, where a return floor may rest on it.

    A floor taken from importance samples would be met in the sample and missed in truth. Losses measured from their
    own mean leave nothing but rounding errors.
    """
    if not scenarios.is_complete or _is_importance_sample(scenarios):
        return None
    means = scenarios.matrix.weighted_sums(scenarios.probabilities)
    spread = np.abs(scenarios.matrix.times(book.today)).mean()
    return None if np.abs(means).max() < 1e-9 * spread else means
