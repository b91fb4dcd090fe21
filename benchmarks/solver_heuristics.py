"""What each heuristic of the solver's start is worth: named problems, solved with it and without.

A heuristic is switched off by patching it from here, and its comment in cvar_opt/lp names the instance below on
which it shows. One whose ratio is no longer clearly above 1 anywhere should be deleted.
"""

import argparse
import math
from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import cache
from typing import Any, NamedTuple
from unittest.mock import patch

import numpy as np

import cvar_opt as co
from benchmarks.fund_book import fund_book
from benchmarks.lp_instances import Instance, as_problem, credit, factored, fund, market, steered_bank
from benchmarks.measure import print_table, seconds
from cvar_opt.lp.start.estimate import estimate_optimum
from cvar_opt.lp.start.interior_rounds import interior_rounds
from cvar_opt.lp.start.pricing import movable_positions

# A solve without a heuristic is given up at so many times that with it.
PATIENCE = 4


class Case(NamedTuple):
    problem: co.Problem
    start: np.ndarray | None = None


def _uncapped(positions: int, scenarios: int) -> Instance:
    return credit(positions, scenarios)._replace(upper=np.full(positions, np.inf))


def _one_name() -> Case:
    """With no least return, the optimum is all in the safest name, and most scenarios tie on VaR."""
    return Case(as_problem(_uncapped(1_000, 50_000)._replace(low=np.array([1_000, -np.inf]), alpha=0.99)))


def _few_names() -> Case:
    lp = credit(500, 30_000, seed=1)
    return Case(as_problem(lp._replace(upper=np.full(500, np.inf), low=np.array([500, -np.inf]))))


def _most_return() -> Case:
    lp = market(100, 50_000)
    limits = [co.Bounds(lp.lower, lp.upper), co.Linear(lp.rows[:1], 1, 1), co.CVaRLimit(lp.alpha, 0.015)]
    return Case(co.Problem(co.ScenarioSet(lp.losses), co.MaxReturn(lp.rows[1]), limits))


def _against_index(problem: co.Problem, bonds: int) -> co.Problem:
    """The index differs by issuer, and by more than the turnover can close."""
    book = fund_book(bonds)
    index = np.random.default_rng(1).lognormal(0, 0.4, bonds)[book["obligor"].factorize()[0]]
    index *= book["exposure"].sum() / (book["exposure"] @ index)
    return replace(problem, objective=co.MinCVaR(0.999, benchmark=index))


def _market_values(bonds: int) -> co.Problem:
    model = co.MarkToMarket(co.Portfolio(fund_book(bonds).assign(spread=0.01)), assume="corporate-bonds")
    return replace(as_problem(fund(bonds, 10)), scenarios=co.simulate(model, 10_000))


def _resampled(problem: co.Problem) -> Case:
    """A bootstrap resample, from the optimum of the whole sample."""
    scenarios = problem.scenarios
    counts = np.random.default_rng(0).poisson(1, len(scenarios))
    again = replace(problem, scenarios=scenarios.reweighted(scenarios.likelihood_ratios * counts))
    return Case(again, co.solve(problem).x)


def nearly_matched(bonds: int, scenarios: int) -> co.Problem:
    """The index can be matched but for one issuer, so the optima form a wide face."""
    lp = fund(bonds, scenarios)
    is_kept = lp.rows[-1] > 0
    low = np.append(lp.low[0], np.full(len(lp.low) - 1, -np.inf))
    index = np.where(is_kept, 0.5, np.random.default_rng(0).lognormal(0.05, 0.1, bonds))
    problem = factored(lp._replace(lower=is_kept.astype(float), low=low, turnover=float(bonds)))
    return replace(problem, objective=co.MinCVaR(0.999, benchmark=index))


