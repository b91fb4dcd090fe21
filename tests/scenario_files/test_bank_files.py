"""Files as banks' systems write them: by obligor, as default flags, with several figures, and without the hedges."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scenario_files.small_case import doubted, losses_of, read, said

import cvar_opt as co
from cvar_opt.scenarios import block_store
from cvar_opt.tables.streaming import text_sheet

COUNT = 600
TABLE = pd.DataFrame(
    {
        "id": ["A1", "B1", "A2", "A3", "HA", "HB"],
        "obligor": ["Alder", "Birch", "Alder", "Alder", "Alder", "Birch"],
        "kind": ["bond"] * 4 + ["cds"] * 2,
        "exposure": [700, 200, 300, 0, 0, 50],
        "reference_exposure": [np.nan, np.nan, np.nan, 100, 500, np.nan],
        "pd": 0.05,
        "lgd": [0.2, 0.45, 0.6, 0.5, 0.32, 0.45],
    }
)
BOOK = co.Portfolio(TABLE.copy())
SCENARIOS = pd.RangeIndex(1, COUNT + 1, name="scenario")
FLAGS = pd.DataFrame(np.random.default_rng(0).random((COUNT, 2)) < 0.05, SCENARIOS, ["Alder", "Birch"]).astype(int)
# Exposure × LGD, and for the hedges minus notional × LGD.
LOSSES = FLAGS[TABLE["obligor"]].to_numpy() * np.array([140, 90, 180, 50, -160, -22.5])
BY_OBLIGOR = FLAGS * [320.0, 90.0]
BY_FACILITY = pd.DataFrame(LOSSES[:, :4], SCENARIOS, TABLE["id"][:4].tolist())
SIZES = np.array([1000, 200])
CELLS = {
    "loss": BY_OBLIGOR,
    "pnl": -BY_OBLIGOR,
    "value": SIZES - BY_OBLIGOR,
    "return": -BY_OBLIGOR / SIZES,
    "default": FLAGS,
}


def long(table, header="amount", label="obligor"):
    return table.reset_index().melt("scenario", var_name=label, value_name=header)


def turned(table):
    return table.T.rename_axis(index="counterparty", columns=None)


@pytest.mark.parametrize("layout", [pd.DataFrame.copy, turned, long])
@pytest.mark.parametrize("values", CELLS)
def test_an_obligors_figures_are_shared_by_loss_in_default(save, values, layout):
    scenarios = read(save(layout(CELLS[values])), portfolio=BOOK, values=values)
    assert_allclose(losses_of(scenarios), LOSSES, atol=1e-9)
    assert scenarios.omitted == ()
    assert scenarios.matrix.factored()[0].shape[1] == 2


def test_blocks_on_disk_give_the_same(save, monkeypatch):
    monkeypatch.setattr(text_sheet, "CHUNK_BYTES", 1000)
    monkeypatch.setattr(block_store, "memory_budget", lambda: 0)
    monkeypatch.setattr(block_store, "_JOINED_BYTES", 0)
    for table in (BY_OBLIGOR, BY_FACILITY):
        assert_allclose(losses_of(read(save(table), portfolio=BOOK)), LOSSES)


def test_with_no_lgd_the_shares_are_those_of_exposure():
    scenarios = read(BY_OBLIGOR, portfolio=co.Portfolio(TABLE[:3].drop(columns="lgd")))
    assert_allclose(losses_of(scenarios), FLAGS[["Alder", "Birch", "Alder"]] * [224, 90, 96])
    assert "no LGD is given" in said(scenarios)


def test_numbered_obligors_are_told_from_numbered_facilities_by_the_header():
    numbered = co.Portfolio(TABLE[:3].assign(id=["1", "2", "3"], obligor=["2", "1", "2"]))
    table = BY_OBLIGOR.set_axis(["2", "1"], axis=1)
    assert_allclose(losses_of(read(long(table), portfolio=numbered)), LOSSES[:, :3])
    with pytest.raises(co.InputError, match="nothing for 3"):
        read(table, portfolio=numbered)


def test_a_facility_that_was_left_out_does_not_pass_its_share_to_the_others():
    part = co.read_portfolio(TABLE[:3], exclude={"id": ["A2"]})
    doubted("obligors", "left out", BY_OBLIGOR, portfolio=part)
    assert_allclose(losses_of(read(FLAGS, portfolio=part, values="default")), LOSSES[:, :2])


def test_facilities_that_offset_each_other_cannot_be_told_apart():
    with pytest.raises(co.InputError, match="A1, A2 offset each other"):
        read(BY_OBLIGOR, portfolio=co.Portfolio(TABLE[:3].assign(exposure=[900, 200, -300])))


@pytest.mark.parametrize("flags", [FLAGS, BY_FACILITY > 0], ids=["by obligor", "by position"])
def test_flags_in_every_format(tmp_path, save, flags):
    truths = flags.astype(bool)
    truths.to_parquet(tmp_path / "s.parquet")
    truths.astype(int).to_excel(tmp_path / "s.xlsx")
    np.savez(tmp_path / "s.npz", defaults=truths.to_numpy(), ids=list(truths))
    pairs = long(truths.astype(int), "Default flag", "name")
    listed = pairs[(pairs["Default flag"] == 1) | (pairs["name"] == truths.columns[0])]
    for source in (
        truths,
        long(truths),
        save(listed),
        *(tmp_path / f"s.{kind}" for kind in ("parquet", "xlsx", "npz")),
    ):
        assert_allclose(losses_of(read(source, portfolio=BOOK, values="default")), LOSSES)


@pytest.mark.parametrize(
    ("table", "portfolio", "cause"),
    [
        (BY_OBLIGOR, BOOK, "is no default flag"),
        (1 - FLAGS, BOOK, "A flag is 1 for a default"),
        (FLAGS, None, "do not say what is lost"),
        (FLAGS, co.Portfolio(TABLE.drop(columns="lgd")), "no lgd is given"),
    ],
)
def test_flags_that_cannot_be_used(table, portfolio, cause):
    with pytest.raises(co.InputError, match=cause):
        read(table, portfolio=portfolio, values="default")


FIGURES = long(BY_FACILITY, "Net loss", "Facility").assign(
    **{"Gross loss": lambda table: 1.2 * table["Net loss"], "EAD": 700.0},
    Obligor=lambda table: table["Facility"].map(TABLE.set_index("id")["obligor"]),
)


@pytest.mark.parametrize("details", [0, 12])
def test_one_of_several_columns_of_figures_is_chosen(details):
    table = FIGURES.assign(**{f"detail {number}": "x" for number in range(details)})
    with pytest.raises(co.InputError, match=r'several columns of figures.*columns={"loss": "Net loss"}'):
        read(table, portfolio=BOOK)
    assert_allclose(losses_of(read(table, portfolio=BOOK, columns={"loss": "net loss"})), LOSSES)


@pytest.mark.parametrize("values", ["loss", "pnl", "default"])
def test_the_column_that_is_headed_as_the_values_is_plainly_meant(values):
    losses = FIGURES["Net loss"]
    table = FIGURES[["scenario", "Facility", "EAD"]].assign(Default=1 * (losses > 0), Loss=losses, PnL=-losses)
    assert_allclose(losses_of(read(table, portfolio=BOOK, values=values)), LOSSES)


def test_a_part_of_the_loss_is_not_plainly_meant():
    table = long(BY_OBLIGOR, "Total").assign(default_loss=lambda table: table["Total"] / 2)
    with pytest.raises(co.InputError, match="several columns of figures"):
        read(table, portfolio=BOOK)


def test_one_of_an_archives_matrices_is_chosen(tmp_path):
    np.savez(tmp_path / "s.npz", gross=1.2 * BY_OBLIGOR, net=BY_OBLIGOR, who=list(BY_OBLIGOR))
    with pytest.raises(co.InputError, match="holds the matrices gross, net"):
        read(tmp_path / "s.npz", portfolio=BOOK)
    assert_allclose(
        losses_of(read(tmp_path / "s.npz", portfolio=BOOK, columns={"loss": "net", "position": "who"})), LOSSES
    )


@pytest.mark.parametrize(
    ("columns", "cause"), [({"loss": "Net los"}, "Did you mean 'Net loss'"), ({"pnl": "Net loss"}, "does not apply")]
)
def test_a_choice_that_does_not_fit(columns, cause):
    with pytest.raises(co.InputError, match=cause):
        read(FIGURES, portfolio=BOOK, columns=columns)


def test_the_command_and_a_stress_choose_columns_too(cli, save):
    run = save(FIGURES.rename(columns={"scenario": "Lauf", "Facility": "Konto"}))
    stresses = save(
        '[[stress]]\nname = "Gross"\nscenarios = "scenarios.csv"\nvalues = "loss"\n'
        'column = ["loss=Gross loss", "scenario=Lauf"]\nconfirm = "values"\n',
        "stresses.toml",
    )
    book = save(TABLE[:4].rename(columns={"exposure": "Saldo"}), "book.csv")
    columns = [f"--column={pair}" for pair in ("exposure=Saldo", "loss=Net loss", "scenario=Lauf", "position=Konto")]
    flags = ["--scenarios", run, "--values", "loss", "--stresses", stresses, "--alpha", 0.9, "--json"]
    found = cli("stress", book, *columns, *flags).json
    worst_tenth = BY_OBLIGOR.sum(axis=1).nlargest(COUNT // 10).mean()
    assert found["base"]["current"]["cvar"] == pytest.approx(worst_tenth)
    assert found["stresses"][0]["current"]["cvar"] == pytest.approx(1.2 * worst_tenth)


def birch_losses(model):
    """Birch's losses on 200 with an LGD of 45%, in which it defaults as `FLAGS` say."""
    rng = np.random.default_rng(1)
    otherwise = {
        "another LGD": 0,
        "random recovery": 0,
        "coupon": -8,
        "migration": rng.choice([-3, 0, 9, 55], COUNT, p=[0.1, 0.7, 0.15, 0.05]),
        "downgrades alone": rng.choice([0, 25], COUNT, p=[0.9, 0.1]),
        "market": rng.normal(0, 8, COUNT),
    }
    in_default = {
        "another LGD": 30,
        "random recovery": 200 * rng.beta(1.5, 1.8, COUNT),
        "market": rng.uniform(70, 110, COUNT),
    }
    return np.where(FLAGS["Birch"], in_default.get(model, 90), otherwise[model])


