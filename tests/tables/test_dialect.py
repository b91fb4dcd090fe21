"""One rule for the decimal mark and the encoding, in both readers and in every file of a run."""

import pandas as pd
import pytest

import cvar_opt as co
from cvar_opt.market.curves import RISK_FREE, read_curves, read_risk_free
from cvar_opt.market.rates import read_rates
from cvar_opt.market.transitions import read_transitions
from cvar_opt.readers.holdings import read_holdings
from cvar_opt.tables.table import read_table


@pytest.fixture
def write(tmp_path):
    def saved(text, encoding="utf-8"):
        (tmp_path / "file.csv").write_bytes(text.encode(encoding))
        return tmp_path / "file.csv"

    return saved


READERS = {
    "table": lambda path: read_table(path, role="table").numbers(1)[0],
    "stream": lambda path: co.read_scenarios(path, values="loss").matrix.times([1, 0])[0],
}


@pytest.mark.parametrize("reader", READERS)
@pytest.mark.parametrize(
    ("separator", "cell", "other", "stated", "expected"),
    [
        *((separator, "1.250", "3", None, None) for separator in "\t;|"),
        ("\t", "1.250", "3", "comma", 1250),
        ("\t", "1.250", "3", "point", 1.25),
        ("\t", "1.250", "0,5", None, 1250),
        (",", "1.250", "3", None, 1.25),
        (",", "1.250", "0.5", "comma", 1.25),
        (";", "1.25", "0.5", "comma", 1.25),
        (";", "1.250", "0.5", "comma", 1250),
    ],
)
def test_both_readers_follow_one_rule(write, reader, separator, cell, other, stated, expected):
    path = write(f"scenario|a|b\n1|{cell}|0\n2|0|{other}\n3|7|0\n4|7|0\n".replace("|", separator))
    with co.use_dialect(decimal=stated):
        if expected is None:
            with pytest.raises(co.InputError, match="decimal"):
                READERS[reader](path)
        elif (reader, other, expected) == ("stream", "0.5", 1250):
            with pytest.raises(co.InputError, match="does not fit the decimal comma"):
                READERS[reader](path)
        else:
            assert READERS[reader](path) == expected


def test_the_stated_mark_reaches_the_side_tables(write):
    with co.use_dialect(decimal="comma"):
        book = co.Portfolio(pd.DataFrame({"id": ["a", "b"], "exposure": 1.0}))
        assert read_holdings(write("id;new_exposure\na;1.250\nb;2.500"), book)[0].tolist() == [1250, 2500]
        assert read_rates(write("speed;1,250\nmean;0\nvolatility;0"))[0]["speed"] == 1.25
        assert read_curves(write("rating;spread (%)\nA;1,250\nB;4,000")).points["A"][1] == 0.0125
        assert read_transitions(write(";A;D\nA;98,750;1,250")).rows["A"] == pytest.approx([0.9875, 0.0125])


def test_a_stated_encoding_reaches_the_ids_and_spares_our_own_files(write, tmp_path):
    found = co.read_scenarios(write("scenario,Газ,Щит\n1,0,2\n2,3,0", "cp1251"), values="loss", encoding="cp1251")
    assert found.ids == ("Газ", "Щит")
    assert co.read_scenarios(co.write_scenarios(found, tmp_path / "out")[0], encoding="cp1251").ids == found.ids


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "cp1250"])
def test_unicode_files_stay_readable_beside_those_in_a_stated_encoding(write, encoding):
    path = write("scenario,Łódź,Plzeň\n1,0,2\n2,3,0", encoding)
    assert co.read_scenarios(path, values="loss", encoding="cp1250").ids == ("Łódź", "Plzeň")


def test_a_stated_encoding_does_not_reach_a_workbook(tmp_path):
    pd.DataFrame({"scenario": [1, 2], "Łódź": [0, 3], "Plzeň": [2, 0]}).to_excel(tmp_path / "a.xlsx", index=False)
    assert co.read_scenarios(tmp_path / "a.xlsx", values="loss", encoding="cp1250").ids == ("Łódź", "Plzeň")


@pytest.mark.parametrize("encoding", ["utf-8", "cp1252"])
def test_the_first_accent_of_a_large_file_may_come_late(write, encoding):
    rows = "".join(f"{number},{'Alder' * 40},1\n" for number in range(1, 6000))
    found = co.read_scenarios(write(f"scenario,position,loss\n{rows}6000,Müller,2\n", encoding), values="loss")
    assert found.ids[1] == "Müller"
    assert ("Windows-1252" in " ".join(found.notes.assumptions)) == (encoding == "cp1252")


def test_transitions_take_their_rows_ratings_from_the_header(write):
    found = read_transitions(write("A,BBB,D,NR\n0.9,0.1,0,0\n0.1,0.6,0.1,0.2"))
    assert found.rows["BBB"] == pytest.approx([0.125, 0.75, 0.125])
    assert "taken to be A, BBB" in " ".join(found.notes.assumptions)
    with pytest.raises(co.InputError, match="rows have no ratings"):
        read_transitions(write("A,BBB,D\n0.1,0.8,0.1\n0.9,0.1,0"))


@pytest.mark.parametrize("text", ["Tenor,Yield (%)\n1Y,4\n5Y,5", "1,5\n0.04,0.05", "term,BBB,Treasury\n1,6,4\n5,7,5"])
def test_a_risk_free_curve(write, text):
    terms, rates = read_risk_free(write(text)).points[RISK_FREE]
    assert (terms.tolist(), rates.tolist()) == ([1, 5], pytest.approx([0.03922071, 0.04879016]))


def test_each_curve_is_in_the_unit_of_its_own_header(write):
    points = read_curves(write("term,Govt (%),BBB (bp)\n1,4,500\n5,4,500")).points
    assert (points[RISK_FREE][1][0], points["BBB"][1][0]) == pytest.approx((0.03922071, 0.04879016))


@pytest.mark.parametrize("reader", READERS)
def test_bytes_that_the_stated_encoding_lacks_are_refused(write, reader):
    path = write("scenario,Müller,b\n1,0,2\n2,3,0", "cp1252")
    with co.use_dialect(encoding="utf-8"), pytest.raises(co.InputError, match="stated encoding"):
        READERS[reader](path)
