"""Scenarios drawn from a model, aimed at whatever is asked."""

import copy
from collections.abc import Sequence
from functools import partial
from itertools import chain
from typing import Self

import numpy as np

from cvar_opt.common.arrays import Flags, Floats
from cvar_opt.common.checks import check_count
from cvar_opt.common.log import stage
from cvar_opt.common.notes import Kind, Note, Notes
from cvar_opt.compute.footprint import Footprint
from cvar_opt.jobs.changed_losses import with_immediate_losses
from cvar_opt.jobs.optimum.pilots import follow_pilots, goal
from cvar_opt.jobs.sources.base import Candidate, ForOptimizer, Sample, Seed, Source, expected_returns
from cvar_opt.jobs.streams import Stream, stream, stress_stream
from cvar_opt.jobs.stress.file import Stress
from cvar_opt.jobs.tolerance import FEWEST_DEFAULT_SAMPLES, MOST_DEFAULT_SAMPLES
from cvar_opt.mandate.bound import BoundMandate
from cvar_opt.measures.shortfall import Shortfall
from cvar_opt.models.base import CreditModel
from cvar_opt.models.stress import stressed
from cvar_opt.models.valuation import SOURCES
from cvar_opt.sampling.adaptive.mixture import MixtureProposal
from cvar_opt.sampling.adaptive.sampler import Adaptive
from cvar_opt.sampling.audit import doubts
from cvar_opt.sampling.base import Aim, Proposal, Sampler
from cvar_opt.sampling.conditional.gradient import Quadrature, why_no_gradient, worthwhile_draws
from cvar_opt.sampling.generate import draw_scenarios, draw_totals
from cvar_opt.sampling.names import as_sampler
from cvar_opt.sampling.shortfall.figure import ShortfallFigure, model_shortfall
from cvar_opt.scenarios.scenario_set import ScenarioSet
from cvar_opt.spelling import flag

# Within the default sizes, an optimizer draws so many scenarios.
_SAMPLES_PER_OBLIGOR = 100
# Where spreads move, a few factors explain most of the tail, and each scenario says more.
_SAMPLES_UNDER_SPREADS = 25
# In a larger book whose values move, a sample takes minutes to show gains against a benchmark that are only its noise.
_MOST_PROVED_MATCH = 500


