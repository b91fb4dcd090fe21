"""What a few trades do to the book's risk."""

from dataclasses import dataclass

import numpy as np

from cvar_opt.common.arrays import Floats
from cvar_opt.jobs.figures import Figures, simulated_figures
from cvar_opt.jobs.sources.base import Source
from cvar_opt.measures.estimates import estimate_mean
from cvar_opt.scenarios.scenario_set import ScenarioSet

_COMPARED = ("exposure", "expected_loss", "expected_return", "var", "cvar", "economic_capital")


@dataclass(frozen=True)
class WhatIf:
    """The book `before` and `after` the trades, on common scenarios.

    `difference` is after less before, for each figure that is known. Its `cvar_stderr` is the error of the difference
    itself, from which the noise that the two CVaRs share has cancelled.
    """

    before: Figures
    after: Figures
    difference: dict[str, float | None]


def what_if(source: Source, holdings: Floats, after: Figures, scenarios: ScenarioSet, alpha: float) -> WhatIf:
    """`after` are the figures of `holdings` on `scenarios`."""
    today = source.portfolio.today
    before = simulated_figures(source, today, scenarios, alpha)
    pairs = {name: (getattr(after, name), getattr(before, name)) for name in _COMPARED}
    difference = {name: None if None in pair else pair[0] - pair[1] for name, pair in pairs.items()}
    beyond = [np.maximum(scenarios.matrix.times(x) - of.var, 0) for x, of in ((holdings, after), (today, before))]
    difference["cvar_stderr"] = estimate_mean(scenarios, beyond[0] - beyond[1]).stderr / (1 - alpha)
    return WhatIf(before, after, difference)
