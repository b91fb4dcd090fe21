"""Positions that move together, or cannot trade, are one variable, and the optimum is that of the whole problem."""

import numpy as np
import pytest
from mandate.books import mixed_case, plain_case
from mandate.test_against_cvxpy import ALL_KINDS, assert_agrees
from mandate.test_explanations import assert_priced, conflict_of

import cvar_opt as co

MERGED = {
    "segments": {"move_together": "rating"},
    "frozen": {"frozen": [f"B{number:02d}" for number in range(9)]},
    "both": {"move_together": "rating", "frozen": ["B00", "B01", "B06"]},
}


def merged(kind, how):
    mandate = ALL_KINDS[kind]
    return mandate | {"positions": mandate.get("positions", {}) | MERGED[how]}


@pytest.mark.slow
@pytest.mark.parametrize("how", MERGED)
@pytest.mark.parametrize(
    "kind",
    ["most return", "shorts", "max weight", "benchmark", "today's active risk", "worst", "stressed limit", "ratio",
     "outflow", "soft groups", "costs by side", "turnover"],
)  # fmt: skip
def test_the_optimum_is_that_of_the_reference(kind, how):
    assert_agrees(mixed_case(), merged(kind, how))


@pytest.mark.parametrize("how", MERGED)
def test_a_limit_is_worth_what_its_step_gains(how):
    mandate = {"positions": MERGED[how], "trading": {"max_turnover": 0.05}}
    assert_priced(mixed_case(), mandate, "trading.max_turnover", 0.05, 1)


def segmented(**columns):
    return plain_case([10, 20, 30, 15, 25, 5], sector=list("xxxyyy"), **columns)


def test_a_frozen_position_stays_outside_its_segment():
    x = segmented().solve({"min_return": "none", "positions": {"move_together": "sector", "frozen": ["A"]}}).x
    assert x[0] == 1
    assert x[1] == x[2] != pytest.approx(1)
    assert x[3] == x[4] == x[5]


def test_one_position_that_may_not_be_sold_holds_its_segment_and_is_told():
    case = segmented(sellable=list("NYYYYY"))
    mandate = {"cash_flow": -9.0, "min_return": "none"}
    bound = case.bind(mandate | {"positions": {"move_together": "sector", "no_sell": {"sellable": ["N"]}}})
    assert bound.solve(case.samples).x[:3].min() >= 1
    assert any("may not be sold, so none is" in warning for warning in bound.notes.warnings)


def test_the_recheck_finds_a_segment_that_has_come_apart():
    bound = segmented().bind({"min_return": "none", "positions": {"move_together": "sector"}})
    assert [breach.key for breach in bound.check(np.array([1.2, 0.9, 1, 1, 1, 1]), None)] == ["positions.move_together"]


def test_a_conflict_names_the_segments():
    groups = [{"where": {"id": ["A"]}, "min_weight": 0.15}, {"where": {"id": ["B"]}, "max_weight": 0.15}]
    error = conflict_of(segmented(), {"min_return": "none", "positions": {"move_together": "sector"}, "groups": groups})
    assert "move_together" in str(error)


@pytest.mark.parametrize("trading", [{"lot": 1.0}, {"max_trades": 3}])
def test_rules_on_single_trades_are_refused(trading):
    with pytest.raises(co.InputError, match=f"move_together.*trading.{next(iter(trading))}"):
        segmented().bind({"positions": {"move_together": "sector"}, "trading": trading})


def test_segments_that_tie_nothing_are_not_passed_over():
    bound = segmented().bind({"positions": {"move_together": "sector", "no_buy": "all", "no_sell": "all"}})
    assert any("ties nothing" in warning for warning in bound.notes.warnings)
