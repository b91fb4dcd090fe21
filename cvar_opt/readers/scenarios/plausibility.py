"""Refusing imported scenarios that do not behave as the user has described them."""

import numpy as np

from cvar_opt.common.arrays import Flags, Floats
from cvar_opt.common.confirm import require_confirmation
from cvar_opt.common.notes import Notes, listing
from cvar_opt.portfolio.fields import is_negligible
from cvar_opt.portfolio.portfolio import Portfolio
from cvar_opt.readers.scenarios.likelihoods import CAP, confirm_ratios
from cvar_opt.readers.scenarios.matching import is_facility
from cvar_opt.scenarios.loss_matrix import LossMatrix, row_chunks
from cvar_opt.scenarios.scenario_set import ScenarioSet
from cvar_opt.spelling import flag
from cvar_opt.tables.streaming.sheet import dense

_TELLING_CELLS = 5000
_TELLING_SCENARIOS = 100
_GLANCE_CELLS = 500_000
_NEARLY_ALL = 0.9
# A year's coupon and pull to par seldom move a bond's value by this share.
_SHIFT = 0.25
# Money lost may exceed today's exposure, by interest or by a line that is drawn further. A return cannot.
_MOST_MONEY_LOST = 1.5
_MOST_RETURN_LOST = 1.001
_STANDARD_ERRORS = 3
_TIMES_EXPECTED_LOSS = 3
# A sample aimed at the tail gives its worst tenth ratios far below one.
_WORST_SHARE = 0.1
_HIGH_RATIO = 1.25


def check_cells(scenarios: ScenarioSet, portfolio: Portfolio | None, name: str, values: str) -> Notes:
    """Refuse cells that do not behave like the `values` that the user called them, unless that is confirmed."""
    problem = _misreading(scenarios, portfolio, name, values)
    return Notes() if problem is None else confirm_values(problem, values)


def confirm_values(problem: str, values: str) -> Notes:
    """Refuse the `problem`, unless the user has confirmed what the cells are."""
    return require_confirmation("values", problem, meaning=f"the cells are rightly read as {values}")


def check_plain_sample(scenarios: ScenarioSet, portfolio: Portfolio, name: str) -> Notes:
    """Refuse scenarios that count as a whole, equally likely sample, but lose far more than the PDs allow."""
    if scenarios.is_weighted or not scenarios.is_complete:
        return Notes()
    by_pd = portfolio.expected_default_losses()
    holdings = np.where(np.isnan(by_pd), 0, _long_holdings(portfolio))
    losses = scenarios.matrix.times(holdings)
    expected = float(np.nan_to_num(by_pd) @ holdings)
    if len(losses) < _TELLING_SCENARIOS or not _least_mean(losses) > _TIMES_EXPECTED_LOSS * expected > 0:
        return Notes()
    problem = (
        f"The mean loss in {name} is {losses.mean():.4g}, against {expected:.4g} from PD × LGD. If the scenarios were "
        f"importance-sampled, give {flag('likelihoods')}; if they are a tail, give the number drawn with "
        f"{flag('total-scenarios')}."
    )
    return require_confirmation("stressed", problem, meaning="the run is harsher than the portfolio's PDs")


def check_aim(scenarios: ScenarioSet, portfolio: Portfolio | None, name: str) -> Notes:
    """Refuse likelihood ratios that weigh the worst scenarios up, as inverted ones do on any scale."""
    holdings = np.ones(scenarios.matrix.shape[1]) if portfolio is None else _long_holdings(portfolio)
    losses = scenarios.matrix.times(holdings)
    is_worst = losses >= np.quantile(losses, 1 - _WORST_SHARE)
    ratios = np.minimum(scenarios.likelihood_ratios[is_worst & (losses > losses.min())], CAP)
    if len(ratios) < _WORST_SHARE * _TELLING_SCENARIOS or _least_mean(ratios) < _HIGH_RATIO:
        return Notes()
    return confirm_ratios(f"The likelihoods make the worst scenarios of {name} more likely than they were drawn.")


def _long_holdings(portfolio: Portfolio) -> Floats:
    return np.where(is_facility(portfolio), np.maximum(portfolio.today, 0), 0)


def _least_mean(sample: Floats) -> float:
    return float(sample.mean() - _STANDARD_ERRORS * sample.std() / np.sqrt(len(sample)))


def _misreading(scenarios: ScenarioSet, portfolio: Portfolio | None, name: str, values: str) -> str | None:
    """A bond can lose nearly all and gain a little, and usually does neither."""
    count, width = scenarios.matrix.shape
    bonds = np.arange(width)
    if portfolio is not None:
        bonds = np.flatnonzero(is_facility(portfolio) & ~np.isin(portfolio.ids, scenarios.omitted))
    if not bonds.size:
        return None
    index = np.arange(0, count, count * width // _GLANCE_CELLS + 1)
    losses = dense(scenarios.matrix.rows(index))[:, bonds]
    usual = _usual_losses(losses, scenarios.probabilities[index])
    worst, best = (extreme[bonds] for extreme in _extremes(scenarios.matrix))
    opening = f"Read as {values},"
    advice = _advice(values)

    loses_no_more_than_usual = (worst <= np.maximum(np.median(losses, axis=0) + best / 4, 0)).all()
    if best.sum() > 2 * worst.sum() and (values == "loss" or loses_no_more_than_usual):
        return f"{opening} the positions of {name} can gain far more than they can lose. {advice}"
    if values == "default" or (portfolio is None and values != "return"):
        if scenarios.is_complete and np.mean((usual > _NEARLY_ALL * worst) & (worst > 0)) > 0.5:
            return f"{opening} most positions of {name} usually lose nearly the most that they can. {advice}"
        return None

    size = np.ones(width) if portfolio is None else np.maximum(portfolio.reference_exposure, portfolio.reference_par)
    size = size[bonds]

    def named(rows: Flags) -> str:
        return "" if is_negligible(rows, np.maximum(size, worst)) else listing(np.array(scenarios.ids)[bonds[rows]])

    if beyond := named(worst > (_MOST_RETURN_LOST if values == "return" else _MOST_MONEY_LOST) * size):
        return f"{opening} {beyond} can lose far more than their exposure in {name}. {advice}"
    middle = np.median(usual / size)
    if abs(middle) > _NEARLY_ALL:
        change = "lose nearly their whole exposure" if middle > 0 else "gain nearly their whole exposure, or more"
        return f"{opening} most positions of {name} usually {change}. {advice}"
    # A default takes a bond's value down in some scenarios, but only a wrong reference moves it in all of them.
    shifted = named((losses.min(axis=0) > _SHIFT * size) | (usual < -_SHIFT * size))
    if shifted and values == "value" and scenarios.is_complete and len(losses) >= _TELLING_SCENARIOS:
        return (
            f"The horizon values of {shifted} in {name} stay more than {_SHIFT:.0%} from their reference, which counts "
            "as a sure gain or loss. Check that the file is for today's holdings in the portfolio's currency, or name "
            f"the right column with {flag('reference', 'COLUMN')}."
        )
    if losses.size >= _TELLING_CELLS and 0 < (worst / size).max() < 0.005:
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
