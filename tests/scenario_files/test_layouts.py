import gzip

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal
from scenario_files.small_case import (
    BOOK,
    IDS,
    LOSSES,
    RATIOS,
    book,
    doubted,
    likelihoods,
    long,
    losses_of,
    read,
    said,
    wide,
)
from scipy import sparse

from cvar_opt.errors import InputError
from cvar_opt.readers.portfolio.read import read_portfolio
from cvar_opt.readers.scenarios import outcomes
from cvar_opt.scenarios import block_store
from cvar_opt.tables.streaming import frame_sheet, text_sheet

TURNED = wide().T.rename_axis(index="position", columns=None)
ALL_PAIRS = wide().reset_index().melt("scenario", var_name="position", value_name="amount")
SAMPLE = 100.0 * (np.random.default_rng(0).random((40, 4)) < 0.2)

MATRICES = {
    "scenario rows": wide().to_csv(),
    "no scenario ids": wide().to_csv(index=False),
    "pandas' index": wide().rename_axis(None).to_csv(),
    "ids under an unknown header": wide().rename_axis("Lauf").to_csv(),
    "ids last": wide().assign(Trial=range(8)).to_csv(index=False),
    "worded ids": wide().rename(index="s{}".format).rename_axis(None).to_csv(),
    "a constant run column": wide().assign(run=7).reset_index().set_index("run").to_csv(),
    "total column": wide().assign(Total=LOSSES.sum(axis=1)).to_csv(),
    "portfolio loss column": wide().assign(**{"Portfolio Loss (EUR)": LOSSES.sum(axis=1)}).to_csv(),
    "loss column": wide().assign(loss=LOSSES.sum(axis=1)).to_csv(),
    "total and mean rows": wide().to_csv() + "Total,1800,2400.5,4791.25,5987.5\nMean,1,2,3,4\n",
    "a column of words": wide().assign(desk="credit").to_csv(),
    "ccruncher": '#=====\n# generated, "today\n# exposure: 1, 2, 3, 4\n#=====\n'
    + ", ".join(f'"{label}"' for label in IDS)
    + "".join("\n" + ", ".join(f"{cell:.2f}" for cell in row) + " " for row in LOSSES)
    + "\n# done\n",
    "savetxt": "# " + ",".join(IDS) + "".join("\n" + ",".join(f"{cell:.18e}" for cell in row) for row in LOSSES),
    "titles and footer": "Simulation report\nRun date: today\n\n" + wide().to_csv() + "\nSource: risk system\n",
    "german": wide().to_csv(sep=";", decimal=",", lineterminator="\r\n"),
    "quoted decimal commas": wide().to_csv(decimal=","),
    "thousands and currency": wide().map(lambda cell: f"${cell:,.2f}" if cell >= 0 else f"({-cell})").to_csv(),
    "tabs in utf-16": wide().to_csv(sep="\t").encode("utf-16"),
    "spaces": wide().to_csv(sep=" "),
    "old mac": wide().to_csv(lineterminator="\r"),
    "gzip": gzip.compress(wide().to_csv().encode()),
    "blank margins": "".join(f",{line},,\n" for line in wide().to_csv().splitlines()),
    "position rows": TURNED.to_csv(),
    "position rows, no header": TURNED.to_csv(header=False),
    "position rows, unnamed": TURNED.rename(columns="sim_{}".format).rename_axis(None).to_csv(),
    "position rows, details": TURNED.assign(Total=1).reset_index().assign(Rating="BB").to_csv(index=False),
    "position rows, total row": TURNED.to_csv() + "Total," + ",".join(map(str, LOSSES.sum(axis=1))),
    "long": ALL_PAIRS.to_csv(index=False),
    "long, pandas' index": ALL_PAIRS.to_csv(),
    "long, no header": ALL_PAIRS.sort_values("scenario", kind="stable").to_csv(index=False, header=False),
    "long, position first": ALL_PAIRS[["position", "scenario", "amount"]].to_csv(index=False),
    "long, other headers": ALL_PAIRS.set_axis(["Trial", "Ticker", "Verlust"], axis=1).to_csv(index=False),
}


@pytest.mark.parametrize("portfolio", [BOOK, None], ids=["portfolio", "alone"])
@pytest.mark.parametrize("form", MATRICES)
def test_the_layout_is_found_and_read(save, form, portfolio):
    scenarios = read(save(MATRICES[form]), portfolio=portfolio)
    assert scenarios.ids == tuple(IDS)
    assert_array_equal(losses_of(scenarios), LOSSES)
    assert not scenarios.is_weighted


