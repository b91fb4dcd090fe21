"""Warnings about imported scenarios: signs that they were misread."""

from collections.abc import Iterator

import numpy as np

from cvar_opt.common.arrays import Floats
from cvar_opt.common.notes import Notes, listing
from cvar_opt.portfolio.portfolio import Portfolio
from cvar_opt.scenarios.scenario_set import ScenarioSet
from cvar_opt.tables.streaming.sheet import dense

_TELLING_CELLS = 5000
_TELLING_SCENARIOS = 100
_GLANCE_CELLS = 500_000
_NEARLY_ALL = 0.9
# A year's coupon and pull to par seldom move a bond's value by this share.
_SHIFT = 0.25
_CODE_FOR_MISSING = 0.9999


def plausibility_warnings(scenarios: ScenarioSet, portfolio: Portfolio | None, name: str, values: str) -> Notes:
    """Whether the cells behave like the `values` that the user called them, and like a plain sample if taken as one."""
    warnings = list(_misreadings(scenarios, portfolio, name, values))
    if scenarios.is_complete and not scenarios.is_weighted and portfolio is not None:
        losses = scenarios.matrix.times(portfolio.today)
        expected = float(portfolio.expected_default_losses() @ portfolio.today)
        if losses.mean() - 3 * losses.std() / np.sqrt(len(losses)) > 3 * expected > 0:
            warnings.append(
                f"The mean loss in {name} is {losses.mean():.4g}, against {expected:.4g} from PD × LGD. If the "
                "scenarios were importance-sampled, give --likelihoods; if they are a tail, --total-scenarios."
            )
    return Notes(warnings=tuple(warnings))


def _misreadings(scenarios: ScenarioSet, portfolio: Portfolio | None, name: str, values: str) -> Iterator[str]:
    """A bond can lose nearly all and gain a little, and usually does neither. Judged on scenarios spread evenly."""
    count, width = scenarios.matrix.shape
    index = np.arange(0, count, count * width // _GLANCE_CELLS + 1)
    bonds = np.arange(width) if portfolio is None else np.flatnonzero(~(portfolio.is_cash | portfolio.is_hedge))
    if not bonds.size:
        return
    losses = dense(scenarios.matrix.rows(index))[:, bonds]
    worst, best = np.maximum(losses.max(axis=0), 0), np.maximum(-losses.min(axis=0), 0)
    usual = _usual_losses(losses, scenarios.probabilities[index])
    advice = f"Check --values {values}, and that the file and the portfolio count money in the same unit."
    if best.sum() > 2 * worst.sum() and (
        values == "loss" or not worst.any() or (losses.max(axis=0) <= np.median(losses, axis=0) + best / 4).all()
    ):
        yield f"Read as {values}, the positions of {name} can gain far more than they can lose. {advice}"
    if portfolio is None and values != "return":
        if scenarios.is_complete and np.mean((usual > _NEARLY_ALL * worst) & (worst > 0)) > 0.5:
            yield f"Read as {values}, most positions of {name} usually lose nearly the most that they can. {advice}"
        return
    size = np.ones(width) if portfolio is None else np.maximum(portfolio.reference_exposure, portfolio.reference_par)
    size, ids = size[bonds], np.array(scenarios.ids)[bonds]
    beyond, middle = worst > 1.5 * size, np.median(usual / size)
    # A default takes a bond's value down in some scenarios, but only a wrong reference moves it in all of them.
    shifted = (losses.min(axis=0) > _SHIFT * size) | (usual < -_SHIFT * size)
    if values == "return" and (coded := np.isclose(worst, _CODE_FOR_MISSING * size, rtol=1e-9, atol=0)).any():
        yield f"{name}: a return of -99.99% for {listing(ids[coded])} may stand for no data. If so, drop those rows."
    if beyond.any():
        percent = " A return of -0.4 loses 40%, unless --unit gives another unit." * (values == "return")
        names = listing(ids[beyond])
        yield f"Read as {values}, {names} can lose far more than their exposure in {name}. {advice}{percent}"
    elif abs(middle) > _NEARLY_ALL:
        change = "lose nearly their whole exposure" if middle > 0 else "gain nearly their whole exposure, or more"
        yield f"Read as {values}, most positions of {name} usually {change}. {advice}"
    elif values == "value" and scenarios.is_complete and len(losses) >= _TELLING_SCENARIOS and shifted.any():
        yield (
            f"The horizon values of {listing(ids[shifted])} in {name} stay more than {_SHIFT:.0%} from their "
            "reference, which counts as a sure gain or loss. Check that the file is for today's holdings in the "
            "portfolio's currency, or name the right column with --reference."
        )
    elif losses.size >= _TELLING_CELLS and 0 < (worst / size).max() < 0.005:
        yield f"Read as {values}, no position of {name} loses even 0.5% of its exposure. {advice}"


def _usual_losses(losses: Floats, probabilities: Floats) -> Floats:
    """Each position's median loss by probability, since most of a weighted sample lies in the tail."""
    order = np.argsort(losses, axis=0)
    below = np.cumsum(probabilities[order], axis=0)
    columns = np.arange(losses.shape[1])
    return losses[order[np.argmax(below >= below[-1] / 2, axis=0), columns], columns]
