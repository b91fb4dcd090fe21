"""The change in CVaR that a further loss brings, where each scenario stands for several outcomes."""

import numpy as np

from cvar_opt.common.arrays import Floats
from cvar_opt.measures.estimates import STANDARD_ERRORS, Estimate, estimate_tail, stderr_of_sum
from cvar_opt.measures.tail import upper_quantiles
from cvar_opt.scenarios.scenario_set import ScenarioSet


class CVaRChanges:
    """Changes to a book that loses `losses` in `scenarios`, whose VaR and CVaR at `alpha` are its `tail`."""

    def __init__(self, scenarios: ScenarioSet, losses: Floats, alpha: float) -> None:
        self.tail = estimate_tail(scenarios, losses, alpha)
        self._scenarios = scenarios
        # The tail's probability is known to about this share of itself.
        noise = min(self.tail.effective_tail_scenarios**-0.5, 1)
        self._masses = (1 - alpha) * np.array([1 - noise, 1, 1 + noise])
        window = (1 - alpha) * (1 + 2 * STANDARD_ERRORS * noise * np.array([1, -1]))
        self._low, self._high = upper_quantiles(losses, scenarios.probabilities, window)

    def of(self, before: Floats, added: Floats, probabilities: Floats) -> Estimate:
        """CVaR(before + added) − CVaR(before). All are (outcomes, scenarios), and the first two are money."""
        after = before + added
        (old_var, old_cvar), (new_var, new_cvar) = (self._tail_of(each, probabilities) for each in (before, after))
        excess = np.maximum(after - new_var, 0) - np.maximum(before - old_var, 0)
        stderr = stderr_of_sum(self._scenarios, np.sum(probabilities * excess, axis=0))
        return Estimate(new_cvar - old_cvar, stderr / self._masses[1])

    def _tail_of(self, losses: Floats, probabilities: Floats) -> tuple[float, float]:
        """VaR and CVaR. VaR is averaged over its noise, since it moves in steps that dwarf a small change."""
        least, mass, most = self._masses
        # Most changes leave VaR near where it was, and then only the losses in that window need sorting.
        above = np.where(losses > self._high, probabilities, 0)
        within = (losses >= self._low) & (losses <= self._high)
        if not above.sum() <= least <= most <= above.sum() + probabilities[within].sum():
            above = np.zeros_like(above)
            within = np.ones_like(within)
        level = self.tail.var
        excess = losses[within] - level
        order = np.argsort(-excess)
        chances = probabilities[within][order]
        reached = np.cumsum(np.append(above.sum(), chances))
        sums = np.cumsum(np.append(np.sum(above * (losses - level)), chances * excess[order]))
        of_least, of_mass, of_most = np.interp(self._masses, reached, sums)
        return float(level + (of_most - of_least) / (most - least)), float(level + of_mass / mass)
