"""How far an answer can be from the true optimum, with 95% confidence.

The optimum on a sample is, on average, below the true one, and the answer's validated figure is unbiased. So their
difference, plus its errors, is a bound (Mak, Morton and Wood 1999). Noise in a limited risk counts at its shadow price.
"""

from dataclasses import dataclass
from functools import partial

import numpy as np
from scipy.special import stdtrit

from cvar_opt.common.arrays import Floats
from cvar_opt.common.progress import listening
from cvar_opt.common.shares import ROUNDING
from cvar_opt.jobs.optimum.answer import CheckedOptimum
from cvar_opt.jobs.optimum.validation import TermCheck, Validation
from cvar_opt.jobs.parts import if_solvable
from cvar_opt.lp.problem import Solution
from cvar_opt.mandate.bound import BoundMandate
from cvar_opt.measures.estimates import CONFIDENCE, batch_sizes

# The least share that is stated. A tighter bound would claim more than the inputs' digits hold.
_LEAST_STATED = 1e-5


@dataclass(frozen=True)
class Optimality:
    """With `confidence`, the answer's true objective is within the share `within` of the true optimum.

    That optimum is the one without rules on trades. `method` is always "validation".
    """

    within: float
    confidence: float = CONFIDENCE
    method: str = "validation"

    @property
    def sentence(self) -> str:
        share = f"{float(f'{100 * self.within:.2g}'):g}%"
        return f"With {self.confidence:.0%} confidence the answer is within {share} of the true optimum."


def sample_optimum(bound: BoundMandate, answer: CheckedOptimum) -> Solution | None:
    """The optimum of the answer's scenarios without rules on trades; None if they have none."""
    if answer.expansion is None:
        return answer.solution.without_rules or answer.solution
    # A corrected program is not the sample, and only the sample's own optimum is known to lie low.
    plain = partial(bound.without_trade_rules().solve, answer.samples, start=answer.without_rules, explain=False)
    with listening(None):
        return if_solvable(plain, "The answer has no bound")


def optimality(
    bound: BoundMandate, answer: CheckedOptimum, free: Solution | None, validation: Validation
) -> Optimality | None:
    """`free` is the `sample_optimum`. None where nothing validates or bounds the answer."""
    solution = answer.solution
    if free is None or not np.isfinite([solution.gap, free.gap]).all():
        return None
    share = _shortcoming(bound, answer, free, validation)
    if share is None or not 0 <= share < 1:
        return None
    within = share if bound.mandate.objective.startswith("max") else share / (1 - share)
    return Optimality(max(within, _LEAST_STATED))


def _stderr(check: TermCheck, answer: CheckedOptimum, bound: BoundMandate) -> float:
    """That of a CVaR on the scenarios that chose the answer, less the noise that a paired limit shares with it."""
    if check.stderr_of_change is None:
        return check.inside.cvar_stderr
    losses = answer.scenarios.matrix.times(check.term.position(answer.x))
    return check.term.stderr_of_change(answer.scenarios, losses, bound.pro_rata)


def _shortcoming(bound: BoundMandate, answer: CheckedOptimum, free: Solution, validation: Validation) -> float | None:
    """How much better the true optimum can be, as a share of the answer's objective. `free` is the sample's."""
    size = abs(answer.solution.objective)
    if size <= ROUNDING * (1 if bound.mandate.objective.endswith("on-cvar") else bound.budget):
        return None
    checks = validation.checks[1:]
    limits = [check for check in checks if check.limit is not None]
    aims = checks[: len(checks) - len(limits)]
    shares = np.array([term.multiplier for term in free.terms[: len(aims)]])
    # How much a unit of each CVaR moves the objective, as a share of it.
    weights = [*(shares / (shares.sum() * max((abs(aim.inside.cvar) for aim in aims), default=1.0) or 1.0))]
    weights += [term.multiplier / size for term in free.terms[len(free.terms) - len(limits) :]]
    errors = [weight * _stderr(check, answer, bound) for weight, check in zip(weights, checks, strict=True)]

    def demerit(x: Floats) -> float:
        return bound.demerit(x, [term.risk(x, answer.samples) for term in bound.terms if term.max is None])

    gap = abs(demerit(answer.x) - demerit(free.x)) / size
    figures = [(aim.inside.cvar, aim.unseen.cvar, aim.unseen.cvar_stderr) for aim in aims if aim.unseen]
    shortfall = validation.shortfall
    if shortfall is not None and shortfall.max is not None:
        errors.append(abs(free.prices[-1][0]) * (shortfall.optimal.stderr or 0.0) / size)
    elif shortfall is not None and shortfall.validation is not None:
        figures.append((shortfall.optimal.value, shortfall.validation.value, shortfall.validation.stderr or 0.0))
        errors.append((shortfall.optimal.stderr or 0.0) / size)
    if figures:
        inside = max(each[0] for each in figures)
        unseen, error = max(each[1:] for each in figures)
        gap += max(unseen - inside, 0) / (abs(inside) or 1.0)
        errors.append(error / (abs(inside) or 1.0))
    elif any(term.max is None for term in bound.terms):
        return None
    multiple = stdtrit(max(len(batch_sizes(answer.scenarios)) - 1, 1), CONFIDENCE)
    return float(gap + multiple * np.linalg.norm(errors))
