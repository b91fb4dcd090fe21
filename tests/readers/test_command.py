"""Portfolios through the command: bad input, exports in the shapes that users have, and settings files."""

import hashlib
from pathlib import Path

import pytest
from readers.checks import mentions

GOOD = "id,exposure,pd,lgd\na,100,0.01,0.5\nb,200,0.02,0.5\n"


@pytest.mark.parametrize(
    ("text", "parts"),
    [
        (GOOD.replace("exposure", "size"), ("no column for exposure", "--column exposure=HEADER", "'size'")),
        (GOOD.replace("pd", "chance"), ("row 2", "no pd", "--column pd=HEADER", "--join", "--transitions")),
        (GOOD.replace("lgd", "share"), ("row 2", "no lgd", "--lgd")),
        (GOOD.replace("0.02", "-0.02"), ("row 3, column 'pd'", "outside 0 to 1", "Correct it")),
        (GOOD.replace("0.02", "1.2"), ("row 3", "column 'pd'", "Correct those rows")),
        (GOOD.replace("0.02", "120%").replace("0.01", "1%"), ("row 3, column 'pd'", "outside 0 to 1")),
        (GOOD.replace("0.02", "NaN"), ("row 3, column 'pd'", "no pd", "Give one")),
        (GOOD.replace("200", "NaN"), ("row 3, column 'exposure'", "Fill it in")),
        (GOOD.replace("200", "inf"), ("row 3, column 'exposure'", "Write a plain number")),
        (GOOD.replace("200", "1e200"), ("row 3, column 'exposure'", "too large")),
        (GOOD.replace("b,", "a,"), ("row 3, column 'id'", "repeated from book.csv, row 2", "--column id=@row")),
        (GOOD.replace("b,", ","), ("row 3, column 'id'", "--column id=@row")),
        (
            "id,exposure,pd,lgd,loading_x,loading_y\na,1,0.01,1,0.3,0.3\nb,1,0.01,1,0.7,0.8",
            ("row 3, column 'loading_y'", "1.13", "Scale them down"),
        ),
        ("", ("is empty", "Export it again")),
        (GOOD.partition("\n")[0], ("no rows", "Export")),
    ],
)
def test_bad_input_gets_one_message_with_the_place_and_the_remedy(write, risk, text, parts):
    done = risk(write(text), "--json")
    assert (done.code, done.out, done.err.count("Error:")) == (2, "", 1)
    mentions(done.err.partition("Error:")[2], "book.csv", *parts)


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        (["absent.csv"], "Check the path"),
        (["."], "folder"),
        (["book.csv", "--join", "absent.csv"], "side table file absent.csv"),
        (["book.csv", "--column", "pd"], "FIELD=HEADER"),
        (["book.csv", "--unit", "pd=bp", "--unit", "pd=percent"], "Keep one"),
    ],
)
def test_bad_paths_and_flags(write, risk, arguments, cause):
    write(GOOD)
    done = risk(*arguments)
    assert done.code == 2
    mentions(done.err, cause)


def test_a_pd_of_zero_is_allowed_with_a_warning(write, risk):
    result = risk(write(GOOD.replace("0.01", "0")), "--json").json
    assert result["expected_loss"] == pytest.approx(2)
    mentions(result["warnings"], "PD is 0: a", "--pd-floor")


def test_a_run_opens_with_its_reconciliation(write, risk):
    done = risk(write("Holdings\n\n" + GOOD + "c,50,0.03,0.5\nTotal,350,,\n"), "--exclude", "id=c")
    opening = " ".join(done.out.partition("Expected loss")[0].split())
    for part in (
        "3 rows read, 2 positions, 2 obligors; exposure 300, PD × LGD loss 2.5",
        "a total: row 7",
        "--exclude id=c set aside 1 of 3 rows",
        "pd = 'pd' (fraction, inferred)",
    ):
        assert part in opening


def test_a_funds_download(write, risk):
    write("""
        Sample Credit Fund
        Fund Holdings as of,"Mar 28, 2024"
        Shares Outstanding,"1,200,000.00"
        \xa0
        Name,Asset Class,Market Value,Weight (%),Par Value,CUSIP,ISIN,Price,Rating,YTM (%),Maturity
        ALDER INC,Fixed Income,"1,010.00",39.45,"1,000.00",123456AB1,US123456AB12,100.0,Baa2,5.1,"Mar 15, 2031"
        ALDER INC,Fixed Income,450.00,17.58,500.00,123456CD2,US123456CD23,89.5,BBB,5.4,"Jun 01, 2040"
        BIRCH PLC,Fixed Income,"1,000.00",39.06,"1,000.00",-,XS0000000011,99.0,BB+,7.2,"Jan 20, 2029"
        USD CASH,Cash,100.00,3.91,100.00,-,-,100.0,-,0.00,-
        US 10YR NOTE JUN 24,Futures,0.00,0.00,-3.00,-,-,110.5,-,-,"Jun 18, 2024"
        \xa0
        "The content is for information only, and subject to change."
    """)
    write("Rating,PD (%)\nBBB,0.2\nBB,1", "pds.csv")
    flags = ["book.csv", "--join", "pds.csv", "--lgd", 0.6, "--json"]
    mentions(risk(*flags).err, '--exclude "Asset Class=Futures"')
    flags += ["--exclude", "Asset Class=Futures"]
    result = risk(*flags).json
    assert result["exposure"] == 2560
    assert result["expected_loss"] == pytest.approx(0.002 * (610 + 250) + 0.01 * 600)


