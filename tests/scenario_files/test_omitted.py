"""Positions for which a file has nothing."""

import numpy as np
import pandas as pd
import pytest
from scenario_files.small_case import doubted, losses_of, read

import cvar_opt as co

COUNT = 2000


def book(**columns):
    table = {"id": ["A", "B", "C"], "exposure": 100.0, "pd": 0.02, "lgd": 0.6} | columns
    return co.Portfolio(pd.DataFrame(table))


def wide(seed=0, ids=("A", "B")):
    losses = 60.0 * (np.random.default_rng(seed).random((COUNT, len(ids))) < 0.02)
    return pd.DataFrame(losses, columns=list(ids), index=pd.RangeIndex(1, COUNT + 1, name="scenario"))


def all_pairs(table):
    return table.reset_index().melt("scenario", var_name="position", value_name="loss")


def only_losses(table):
    pairs = all_pairs(table)
    return pairs[(pairs["loss"] > 0) | (pairs["position"] == "A")]


FORMS = [wide(), wide().T.rename_axis("position"), all_pairs(wide()), only_losses(wide())]


@pytest.mark.parametrize("table", FORMS)
@pytest.mark.parametrize("exposure", [0, 0.01], ids=["candidate", "negligible"])
def test_a_candidate_or_a_speck_may_be_absent(table, exposure):
    scenarios = read(table, portfolio=book(exposure=[100, 100, exposure]))
    assert scenarios.omitted == ("C",)
    assert not losses_of(scenarios)[:, 2].any()
    assert scenarios.reweighted(np.full(COUNT, 0.5)).omitted == ("C",)


@pytest.mark.parametrize("table", FORMS)
def test_a_holding_that_should_have_lost_may_not(table):
    assert doubted("no-losses", "nothing for C", table, portfolio=book()).omitted == ("C",)


def test_cash_is_not_omitted_but_riskless():
    assert read(wide(), portfolio=book(kind=["bond", "bond", "cash"], pd=[0.02, 0.02, 0])).omitted == ()


def test_a_safe_holding_may_be_absent_only_from_a_list_of_losses():
    safe = book(pd=[0.02, 0.02, 0.0002])
    assert read(only_losses(wide()), portfolio=safe).omitted == ("C",)
    doubted("no-losses", "nothing for C", all_pairs(wide()), portfolio=safe)
    doubted("no-losses", "nothing for C", only_losses(wide()), portfolio=book(pd=np.nan))


def test_a_facility_is_not_absent_by_chance_if_its_obligor_defaults():
    portfolio = book(obligor=["A", "B", "B"], pd=[0.04, 0.0002, 0.0002])
    doubted("no-losses", "nothing for C", only_losses(wide()), portfolio=portfolio)


def test_in_a_large_book_a_few_escape_default_but_not_a_quarter():
    ids = ["A", *(f"N{number}" for number in range(799))]
    losses = 60.0 * (np.random.default_rng(1).random((COUNT, 800)) < 0.0025)
    table = pd.DataFrame(losses, columns=ids, index=wide().index)
    portfolio = book(id=ids, pd=0.0025)
    never = tuple(table.columns[~losses.any(axis=0)])
    assert never
    assert read(only_losses(table), portfolio=portfolio).omitted == never
    doubted("no-losses", "nothing for", only_losses(table.iloc[:, :600]), portfolio=portfolio)


def test_a_pool_omits_what_every_run_omits_and_is_not_diluted():
    portfolio = book(exposure=[100, 100, 0], reference_exposure=100)
    assert read([wide(1), wide(2)], portfolio=portfolio).omitted == ("C",)
    assert read([wide(1), wide(2).assign(C=60.0 * (wide().index == 7))], portfolio=portfolio).omitted == ()
    with pytest.raises(co.InputError, match="run 1 has nothing for C, whose losses run 2 shows"):
        read([wide(1), wide(2, "ABC")], portfolio=portfolio)


def test_both_ways_out_work_as_they_are_offered(cli, save):
    job = ["risk", save(book().table, "book.csv"), "--scenarios", save(wide()), "--values", "loss", "--alpha", 0.9]
    refusal = " ".join(cli(*job).err.split())
    for way in ("--exclude id=C", "--confirm no-losses"):
        assert way in refusal
        assert cli(*job, *way.split(), "--json").json["expected_loss"] == pytest.approx(wide().sum(axis=1).mean())
