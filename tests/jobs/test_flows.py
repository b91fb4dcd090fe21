"""The cheapest trades for a cash flow, judged by the exact distribution of independent bonds."""

import cvxpy as cp
import numpy as np
import pytest
from jobs.test_reach import ALPHA, OUTCOMES, book, drawn, true_cvar

import cvar_opt as co
from cvar_opt.mandate.mandate import OBJECTIVES

EXPOSURES = np.array([220.0, 180, 140, 100, 90, 80, 60, 50, 40, 40])
FEES = np.array([2, 30, 4, 25, 20, 40, 10, 8, 35, 3]) / 1e4
INDEX = np.linspace(2, 1, 10) / 15


def fund():
    return book(EXPOSURES, np.linspace(0.03, 0.015, 10), fee=FEES, index=INDEX, loading=0.0)


def every_outcome(held):
    chances = held.numbers("pd")
    ratios = np.where(OUTCOMES, chances, 1 - chances).prod(axis=1) * len(OUTCOMES)
    return co.ScenarioSet(OUTCOMES * EXPOSURES, likelihood_ratios=ratios, ids=held.ids)


def cheapest(source, flow, lot=None, **more):
    trading = {"cost": "fee"} | ({} if lot is None else {"lot": lot})
    mandate = {"objective": "min-cost", "cash_flow": flow, "trading": trading} | more
    held = fund() if isinstance(source, co.ScenarioSet) else None
    return co.optimize(source, portfolio=held, mandate=mandate, alpha=ALPHA, resamples=0)


def least_cost(held, flow, benchmark=None, lot=None):
    """The same problem in cvxpy, on every outcome."""
    chances = every_outcome(held).probabilities
    trades = cp.Variable(10) if lot is None else lot * cp.Variable(10, integer=True)
    growth = 1 + flow / EXPOSURES.sum()
    passive = 0 if benchmark is None else benchmark * EXPOSURES.sum()
    level = cp.Variable()
    risk = level + chances @ cp.pos(OUTCOMES @ (EXPOSURES + trades - growth * passive) - level) / (1 - ALPHA)
    most = growth * true_cvar(held, 1 - passive / EXPOSURES)
    limits = [cp.sum(trades) == flow, trades >= -EXPOSURES, risk <= most]
    with np.errstate(invalid="ignore"):
        return cp.Problem(cp.Minimize(FEES @ cp.abs(trades)), limits).solve(solver="HIGHS")


@pytest.mark.slow
@pytest.mark.parametrize("flow", [-150.0, 150.0])
@pytest.mark.parametrize(("benchmark", "lot"), [(None, None), ("index", None), (None, 10.0)])
def test_the_cost_is_the_least_that_keeps_the_risk_of_each_unit_of_money(flow, benchmark, lot):
    held = fund()
    more = {"risk_relative_to": benchmark} if benchmark else {}
    result = cheapest(every_outcome(held), flow, lot, trust_scenarios=True, **more)
    assert result.costs == pytest.approx(least_cost(held, flow, INDEX if benchmark else None, lot), rel=1e-6)
    assert result.pro_rata_costs == pytest.approx(abs(flow) * FEES @ EXPOSURES / EXPOSURES.sum())
    assert EXPOSURES @ result.x == pytest.approx(EXPOSURES.sum() + flow)


@pytest.mark.slow
@pytest.mark.parametrize("flow", [-150.0, 150.0])
@pytest.mark.parametrize("kind", ["simulated", "imported"])
def test_the_true_risk_of_each_unit_of_money_is_no_higher_but_for_the_error(kind, flow):
    held = fund()
    result = cheapest(co.GaussianCopula(held) if kind == "simulated" else drawn(held, 20_000), flow)
    most = (1 + flow / EXPOSURES.sum()) * true_cvar(held, held.today)
    assert true_cvar(held, result.x) <= most + 2 * result.validation.cvar_stderr
    assert result.costs < result.pro_rata_costs


def test_scenarios_that_vouch_for_nothing_meet_a_flow_pro_rata():
    result = cheapest(drawn(fund(), 900), -150.0)
    assert result.x == pytest.approx(np.full(10, 0.85))
    assert result.costs == pytest.approx(result.pro_rata_costs)


def test_with_no_flow_and_no_breach_nothing_trades():
    assert cheapest(drawn(fund(), 3000), 0.0).orders.empty


def test_with_no_costs_the_message_says_where_to_get_them():
    held = fund()
    with pytest.raises(co.InputError, match=r"min-cost needs the cost of trading.*\[trading\].*assume"):
        co.optimize(drawn(held, 900), portfolio=held, mandate={"objective": "min-cost", "cash_flow": -1.0})


@pytest.mark.slow
@pytest.mark.parametrize("lot", [None, 10.0])
def test_imported_scenarios_keep_the_true_risk_against_a_benchmark(lot):
    held = fund()
    result = cheapest(drawn(held, 20_000), -150.0, lot, risk_relative_to="index")
    passive = INDEX * EXPOSURES.sum() / EXPOSURES
    most = 0.85 * true_cvar(held, held.today - passive)
    assert true_cvar(held, result.x - 0.85 * passive) <= most + 2 * result.active.validation.cvar_stderr
    assert result.costs < result.pro_rata_costs


def test_the_flag_offers_every_objective(cli):
    assert "|".join(OBJECTIVES) in cli("optimize", "--help").out
