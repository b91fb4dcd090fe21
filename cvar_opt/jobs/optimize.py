"""The main job: draw or take scenarios, solve, validate the answer, and say how sure each trade is."""

from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from cvar_opt.common.arrays import Floats
from cvar_opt.common.checks import DEFAULT_ALPHA
from cvar_opt.common.notes import Notes
from cvar_opt.compute.threads import use_threads
from cvar_opt.errors import SolverError
from cvar_opt.jobs import validation as checks
from cvar_opt.jobs.figures import Figures, simulated_figures, tail_curve, widened
from cvar_opt.jobs.record import Result, sampler_record
from cvar_opt.jobs.shortfall_optimum import ShortfallCheck, check_shortfall, shortfall_doubts
from cvar_opt.jobs.sources.base import Sample, Seed, Source
from cvar_opt.jobs.sources.choice import as_source
from cvar_opt.jobs.streams import Stream, root_seed, stream
from cvar_opt.jobs.tolerance import check_time_limit, check_tolerance, to_tolerance
from cvar_opt.jobs.trade_table import trade_table
from cvar_opt.jobs.uncertainty import holding_errors, resample_count, unsolved_resamples
from cvar_opt.lp.problem import Solution
from cvar_opt.mandate.bound import BoundMandate
from cvar_opt.mandate.findings import BindingLimit
from cvar_opt.mandate.mandate import Mandate
from cvar_opt.models.base import CreditModel
from cvar_opt.portfolio.portfolio import Portfolio
from cvar_opt.sampling.base import Aim, Sampler
from cvar_opt.scenarios.scenario_set import ScenarioSet

_DUST = 1e-10


@dataclass(frozen=True, kw_only=True, eq=False)
class OptimizeResult(Result):
    """The optimal holdings, and the evidence for them.

    Attributes:
        current: today's book.
        optimal: the answer on the scenarios that chose it, so biased low.
        validation: the answer on fresh scenarios, or on held-out ones if imported. Quote this one.
        positions: a row for each position, in the portfolio's order.
        x: the answer as multiples of the reference exposures.
        gap: the solver's relative distance from its proven bound.
        turnover: (buys + sells) / today's total exposure.
        shortfall: the shortfall risk before and after, where the mandate has one.
        tails: for "current" and "validation", losses and the probability of exceeding each.
    """

    portfolio: Portfolio
    mandate: Mandate
    sampler: Sampler | None
    samples: int
    x: Floats
    gap: float
    current: Figures
    optimal: Figures
    validation: Figures | None
    turnover: float | None
    costs: float
    positions: pd.DataFrame
    binding_limits: tuple[BindingLimit, ...]
    cvar_limits: tuple[checks.LimitCheck, ...]
    shortfall: ShortfallCheck | None
    tails: dict[str, tuple[Floats, Floats]]

    def _content(self) -> dict[str, Any]:
        names = ("samples", "gap", "current", "optimal", "validation", "turnover", "costs", "binding_limits")
        return (
            sampler_record(self.sampler)
            | {"mandate": self.mandate.to_dict()}
            | {name: getattr(self, name) for name in names}
            | {"cvar_limits": [limit._asdict() for limit in self.cvar_limits]}
            | {"shortfall": self.shortfall and self.shortfall.to_dict(), "positions": self.positions}
        )


class _Answer(NamedTuple):
    scenarios: ScenarioSet
    solution: Solution
    x: Floats
    without_rules: Floats
    optimal: Figures
    validator: Source | None
    unseen: Sample | None
    validation: Figures | None


def optimize(
    source: CreditModel | ScenarioSet,
    *,
    portfolio: Portfolio | None = None,
    mandate: Any = None,
    alpha: float = DEFAULT_ALPHA,
    seed: int = 0,
    sampler: Sampler | str | None = None,
    samples: int | None = None,
    tolerance: float | None = None,
    resamples: int | None = None,
    time_limit: float | None = None,
    threads: int | None = None,
) -> OptimizeResult:
    """The holdings of least CVaR, or whatever else the mandate asks for.

    Args:
        source: a model to draw from, or scenarios, which need `portfolio`.
        mandate: a `Mandate`, a TOML file or a dictionary. By default: least CVaR, total exposure unchanged, expected
            return no lower than today's, no short positions.
        sampler: by default `Adaptive()`.
        samples: scenarios in the final LP. By default 100 per position, from 20,000 to 100,000.
        tolerance: add scenarios until the validated and the in-sample CVaR agree, and both 95% intervals reach, to
            within this share of CVaR.
        resamples: half-samples solved for each holding's uncertainty; 0 for none. By default 4 to 16, by size.
        time_limit: seconds for the final solve. By default 60 under lots and other rules on trades, else none.
    """
    drawn, root = as_source(source, portfolio, sampler=sampler, samples=samples, tolerance=tolerance), root_seed(seed)
    bound = drawn.bind(mandate, alpha)
    resamples = resample_count(bound, resamples)
    check_time_limit(time_limit)
    attempt = partial(_answer, drawn, bound, root, time_limit, check_tolerance(tolerance) is not None)
    with use_threads(threads):
        return _result(drawn, bound, to_tolerance(attempt, _precision, samples, tolerance), resamples, seed)


