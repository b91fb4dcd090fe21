import gzip
import os

import numpy as np
import pandas as pd
import pytest
from scenario_files.small_case import IDS, LOSSES, likelihoods, long, read, wide
from scipy import sparse

from cvar_opt.errors import InputError, LimitError
from cvar_opt.tables.streaming import sheet, text_head

TEXT = wide().to_csv()
BARE = wide().to_csv(index=False)
TURNED = wide().T.rename_axis(index="position", columns=None)
ROW = "3,0.0,1200.25,0.0,0.0"
LONG = "scenario,position,amount\nScenario 1,007,5\nScenario 2,B 3,6\nScenario 2,NA,7\n"

REFUSED = {
    "empty": ("", "is empty"),
    "header alone": ("scenario,007,NA\n", "no rows of data"),
    "totals only": (wide()[[]].assign(loss=LOSSES.sum(axis=1)), "only the portfolio's total"),
    "totals in two columns": (wide()[[]].assign(value=5, loss=LOSSES.sum(axis=1)), "only the portfolio's total"),
    "one unnamed column": ("0\n5\n0\n12\n", "only the portfolio's total"),
    "missing scenario": (wide().drop(index=4), "scenarios are missing.* without 4"),
    "repeated scenario": (wide().rename(index={4: 3}), "row 5: scenario '3' is repeated"),
    "repeated in another spelling": (TEXT.replace("\n4,", "\n03,"), "scenario 3 is repeated"),
    "blank scenario id": (TEXT.replace("\n3,", "\n,"), "row 4: the scenario has no id"),
    "a row that is no scenario": (TEXT + "VaR 99%,1,2,3,4\n", "'VaR 99%' would count as scenarios"),
    "a column that is no scenario": (TURNED.assign(PD=0.01), "'PD' would count as scenarios"),
    "unlabelled row of sums": (BARE + ",".join(map(str, LOSSES.sum(axis=0))), "row 10 is the sum of all the other"),
    "repeated position": (wide(ids=["007", "NA", "NA", "B 3"]), "'NA' is blank or repeated"),
    "repeated pair": (pd.concat([long(), long()[2:3]]), "row 13: scenario '3' and position 'NA' are repeated"),
    "long with scenarios absent": (long(), "list every scenario in `likelihoods`"),
    "two amounts": (long().rename(columns={"amount": "a"}).assign(b=2.5), "several columns of figures"),
    "blank cell": (TEXT.replace(ROW, "3,0.0,,0.0,0.0"), "row 4, column 'NA': the cell is blank"),
    "blank amount": (LONG + "Scenario 1,B 3,\n", "row 5, column 'amount': the cell is blank"),
    "word": (TEXT.replace(ROW, "3,0.0,1200.25,x,0.0"), "row 4, column 'B 3': 'x' is not a number"),
    "nan": (TEXT.replace(ROW, "3,0.0,nan,0.0,0.0"), "row 4, column 'NA': 'nan' is not a number"),
    "infinity": (TEXT.replace(ROW, "3,0.0,1e999,0.0,0.0"), "row 4, column 'NA'"),
    "sentinel": (TEXT.replace(ROW, "3,0.0,-3.4e38,0.0,0.0"), "row 4, 'NA': -3.4e"),
    "a position of NA throughout": (wide().assign(NA="NA"), "row 2, column 'NA'"),
    "a scenario of NA throughout": (TURNED.rename(columns=str).assign(**{"8": "NA"}), "row 2, column '8'"),
    "spreadsheet error first": (BARE + "#N/A,0,0,5\n", "row 10 starts with the spreadsheet error #N/A"),
    "data behind a hash": (TURNED.rename(index={"NA": "#NA"}), "row 3 starts with # as a comment does"),
    "line break in an id": (TURNED.rename(index={"B 3": "B and\nC"}), "row 4: a quotation mark"),
    "short row": (TEXT.replace(ROW, "3,0.0,1200.25"), "row 4 has 3 cells where 5 are expected"),
    "long row": (TEXT.replace(ROW, "3,0.0,1,200.25,0.0,0.0"), "row 4 has 6 cells where 5"),
    "cut off": (TEXT[:-12], "row 9 has 3 cells"),
    "cut-off gzip": (gzip.compress(TEXT.encode())[:-20], "cut-off gzip"),
    "two decimal marks": (wide().to_csv(sep=";", decimal=",").replace("-12,5", "-12.5"), "row 3.*decimal comma"),
    "two currencies": (TEXT.replace("600.0", "$600").replace("3000.0", "€3000"), r"mixes \$, €"),
    "percentages as money": (TEXT.replace("600.0", "60%"), 'values="return"'),
    "percentages without a sign": (LONG.replace("amount", "return (%)"), "Write them as fractions"),
    "a units row of percent": (TEXT.replace("\n", "\n,%,%,%,%\n", 1), "Write them as fractions"),
    "json": ('{"scenario": 1}', "JSON"),
    "damaged parquet": (b"PAR1 and no more", "cannot be read as Parquet"),
}


