"""Twenty points of a frontier, warm-started as `frontier` does it, beside twenty cold solves and one whole dual."""

from dataclasses import replace
from functools import partial

import numpy as np

import cvar_opt as co
from benchmarks.lp_instances import as_problem, credit, whole_dual
from benchmarks.measure import print_table, seconds
from cvar_opt.compute.threads import use_threads

POINTS = 20


def warm(problems: list[co.Problem]) -> list[float]:
    solutions = [co.solve(problems[0])]
    for problem in problems[1:]:
        last_two = solutions[-2:]
        solutions.append(co.solve(problem, start=2 * last_two[-1].x - last_two[0].x))
    return [solution.cvar for solution in solutions]


def cold(problems: list[co.Problem]) -> list[float]:
    return [co.solve(problem).cvar for problem in problems]


def main() -> None:
    lp = credit(500, 100_000)
    base, returns = as_problem(lp), lp.rows[1]
    limits = [co.Bounds(lp.lower, lp.upper), co.Linear(lp.rows[0], lp.low[0], lp.high[0])]
    safest = returns @ co.solve(replace(base, constraints=limits)).x
    richest = co.solve(co.Problem(base.scenarios, co.MaxReturn(returns), limits)).objective * (1 - 1e-9)
    floors = np.linspace(safest, richest, POINTS)
    problems = [replace(base, constraints=[*limits, co.Linear(returns, floor)]) for floor in floors]
    baseline, rows = seconds(partial(whole_dual, lp))[0], []
    for threads in (None, 1):
        with use_threads(threads):
            (warm_time, of_warm), (cold_time, of_cold) = (seconds(partial(way, problems)) for way in (warm, cold))
        apart = np.abs(np.divide(of_warm, of_cold) - 1).max()
        times = [f"{time:.2f}" for time in (warm_time, cold_time, baseline)]
        rows.append([threads or "all", *times, f"{warm_time / baseline:.2f}", f"{apart:.0e}"])
    headers = ["Threads", "Warm, s", "Cold, s", "One whole dual, s", "Warm / whole dual (at most 1)", "CVaRs differ by"]
    print_table(f"A frontier of {POINTS} points on credit(500, 100_000)", headers, rows)