@pytest.mark.parametrize("form", ["scenario rows", "total and mean rows", "position rows", "long", "german"])
def test_chunks_and_the_disk_change_nothing(save, monkeypatch, form):
    monkeypatch.setattr(text_sheet, "CHUNK_BYTES", 17)
    monkeypatch.setattr(outcomes, "CHUNK_CELLS", 8)
    monkeypatch.setattr(block_store, "memory_budget", lambda: 0)
    monkeypatch.setattr(block_store, "_JOINED_BYTES", 0)
    backwards = read_portfolio(BOOK.table[::-1])
    scenarios = read(save(MATRICES[form]), portfolio=backwards, values="pnl", confirm="values")
    assert scenarios.matrix.store.disk_bytes > 0
    assert_array_equal(losses_of(scenarios), -LOSSES[:, ::-1])


@pytest.mark.parametrize("frame", [wide(), wide().reset_index(drop=True), TURNED, ALL_PAIRS])
def test_frames_parquet_and_workbooks(tmp_path, frame):
    frame.rename(columns=str).to_parquet(tmp_path / "s.parquet")
    frame.to_excel(tmp_path / "s.xlsx", index=frame.index.name is not None)
    for source in (frame, tmp_path / "s.parquet", tmp_path / "s.xlsx"):
        assert_array_equal(losses_of(read(source)), LOSSES)


def test_parquet_keeps_a_numbered_index_past_the_first_rows(tmp_path, monkeypatch):
    monkeypatch.setattr(frame_sheet, "CHUNK_CELLS", 4 * 90)
    for count in (80, 200):
        cells = np.resize(LOSSES, (count, 4))
        wide(cells).to_parquet(tmp_path / "s.parquet")
        ratios = np.resize(RATIOS, count)
        scenarios = read(tmp_path / "s.parquet", likelihoods=likelihoods(ratios)[::-1])
        assert_array_equal(losses_of(scenarios), cells)
        assert_array_equal(scenarios.likelihood_ratios, ratios)