@pytest.mark.parametrize("alone", [False, True], ids=["portfolio", "alone"])
@pytest.mark.parametrize("fault", REFUSED)
def test_a_fault_is_refused_with_its_place(save, fault, alone):
    content, message = REFUSED[fault]
    with pytest.raises(InputError, match=message):
        read(save(content), **({"portfolio": None} if alone else {}))


def test_ids_that_do_not_match_are_named_on_both_sides():
    with pytest.raises(InputError, match=r"no position '7'\. The file has nothing for '007'"):
        read(wide(ids=["7", *IDS[1:]]))


def test_positions_never_match_by_order(save):
    with pytest.raises(InputError, match="never by order"):
        read(save(pd.DataFrame(LOSSES), header=False))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"values": None}, "Give values="),
        ({"values": "gain"}, "Give one of loss, pnl"),
        ({"reference": "expected"}, "`reference` is not used"),
        ({"likelihood_kind": "ratio"}, "`likelihood_kind` is not used"),
        ({"values": "value", "portfolio": None}, "Give a portfolio"),
        ({"values": "value", "reference": "exposur_0"}, "no such column"),
        ({"total_scenarios": 5}, "total_scenarios"),
        ({"likelihoods": "absent.csv"}, "Cannot read the likelihoods file"),
        ({"portfolio": pd.DataFrame()}, "read_portfolio"),
        ({"layout": "long"}, "several columns of figures"),
    ],
)
def test_an_option_that_cannot_be_used(options, message):
    with pytest.raises(InputError, match=message):
        read(wide(), **options)


def test_a_gap_in_a_frame_or_an_npz_file(tmp_path):
    cells = np.where(LOSSES == 3000, np.nan, LOSSES)
    with pytest.raises(InputError, match="row 6, column 'Total SA'"):
        read(wide(cells))
    np.savez(tmp_path / "s.npz", losses=cells, ids=IDS)
    with pytest.raises(InputError, match="scenario 6, 'Total SA'"):
        read(tmp_path / "s.npz")


def test_pickled_arrays_are_not_loaded(tmp_path):
    np.savez(tmp_path / "s.npz", losses=LOSSES, ids=np.array(IDS, dtype=object))
    with pytest.raises(InputError, match="numbers and text"):
        read(tmp_path / "s.npz")


@pytest.mark.skipif(os.name == "nt", reason="needs a sparse file")
def test_a_file_past_the_limit_is_refused_unread(save):
    path = save(TEXT)
    os.truncate(path, 101 << 30)
    with pytest.raises(LimitError, match="limit of 100 GB"):
        read(path)
    path.unlink()


def test_the_other_limits(save, tmp_path, monkeypatch):
    sparse.save_npz(tmp_path / "s.npz", sparse.coo_array(([1.0], ([0], [0])), shape=(10**12, 4)))
    with pytest.raises(LimitError, match="500,000,000 rows"):
        read(tmp_path / "s.npz", portfolio=None)
    monkeypatch.setattr(text_head, "MAX_BYTES", 1 << 20)
    with pytest.raises(LimitError, match="a line over 1 MB"):
        read(save("0," * 2_000_000))
    monkeypatch.setattr(sheet, "MAX_ROWS", 5)
    for source in (save(TEXT), likelihoods()):
        with pytest.raises(LimitError, match="limit of 5 rows"):
            read(source)
