"""`risk` and `optimize` on imported scenarios."""

import numpy as np
import pandas as pd
import pytest
from scenario_files.small_case import BOOK, EXPOSURES, IDS, LOSSES, RATIOS, book, likelihoods, read, wide

from cvar_opt.errors import InputError
from cvar_opt.jobs.optimize import optimize
from cvar_opt.jobs.risk import risk
from cvar_opt.jobs.sources.imported import Imported
from cvar_opt.readers.portfolio.read import read_portfolio
from cvar_opt.scenarios.scenario_set import ScenarioSet

# The worst book losses are 4200.25, 3600 and 2991.25, with probabilities 1/128, 1/256 and 1/64.
VAR = 2991.25
CVAR = (4200.25 / 128 + 3600 / 256 + VAR * (0.02 - 3 / 256)) / 0.02


@pytest.fixture
def flags(save):
    return ["--likelihoods", save(likelihoods(), "w.csv"), "--alpha", 0.98]


@pytest.fixture
def bonds(save):
    return save(BOOK.table[["id", "exposure"]], "bonds.csv")


def test_risk_ties_out_with_and_without_a_portfolio(cli, save, flags, bonds):
    for arguments in (
        [bonds, "--scenarios", save(wide(EXPOSURES - LOSSES), "values.csv"), "--values", "value"],
        ["--scenarios", save(wide(-LOSSES)), "--values", "pnl"],
    ):
        result = cli("risk", *arguments, *flags, "--json").json
        assert (result["var"], result["cvar"]) == pytest.approx((VAR, CVAR))
        assert [row["id"] for row in result["positions"]] == IDS
        assert {"scenarios", "likelihoods"} <= {file["role"] for file in result["inputs"]}


def test_optimize_prints_todays_figures(cli, save, bonds):
    flags = ["--values", "loss", "--alpha", 0.75, "--resamples", 0, "--trust-scenarios"]
    done = cli("optimize", bonds, "--scenarios", save(wide()), *flags)
    text = done.out.replace(",", "")
    assert done.code == 0
    for label, figure in (("Expected loss", "1870 ± 580"), ("VaR", "2991"), ("CVaR", "3900 ± 640")):
        assert any(line.strip().startswith(label) and figure in line for line in text.splitlines())


def test_a_tail_serves_risk_alone(cli, save, flags, bonds):
    arguments = [bonds, "--scenarios", save(wide().iloc[[4, 7, 5]]), "--values", "loss", *flags]
    assert "--total-scenarios 8" in " ".join(cli("risk", *arguments).err.split())
    result = cli("risk", *arguments, "--total-scenarios", 8, "--json").json
    assert (result["var"], result["cvar"], result["expected_loss"]) == (VAR, pytest.approx(CVAR), None)
    for command in ("optimize", "frontier"):
        done = cli(command, *arguments, "--total-scenarios", 8)
        assert done.code == 2
        assert "new portfolio's tail" in " ".join(done.err.split())


def test_a_tail_too_short_for_the_level_is_refused():
    with pytest.raises(InputError, match="probability"):
        risk(read(wide().iloc[[4, 7]], total_scenarios=1000), alpha=0.99)


def test_without_a_portfolio_only_returns_can_be_optimized(cli, save):
    path = save(wide(-LOSSES / EXPOSURES))
    arguments = ["optimize", "--scenarios", path, "--alpha", 0.75, "--resamples", 0, "--json", "--values"]
    result = cli(*arguments, "return").json
    assert sum(row["new_exposure"] for row in result["positions"]) == pytest.approx(4)
    assert any("exposure of 1" in line for line in result["assumptions"])
    refused = cli(*arguments, "pnl")
    assert refused.code == 2
    assert "exposure" in refused.err


def test_a_noisy_expected_loss_is_said_and_replaced():
    scenarios = read(wide(), likelihoods=likelihoods())
    bare, full = (risk(scenarios, portfolio=held, alpha=0.9) for held in (BOOK, book(pd=0.02, lgd=0.5)))
    assert (bare.expected_loss, full.expected_loss) == (None, pytest.approx(120))
    assert all(sum("too noisy" in line for line in said) == 1 for said in (bare.warnings, full.assumptions))


def test_a_precise_weighted_expected_loss_is_kept():
    scenarios = read(wide(np.tile(LOSSES, (500, 1))), likelihoods=likelihoods(np.tile(RATIOS, 500)))
    assert risk(scenarios, alpha=0.9).expected_loss == pytest.approx(RATIOS @ LOSSES.sum(axis=1) / 8)


def test_a_yield_without_pds_needs_equally_likely_scenarios():
    yielding, weighted = book(**{"yield": 0.05}), read(wide(), likelihoods=likelihoods())
    assert Imported(read(wide()), yielding).returns.values == pytest.approx(0.05 * EXPOSURES - LOSSES.mean(axis=0))
    with pytest.raises(InputError, match=r'pd and lgd.*expected_return.*"min_return": "none"'):
        optimize(weighted, portfolio=yielding, alpha=0.9)
    mandate = {"min_return": "none", "trust_scenarios": True}
    free = optimize(weighted, portfolio=yielding, alpha=0.9, mandate=mandate, resamples=0)
    assert free.optimal.cvar < free.current.cvar


def test_returns_come_only_from_plain_scenarios_that_show_gains():
    gains = wide(0.5 * EXPOSURES - LOSSES)
    assert Imported(read(gains, values="pnl"), BOOK).returns.values == pytest.approx(gains.mean().to_numpy())
    assert Imported(read(gains, values="pnl", likelihoods=likelihoods()), BOOK).returns.values is None
    assert Imported(read(wide()), BOOK).returns.values is None
    assert Imported(read(gains / 3, values="value", reference="expected"), BOOK).returns.values is None
    with_income = Imported(read(gains, values="pnl"), book(**{"yield": 0.05}))
    assert with_income.returns.values == pytest.approx(gains.mean().to_numpy())


def test_a_scenario_set_matches_its_portfolio_by_label():
    backwards = ScenarioSet(LOSSES[:, ::-1], ids=IDS[::-1])
    found = risk(backwards, portfolio=BOOK, alpha=0.875).positions
    assert list(found.cvar_contribution) == pytest.approx(LOSSES[4])
    with pytest.raises(InputError, match="never by order"):
        risk(ScenarioSet(LOSSES), portfolio=BOOK)


def test_held_out_cvar_exposes_an_overfitted_optimum():
    rng, ids = np.random.default_rng(1), [f"P{n}" for n in range(40)]
    held = read_portfolio(pd.DataFrame({"id": ids, "exposure": 100}))
    scenarios = read(wide(100.0 * (rng.random((300, 40)) < 0.02), ids), portfolio=held)
    result = optimize(scenarios, portfolio=held, mandate={"trust_scenarios": True}, alpha=0.99, resamples=0)
    assert result.validation.cvar > 1.3 * result.optimal.cvar