class Simulated(Source):
    """A model and its sampler. The adaptive sampler draws whatever validates an answer, from pilots of its own."""

    model: CreditModel
    sampler: Sampler

    def __init__(
        self, model: CreditModel, sampler: Sampler | str | None = None, immediate: Floats | None = None
    ) -> None:
        self.model = model
        self.portfolio = model.portfolio
        self.sampler = as_sampler(sampler)
        self.risks = model.risks
        self.horizon = model.period.horizon
        self.immediate = np.zeros(len(self.portfolio)) if immediate is None else immediate
        self._expected_losses = model.expected_losses()
        self.returns = expected_returns(self.portfolio, self._expected_losses)
        if self.returns.values is not None:
            self.returns = self.returns._replace(values=self.returns.values - self.immediate)
        self.notes = model.notes + self.returns.notes
        has_moves = model.sources != ("default",) or bool(self.immediate.any())
        self.stops_at_match = has_moves and len(self.portfolio) > _MOST_PROVED_MATCH
        self.charges_for_rates = "rates" in model.sources
        self.remedy = f"Raise {flag('samples')}."
        if not self.sampler.follows_the_optimum:
            self.remedy = f"Use {flag('sampler', 'adaptive')}, or raise {flag('samples')}."

    def _stressed(self, stress: Stress, rows: Flags) -> tuple[Self, Notes]:
        model, immediate = stressed(self.model, rows, stress.changes, stress.flags, stress.place)
        source = type(self)(model, self.sampler, immediate)
        source.settles_doubts = self.settles_doubts
        return source, model.notes

    @property
    def expected_losses(self) -> Floats:
        return self._expected_losses + self.immediate

    def expected_loss(self, holdings: Floats) -> tuple[float, None]:
        return float(self._expected_losses @ holdings) + float(self.immediate @ holdings), None

    def sample_count(
        self, samples: int | None, obligors: int | None = None, least: int = FEWEST_DEFAULT_SAMPLES
    ) -> int:
        """An optimizer's scenarios: those asked for, or so many for each of all or some `obligors`, within limits."""
        if samples is not None:
            return check_count("samples", samples)
        each = _SAMPLES_UNDER_SPREADS if "spread" in self.model.sources else _SAMPLES_PER_OBLIGOR
        wanted = each * (obligors or len(self.portfolio.obligors))
        return int(np.clip(wanted, least, MOST_DEFAULT_SAMPLES))

    def for_holdings(self, aim: Aim, samples: int | None, seed: Seed, beside: Sequence[Floats] = ()) -> Sample:
        x = aim.holdings
        count = _measuring_count(samples)
        Footprint(count, len(self.portfolio)).require()
        if aim.threshold is not None:
            proposal = self.sampler.proposal(self.model, aim, stream(seed, Stream.THRESHOLD, 0))
            totals = draw_totals(proposal, count, stream(seed, Stream.THRESHOLD, 1), x[None])
            return Sample(totals, totals.matrix.times(np.ones(1)))
        aims = [aim, *(Aim(book, aim.alpha) for book in beside)]
        name = self.sampler.name
        proposal = self.sampler.common_proposal(self.model, aims, stream(seed, Stream.PILOT))
        scenarios = draw_scenarios(proposal, count, stream(seed, Stream.SCENARIOS))
        doubted = self._doubts(proposal, scenarios, aims, seed)
        scenarios = with_immediate_losses(scenarios, self.immediate)
        may_gain = np.any(x < 0) or np.any(x * self.portfolio.credit_sign < 0)
        if may_gain and not self.sampler.draws_mild_scenarios:
            blind = f"The {name} sampler may miss the tail of a hedged or short book."
            doubted += (Note(blind, Kind.PRECISION, detail=f"Use {flag('sampler', 'adaptive')}."),)
        said = Notes(assumptions=(f"{count:,} scenarios from the {name} sampler.",), warnings=doubted)
        return Sample(scenarios, scenarios.matrix.times(x), said, doubted)

    def for_optimizer(self, mandates: Sequence[BoundMandate], samples: int | None, seed: Seed) -> ForOptimizer:
        sources = self.under_each(mandates[0])
        because = self._why_no_gradient(mandates[0], [source.model for source in sources.values()])
        # The correction mends a CVaR's slopes, but not its level, on which a limit or a worst case turns.
        needs_only_curvature = because is None and [term.max for term in mandates[0].terms] == [None]
        obligors = mandates[0].free_obligors if needs_only_curvature else None
        count = self.sample_count(samples, obligors)
        Footprint(count * len(sources), len(self.portfolio), solves=True).require()
        seeds = {name: seed if name is None else stress_stream(seed, name, 0) for name in sources}
        aimings = {
            name: self.sampler.aiming(source.model, goal(mandates[0], name), count, stream(seeds[name], Stream.PILOT))
            for name, source in sources.items()
        }
        immediate = {name: source.immediate for name, source in sources.items()}
        with stage("Aiming the sampler"):
            start = follow_pilots(aimings, immediate, mandates, self.default_losses())
        drawn = {}
        quadratures = {}
        for name, source in sources.items():
            proposal = aimings.pop(name).proposal()
            has_room = needs_only_curvature and proposal.is_on_lines
            size = self.sample_count(samples, obligors, FEWEST_DEFAULT_SAMPLES // 2) if has_room else count
            with stage(f"Drawing {size:,} scenarios"):
                scenarios = draw_scenarios(proposal, size, stream(seeds[name], Stream.SCENARIOS), solves=True)
            if name is None:
                audit = partial(self._audit_of_today, proposal, scenarios, mandates[0], seed)
            drawn[name] = with_immediate_losses(scenarios, source.immediate)
            if because is None:
                assert isinstance(proposal, MixtureProposal)
                draws = worthwhile_draws(source.model, count)
                quadratures[name] = Quadrature(proposal, draws, stream(seeds[name], Stream.GRADIENT), source.immediate)
        return ForOptimizer(drawn, start, quadratures, because, audit)

    def _audit_of_today(self, proposal: Proposal, scenarios: ScenarioSet, bound: BoundMandate, seed: Seed) -> Notes:
        doubted = self._doubts(proposal, scenarios, [Aim(bound.reported.position(bound.pro_rata), bound.alpha)], seed)
        return Notes(warnings=tuple(doubt.under("For today's book") for doubt in doubted))

    def _why_no_gradient(self, bound: BoundMandate, models: Sequence[CreditModel]) -> str | None:
        if not self.sampler.corrects_the_optimum:
            return f"the {self.sampler.name} sampler solves its scenarios as they are"
        if bound.mandate.shortfall is not None:
            return "the mandate has shortfall risk"
        if not bound.terms:
            return "the mandate neither minimises nor limits a CVaR"
        return next(filter(None, map(why_no_gradient, models)), None)

    def _doubts(self, proposal: Proposal, scenarios: ScenarioSet, aims: list[Aim], seed: Seed) -> tuple[Note, ...]:
        """What a check that shares nothing with the sampler's search has against the CVaR of each aim."""
        found = (doubts(proposal, scenarios, aim, stream(seed, Stream.AUDIT, key)) for key, aim in enumerate(aims))
        return tuple(
            Note(doubt.point, doubt.kind, detail=f"{doubt.detail} {self.remedy}".lstrip())
            for doubt in chain.from_iterable(found)
        )

    def cvar_by_source(self, scenarios: ScenarioSet, holdings: Floats, weights: Floats) -> dict[str, float] | None:
        outcomes, loss_map = scenarios.matrix.factored()
        if loss_map is None or self.immediate.any():
            return None
        parts = outcomes.weighted_sums(weights) * (loss_map @ holdings)
        return {source: float(parts[self.model.column_sources == source].sum()) for source in SOURCES}

    @property
    def best(self) -> "Simulated":
        adaptive = copy.copy(self)
        adaptive.sampler = Adaptive()
        adaptive.stresses = {name: each.best for name, each in self.stresses.items()}
        return adaptive

    def unseen(self, candidate: Candidate, x: Floats, optimum: Floats, seed: Seed) -> "Simulated":
        return self.best

    def shortfall(
        self, holdings: Floats, measure: Shortfall, samples: int | None, seed: Seed
    ) -> tuple[ShortfallFigure, Notes]:
        count = _measuring_count(samples)
        return model_shortfall(self.model, holdings, measure, self.sampler, count, seed)

    def validation_words(self, samples: int, unseen: int | None = None) -> str:
        fresh = "fresh ones validate each point" if unseen is None else f"{unseen:,} fresh ones validate"
        return f"{samples:,} scenarios from the {self.sampler.name} sampler; {fresh}."

    def default_losses(self) -> Floats:
        on_default = self.model.outcome_losses(np.zeros((1, len(self.model.factor_names))))[0, -1]
        return on_default * (self._expected_losses != 0)


def _measuring_count(samples: int | None) -> int:
    return FEWEST_DEFAULT_SAMPLES if samples is None else check_count("samples", samples)