@pytest.mark.parametrize(
    ("model", "taken"),
    [
        ("another LGD", "loses anything"),
        ("random recovery", "loses anything"),
        ("coupon", "its largest loss"),
        ("migration", "its largest loss"),
        ("downgrades alone", "its largest loss"),
        ("market", "at least half of its loss in default"),
    ],
)
def test_a_hedge_pays_on_defaults_alone_and_the_run_says_what_they_are(model, taken):
    scenarios = read(BY_FACILITY.assign(B1=birch_losses(model)), portfolio=BOOK)
    assert_allclose(losses_of(scenarios)[:, 4:], LOSSES[:, 4:])
    assert any("HB" in getattr(note, "items", ()) and taken in note for note in scenarios.notes.assumptions)


def test_a_hedge_with_a_column_of_its_own_keeps_it():
    for table in (BY_FACILITY, BY_OBLIGOR):
        scenarios = read(table.assign(HB=-7.0 * FLAGS["Birch"]), portfolio=BOOK)
        assert_allclose(losses_of(scenarios)[:, 5], -7 * FLAGS["Birch"])


@pytest.mark.parametrize("values", ["loss", "default"])
def test_a_hedge_on_an_obligor_that_never_defaults_is_omitted(values):
    assert read(CELLS[values].assign(Birch=0), portfolio=BOOK, values=values).omitted == ("HB",)


def test_protection_on_an_obligor_that_the_file_lacks_is_not_riskless():
    sold = co.Portfolio(TABLE.drop(index=1).reset_index(drop=True).replace({"exposure": {50: -50}}))
    doubted("no-losses", "nothing for HB", BY_OBLIGOR[["Alder"]].assign(Total=BY_OBLIGOR["Alder"]), portfolio=sold)
    assert_allclose(losses_of(read(FLAGS, portfolio=sold, values="default")), np.delete(LOSSES, 1, axis=1))


def test_hedges_are_measured_from_their_means_where_the_rest_are():
    scenarios = read(CELLS["value"], portfolio=BOOK, values="value", reference="expected")
    assert_allclose(losses_of(scenarios), LOSSES - LOSSES.mean(axis=0), atol=1e-9)
