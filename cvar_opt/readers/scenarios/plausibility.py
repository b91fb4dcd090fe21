"""Refusing imported scenarios that are not written, or do not behave, as the user has described them."""

from collections.abc import Iterator

import numpy as np

from cvar_opt.common.arrays import Flags, Floats
from cvar_opt.common.labels import quoted
from cvar_opt.common.notes import listing
from cvar_opt.common.shares import NEGLIGIBLE_SHARE, SMALL_SHARE
from cvar_opt.errors import InputError
from cvar_opt.measures.estimates import CLEAR_ERRORS
from cvar_opt.portfolio.fields import is_negligible
from cvar_opt.portfolio.portfolio import Portfolio
from cvar_opt.readers.scenarios.headers import stated_values
from cvar_opt.readers.scenarios.likelihoods import CAP, confirm_ratios
from cvar_opt.readers.scenarios.losses import TELLING_SCENARIOS, VALUE_SHIFT
from cvar_opt.readers.scenarios.options import Options
from cvar_opt.readers.scenarios.outcomes import GLANCE_CELLS, Outcomes
from cvar_opt.scenarios.loss_matrix import LossMatrix, row_chunks
from cvar_opt.scenarios.scenario_set import ScenarioSet
from cvar_opt.spelling import flag
from cvar_opt.tables.stored import SAMPLE_CELLS
from cvar_opt.tables.streaming.sheet import dense

# Money lost may exceed today's exposure, by interest or by a line that is drawn further. A return cannot.
_MOST_MONEY_LOST = 1.5
# A migration model may lose this many times PD × LGD.
_TIMES_EXPECTED_LOSS = 3
# A sample aimed at the tail gives its worst tenth ratios far below one.
_HIGH_RATIO = 1.25
# What databases and public histories write for a missing figure.
_CODES = (-99.99, -999.9, -999.99, -9999.9, -9999.99, *(1.0 - 10**digits for digits in range(3, 10)))
_CODES_OF_RETURNS = {1: (-0.9999,), 100: (-99.0, -99.9)}
# Real figures within this share of a code show that it is one of them.
_NEAR = 0.02


def check_behaviour(scenarios: ScenarioSet, outcomes: Outcomes, options: Options) -> None:
    """Refuse the `scenarios` that were made of `outcomes` if they are unlike their description, unless confirmed."""
    portfolio = options.portfolio
    if problem := _misreading(scenarios, portfolio, outcomes.name, options.values):
        _confirm_values(outcomes, problem, options.values)
    if portfolio is not None and scenarios.is_complete and not scenarios.is_weighted:
        _check_plain_sample(scenarios, portfolio, outcomes)
    # Probabilities and a history's weights may favour any scenarios.
    if scenarios.is_weighted and options.likelihood_kind != "probability" and not outcomes.is_dated:
        _check_aim(scenarios, portfolio, outcomes)


def _confirm_values(outcomes: Outcomes, problem: str, values: str) -> None:
    outcomes.confirm("values", problem, f"the cells are rightly read as {values}")


def _check_plain_sample(scenarios: ScenarioSet, portfolio: Portfolio, outcomes: Outcomes) -> None:
    """Refuse scenarios that count as a whole, equally likely sample, but lose far more than the PDs allow."""
    by_pd = portfolio.expected_default_losses()
    holdings = np.where(np.isnan(by_pd), 0, _long_holdings(portfolio))
    losses = scenarios.matrix.times(holdings)
    expected = float(np.nan_to_num(by_pd) @ holdings)
    if len(losses) < TELLING_SCENARIOS or not _least_mean(losses) > _TIMES_EXPECTED_LOSS * expected > 0:
        return
    problem = (
        f"The mean loss in {outcomes.name} is {losses.mean():.4g}, against {expected:.4g} from PD × LGD. If the "
        f"scenarios were importance-sampled, give {flag('likelihoods')}; if they are a tail, give the number drawn "
        f"with {flag('total-scenarios')}."
    )
    outcomes.confirm("stressed", problem, meaning="the run is harsher than the portfolio's PDs")


