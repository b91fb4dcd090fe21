"""From flags to a model."""

from pathlib import Path

import click
import numpy as np
import pytest
from models.small_cases import NAMES, small_case

import cvar_opt as co
from cvar_opt.cli.flags import MODEL_OPTIONS
from cvar_opt.cli.options import load_model
from cvar_opt.spelling import speaking_flags

CASE = Path(__file__).parents[2] / "scenarios" / "migration"
RATED = "--transitions transitions.csv"
VALUED = f"{RATED} --migration --curves curves.csv --as-of 2025-06-30"


def parsed(flags):
    return click.Command("risk", params=list(MODEL_OPTIONS)).make_context("risk", flags.split()).params


@pytest.fixture
def load(monkeypatch):
    monkeypatch.chdir(CASE)
    return lambda flags: load_model(co.read_portfolio("bonds.csv"), parsed(flags))


@pytest.mark.parametrize(
    ("flags", "name", "factors"),
    [
        (f"{RATED} --correlation 0", "GaussianCopula", ("market",)),
        (f"{RATED} --model t --dof 5", "TCopula", ("market", "shock")),
        (f"{RATED} --model skew-t --dof 5 --skew 1", "TCopula", ("market", "shock", "skew")),
        (f"{RATED} --model creditrisk-plus --sector-variance all=1.5", "CreditRiskPlus", ("all",)),
        (VALUED, "Migration", ("market",)),
        (f"{VALUED} --model t --dof 5 --rates rates.toml", "Migration", ("market", "rates", "shock")),
    ],
)
def test_each_model_loads_the_worked_case(load, flags, name, factors):
    model = load(flags)
    assert (type(model).__name__, model.factor_names) == (name, factors)
    assert {file.path for file in model.notes.inputs} == {"bonds.csv"} | {
        f for f in flags.split() if f[-4:] in (".csv", "toml")
    }
    assert model.portfolio.obligor_pd().max() == pytest.approx(0.04 / 0.9)


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("--dof 4", "--dof would go unused by the gaussian model"),
        ("--model t --dof 4 --skew 1", "--model skew-t"),
        ("--model t", "needs --dof"),
        ("--model skew-t --dof 4", "needs --skew"),
        (f"{RATED} --model t --dof 0", "--dof is 0"),
        ("--model creditrisk-plus --correlation 0", "--correlation would go unused"),
        ("--model creditrisk-plus --migration", "--migration would go unused"),
        ("--model creditrisk-plus --sector-variance 1.5", "--sector-variance energy=1.5"),
        ("--sector-variance a=1", "--model creditrisk-plus"),
        (f"{RATED} --curves curves.csv", "Add --migration"),
        (f"{RATED} --migration --rates rates.toml", "Give --curves"),
        ("", "--transitions"),
    ],
)
def test_a_missing_or_unused_flag_is_an_error(load, flags, message):
    with speaking_flags(), pytest.raises(co.InputError, match=message):
        load(flags)


def test_transitions_beside_full_pds_go_unused():
    book = co.read_portfolio(CASE.parent / "tilke" / "bonds.csv")
    with pytest.raises(co.InputError, match="`transitions` would go unused"):
        load_model(book, {"transitions": CASE / "transitions.csv"})


def test_a_rebuilt_model_keeps_the_flags_that_still_serve(load):
    skewed = load(f"{VALUED} --model skew-t --dof 5 --skew 1 --correlation 0.3")
    plain = skewed.rebuilt(model="gaussian", migration=False)
    assert type(plain) is co.GaussianCopula and plain.loadings**2 == pytest.approx(0.3)
    assert {file.path for file in plain.notes.inputs} == {"bonds.csv", "transitions.csv"}
    assert plain.risks == "defaults only; no spread or rate risk"
    assert skewed.rebuilt(model="t", rates="rates.toml").risks == (
        "defaults, rating migration and interest rates; no spread risk"
    )
    assert plain.rebuilt(plain.portfolio).pd == pytest.approx(skewed.pd)
    with pytest.raises(co.InputError, match="`dof` would go unused"):
        plain.rebuilt(dof=4)


@pytest.mark.parametrize("name", NAMES)
def test_every_model_is_rebuilt_as_it_was(name):
    model = small_case(name).model
    again, factors = model.rebuilt(), np.ones((1, len(model.factor_names)))
    assert type(again) is type(model) and np.array_equal(again.chances(factors), model.chances(factors))
    assert np.array_equal(again.outcome_losses(factors), model.outcome_losses(factors))


def test_a_changed_correlation_replaces_the_portfolios_loadings():
    model = small_case("gaussian").model.rebuilt(correlation=0.36)
    assert model.loadings == pytest.approx(np.full((8, 1), 0.6))


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ({"dofs": 4}, "no flag of a model.*dof"),
        ({"model": "t", "dof": "4"}, "Give a number"),
        ({"migration": 1}, "true"),
    ],
)
def test_flags_from_a_file_are_checked(flags, message):
    with pytest.raises(co.InputError, match=message):
        small_case("gaussian").model.rebuilt(**flags)
