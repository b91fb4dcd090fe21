"""How far an answer can be from the true optimum, with 95% confidence.

With a precise gradient g, convexity puts every book's CVaR above g @ x, so one LP with no curvature bounds the optimum.
Otherwise the optimum on a sample is, on average, below the true one, and the answer's validated figure is unbiased
(Mak, Morton and Wood 1999). Either way the noise in a limited CVaR counts at its shadow price.
"""

from contextlib import suppress
from dataclasses import dataclass

import numpy as np
from scipy.special import stdtrit

from cvar_opt.common.progress import listening
from cvar_opt.errors import SolverError, UnboundedError
from cvar_opt.jobs.optimum.answer import Answer
from cvar_opt.jobs.optimum.correction import Expansion
from cvar_opt.jobs.optimum.shortfall import ShortfallCheck
from cvar_opt.jobs.optimum.validation import TermCheck
from cvar_opt.mandate.bound import BoundMandate
from cvar_opt.measures.estimates import CONFIDENCE, NO_RISK, batch_sizes
from cvar_opt.sampling.conditional.gradient import BATCHES


@dataclass(frozen=True)
class Optimality:
    """With `confidence`, the answer's true objective is within the share `within` of the true optimum.

    That optimum is the one without rules on trades. `method` is "gradient" or "validation".
    """

    within: float
    confidence: float
    method: str

    @property
    def sentence(self) -> str:
        share = f"{float(f'{100 * self.within:.2g}'):g}%"
        return f"With {self.confidence:.0%} confidence the answer is within {share} of the true optimum."


def optimality(
    bound: BoundMandate, answer: Answer, checks: list[TermCheck], shortfall: ShortfallCheck | None
) -> Optimality | None:
    """`checks` are those of the mandate's CVaR terms, in order. None where nothing validates or bounds the answer."""
    found = _shortcoming(bound, answer, checks, shortfall)
    if found is None or not 0 <= found[0] < 1:
        return None
    share, method = found
    return Optimality(share if bound.mandate.objective.startswith("max") else share / (1 - share), CONFIDENCE, method)


def _shortcoming(
    bound: BoundMandate, answer: Answer, checks: list[TermCheck], shortfall: ShortfallCheck | None
) -> tuple[float, str] | None:
    """How much better the true optimum can be, as a share of the answer's objective, and the method."""
    solution = answer.solution
    limits = [check for check in checks if check.limit is not None]
    free = solution.without_rules or solution
    size = abs(solution.objective)
    if size <= NO_RISK * (1 if bound.mandate.objective.endswith("on-cvar") else bound.budget):
        return None
    if not np.isfinite([solution.gap, free.gap]).all():
        return None
    aims = checks[: len(checks) - len(limits)]
    shares = np.array([term.multiplier for term in free.terms[: len(aims)]])
    # How much a unit of each CVaR moves the objective, as a share of it.
    weights = [*(shares / (shares.sum() * max((abs(aim.inside.cvar) for aim in aims), default=1.0) or 1.0))]
    weights += [term.multiplier / size for term in free.terms[len(free.terms) - len(limits) :]]
    errors = [weight * check.inside.cvar_stderr for weight, check in zip(weights, checks, strict=True)]
    if answer.expansion is not None:
        # A corrected objective has no kink to stop it, so this LP may be unbounded where the true one is not.
        with suppress(UnboundedError, SolverError), listening(None):
            gap, noise = _by_gradient(answer, answer.expansion, weights)
            within = gap + stdtrit(BATCHES - 1, CONFIDENCE) * np.linalg.norm([*noise, *errors[len(aims) :]])
            return float(within), "gradient"

    gap = abs(solution.objective - free.objective) / size
    figures = [(aim.inside.cvar, aim.unseen.cvar, aim.unseen.cvar_stderr) for aim in aims if aim.unseen]
    if shortfall is not None and shortfall.max is not None:
        errors.append(abs(free.prices[-1][0]) * (shortfall.optimal.stderr or 0.0) / size)
    elif shortfall is not None and shortfall.validation is not None:
        figures.append((shortfall.optimal.value, shortfall.validation.value, shortfall.validation.stderr or 0.0))
        errors.append((shortfall.optimal.stderr or 0.0) / size)
    if figures:
        inside = max(each[0] for each in figures)
        (unseen, error) = max(each[1:] for each in figures)
        gap += max(unseen - inside, 0) / (abs(inside) or 1.0)
        errors.append(error / (abs(inside) or 1.0))
    elif any(term.max is None for term in bound.terms):
        return None
    multiple = stdtrit(max(len(batch_sizes(answer.samples[None])) - 1, 1), CONFIDENCE)
    within = gap + multiple * np.linalg.norm(errors)
    return float(within), "validation"


def _by_gradient(answer: Answer, expansion: Expansion, weights: list[float]) -> tuple[float, list[float]]:
    """The share by which the tangent's optimum is better, and each term's standard error in that."""
    tangent = expansion.tangent()
    free = expansion.bound.without_trade_rules()
    best = free.solve(tangent.samples, corrections=tangent.corrections, start=answer.without_rules, explain=False)
    by_batch = np.array([expansion.slopes(np.arange(BATCHES) == batch) for batch in range(BATCHES)])
    errors = np.std(by_batch @ (best.x - answer.x), axis=0, ddof=1) / np.sqrt(BATCHES)
    return abs(1 - best.objective / answer.solution.objective), list(errors * weights)
