"""Adding variables that are not holdings to a problem that may have some already."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
from scipy import sparse

from cvar_opt.common.arrays import Floats
from cvar_opt.lp.problem import Auxiliary, Linear, Problem
from cvar_opt.mandate.rules import Rule


def with_auxiliary(problem: Problem, new: Auxiliary, effects: Mapping[int, Any]) -> Problem:
    """The problem with `new` variables, which come before its own.

    `effects` gives their coefficients, shape (rows, new variables), by the place of a `Linear` among the constraints.
    """
    old = problem.auxiliary or Auxiliary(0)
    constraints = list(problem.constraints)
    for place, constraint in enumerate(constraints):
        if isinstance(constraint, Linear) and (place in effects or constraint.per_auxiliary is not None):
            rows = np.shape(constraint.matrix)[0]  # type: ignore[arg-type]
            of_new = effects.get(place, (rows, new.count))
            of_old = (rows, old.count) if constraint.per_auxiliary is None else constraint.per_auxiliary
            both = sparse.hstack([sparse.csr_array(of_new), sparse.csr_array(of_old)], format="csr")
            constraints[place] = replace(constraint, per_auxiliary=both)

    def joined(name: str, blank: float) -> Floats:
        parts = ((getattr(part, name), part.count) for part in (new, old))
        return np.concatenate([np.full(count, blank if given is None else given, float) for given, count in parts])

    sides = {"lower": joined("lower", -np.inf), "upper": joined("upper", np.inf)}
    variables = Auxiliary(new.count + old.count, **sides, cost=joined("cost", 0.0))
    return replace(problem, constraints=constraints, auxiliary=variables)


def with_hinges(problem: Problem, rules: Mapping[int, Rule]) -> Problem:
    """The problem with a variable for each hinge of these rules, which are given by their places in it.

    The rows that hold the variables up come after all the other constraints.
    """
    for place, rule in rules.items():
        if (hinges := rule.quantity.hinges()) is not None:
            count = hinges.matrix.shape[0]
            effects = {place: hinges.effects, len(problem.constraints): -sparse.eye_array(count)}
            held_up = replace(problem, constraints=[*problem.constraints, Linear(hinges.matrix, None, 0.0)])
            problem = with_auxiliary(held_up, Auxiliary(count, lower=0.0), effects)
    return problem