def _check_aim(scenarios: ScenarioSet, portfolio: Portfolio | None, outcomes: Outcomes) -> None:
    """Refuse likelihood ratios that weigh the worst scenarios up, as inverted ones do on any scale."""
    holdings = np.ones(scenarios.matrix.shape[1]) if portfolio is None else _long_holdings(portfolio)
    losses = scenarios.matrix.times(holdings)
    is_worst = losses >= np.quantile(losses, 1 - SMALL_SHARE)
    ratios = np.minimum(scenarios.likelihood_ratios[is_worst & (losses > losses.min())], CAP)
    if len(ratios) >= SMALL_SHARE * TELLING_SCENARIOS and _least_mean(ratios) >= _HIGH_RATIO:
        problem = f"The likelihoods make the worst scenarios of {outcomes.name} more likely than they were drawn."
        confirm_ratios(outcomes, problem)


def _long_holdings(portfolio: Portfolio) -> Floats:
    return np.where(portfolio.is_debt, np.maximum(portfolio.today, 0), 0)


def _least_mean(sample: Floats) -> float:
    return float(sample.mean() - CLEAR_ERRORS * sample.std() / np.sqrt(len(sample)))


def _misreading(scenarios: ScenarioSet, portfolio: Portfolio | None, name: str, values: str) -> str | None:
    """A bond can lose nearly all and gain a little, and usually does neither."""
    count, width = scenarios.matrix.shape
    bonds = np.arange(width)
    if portfolio is not None:
        bonds = np.flatnonzero(portfolio.is_debt & ~np.isin(portfolio.ids, scenarios.omitted))
    if not bonds.size:
        return None
    index = np.arange(0, count, count * width // GLANCE_CELLS + 1)
    losses = dense(scenarios.matrix.rows(index))[:, bonds]
    usual = _usual_losses(losses, scenarios.probabilities[index])
    worst, best = (extreme[bonds] for extreme in _extremes(scenarios.matrix))
    opening = f"Read as {values},"
    advice = _advice(values)

    loses_no_more_than_usual = (worst <= np.maximum(np.median(losses, axis=0) + best / 4, 0)).all()
    if best.sum() > 2 * worst.sum() and (values == "loss" or loses_no_more_than_usual):
        return f"{opening} the positions of {name} can gain far more than they can lose. {advice}"
    if values == "default" or (portfolio is None and values != "return"):
        if scenarios.is_complete and np.mean((usual > (1 - SMALL_SHARE) * worst) & (worst > 0)) > 0.5:
            return f"{opening} most positions of {name} usually lose nearly the most that they can. {advice}"
        return None

    size = np.ones(width) if portfolio is None else np.maximum(portfolio.reference_exposure, portfolio.reference_par)
    size = size[bonds]

    def named(rows: Flags) -> str:
        return "" if is_negligible(rows, np.maximum(size, worst)) else listing(np.array(scenarios.ids)[bonds[rows]])

    if beyond := named(worst > (1 + NEGLIGIBLE_SHARE if values == "return" else _MOST_MONEY_LOST) * size):
        return f"{opening} {beyond} can lose far more than their exposure in {name}. {advice}"
    middle = np.median(usual / size)
    if abs(middle) > 1 - SMALL_SHARE:
        change = "lose nearly their whole exposure" if middle > 0 else "gain nearly their whole exposure, or more"
        return f"{opening} most positions of {name} usually {change}. {advice}"
    # A default takes a bond's value down in some scenarios, but only a wrong reference moves it in all of them.
    shifted = named((losses.min(axis=0) > VALUE_SHIFT * size) | (usual < -VALUE_SHIFT * size))
    if shifted and values == "value" and scenarios.is_complete and len(losses) >= TELLING_SCENARIOS:
        return (
            f"The horizon values of {shifted} in {name} stay more than {VALUE_SHIFT:.0%} from their reference, which "
            "counts as a sure gain or loss. Check that the file is for today's holdings in the portfolio's currency, "
            f"or name the right column with {flag('reference', 'COLUMN')}."
        )
    if losses.size >= SAMPLE_CELLS and 0 < (worst / size).max() < 0.005:
        return f"{opening} no position of {name} loses even 0.5% of its exposure. {advice}"
    return None


def _advice(values: str) -> str:
    if values == "default":
        return "A flag is 1 for a default and 0 otherwise."
    kinds = (
        f"{flag('values', 'loss')} reads a loss as positive, {flag('values', 'pnl')} a gain, and "
        f"{flag('values', 'value')} what is left at the horizon."
    )
    if values == "return":
        percent = flag("unit", {"return": "percent"})
        return f"With no unit a return of -0.4 loses 40%, and with {percent} it loses 0.4%. For money, {kinds}"
    return f"Check that the file and the portfolio count money in the same unit. {kinds}"


def _extremes(matrix: LossMatrix) -> tuple[Floats, Floats]:
    """Each position's largest loss and largest gain in any scenario, both at least 0."""
    inner, loss_map = matrix.factored()
    worst = np.zeros(inner.shape[1])
    least = np.zeros(inner.shape[1])
    for _, block in row_chunks(inner, np.arange(inner.shape[0])):
        if isinstance(block, np.ndarray):
            worst = np.maximum(worst, block.max(axis=0))
            least = np.minimum(least, block.min(axis=0))
        else:
            np.maximum.at(worst, block.indices, block.data)
            np.minimum.at(least, block.indices, block.data)
    ends = np.array([worst, least])
    if loss_map is not None:
        ends = ends @ loss_map  # Each position has one outcome.
    return ends.max(axis=0), -ends.min(axis=0)


def _usual_losses(losses: Floats, probabilities: Floats) -> Floats:
    """Each position's median loss by probability, since most of a weighted sample lies in the tail."""
    order = np.argsort(losses, axis=0)
    below = np.cumsum(probabilities[order], axis=0)
    columns = np.arange(losses.shape[1])
    return losses[order[np.argmax(below >= below[-1] / 2, axis=0), columns], columns]


def check_as_written(outcomes: Outcomes, options: Options) -> None:
    """Refuse a header or cells that are not what the user has called them. `outcomes` holds just the positions."""
    name = outcomes.name
    portfolio = options.portfolio
    values = options.values
    if outcomes.has_percentages and values != "return":
        raise InputError(f"{name} has cells in percent, which only returns can be. Give {flag('values', 'return')}.")
    if outcomes.has_percentages and options.parts != 1:
        raise InputError(f"{name} has cells that carry their own % or bp, and so need no {flag('unit')}. Drop it.")
    if (stated := stated_values(outcomes.amount_label)) not in (None, values):
        problem = (
            f"{name}: the amounts are headed {quoted(outcomes.amount_label)} but would be read as {values}. Give "
            f"{flag('values', stated)}, or choose other amounts with {flag('column', {values: 'HEADER'})}."
        )
        _confirm_values(outcomes, problem, values)
    if values == "default":
        remedy = f"is no default flag, which is 0 or 1. Correct it, or say what the cells are with {flag('values')}"
        if cell := outcomes.first_cell(lambda cells: (cells != 0) & (cells != 1)):
            raise InputError(f"{cell} {remedy}.")
        return
    # Only in a book of small amounts can every loss be 1.
    if portfolio is not None and np.median(portfolio.reference_exposure) > 10 and _are_flags(outcomes):
        problem = f"Every cell of {name} is 0 or 1. If 1 marks a default, give {flag('values', 'default')}."
        _confirm_values(outcomes, problem, values)
    codes = _CODES + _CODES_OF_RETURNS.get(round(options.parts), ()) if values == "return" else _CODES
    _check_codes(outcomes, codes)


def _stored_cells(outcomes: Outcomes) -> Iterator[Floats]:
    return (block.ravel() if isinstance(block, np.ndarray) else block.data for block in outcomes.blocks)


def _are_flags(outcomes: Outcomes) -> bool:
    are_flags = all(((cells == 0) | (cells == 1)).all() for cells in _stored_cells(outcomes))
    return are_flags and any(cells.any() for cells in _stored_cells(outcomes))


def _check_codes(outcomes: Outcomes, codes: tuple[float, ...]) -> None:
    """A real figure has others near it. A code for no data outnumbers them."""
    exact = np.zeros(len(codes), int)
    near = np.zeros(len(codes), int)
    for cells in _stored_cells(outcomes):
        low = np.sort(cells[cells < (1 - _NEAR) * max(codes)])
        exact += _count_within(low, codes, 1e-7)  # Single precision keeps seven digits.
        near += _count_within(low, codes, _NEAR)
    if not (2 * exact > near).any():
        return
    code = codes[np.argmax(2 * exact - near)]
    place = outcomes.first_cell(lambda cells: np.isclose(cells, code, rtol=1e-7, atol=0))
    problem = (
        f"{place} looks like a code for no data, and would count as an outcome. Drop the scenarios that hold it, or "
        f"leave their positions out with {flag('exclude')}."
    )
    outcomes.confirm("nines", problem, meaning=f"{code:.10g} is a real figure")


def _count_within(ascending: Floats, codes: tuple[float, ...], share: float) -> np.ndarray:
    """How many of the cells lie within `share` of each of the negative `codes`."""
    first, end = np.searchsorted(ascending, np.outer([1 + share, 1 - share], codes))
    return end - first
