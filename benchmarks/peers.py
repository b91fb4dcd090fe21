"""The solver beside its peers. Each run is a child process, and each answer is measured again on all scenarios.

Peers that are not installed are listed as such: `pip install --group peers` adds them (pip 25.1 or later).
"""

import argparse
import multiprocessing
from collections.abc import Callable, Iterator
from contextlib import suppress
from functools import partial
from importlib.util import find_spec
from multiprocessing.connection import Connection
from typing import NamedTuple

import numpy as np

import cvar_opt as co
from benchmarks import peer_solvers as peers
from benchmarks.lp_instances import Instance, as_problem, credit, fund, market, whole_dual
from benchmarks.measure import print_table, seconds
from cvar_opt.compute.threads import use_threads


class Entrant(NamedTuple):
    name: str
    module: str
    solve: Callable[[Instance], np.ndarray]
    repeats: int = 1


def least_cvar(lp: Instance, threads: int | None) -> np.ndarray:
    with use_threads(threads):
        return co.solve(as_problem(lp)).x


def most_return(lp: Instance, threads: int | None, limit: float) -> np.ndarray:
    limits = [co.Bounds(lp.lower, lp.upper), co.Linear(lp.rows[:1], lp.low[:1], lp.high[:1])]
    problem = co.Problem(co.ScenarioSet(lp.losses), co.MaxReturn(lp.rows[1]), [*limits, co.CVaRLimit(lp.alpha, limit)])
    with use_threads(threads):
        return co.solve(problem).x


def ours(solve: Callable[..., np.ndarray]) -> list[Entrant]:
    """The best of three runs, since times this short are noisy."""
    settings = {"cvar-opt": None, "cvar-opt, one thread": 1}
    return [Entrant(name, "cvar_opt", partial(solve, threads=threads), 3) for name, threads in settings.items()]


def by_solver(name: str, module: str, solve: Callable[..., np.ndarray]) -> list[Entrant]:
    return [Entrant(f"{name} ({each})", module, partial(solve, solver=each)) for each in ("CLARABEL", "HIGHS")]


WHOLE_DUAL = Entrant("whole dual", "highspy", lambda lp: whole_dual(lp)[0])
WEIGHTED = [
    WHOLE_DUAL,
    *by_solver("skfolio", "skfolio", peers.skfolio),
    Entrant("fortitudo.tech", "fortitudo.tech", peers.fortitudo),
    *by_solver("cvxpy", "cvxpy", peers.plain_cvxpy),
]
EQUALLY_LIKELY = [
    *by_solver("PyPortfolioOpt", "pypfopt", peers.pyportfolioopt),
    *by_solver("Riskfolio-Lib", "riskfolio", peers.riskfolio),
]
LIMIT = 0.015
LEAST = ours(least_cvar)
MOST_RETURN = [
    *ours(partial(most_return, limit=LIMIT)),
    Entrant("cvqp", "cvqp", partial(peers.cvqp_most_return, limit=LIMIT)),
]
RACES = {
    "small": (partial(credit, 200, 20_000), LEAST + WEIGHTED),
    "credit": (partial(credit, 500, 100_000), LEAST + WEIGHTED),
    "market": (partial(market, 100, 100_000), LEAST + WEIGHTED + EQUALLY_LIKELY),
    "large": (partial(credit, 2_000, 200_000), [*LEAST, WHOLE_DUAL]),
    "fund": (partial(fund, 3_000, 20_000), [*LEAST, WHOLE_DUAL, *by_solver("cvxpy", "cvxpy", peers.plain_cvxpy)]),
    "return": (partial(market, 100, 100_000), MOST_RETURN),
    "dense": (partial(market, 2_000, 100_000), MOST_RETURN),
}


def _child(entrant: Entrant, lp: Instance, pipe: Connection) -> None:
    # A small instance first, so that nobody is charged for imports or for loading compiled code.
    with suppress(Exception):
        entrant.solve(market(10, 500))
    pipe.send("ready")
    try:
        pipe.send(seconds(lambda: entrant.solve(lp), entrant.repeats))
    except Exception as error:
        pipe.send(f"failed: {type(error).__name__}")


def run(entrant: Entrant, lp: Instance, time_out: float) -> tuple[float, np.ndarray] | str:
    """The seconds and the holdings, or what came instead."""
    if find_spec(entrant.module.split(".")[0]) is None:
        return "not installed"
    here, there = multiprocessing.Pipe()
    child = multiprocessing.get_context("fork").Process(target=_child, args=(entrant, lp, there))
    child.start()
    there.close()
    try:
        here.recv()
        return here.recv() if here.poll(time_out * entrant.repeats) else f"over {time_out:g}"
    except EOFError:
        return "crashed"
    finally:
        child.kill()
        child.join()


def race(lp: Instance, entrants: list[Entrant], time_out: float) -> Iterator[list[str]]:
    """The first entrant's time is the unit."""
    unit = np.nan
    for entrant in entrants:
        outcome = run(entrant, lp, time_out)
        if isinstance(outcome, str):
            yield [entrant.name, outcome, f"over {time_out / unit:,.0f}" if outcome.startswith("over") else "", "", ""]
            continue
        time, x = outcome
        unit = time if np.isnan(unit) else unit
        cvar = co.conditional_value_at_risk(lp.losses @ x, lp.ratios / len(lp.ratios), lp.alpha)
        yield [entrant.name, f"{time:.3g}", f"{time / unit:,.1f}", f"{cvar:.10g}", f"{lp.rows[1] @ x:.8g}"]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("races", nargs="*", metavar="RACE", help=f"{', '.join(RACES)}; by default all")
    parser.add_argument("--time-out", type=float, default=60.0, help="seconds for each peer")
    parser.add_argument(
        "--only", nargs="+", metavar="PEER", help="the first letters of each peer to run, as whole cvqp"
    )
    given = parser.parse_args()
    if unknown := set(given.races) - set(RACES):
        parser.error(f"There is no race {', '.join(sorted(unknown))}. Choose from {', '.join(RACES)}.")
    for name in given.races or RACES:
        make, entrants = RACES[name]
        goal = f"most return with CVaR at most {LIMIT}" if entrants is MOST_RETURN else "least CVaR"
        chosen = [each for each in entrants if each.name.startswith(("cvar-opt", *(given.only or [""])))]
        headers = ["Solver", "Seconds", "Times ours", "True CVaR", "Return"]
        print_table(f"{make.func.__name__}{make.args}, {goal}", headers, race(make(), chosen, given.time_out))
