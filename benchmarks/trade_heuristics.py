"""What each heuristic of the search for trades is worth: named books, searched with it and without.

A heuristic is switched off by patching it from here, and its comment in cvar_opt/lp/trades names the book below on
which it shows. One that no longer shows in the list, the gap or the work anywhere should be deleted.
"""

import argparse
from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import cache
from typing import Any
from unittest.mock import patch

import numpy as np
from scipy import sparse

import cvar_opt as co
from benchmarks.lp_instances import as_problem, credit, factored, fund
from benchmarks.measure import print_table, seconds
from cvar_opt.lp.trades.search import TradeSearch

# In seconds. With its heuristics, no book takes more than a few.
PATIENCE = 20


def coarse(positions: int, scenarios: int, seed: int, *, frozen: int = 0) -> co.Problem:
    """Bonds whose risks differ widely, under a budget and a floor on the return. The first `frozen` cannot trade."""
    rng = np.random.default_rng(seed)
    pds = rng.uniform(0.01, 0.2, positions) * rng.lognormal(0, 0.7, (scenarios, 1))
    losses = (rng.random(pds.shape) < pds) * rng.integers(1, 4, positions).astype(float)
    returns = losses.mean(axis=0) * rng.uniform(0.5, 1.5, positions)
    room = np.where(np.arange(positions) < frozen, 0.0, 1.0)
    limits = [
        co.Bounds(1 - room, 1 + room),
        co.Linear(np.ones(positions), positions, positions),
        co.Linear(returns, 0.9 * returns.sum(), 2 * returns.sum()),
    ]
    return co.Problem(co.ScenarioSet(sparse.csr_array(losses)), co.MinCVaR(0.9), limits)


def _ruled(problem: co.Problem, **rules: Any) -> co.Problem:
    return replace(problem, constraints=[*problem.constraints, co.TradeRules(**rules)])


def _fund(*, lot: float = 0.0, min_trade: float = 0.0, **counts: int) -> co.Problem:
    """Sizes are shares of the mean holding. A little of the budget may stay unspent."""
    lp = fund(600, 4_000)
    lp.low[0] -= 1e-3
    return _ruled(factored(lp), lot=lot / lp.rows[0], min_trade=min_trade / lp.rows[0], **counts)


def _over_their_caps(bonds: int, scenarios: int, issuers: int, excess: float, *, trades: int, seed: int) -> co.Problem:
    """The largest issuers are each a little over a cap, which forces small trades that the relaxed counts miss."""
    lp = fund(bonds, scenarios, seed)
    # The issuers' rows follow the budget, the return, the duration and 19 sectors.
    largest = 22 + np.argsort(-lp.rows[22:].sum(axis=1))[:issuers]
    lp.high[largest] = lp.rows[largest].sum(axis=1) - excess
    lp.low[0] -= 1e-3
    return _ruled(factored(lp), lot=1e-4 / lp.rows[0], max_trades=trades)


def _under_a_limit() -> co.Problem:
    """The most return in lots, with CVaR at most 70% of today's."""
    lp = credit(80, 4_000)
    problem = as_problem(lp._replace(low=np.array([lp.low[0] - 0.05, -np.inf])))
    today = co.conditional_value_at_risk(lp.losses @ np.ones(80), problem.scenarios.probabilities, lp.alpha)
    limits = [*problem.constraints, co.CVaRLimit(lp.alpha, 0.7 * today)]
    return _ruled(co.Problem(problem.scenarios, co.MaxReturn(lp.rows[1]), limits), lot=0.05 / lp.rows[0])


BOOKS: dict[str, Callable[[], co.Problem]] = {
    "coarse lots": lambda: _ruled(coarse(41, 100, 1), lot=0.5),
    "coarse holdings": lambda: _ruled(coarse(41, 100, 0), max_holdings=22),
    "least trade": lambda: _ruled(coarse(41, 100, 1), min_trade=0.6),
    "twenty trades": lambda: _fund(lot=1e-4, min_trade=0.025, max_trades=20),
    "fewer holdings": lambda: _fund(max_holdings=520),
    "six over their caps": lambda: _over_their_caps(300, 2_000, 6, 0.05, trades=8, seed=2),
    "many over their caps": lambda: _over_their_caps(900, 1_000, 56, 0.03, trades=64, seed=0),
    "under a limit": _under_a_limit,
}


def _nothing(*given: Any) -> None:
    return None


# Each heuristic's target under cvar_opt.lp.trades, what switches it off, and its book.
HEURISTICS: dict[str, tuple[str, Any, str]] = {
    "relaxed counts": ("search.with_counts", lambda model, _: model.relaxed, "twenty trades"),
    "sell-off": ("search.TradeSearch._sell_off", _nothing, "fewer holdings"),
    "second descent": ("search.TradeSearch._first_descent", TradeSearch._descend, "many over their caps"),
    "trials of the last to go": ("dive._TRIALS", 1, "six over their caps"),
    "fine lots": ("model._FINE_LOTS", 10**9, "twenty trades"),
    "curvature": ("part.position_curvatures", lambda *_: 0.0, "coarse holdings"),
    "aiming inside a limit": ("mip.Mip.aim_inside", _nothing, "under a limit"),
    "exchange": ("search.TradeSearch._exchange", _nothing, "coarse holdings"),
    "branching in doubt": ("search.TradeSearch._branch_in_doubt", _nothing, "coarse lots"),
    "lean branching": ("mip._LEAN", {}, "least trade"),
}


def _searched(book: str) -> str:
    problem = BOOKS[book]()
    try:
        spent, found = seconds(lambda: co.solve(problem, time_limit=PATIENCE))
    except co.LimitError:
        return "no list"
    return f"{found.objective:.6g}, {found.gap:.2%}, {spent:.1f} s"


def _rows(words: list[str]) -> Iterator[list[str]]:
    usual = cache(_searched)
    for name, (target, off, book) in HEURISTICS.items():
        if any(word in name for word in words):
            row = [name, book, usual(book)]
            with patch(f"cvar_opt.lp.trades.{target}", off):
                row.append(_searched(book))
            yield row


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("words", nargs="*", metavar="WORD", help="part of a heuristic's name; by default all")
    headers = ["Heuristic", "Book", "Objective, gap and time with it", "Without"]
    print_table("The heuristics of the search for trades", headers, _rows(parser.parse_args().words or [""]))