def test_a_desks_bonds_and_protection_with_issuers_transitions_and_correlations(write, risk):
    write("""
        Issuer name,Type (Bond or CDS),CUSIP,Notional,Maturity Date,Coupon,Price,Yield,Expected Recovery rate,,
        Alder ,Bond,123456AB1,7,3/15/2027,7.375%,$110.00 ,4.27%,40,,
        Alder ,CDS,0,5,1/25/2021,3.340%,0,1.45%,60,,
        BIRCH,BOND,654321AB1,7,2023/01/25,5.50%,80,10.41%,25,,
        BIRCH,Bond,654321AB1,7,2023/01/25,5.50%,80,10.41%,25,,
        BIRCH,CDS,0,5,1/25/2021,8.9%, -   ,1.45%,75,,
    """)
    write("Name,Simple Rating,Industry Index Correlation\nBirch,CCC,0.6\nAlder,BBB,0.6", "issuers.csv")
    write(
        "Long-run average,,,,\n,From/to,BBB,CCC/C,D\n,One-year,,,\n,BBB,99%,0.8%,0.2%\n,CCC/C,10%,60%,30%", "moves.csv"
    )
    write(",BIRCH,Alder \nBIRCH,1,0.36\nAlder ,0.36,1", "correlations.csv")
    flags = "book.csv --join issuers.csv --transitions moves.csv --obligor-correlation correlations.csv --json".split()  # noqa: SIM905
    mentions(risk(*flags).err, "repeated", "--column id=@row")
    result = risk(*flags, "--column", "id=@row").json
    assert result["exposure"] == pytest.approx(7.7 + 11.2)
    assert result["expected_loss"] == pytest.approx(0.002 * (7.7 - 2.8 - 5 * 0.4) + 0.3 * (11.2 - 3.5 - 5 * 0.25))
    mentions(result["assumptions"], "mean asset correlation", "0.36")
    on_par = risk(*flags, "--column", "id=@row", "--where", "kind=bond", "--column", "price=@none").json
    assert on_par["expected_loss"] == pytest.approx(0.002 * 7 * 0.6 + 0.3 * 14 * 0.75)


def test_numbered_columns_with_an_unlabelled_factor_matrix(write, risk):
    write("1,3,0.5,0.6,1000,0.01\n2,1,0.4,0.7,3000,0.02")
    write("1\t0.1\t0.7\n0.1\t1\t0.2\n0.7\t0.2\t1", "factors.csv")
    fields = ["id", "factor", "loading", "recovery", "exposure", "pd"]
    columns = [f"--column={field}={number}" for number, field in enumerate(fields, 1)]
    result = risk("book.csv", *columns, "--factor-correlation", "factors.csv", "--json").json
    assert result["expected_loss"] == pytest.approx(4 + 18)
    mentions(result["assumptions"], "mean asset correlation", "0.14")


SETTINGS = """
    portfolio = "book.csv"
    join = ["pds.csv:Grade=Class"]
    lgd = 0.5
    pd-floor = 0.015
    max-multiple = 2
    column = { exposure = "Size" }
    where = { Desk = ["x", "y"] }
"""


@pytest.fixture
def settings(write):
    write("id,Desk,Grade,Size,Limit\na,x,1,100,1\nb,y,2,200,2\nc,z,2,400,4", "case/book.csv")
    write("Class,PD\n1,0.01\n2,0.02", "case/pds.csv")
    return write(SETTINGS, "case/settings.toml")


def test_settings_stand_for_flags_with_files_found_beside_them(settings, risk):
    result = risk("--settings", settings, "--json").json
    assert (result["exposure"], result["expected_loss"]) == pytest.approx((300, 0.75 + 2))
    hashes = {Path(file["path"]).name: file["sha256"] for file in result["inputs"]}
    assert hashes == {path.name: hashlib.sha256(path.read_bytes()).hexdigest() for path in Path("case").iterdir()}


@pytest.mark.parametrize(
    ("typed", "expected_loss"),
    [
        (["--lgd", 1], 5.5),
        (["--pd-floor", 0], 2.5),
        (["--column", "exposure=Limit"], 0.0275),
        (["--column", "id=@row"], 2.75),
        (["--where", "Desk=z"], 4),
        (["--where", "Grade=2"], 2),
    ],
)
def test_what_is_typed_wins_and_the_rest_stays(settings, risk, typed, expected_loss):
    assert risk("--settings", settings, *typed, "--json").json["expected_loss"] == pytest.approx(expected_loss)


@pytest.mark.parametrize(
    ("text", "parts"),
    [
        ("corelation = 0.1", ("'corelation'", "Did you mean correlation")),
        ('lgd = "high"', ("lgd", "float")),
        ("lgd = [0.1, 0.2]", ("one plain value",)),
        ("pd-floor = 0.1\npd_floor = 0.2", ("same setting",)),
        ("model = t", ("not valid TOML", "line 1")),
    ],
)
def test_bad_settings(write, risk, text, parts):
    done = risk(write(GOOD), "--settings", write(text, "settings.toml"))
    assert done.code == 2
    mentions(done.err, "settings.toml", *parts)