def _answer(
    source: Source, bound: BoundMandate, seed: Seed, time_limit: float | None, is_precise: bool, samples: int | None
) -> _Answer:
    scenarios, (start,) = source.for_optimizer([bound], samples, seed)
    solution = bound.solve(scenarios, start=start, least_turnover=True, time_limit=time_limit)
    x = solution.x.copy()
    for exact in (np.zeros(len(x)), source.portfolio.today):
        x = np.where(np.abs(x - exact) < _DUST, exact, x)
    if broken := bound.check(x, scenarios):
        raise SolverError(f"The solver's answer fails the recheck, so none is given. {broken[0].sentence}")
    without_rules = x
    if bound.has_trade_rules:
        without_rules = bound.without_trade_rules().solve(scenarios, start=x, least_turnover=True).x
    optimal = simulated_figures(source, x, scenarios, bound.alpha, costs=bound.costs(x))
    validator = source.unseen(bound, without_rules, stream(seed, Stream.VALIDATION))
    unseen = validation = None
    if validator is not None:
        count = max(checks.fresh_count(len(scenarios)), len(scenarios) * is_precise)
        unseen = validator.for_holdings(Aim(x, bound.alpha), count, stream(seed, Stream.VALIDATION))
        validation = simulated_figures(source, x, unseen[0], bound.alpha, losses=unseen.losses, costs=bound.costs(x))
    return _Answer(scenarios, solution, x, without_rules, widened(optimal, validation), validator, unseen, validation)


def _precision(answer: _Answer) -> tuple[int, list[float], float]:
    """The true optimum lies between the in-sample and the validated CVaR, but for the noise in each."""
    assert answer.validation is not None
    both = (answer.optimal, answer.validation)
    reaches = [figures.cvar_interval[1] - figures.cvar for figures in both if figures.cvar_interval]
    return len(answer.scenarios), [*reaches, abs(both[0].cvar - both[1].cvar)], answer.optimal.cvar


def _result(source: Source, bound: BoundMandate, answer: _Answer, resamples: int, seed: int) -> OptimizeResult:
    book, scenarios, x, alpha, root = source.portfolio, answer.scenarios, answer.x, bound.alpha, root_seed(seed)
    today_losses = scenarios.matrix.times(book.today)
    current = simulated_figures(source, book.today, scenarios, alpha, losses=today_losses)
    limits: tuple[checks.LimitCheck, ...] = ()
    tails, validation_seed = {"current": tail_curve(scenarios, today_losses, alpha)}, stream(root, Stream.VALIDATION)
    if answer.validator is not None and answer.unseen is not None:
        tails["validation"] = tail_curve(answer.unseen.scenarios, answer.unseen.losses, alpha)
        limits = checks.check_limits(answer.validator, bound, x, answer.unseen, current.cvar, validation_seed)
    shortfall, said = check_shortfall(source, answer.validator, bound, x, scenarios, validation_seed)
    said += Notes(warnings=tuple(shortfall_doubts(shortfall, source.remedy)))
    errors, solved = holding_errors(bound, scenarios, answer.without_rules, resamples, stream(root, Stream.RESAMPLING))
    return OptimizeResult(
        alpha=alpha,
        seed=seed,
        notes=_notes(source, bound, answer, limits, resamples - solved) + said,
        portfolio=book,
        mandate=bound.mandate,
        sampler=source.sampler,
        samples=len(scenarios),
        x=x,
        gap=answer.solution.gap,
        current=current,
        optimal=answer.optimal,
        validation=answer.validation,
        turnover=bound.turnover(x),
        costs=bound.costs(x),
        positions=trade_table(book, x, errors, solved, alpha, scenarios, (answer.unseen or answer).scenarios),
        binding_limits=tuple(bound.limits(answer.solution, scenarios)),
        cvar_limits=limits,
        shortfall=shortfall,
        tails=tails,
    )


def _notes(
    source: Source, bound: BoundMandate, answer: _Answer, limits: tuple[checks.LimitCheck, ...], failed_resamples: int
) -> Notes:
    book, remedy = source.portfolio, source.remedy
    notes = source.notes + answer.scenarios.notes + bound.notes + source.cautions(bound, answer.x)
    how = source.validation_words(len(answer.scenarios), len(answer.unseen.losses) if answer.unseen else 0)
    warnings = [*checks.doubts(answer.optimal, answer.validation, limits, len(book), remedy)]
    warnings += unsolved_resamples(failed_resamples, remedy)
    if answer.solution.timed_out:
        warnings.append(
            f"The time limit stopped the search for tradable holdings within {answer.solution.gap:.2%} of the best "
            "possible. The answer meets every limit. Raise --time-limit to get closer."
        )
    return notes + Notes(assumptions=(how,), warnings=tuple(warnings))
