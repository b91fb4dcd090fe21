"""Drawing a model's scenarios: for holdings that are known, or for an optimizer."""

import numpy as np

from cvar_opt.common.checks import DEFAULT_ALPHA, check_alpha
from cvar_opt.common.confirm import Readings, confirming
from cvar_opt.compute.threads import use_threads
from cvar_opt.errors import InputError
from cvar_opt.jobs.holdings import HoldingsLike, as_holdings
from cvar_opt.jobs.sources.simulated import Simulated
from cvar_opt.jobs.streams import root_seed
from cvar_opt.mandate.file import MandateLike
from cvar_opt.models.base import CreditModel
from cvar_opt.sampling.base import Aim, Sampler
from cvar_opt.scenarios.scenario_set import ScenarioSet


def simulate(
    model: CreditModel,
    samples: int | None = None,
    *,
    sampler: Sampler | str | None = None,
    alpha: float = DEFAULT_ALPHA,
    seed: int = 0,
    mandate: MandateLike | None = None,
    holdings: HoldingsLike | None = None,
    threads: int | None = None,
    confirm: Readings = (),
) -> ScenarioSet:
    """Scenarios of each position's loss at its reference exposure, with their likelihood ratios.

    They are the very scenarios that `optimize` solves on with the same arguments. The adaptive sampler (the default)
    aims them at the optimum under `mandate` and at today's book, and the others at today's book. With `holdings`,
    given as for `risk`, they aim at that book alone.

    Args:
        model: a credit model.
        samples, sampler, alpha, seed, threads, confirm: as for `optimize`.
    """
    if holdings is not None and mandate is not None:
        raise InputError("Scenarios aim either at given holdings or at a mandate's optimum. Give one of the two.")
    source = Simulated(model, sampler)
    root = root_seed(seed)
    count = source.sample_count(samples)
    alpha = check_alpha(alpha)
    with use_threads(threads), confirming(confirm):
        if holdings is None and (mandate is not None or source.sampler.follows_the_optimum):
            bound = source.bind(mandate, alpha)
            drawn = source.for_optimizer([bound], samples, root)
            scenarios = drawn.samples[None]
            scenarios.is_for_optimizer = source.sampler.follows_the_optimum
            notes = drawn.audit() + bound.column_notes
        else:
            x, notes = as_holdings(holdings, model.portfolio)
            scenarios = source.for_holdings(Aim(x, alpha), count, root).scenarios
        scenarios.notes += notes
        expected = model.expected_losses()
    scenarios.horizon = model.period.horizon
    scenarios.pd_horizon = model.parts.period.pd_horizon
    # The portfolio's file gives a year's expected losses at best.
    is_yearly = scenarios.horizon == 1 and scenarios.pd_horizon in (None, 1)
    if not (is_yearly and np.allclose(expected, model.portfolio.expected_default_losses(), rtol=1e-9, atol=0)):
        scenarios.expected_losses = expected
    return scenarios
