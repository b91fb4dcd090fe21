"""A mandate's shortfall risk: the solver for it, its limit as a rule, and the error when that is out of reach."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from cvar_opt.common.arrays import Floats
from cvar_opt.lp.problem import Problem, Solution
from cvar_opt.lp.shortfall.solve import ShortfallOutOfReach, least_shortfall, solve_under_shortfall
from cvar_opt.mandate.conflicts import ConflictingLimit, MandateConflictError
from cvar_opt.mandate.findings import binding_limits
from cvar_opt.mandate.mandate import Mandate
from cvar_opt.mandate.rules import Risk, Rule
from cvar_opt.mandate.stated_rules import StatedRules
from cvar_opt.mandate.units import figure, power_of_ten
from cvar_opt.measures.shortfall import Shortfall
from cvar_opt.scenarios.scenario_set import ScenarioSet

_KEY = "max_shortfall"
_MOST_LISTED = 8


@dataclass(frozen=True, eq=False)
class ShortfallRisk(Risk):
    """The shortfall risk on these scenarios."""

    shortfall: Shortfall
    scenarios: ScenarioSet

    def name(self, row: int) -> str:
        return "the shortfall risk"

    def measure(self, x: Floats) -> Floats:
        return np.array([self.shortfall.risk(self.scenarios.matrix.times(x), self.scenarios.probabilities)])


def limit_words(mandate: Mandate) -> list[str]:
    """The limit as a clause, if there is one."""
    most = mandate.max_shortfall
    return [] if most is None else [f"the shortfall risk ({mandate.shortfall}) is at most {figure(most)}"]


def limit_rules(mandate: Mandate, scenarios: ScenarioSet) -> list[Rule]:
    """The limit as a rule, if there is one. It serves checks and prices; the LP does not take it."""
    if mandate.shortfall is None or (most := mandate.max_shortfall) is None:
        return []
    quantity, words = ShortfallRisk(mandate.shortfall, scenarios), limit_words(mandate)[0]
    return [Rule(key=_KEY, words=words, quantity=quantity, is_upper=True, limits=np.array([most]), setting=most)]


def solver(mandate: Mandate, program: StatedRules, *, pilot: bool) -> Callable[..., Solution]:
    """What takes the place of `solve` for `program`. A `pilot` whose limit is out of reach gets as near as it can."""
    measure, most = mandate.shortfall, mandate.max_shortfall
    assert measure is not None
    if most is None:
        return partial(least_shortfall, measure=measure)

    def under_limit(problem: Problem, **options: Any) -> Solution:
        try:
            return solve_under_shortfall(problem, measure, most, **options)
        except ShortfallOutOfReach as error:
            if pilot:
                return error.least
            raise _out_of_reach(mandate, program, error.least) from None

    return under_limit


def _out_of_reach(mandate: Mandate, program: StatedRules, least: Solution) -> MandateConflictError:
    # With some room, since a cone program with a single feasible point cannot be solved.
    grain = power_of_ten(least.objective) * 1e-3
    nearest = float(f"{math.ceil(least.objective / grain + 0.1) * grain:.12g}")
    own = ConflictingLimit(_KEY, limit_words(mandate)[0], nearest)
    binding = binding_limits(program.gains(least.prices, is_minimum=True), least, "shortfall risk")
    others = [ConflictingLimit(limit.key, limit.sentence) for limit in binding if limit.worth > 0]
    lines = ["No holdings meet the mandate. This limit is out of reach:", f"  - {own.words} ({_KEY})"]
    lines += ["This change would work:", f"  - {_KEY} = {nearest:.12g} (it is {mandate.max_shortfall:.10g})"]
    lines += ["Or ease what holds the shortfall risk up:"] if others else []
    lines += [f"  - {limit.words} ({limit.key})" for limit in others[:_MOST_LISTED]]
    return MandateConflictError("\n".join(lines), [own, *others])