def _matched() -> Case:
    lp = fund(1_200, 5_000)
    index = np.random.default_rng(0).lognormal(0.05, 0.1, 1_200)
    problem = factored(lp._replace(rows=lp.rows[:1], low=lp.low[:1], high=lp.high[:1], turnover=None))
    return Case(replace(problem, objective=co.MinCVaR(0.999, benchmark=index)))


def _eased_bank(risk: float) -> Case:
    """A limit's price: from the optimum, every loan may now be sold in part."""
    return Case(steered_bank(20_000, 10_000, risk, sellable=0.1), co.solve(steered_bank(20_000, 10_000, risk)).x)


INSTANCES: dict[str, Callable[[], Case]] = {
    "tiny": lambda: Case(as_problem(credit(15, 2_000)), np.ones(15)),
    "credit": lambda: Case(as_problem(credit(200, 20_000))),
    "thin tail": lambda: Case(factored(fund(400, 2_000))),
    "fund": lambda: Case(factored(fund(3_000, 20_000))),
    "market": lambda: Case(as_problem(market(100, 100_000))),
    "most return": _most_return,
    "uncapped": lambda: Case(as_problem(_uncapped(1_000, 50_000))),
    "one name": _one_name,
    "few names": _few_names,
    "tracking": lambda: Case(_against_index(factored(fund(3_000, 20_000)), 3_000)),
    "tracking, resampled": lambda: _resampled(instance("tracking").problem),
    "nearly matched": lambda: Case(nearly_matched(1_200, 5_000)),
    "matched": _matched,
    "bank, slack": lambda: _eased_bank(1.5),
    "bank, eased": lambda: _eased_bank(1.0),
    "market values": lambda: Case(_market_values(1_500)),
    "tracking market values": lambda: Case(_against_index(instance("market values").problem, 1_500)),
}


class Heuristic(NamedTuple):
    """`target`, under cvar_opt.lp, is set to `off`. An estimate is judged by its excess CVaR, a solve by time."""

    name: str
    target: str
    off: Any
    instance: str
    is_estimate: bool = False


def _nothing(*given: Any) -> None:
    return None


def _all_movable(newton: Any) -> np.ndarray:
    return movable_positions(newton.program)


def _as_if_far(program: Any, start: Any, versus: float) -> Any:
    return interior_rounds(program, start._replace(is_converged=False), versus)


def _losses_alone(program: Any, losses: np.ndarray, working: np.ndarray) -> np.ndarray:
    return losses


def _nearest_first(distances: np.ndarray, weights: np.ndarray) -> np.ndarray:
    return distances