@pytest.mark.parametrize("matrix", [LOSSES, LOSSES.T, LOSSES.astype(np.float32)])
def test_npz(tmp_path, matrix):
    np.savez(tmp_path / "s.npz", losses=matrix, ids=IDS, likelihood_ratios=RATIOS, batches=np.arange(8) // 2)
    scenarios = read(tmp_path / "s.npz")
    assert_array_equal(losses_of(scenarios), LOSSES)
    assert_array_equal(scenarios.likelihood_ratios, RATIOS)
    assert_array_equal(scenarios.batches, np.arange(8) // 2)


def test_sparse_npz(tmp_path):
    sparse.save_npz(tmp_path / "s.npz", sparse.csc_array(LOSSES))
    assert_array_equal(losses_of(read(tmp_path / "s.npz", portfolio=None)), LOSSES)
    with pytest.raises(InputError, match="never by order"):
        read(tmp_path / "s.npz")


def test_an_npz_array_of_unknown_name_is_used_only_when_named(tmp_path):
    np.savez(tmp_path / "s.npz", losses=LOSSES, ids=IDS, h=RATIOS[:, None])
    assert not doubted("unweighted", 'give likelihoods="h"', tmp_path / "s.npz").is_weighted
    assert_array_equal(read(tmp_path / "s.npz", likelihoods="h").likelihood_ratios, RATIOS)


def test_positions_match_by_label_in_any_order_and_letter_case(save):
    shuffled = wide()[IDS[::-1]].rename(columns=str.lower)
    assert_array_equal(losses_of(read(save(shuffled))), LOSSES)


def test_positions_that_a_filter_left_out_may_stay_in_the_file_and_cash_may_be_absent(save):
    table = pd.DataFrame({"id": [*IDS, "EUR"], "exposure": 5000, "kind": [*["bond"] * 4, "cash"]})
    scenarios = read(save(wide()), portfolio=read_portfolio(table, exclude={"id": ["B 3"]}))
    assert_array_equal(losses_of(scenarios), np.c_[LOSSES[:, [0, 1, 3]], np.zeros(8)])


def test_absent_pairs_and_scenarios_lose_nothing_in_the_long_layout(save):
    scenarios = read(save(long()), likelihoods=likelihoods())
    order = [list(RATIOS).index(ratio) for ratio in scenarios.likelihood_ratios]
    assert sorted(order) == list(range(8))
    assert_array_equal(losses_of(scenarios), LOSSES[order])
    assert scenarios.is_complete


@pytest.mark.parametrize("count", [3, 4, 5, 70])
@pytest.mark.parametrize("turned", [False, True])
def test_numbered_scenarios_and_numbered_positions(save, count, turned):
    cells = np.resize(LOSSES[1:], (count, 4))
    frame = wide(cells, [1, 2, 3, 4]).rename_axis("id")
    path, numbered = save(frame.T.rename_axis("id") if turned else frame), book(id=["1", "2", "3", "4"])
    if count == 4:
        with pytest.raises(InputError, match="layout="):
            read(path, portfolio=numbered)
    layout = None if count != 4 else "position-rows" if turned else "scenario-rows"
    assert_array_equal(losses_of(read(path, portfolio=numbered, layout=layout)), cells)


def test_a_bare_matrix_as_matlab_writes_it_needs_its_layout(save):
    path = save(pd.DataFrame(LOSSES.T), header=False)
    with pytest.raises(InputError, match='layout="position-rows"'):
        read(path, portfolio=None)
    assert_array_equal(losses_of(read(path, portfolio=None, layout="position-rows")), LOSSES)


def test_positions_may_have_the_names_of_other_things():
    ids = ["Total", "LR", "id", "loss"]
    portfolio = read_portfolio(BOOK.table.assign(id=ids), confirm="no-totals")
    assert_array_equal(losses_of(read(wide(ids=ids), portfolio=portfolio)), LOSSES)


def test_positions_called_bond_and_loan_are_no_long_layout(save):
    ids = ["bond", "loan", "swap", "note"]
    assert_array_equal(losses_of(read(save(wide(ids=ids)), portfolio=None)), LOSSES)


def test_a_total_under_an_unknown_header_is_no_position(save):
    cells = np.eye(4)[np.arange(30) % 4] * 10.004
    scenarios = read(save(wide(cells.round(2)).assign(Firmwide=10.01)), portfolio=None)
    assert scenarios.ids == tuple(IDS)
    assert "set aside as totals, not positions: 'Firmwide'" in said(scenarios)


@pytest.mark.parametrize(
    "stray",
    [np.arange(1001, 1041), np.random.default_rng(1).permutation(900)[:40] + 1, np.linspace(2, 0.01, 40)],
    ids=["ids from 1001", "a tail's ids", "likelihoods"],
)
def test_ids_and_likelihoods_under_unknown_headers_are_no_positions(save, stray):
    frame = pd.DataFrame(SAMPLE, columns=IDS)
    frame.insert(0, "k", stray)
    with pytest.raises(InputError, match="'k' looks like scenario ids, likelihoods"):
        read(save(frame), portfolio=None)
    with pytest.raises(InputError, match="no position 'k'"):
        read(save(frame))


def test_a_header_of_numbers_is_no_scenario(save):
    path = save(pd.DataFrame(SAMPLE, columns=[101, 205, 310, 444]))
    with pytest.raises(InputError, match="may be the positions' ids"):
        read(path, portfolio=None)
    assert_array_equal(losses_of(read(path, portfolio=book(id=["101", "205", "310", "444"]))), SAMPLE)


@pytest.mark.parametrize(("separator", "later"), [(";", "2,5"), ("\t", "2,5"), (";", "2.5")])
def test_the_decimal_mark_is_sought_past_the_first_rows(save, monkeypatch, separator, later):
    monkeypatch.setattr(text_sheet, "CHUNK_BYTES", 100)
    rows = [IDS, *[["0"] * 4] * 100, ["1.234", "0", "0", "0"], *[["0"] * 4] * 100, ["0", later, "0", "0"]]
    losses = losses_of(read(save("\n".join(map(separator.join, rows)))))
    assert losses.sum(axis=0).tolist() == [1234 if "," in later else 1.234, 2.5, 0, 0]


def test_a_decimal_mark_that_nothing_proves_is_asked_for(save):
    path = save(";".join(IDS) + "\n0;0;0;0" * 100 + "\n1.234;0;0;0")
    with pytest.raises(InputError, match="decimal="):
        read(path)
    assert losses_of(read(path, decimal="comma")).sum() == 1234


def test_a_wide_file_with_decimal_commas(save):
    cells = np.round(np.random.default_rng(2).exponential(50, (5, 3000)), 2)
    scenarios = read(save(wide(cells, [f"P{n}" for n in range(3000)]), sep=";", decimal=","), portfolio=None)
    assert_array_equal(losses_of(scenarios), cells)


def test_two_positions_under_pandas_index(save):
    scenarios = read(save(wide()[IDS[2:]].rename_axis(None).to_csv()), portfolio=None)
    assert scenarios.ids == tuple(IDS[2:])


def test_ids_that_start_with_a_hash(save):
    assert_array_equal(losses_of(read(save(wide().rename(index="#{}".format)))), LOSSES)
