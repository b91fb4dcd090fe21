"""The search for trades just past each of its switches on size, against one exact mixed-integer program."""

from dataclasses import replace

import cvxpy as cp
import numpy as np
import pytest

import cvar_opt as co
from benchmarks.trade_heuristics import coarse as book
from cvar_opt.lp.trades import model, part, search

ALPHA = 0.9
MOST = 2.0
# A search that stops early promises only its stated gap, but on these coarse books it ends this near the best list.
SHORT_OF_BEST = 0.01


def exact(problem, lot=None, min_trade=0.0, max_trades=None, max_holdings=None):
    """The least CVaR, from the textbook model on every distinct scenario."""
    bounds, *rows = problem.constraints
    count = len(bounds.lower)
    x = cp.Variable(count)
    limits = [x >= bounds.lower, x <= bounds.upper]
    limits += [side for row in rows for side in (row.matrix @ x >= row.lower, row.matrix @ x <= row.upper)]
    if lot:
        limits.append(x == 1 + lot * cp.Variable(count, integer=True))
    if min_trade or max_trades:
        buys = cp.Variable(count, boolean=True)
        sells = cp.Variable(count, boolean=True)
        limits += [x - 1 <= buys - min_trade * sells, x - 1 >= min_trade * buys - sells, buys + sells <= 1]
        limits.append(cp.sum(buys + sells) <= (max_trades or count))
    if max_holdings:
        held = cp.Variable(count, boolean=True)
        limits += [x <= MOST * held, cp.sum(held) <= max_holdings]
    losses, repeats = np.unique(problem.scenarios.losses.toarray(), axis=0, return_counts=True)
    var = cp.Variable()
    cvar = var + repeats @ cp.pos(losses @ x - var) / (repeats.sum() * (1 - ALPHA))
    with np.errstate(invalid="ignore"):
        return cp.Problem(cp.Minimize(cvar), limits).solve(solver=cp.HIGHS, mip_rel_gap=1e-5)


def check(problem, within, **rules):
    """The list is `within` this share of the best, and the proven bound is one."""
    found = co.solve(replace(problem, constraints=[*problem.constraints, co.TradeRules(**rules)]))
    best = exact(problem, **rules)
    assert found.bound <= best * (1 + 1e-7)
    assert best * (1 - 2e-5) <= found.objective <= best * (1 + (within if found.stopped_early else search.MIP_GAP))


@pytest.mark.slow
@pytest.mark.parametrize(
    "rules",
    [{"lot": 0.5}, {"min_trade": 0.6}, {"max_trades": 6}, {"max_holdings": 22}, {"lot": 0.5, "max_trades": 6}],
    ids=str,
)
@pytest.mark.parametrize("seed", range(2))
def test_one_position_more_than_is_searched_whole(seed, rules):
    check(book(search.FEW_POSITIONS + 1, 100, seed), SHORT_OF_BEST, **rules)


@pytest.mark.parametrize("lots", [model._FINE_LOTS, model._FINE_LOTS + 2])
def test_lots_too_fine_to_branch_on(lots):
    check(book(search.FEW_POSITIONS + 1, 100, 0), SHORT_OF_BEST, lot=MOST / lots, max_trades=4)


@pytest.mark.slow
@pytest.mark.parametrize("scenarios", [part._MANY_SCENARIOS - 1, part._MANY_SCENARIOS])
def test_scenarios_too_many_to_copy(scenarios):
    check(book(7, scenarios, 0, frozen=2), 0.0, min_trade=0.3, max_trades=3)


def test_losses_too_large_to_copy(monkeypatch):
    monkeypatch.setattr(part, "_MOST_CELLS", 0)
    check(book(12, 100, 0, frozen=2), 0.0, lot=0.25, max_trades=4)
