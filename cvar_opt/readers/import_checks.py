"""Warnings about imported scenarios: signs that they were misread."""

from collections.abc import Iterator

import numpy as np

from cvar_opt.notes import Notes, listing
from cvar_opt.portfolio import Portfolio
from cvar_opt.readers.sheet import dense
from cvar_opt.scenario_set import ScenarioSet

_TELLING_CELLS = 5000
_GLANCE_CELLS = 500_000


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
    advice = f"Check --values {values}, and that the file and the portfolio count money in the same unit."
    if best.sum() > 2 * worst.sum() and (
        values == "loss" or (losses.max(axis=0) <= np.median(losses, axis=0) + best / 4).all()
    ):
        yield f"Read as {values}, the positions of {name} can gain far more than they can lose. {advice}"
    if portfolio is None and values != "return":
        return
    size = np.ones(width) if portfolio is None else np.maximum(portfolio.reference_exposure, portfolio.reference_par)
    beyond = worst > 1.5 * size[bonds]
    usual = np.median(np.median(losses, axis=0) / size[bonds])
    if beyond.any():
        names = listing(np.array(scenarios.ids)[bonds[beyond]])
        percent = " A return is a fraction: write -0.4 or -40%." * (values == "return")
        yield f"Read as {values}, {names} can lose far more than their exposure in {name}. {advice}{percent}"
    elif scenarios.is_complete and not scenarios.is_weighted and abs(usual) > 0.9:
        verb = "lose" if usual > 0 else "gain"
        yield f"Read as {values}, most positions of {name} usually {verb} nearly their whole exposure. {advice}"
    elif losses.size >= _TELLING_CELLS and 0 < (worst / size[bonds]).max() < 0.005:
        yield f"Read as {values}, no position of {name} loses even 0.5% of its exposure. {advice}"
