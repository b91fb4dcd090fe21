"""What every job is given, checked once: the source of its scenarios, and how many to draw from which seed."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from cvar_opt.common.checks import check_alpha
from cvar_opt.compute.cluster import current_cluster
from cvar_opt.compute.footprint import Footprint
from cvar_opt.compute.threads import thread_count
from cvar_opt.errors import InputError
from cvar_opt.jobs.record import check_tail_level
from cvar_opt.jobs.sources.base import Seed, Source
from cvar_opt.jobs.sources.imported import Imported
from cvar_opt.jobs.sources.simulated import Simulated
from cvar_opt.jobs.streams import root_seed
from cvar_opt.lp.problem import Linear
from cvar_opt.mandate.bound import BoundMandate
from cvar_opt.models.base import CreditModel
from cvar_opt.portfolio.portfolio import Portfolio
from cvar_opt.sampling.base import Sampler
from cvar_opt.scenarios.block_store import memory_budget
from cvar_opt.scenarios.scenario_set import ScenarioSet
from cvar_opt.spelling import flag


@dataclass(frozen=True, eq=False)
class Job:
    """The settings that the steps of a job share. `root` is the seed from which all its streams branch."""

    source: Source
    alpha: float
    root: Seed
    samples: int | None
    tolerance: float | None
    constraints: Sequence[Linear] | None

    def bind(self, mandate: object, *, needs_returns: bool = False) -> BoundMandate:
        """A mandate to optimize under, with the user's own `constraints` beside it."""
        return self.source.bind(mandate, self.alpha, needs_returns=needs_returns).with_constraints(self.constraints)


def new_job(
    given: CreditModel | ScenarioSet,
    portfolio: Portfolio | None,
    stresses: object,
    alpha: float,
    seed: int,
    sampler: Sampler | str | None,
    samples: int | None,
    tolerance: float | None = None,
    constraints: Sequence[Linear] | None = None,
) -> Job:
    """From a caller's arguments, which `optimize` describes."""
    if tolerance is not None and not 0 < tolerance < 1:
        raise InputError(f"tolerance is {tolerance:g}. Give a share of CVaR between 0 and 1, as 0.005 for 0.5%.")
    source: Source
    if isinstance(given, ScenarioSet):
        refuse_sampling_options(sampler=sampler, samples=samples, tolerance=tolerance)
        source = Imported(given, portfolio)
    elif portfolio is not None and not portfolio.table.equals(given.portfolio.table):
        raise InputError("A model brings its own portfolio. Leave portfolio= out, or build the model on it.")
    else:
        source = Simulated(given, sampler)
        source.settles_doubts = samples is None and source.follows_the_optimum
    if stresses is not None:
        source.add_stresses(stresses)
    source.notes += check_tail_level(alpha)
    return Job(source, check_alpha(alpha), root_seed(seed), samples, tolerance, constraints)


def at_once(job: Job, samples: int | None, *, solves: bool = False) -> int:
    """How many of the job's steps, each on so many `samples` or the default number, there is room for side by side.

    They take at most half of the free memory, even if no cell is zero. A cluster is busy with one at a time.
    """
    book = job.source.portfolio
    count = job.source.sample_count(samples)
    cells = 0 if job.source.model is None else count * len(book.obligors)
    each = Footprint(count, len(book), solves).nbytes + 8 * cells
    return 1 if current_cluster() else int(np.clip(memory_budget() // each, 1, thread_count()))


def refuse_sampling_options(**options: object) -> None:
    """An option for drawing scenarios would go unused where none are drawn."""
    for name, value in options.items():
        if value is not None:
            raise InputError(f"{flag(name)} applies only where scenarios are drawn from a model. Leave it out.")
