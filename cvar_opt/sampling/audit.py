"""Whether a sample misses part of the tail, found without the search that aimed it.

Probes are spread evenly along every factor and every sector, both ways and far out. At each, the model's conditional
distribution gives the expected loss beyond VaR, and the proposal's density says how many scenarios fall there. What
lies where the whole sample expects less than one scenario is in neither the figure nor its error bar.
"""

from collections.abc import Iterator

import numpy as np

from cvar_opt.common.arrays import Floats
from cvar_opt.common.deadline import current_deadline
from cvar_opt.common.labels import quoted
from cvar_opt.common.notes import Kind, Note
from cvar_opt.common.shares import ROUNDING
from cvar_opt.compute.threads import map_blocks
from cvar_opt.measures.estimates import LIKELY_ERRORS, estimate_tail, heaviest_scenario
from cvar_opt.models.base import CreditModel
from cvar_opt.sampling.base import Aim, Proposal, chunk_rows
from cvar_opt.sampling.directions import Sectors, unit_rows, unlike
from cvar_opt.sampling.outcomes import draw_outcomes, total_losses
from cvar_opt.sampling.twist import capped, loss_cap, solve_twist
from cvar_opt.scenarios.scenario_set import ScenarioSet

# In standard deviations. The defensive component draws what is nearer, and what is further has a probability of 1e-10.
_NEAREST = 1.0
_FARTHEST = 6.5
# Within these limits on their number, probes lie about half a standard deviation apart. The audit then costs less than
# the smallest default sample, and its amount is good to a factor of two.
_PROBES_PER_LINE = 24
_PROBE_LIMITS = (256, 4096)
_DRAWS_PER_PROBE = 3
# A probe that stands for more scenarios than this lies where the sample knows better than the probes.
_SPARSE = 0.3
# What is missed is worth a warning when it is beyond both this share of CVaR and its noise.
_MATERIAL = 0.003


def doubts(proposal: Proposal, scenarios: ScenarioSet, aim: Aim, seed: np.random.SeedSequence) -> Iterator[Note]:
    """Warnings that the CVaR of `aim` on `scenarios`, drawn from `proposal`, is less sure than its error bar says."""
    losses = scenarios.matrix.times(aim.holdings)
    found = estimate_tail(scenarios, losses, aim.alpha)
    excess, way = _missed(proposal, aim.holdings, found.var, len(scenarios), np.random.default_rng(seed))
    amount = excess / (1 - aim.alpha)
    if max(abs(found.cvar), amount) < ROUNDING * proposal.model.portfolio.reference_exposure.sum():
        return
    heaviest = heaviest_scenario(scenarios, losses, found, aim.alpha)
    # One stray scenario in what is missed can widen the error bar so far that it would excuse the miss.
    if amount > _MATERIAL * abs(found.cvar) and (heaviest or amount > LIKELY_ERRORS * found.cvar_stderr):
        yield Note(
            f"The scenarios miss a way into the tail, through {way}.",
            Kind.PRECISION,
            detail=f"CVaR may be too low by roughly {float(f'{amount:.2g}'):,g}, which its error bar does not show.",
        )
    if heaviest:
        yield Note(
            "The weights in the tail are too uneven for CVaR's error bar to hold.",
            Kind.PRECISION,
            detail=f"One scenario alone adds {float(f'{heaviest:.2g}'):,g} to it.",
        )


def _missed(
    proposal: Proposal, holdings: Floats, level: float, samples: int, rng: np.random.Generator
) -> tuple[float, str]:
    """The part of E[(L − level)⁺] that `samples` scenarios are unlikely to show, and the way to most of it."""
    lines, names = _lines(proposal.model, holdings)
    each = 2 * max(int(np.clip(_PROBES_PER_LINE * len(lines), *_PROBE_LIMITS)) // (2 * len(lines)), 2)
    owners = np.repeat(np.arange(len(lines)), each)
    strata = 2 * (np.tile(np.arange(each), len(lines)) + rng.random(len(owners))) / each - 1
    places = np.sign(strata) * _NEAREST + strata * (_FARTHEST - _NEAREST)
    probes = rng.standard_normal((len(owners), lines.shape[1]))
    probes += (places - np.sum(probes * lines[owners], axis=1))[:, None] * lines[owners]
    drawn = proposal.factor_density(probes)
    if drawn is None:
        return 0.0, ""

    # Each probe stands for a probability: the normal density over the probes' own, whichever line placed them.
    along = np.abs(probes @ lines.T)
    is_within = np.abs(along - np.clip(along, _NEAREST, _FARTHEST)) < 1e-9
    crowding = np.sum(np.exp(along**2 / 2) * is_within, axis=1)
    probabilities = 2 * (_FARTHEST - _NEAREST) / (np.sqrt(2 * np.pi) * each * crowding)
    counts = samples * probabilities * np.exp(np.clip(drawn, -200, 200))
    is_sparse = counts < _SPARSE
    amounts = np.zeros(len(probes))
    amounts[is_sparse] = probabilities[is_sparse] * mean_excess(proposal.model, holdings, level, probes[is_sparse], rng)
    sparse = np.flatnonzero(amounts > 0)
    sparse = sparse[np.argsort(-amounts[sparse] / counts[sparse], kind="stable")]
    unseen = sparse[np.cumsum(counts[sparse]) < 1]

    by_line = np.bincount(along[unseen].argmax(axis=1), amounts[unseen], len(lines))
    return float(by_line.sum()), names[by_line.argmax()]


def _lines(model: CreditModel, holdings: Floats) -> tuple[Floats, list[str]]:
    """Unit vectors along the factors and the sectors, and what to call each."""
    sectors = Sectors(model, holdings)
    together = unit_rows(sectors.directions.sum(axis=0, keepdims=True))
    lines = np.vstack([np.eye(len(model.factor_names))[sectors.main_factors], sectors.directions, together])
    names = [f"the factor {quoted(model.factor_names[factor])}" for factor in sectors.main_factors]
    names += [f"the obligors that move with {quoted(model.portfolio.obligors[leader])}" for leader in sectors.leaders]
    names.append("all sectors together")
    kept = unlike(lines)
    return lines[kept], [names[line] for line in kept]


def mean_excess(model: CreditModel, holdings: Floats, level: float, probes: Floats, rng: np.random.Generator) -> Floats:
    """An estimate of E[(L − level)⁺] given each of `probes`, with recoveries at their means."""
    law = model.law
    cap = loss_cap(level, float(model.expected_losses() @ holdings))

    def of_chunk(chunk: tuple[Floats, np.random.Generator]) -> Floats:
        current_deadline().check()
        points, rng = chunk
        chances = model.chances(points)
        losses = model.obligor_losses(points, holdings)
        twisted = capped(law, losses, cap)
        theta, cumulant, _, _ = solve_twist(law, chances, twisted, level)
        uniforms = rng.random((_DRAWS_PER_PROBE * len(points), chances.shape[2]))
        outcomes = draw_outcomes(law, chances, twisted, theta, uniforms)
        pulled, real = (total_losses(law, each, outcomes).reshape(len(points), -1) for each in (twisted, losses))
        ratios = np.exp(np.minimum(cumulant[:, None] - theta[:, None] * pulled, 0))
        return np.mean(ratios * np.maximum(real - level - 1e-9 * abs(level), 0), axis=1)

    rows = chunk_rows(model)
    chunks = [probes[start : start + rows] for start in range(0, len(probes), rows)]
    return np.concatenate([np.zeros(0), *map_blocks(of_chunk, [*zip(chunks, rng.spawn(len(chunks)), strict=True)])])
