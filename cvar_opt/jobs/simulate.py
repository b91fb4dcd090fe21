"""Drawing a model's scenarios: for holdings that are known, or for an optimizer."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from cvar_opt.common.arrays import Floats
from cvar_opt.common.checks import DEFAULT_ALPHA, check_alpha, check_count
from cvar_opt.compute.footprint import Footprint
from cvar_opt.compute.threads import use_threads
from cvar_opt.errors import InputError
from cvar_opt.jobs.holdings import as_holdings
from cvar_opt.jobs.pilots import aim_for_optimizer
from cvar_opt.jobs.streams import Stream, root_seed, stream
from cvar_opt.jobs.subject import Subject
from cvar_opt.mandate.bound import BoundMandate
from cvar_opt.models.base import CreditModel
from cvar_opt.sampling.adaptive.sampler import Adaptive
from cvar_opt.sampling.base import Aim, Sampler
from cvar_opt.sampling.generate import draw_scenarios
from cvar_opt.sampling.names import as_sampler
from cvar_opt.scenarios.scenario_set import ScenarioSet

FEWEST_DEFAULT_SAMPLES, MOST_DEFAULT_SAMPLES = 20_000, 100_000
_SAMPLES_PER_POSITION = 100


def simulate(
    model: CreditModel,
    samples: int | None = None,
    *,
    sampler: Sampler | str | None = None,
    alpha: float = DEFAULT_ALPHA,
    seed: int = 0,
    mandate: Any = None,
    holdings: Any = None,
    threads: int | None = None,
) -> ScenarioSet:
    """Scenarios of each position's loss at its reference exposure, with their likelihood ratios.

    They are the very scenarios that `optimize` solves on with the same arguments. The adaptive sampler (the default)
    aims them at the optimum under `mandate` and at today's book, and the others at today's book. With `holdings`,
    given as for `risk`, they aim at that book alone.
    """
    if not isinstance(model, CreditModel):
        raise InputError(f"Give a model, as GaussianCopula(portfolio), not a {type(model).__name__}.")
    if holdings is not None and mandate is not None:
        raise InputError("Scenarios aim either at given holdings or at a mandate's optimum. Give one of the two.")
    chosen, count, root = as_sampler(sampler), sample_count(model, samples), root_seed(seed)
    with use_threads(threads):
        if holdings is None and (mandate is not None or isinstance(chosen, Adaptive)):
            scenarios = draw_for_optimizer(model, [Subject(model).bind(mandate, alpha)], chosen, count, root)[0]
        else:
            aim = Aim(as_holdings(holdings, model.portfolio)[0], check_alpha(alpha))
            scenarios = draw_for_holdings(model, aim, chosen, count, root)
        expected = model.expected_losses()
    if not np.allclose(expected, model.portfolio.expected_default_losses(), rtol=1e-9, atol=0):
        scenarios.expected_losses = expected
    return scenarios


def sample_count(model: CreditModel, samples: int | None) -> int:
    """The scenarios asked for, or by default a hundred per position, within limits."""
    if samples is not None:
        return check_count("samples", samples)
    return int(np.clip(_SAMPLES_PER_POSITION * len(model.portfolio), FEWEST_DEFAULT_SAMPLES, MOST_DEFAULT_SAMPLES))


def draw_for_holdings(
    model: CreditModel, aim: Aim, sampler: Sampler, samples: int, seed: np.random.SeedSequence
) -> ScenarioSet:
    """Scenarios aimed at holdings that are fixed before the draw."""
    Footprint(samples, len(model.portfolio)).require()
    proposal = sampler.proposal(model, aim, stream(seed, Stream.PILOT))
    return draw_scenarios(proposal, samples, stream(seed, Stream.SCENARIOS))


def draw_for_optimizer(
    model: CreditModel, mandates: Sequence[BoundMandate], sampler: Sampler, samples: int, seed: np.random.SeedSequence
) -> tuple[ScenarioSet, list[Floats | None]]:
    """Scenarios that serve the optimum of each mandate, and holdings near each optimum where pilots found them."""
    Footprint(samples, len(model.portfolio), solves=True).require()
    proposal, starts = aim_for_optimizer(model, mandates, sampler, samples, stream(seed, Stream.PILOT))
    return draw_scenarios(proposal, samples, stream(seed, Stream.SCENARIOS), solves=True), starts


def refuse_sampling_options(**options: object) -> None:
    """An option for drawing scenarios would go unused where none are drawn."""
    for name, value in options.items():
        if value is not None:
            raise InputError(f"{name} (--{name}) applies only where scenarios are drawn from a model. Leave it out.")
