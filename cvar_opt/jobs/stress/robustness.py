"""What minimising the worst CVaR costs under the base model, and what it saves under the worst stress."""

from collections.abc import Mapping
from dataclasses import dataclass, replace

from cvar_opt.common.arrays import Floats
from cvar_opt.common.log import stage
from cvar_opt.common.progress import listening, task
from cvar_opt.jobs.job import Job
from cvar_opt.jobs.optimum.answer import find_optimum
from cvar_opt.jobs.streams import stress_stream
from cvar_opt.jobs.tolerance import FEWEST_DEFAULT_SAMPLES
from cvar_opt.mandate.bound import BoundMandate
from cvar_opt.measures.estimates import estimate_tail
from cvar_opt.sampling.base import Aim


@dataclass(frozen=True)
class Exposed:
    """One book's CVaR in money under the base model and under its worst one: a stress's name, or None for the base."""

    base_cvar: float
    worst_cvar: float
    worst_stress: str | None


@dataclass(frozen=True)
class Robustness:
    """The `robust` optimum beside the `plain` one of least CVaR under the base model, both without rules on trades.

    `cost` is the rise in the base model's CVaR, and `saving` the fall in the worst one. With a benchmark, every CVaR
    is that of the active position.
    """

    plain: Exposed
    robust: Exposed
    cost: float
    saving: float


def robustness(job: Job, bound: BoundMandate, x: Floats, samples: int) -> Robustness | None:
    """None unless the objective has several terms. Both books are measured on the same unseen scenarios."""
    terms = [term for term in bound.terms if term.max is None]
    if len(terms) < 2:
        return None
    limits = tuple(limit for limit in bound.mandate.cvar_limits if limit.stress is None)
    unstressed = job.bind(replace(bound.mandate, objective="min-cvar", cvar_limits=limits))
    cvars: tuple[dict[str | None, float], ...] = ({}, {})
    title = "Comparing with the plain optimum"
    with stage(title), task(title, 1 + len(terms)) as advance, listening(None):
        # Only this optimum's CVaR is wanted, which settles long before its holdings do.
        fewer = min(samples, max(samples // 2, FEWEST_DEFAULT_SAMPLES))
        free = unstressed.within(bound.reach).without_trade_rules()
        plain = find_optimum(job.source.for_optimizer([free], fewer, job.root), free).x
        advance(1)
        for term in terms:
            books = [term.position(plain), term.position(x)]
            own_seed = stress_stream(job.root, term.stress, 1)
            judge = job.source.under(term.stress).best
            scenarios = judge.for_holdings(Aim(books[0], bound.alpha), None, own_seed, books[1:]).scenarios
            for found, book in zip(cvars, books, strict=True):
                found[term.stress] = estimate_tail(scenarios, scenarios.matrix.times(book), bound.alpha).cvar
            advance(1)
    before, after = map(_exposed, cvars)
    return Robustness(before, after, after.base_cvar - before.base_cvar, before.worst_cvar - after.worst_cvar)


def _exposed(cvars: Mapping[str | None, float]) -> Exposed:
    worst = max(cvars, key=cvars.__getitem__)
    return Exposed(cvars[None], cvars[worst], worst)
