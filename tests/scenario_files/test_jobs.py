"""`risk` and `optimize` on imported scenarios."""

import numpy as np
import pandas as pd
import pytest
from scenario_files.small_case import BOOK, EXPOSURES, IDS, LOSSES, RATIOS, book, likelihoods, read, wide

from cvar_opt.errors import InputError
from cvar_opt.jobs.import_gaps import import_warnings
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
    done = cli("optimize", bonds, "--scenarios", save(wide()), "--values", "loss", "--alpha", 0.75, "--resamples", 0)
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
    assert all(sum("too noisy" in line for line in result.notes.warnings) == 1 for result in (bare, full))


def test_a_precise_weighted_expected_loss_is_kept():
    scenarios = read(wide(np.tile(LOSSES, (500, 1))), likelihoods=likelihoods(np.tile(RATIOS, 500)))
    assert risk(scenarios, alpha=0.9).expected_loss == pytest.approx(RATIOS @ LOSSES.sum(axis=1) / 8)


def test_a_yield_without_pds_needs_equally_likely_scenarios():
    yielding, weighted = book(**{"yield": 0.05}), read(wide(), likelihoods=likelihoods())
    assert Imported(read(wide()), yielding).returns.values == pytest.approx(0.05 * EXPOSURES - LOSSES.mean(axis=0))
    with pytest.raises(InputError, match=r'pd and lgd.*expected_return.*min_return = "none"'):
        optimize(weighted, portfolio=yielding, alpha=0.9)
    free = optimize(weighted, portfolio=yielding, alpha=0.9, mandate={"min_return": "none"}, resamples=0)
    assert free.optimal.cvar < free.current.cvar


def test_returns_come_only_from_plain_scenarios_that_show_gains():
    gains = wide(0.5 * EXPOSURES - LOSSES)
    assert Imported(read(gains, values="pnl"), BOOK).returns.values == pytest.approx(gains.mean().to_numpy())
    assert Imported(read(gains, values="pnl", likelihoods=likelihoods()), BOOK).returns.values is None
    assert Imported(read(wide()), BOOK).returns.values is None
    assert Imported(read(gains / 3, values="value", reference="expected"), BOOK).returns.values is None
    assert "counts again" in Imported(read(gains, values="pnl"), book(**{"yield": 0.05})).notes.warnings[0]


def test_a_scenario_set_matches_its_portfolio_by_label():
    backwards = ScenarioSet(LOSSES[:, ::-1], ids=IDS[::-1])
    found = risk(backwards, portfolio=BOOK, alpha=0.875).positions
    assert list(found.cvar_contribution) == pytest.approx(LOSSES[4])
    with pytest.raises(InputError, match="never by order"):
        risk(ScenarioSet(LOSSES), portfolio=BOOK)


def aimed_at_the_large_bonds(count=4000, pd_=0.01):
    """Ten independent bonds. The defaults of the eight large ones are drawn more often."""
    rng = np.random.default_rng(5)
    chances = np.array([0.3] * 8 + [pd_] * 2)
    defaults = rng.random((count, 10)) < chances
    ratios = np.where(defaults, pd_ / chances, (1 - pd_) / (1 - chances)).prod(axis=1)
    # A source system that keeps the scenarios that matter to today's book has none in which only B loses.
    defaults[:, 8:] &= defaults[:, :8].sum(axis=1, keepdims=True) >= 4
    table = pd.DataFrame({"id": [f"A{n}" for n in range(8)] + ["B0", "B1"], "exposure": [100] * 8 + [5] * 2})
    table = table.assign(pd=pd_, lgd=1.0)
    return table, wide(defaults * table.exposure.to_numpy(float), table.id.tolist()), likelihoods(ratios)


def test_an_optimizer_that_exploits_the_files_gaps_is_warned_of_by_name(cli, save):
    table, cells, ratios = aimed_at_the_large_bonds()
    arguments = ["optimize", save(table, "bonds.csv"), "--scenarios", save(cells), "--values", "loss", "--json"]
    arguments += ["--likelihoods", save(ratios, "w.csv"), "--alpha", 0.995, "--resamples", 0]
    result = cli(*arguments).json
    largest = max(row["new_exposure"] for row in result["positions"])
    # Any one bond defaults with probability 1%, so the true CVaR at 99.5% is at least the largest holding.
    assert result["optimal"]["cvar"] < largest / 10
    for phrase in ("grow past 3 times", "fewer than 10", "far less in the scenarios than PD × LGD"):
        [warning] = [line for line in result["warnings"] if phrase in line]
        assert ("B0" in warning or "B1" in warning) and "--max-multiple" in warning
    capped = cli(*arguments, "--max-multiple", 3).json
    assert not any("grow past" in line for line in capped["warnings"])
    assert any("far less" in line and "B0" in line and "A0" not in line for line in capped["warnings"])


def test_held_out_cvar_exposes_an_overfitted_optimum():
    rng, ids = np.random.default_rng(1), [f"P{n}" for n in range(40)]
    held = read_portfolio(pd.DataFrame({"id": ids, "exposure": 100}))
    result = optimize(
        read(wide(100.0 * (rng.random((300, 40)) < 0.02), ids), portfolio=held), portfolio=held, alpha=0.99, resamples=0
    )
    assert result.validation.cvar > 1.3 * result.optimal.cvar


def test_well_covered_positions_are_not_warned_of():
    losses = EXPOSURES * 0.5 * (np.random.default_rng(2).random((5000, 4)) < 0.2)
    scenarios, held = ScenarioSet(losses, ids=IDS), book(pd=0.2, lgd=0.5)
    assert not import_warnings(scenarios, held, np.array([3, 1, 0.5, 0]), 0.9).warnings
    [warning] = import_warnings(scenarios, held, np.array([3.1, 1, 0.5, 0]), 0.9).warnings
    assert "007 (×3.1)" in warning


def test_the_benchmark_is_named_when_the_scenarios_lack_its_bonds(cli, save):
    book = save(pd.DataFrame({"id": ["A", "B"], "exposure": 100.0}), "book.csv")
    index = save(pd.DataFrame({"id": ["A", "C"], "exposure": 50.0}), "index.csv")
    losses = save(pd.DataFrame({"scenario": ["s1", "s2"], "A": [0.0, 5.0], "B": [3.0, 0.0]}))
    done = cli("risk", book, "--benchmark", index, "--scenarios", losses, "--values", "loss")
    assert done.code == 2
    assert "nothing for 'C'. These are bonds of the benchmark that are not held" in " ".join(done.err.split())
