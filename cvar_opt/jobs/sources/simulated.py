"""Scenarios drawn from a model, aimed at whatever is asked."""

import copy
from collections.abc import Sequence

import numpy as np

from cvar_opt.common.arrays import Floats
from cvar_opt.common.checks import check_count
from cvar_opt.common.notes import Notes
from cvar_opt.compute.footprint import Footprint
from cvar_opt.jobs.pilots import aim_for_optimizer
from cvar_opt.jobs.sources.base import Sample, Seed, Source, expected_returns
from cvar_opt.jobs.streams import Stream, stream
from cvar_opt.mandate.bound import BoundMandate
from cvar_opt.measures.shortfall import Shortfall
from cvar_opt.models.base import CreditModel
from cvar_opt.sampling.adaptive.sampler import Adaptive
from cvar_opt.sampling.base import Aim, Sampler
from cvar_opt.sampling.generate import draw_scenarios, draw_totals
from cvar_opt.sampling.names import as_sampler
from cvar_opt.sampling.shortfall.figure import ShortfallFigure, model_shortfall
from cvar_opt.scenarios.scenario_set import ScenarioSet

FEWEST_DEFAULT_SAMPLES, MOST_DEFAULT_SAMPLES = 20_000, 100_000
_SAMPLES_PER_POSITION = 100


class Simulated(Source):
    """A model and its sampler. The adaptive sampler draws whatever validates an answer, from pilots of its own."""

    sampler: Sampler

    def __init__(self, model: CreditModel, sampler: Sampler | str | None = None) -> None:
        self.model, self.portfolio, self.sampler = model, model.portfolio, as_sampler(sampler)
        self._expected_losses = model.expected_losses()
        self.returns = expected_returns(self.portfolio, self._expected_losses)
        self.notes = model.notes + self.returns.notes
        is_default = self.sampler.name == Adaptive.name
        self.remedy = "Raise --samples." if is_default else "Use --sampler adaptive, or raise --samples."

    def expected_loss(self, holdings: Floats) -> tuple[float, None]:
        return float(self._expected_losses @ holdings), None

    def sample_count(self, samples: int | None) -> int:
        """An optimizer's scenarios: those asked for, or by default a hundred per position, within limits."""
        if samples is not None:
            return check_count("samples", samples)
        return int(np.clip(_SAMPLES_PER_POSITION * len(self.portfolio), FEWEST_DEFAULT_SAMPLES, MOST_DEFAULT_SAMPLES))

    def for_holdings(self, aim: Aim, samples: int | None, seed: Seed) -> Sample:
        x, count = aim.holdings, FEWEST_DEFAULT_SAMPLES if samples is None else check_count("samples", samples)
        Footprint(count, len(self.portfolio)).require()
        if aim.threshold is not None:
            proposal = self.sampler.proposal(self.model, aim, stream(seed, Stream.THRESHOLD, 0))
            totals = draw_totals(proposal, count, stream(seed, Stream.THRESHOLD, 1), x[None])
            return Sample(totals, totals.matrix.times(np.ones(1)))
        proposal = self.sampler.proposal(self.model, aim, stream(seed, Stream.PILOT))
        scenarios, name = draw_scenarios(proposal, count, stream(seed, Stream.SCENARIOS)), self.sampler.name
        is_blind = not self.sampler.draws_mild_scenarios and bool(np.any(x < 0) or x[self.portfolio.is_hedge].any())
        blind = f"The {name} sampler may miss the tail of a hedged or short book. Use --sampler adaptive."
        said = Notes(assumptions=(f"{count:,} scenarios from the {name} sampler.",), warnings=(blind,) * is_blind)
        return Sample(scenarios, scenarios.matrix.times(x), said)

    def for_optimizer(
        self, mandates: Sequence[BoundMandate], samples: int | None, seed: Seed
    ) -> tuple[ScenarioSet, list[Floats | None]]:
        count = self.sample_count(samples)
        Footprint(count, len(self.portfolio), solves=True).require()
        proposal, starts = aim_for_optimizer(self.model, mandates, self.sampler, count, stream(seed, Stream.PILOT))
        return draw_scenarios(proposal, count, stream(seed, Stream.SCENARIOS), solves=True), starts

    @property
    def best(self) -> "Simulated":
        adaptive = copy.copy(self)
        adaptive.sampler = Adaptive()
        return adaptive

    def unseen(self, bound: BoundMandate, optimum: Floats, seed: Seed) -> "Simulated":
        return self.best

    def shortfall(
        self, holdings: Floats, measure: Shortfall, samples: int | None, seed: Seed
    ) -> tuple[ShortfallFigure, Notes]:
        count = FEWEST_DEFAULT_SAMPLES if samples is None else check_count("samples", samples)
        return model_shortfall(self.model, holdings, measure, self.sampler, count, seed)

    def cautions(self, bound: BoundMandate, holdings: Floats) -> Notes:
        return bound.warnings(holdings, charges_for_rates=self.model.charges_for_rates)

    def validation_words(self, samples: int, unseen: int | None = None) -> str:
        fresh = "fresh ones validate each point" if unseen is None else f"{unseen:,} fresh ones validate"
        return f"{samples:,} scenarios from the {self.sampler.name} sampler; {fresh}."

    def default_losses(self) -> Floats:
        on_default = self.model.outcome_losses(np.zeros((1, len(self.model.factor_names))))[0, -1]
        return on_default * (self._expected_losses != 0)