HEURISTICS = [
    Heuristic("Newton steps", "start.first_set.smoothed_newton", _nothing, "credit"),
    Heuristic("interior rounds", "start.first_set.interior_rounds", _nothing, "uncapped"),
    Heuristic("HiGHS alone on few positions", "start.first_set._FEW_POSITIONS", 0, "tiny"),
    Heuristic("merging tied groups", "start.first_set._LOG_ODDS_STEP", 1e-12, "one name"),
    Heuristic("limits on risk that are slack", "start.first_set._with_slack_terms", _nothing, "bank, slack"),
    Heuristic("Newton steps on to few positions", "start.first_set.MANY_WORKING", math.inf, "bank, eased"),
    Heuristic("settled prices", "start.smoothed_newton._WORKING_PER_FREE", 10**6, "bank, eased"),
    Heuristic("wider set after a stall", "start.interior_rounds._widened_rounds", _nothing, "bank, eased"),
    Heuristic("matching", "start.first_set.matching_point", _nothing, "matched"),
    Heuristic("tilt on a wide face", "start.first_set.optimum_inside", _nothing, "nearly matched"),
    Heuristic("damping", "start.smoothed_newton._CUT_SHORT", 0.0, "few names"),
    Heuristic("working set of Newton steps", "start.smoothed_newton._Newton.working_set", _all_movable, "credit"),
    Heuristic("widest band", "start.smoothed_cvar._WIDEST", math.inf, "thin tail", is_estimate=True),
    Heuristic("factors of the Hessian", "start.curvature._FACTORS", 0, "market"),
    Heuristic("close start of the rounds", "start.first_set.interior_rounds", _as_if_far, "uncapped"),
    Heuristic("keys of alike scenarios", "start.interior_rounds._keys_of_alike", _losses_alone, "one name"),
    Heuristic("weightiest scenarios first", "start.interior_rounds._weightiest_first", _nearest_first, "one name"),
    Heuristic("small working set", "start.interior_rounds.MANY_WORKING", 10**9, "tracking market values"),
    Heuristic("partial pricing", "start.interior_rounds._MOST_ENTERING", 10**9, "tracking market values"),
    Heuristic("weight of the groups", "start.interior._GROUP_WEIGHT", 1.0, "tracking, resampled"),
    Heuristic("summed exposures", "start.subproblem._MOST_EXPOSURES", 0.0, "nearly matched"),
    Heuristic("sparse rows", "start.subproblem._DENSE_SHARE", 0.0, "tracking"),
    Heuristic("small blocks of limits", "start.subproblem._LARGEST_GROUP", 150, "fund"),
    Heuristic("share of all scenarios in a band", "start.smoothed_cvar._BAND_SHARE", 0.0, "few names"),
    Heuristic("sample of the band", "start.smoothed_cvar._MOST_SAMPLED", 10**9, "market"),
    Heuristic("margin for snapping to a bound", "start.interior._FIRMLY", 1.0, "few names"),
    Heuristic("one pass for a large group", "exact.partition._LARGE_GROUP", math.inf, "market"),
]


@cache
def instance(name: str) -> Case:
    return INSTANCES[name]()


def _solve_seconds(case: Case, limit: float | None = None) -> float:
    """Infinite past the `limit`. A short time is the better of two, so that loading compiled code does not count."""
    try:
        times = [seconds(lambda: co.solve(case.problem, start=case.start, time_limit=limit))[0]]
        if times[0] < 1:
            times.append(seconds(lambda: co.solve(case.problem, start=case.start))[0])
    except co.LimitError:
        return math.inf
    return min(times)


@cache
def usual_seconds(name: str) -> float:
    return _solve_seconds(instance(name))


def _excess(problem: co.Problem, least: float) -> float:
    losses = problem.scenarios.matrix.times(estimate_optimum(problem))
    return co.conditional_value_at_risk(losses, problem.scenarios.probabilities, problem.objective.alpha) - least


def ratio(heuristic: Heuristic, name: str) -> str:
    """Of the time, or of an estimate's excess CVaR, without the heuristic to that with it."""
    case = instance(name)
    switched_off = patch(f"cvar_opt.lp.{heuristic.target}", heuristic.off)
    if heuristic.is_estimate:
        least = co.solve(case.problem).cvar
        usual = _excess(case.problem, least)
        with switched_off:
            return f"{_excess(case.problem, least) / usual:.1f} (excess CVaR)"
    usual = usual_seconds(name)
    with switched_off:
        slower = _solve_seconds(case, PATIENCE * usual) / usual
    return f"{slower:.1f}" if math.isfinite(slower) else f"over {PATIENCE}"


def _rows(words: list[str], others: list[str]) -> Iterator[list[str]]:
    for heuristic in HEURISTICS:
        if any(word in heuristic.name for word in words):
            for name in others or [heuristic.instance]:
                yield [heuristic.name, name, f"{usual_seconds(name):.3g}", ratio(heuristic, name)]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("words", nargs="*", metavar="WORD", help="part of a heuristic's name; by default all")
    parser.add_argument("--on", nargs="+", choices=list(INSTANCES), default=[], help="in place of its own instance")
    given = parser.parse_args()
    headers = ["Heuristic", "Instance", "Seconds with it", "Ratio without"]
    print_table("The heuristics of the solver's start", headers, _rows(given.words or [""], given.on))
