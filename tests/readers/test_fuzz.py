"""Every input ends in the right table or in a clear error."""

import csv
import gzip
import io
import os
import re
from contextlib import suppress
from decimal import Decimal

import numpy as np
import pytest
from hypothesis import HealthCheck, Phase, given, settings
from hypothesis import strategies as st
from readers.checks import holds

import cvar_opt as co
from cvar_opt.market.correlations import read_correlations
from cvar_opt.tables.numbers import parse_numbers

# FUZZ_EXAMPLES=5000 pytest tests/readers/test_fuzz.py searches further.
seeded = settings(
    max_examples=int(os.environ.get("FUZZ_EXAMPLES", "80")),
    derandomize=True,
    database=None,
    deadline=None,
    phases=[Phase.generate],  # Shrinking a failing export takes minutes.
    suppress_health_check=list(HealthCheck),
)
IDS = ["007", "NA", "7", "1E5", "null", "A-1", "XS01", "b 2", "3.10", "#4", "TRUE", "2024-01-31", "é1"]
NAMES = ["Alder", "Birch, Inc.", "Cedar; Sons", 'The "Elm"', "Société F", "3M", "Total Capital", "A|B", "O'Neil"]
HEADERS = {
    "id": ["id", "ISIN", "Position ID"],
    "obligor": ["obligor", "Issuer", "COUNTERPARTY"],
    "exposure": ["exposure", "EAD", "Market Value"],
    "pd": ["pd", "Default Probability"],
    "lgd": ["LGD", "loss_given_default"],
}
positions = st.lists(
    st.fixed_dictionaries(
        {
            "id": st.sampled_from(IDS),
            "obligor": st.sampled_from(NAMES),
            "exposure": st.builds(
                lambda n, places: Decimal(n).scaleb(-places), st.integers(1, 10**8), st.integers(0, 3)
            ),
            "pd": st.integers(1, 3000).map(lambda n: Decimal(n).scaleb(-4)),
            "lgd": st.integers(5, 100).map(lambda n: Decimal(n).scaleb(-2)),
        }
    ),
    min_size=1,
    max_size=8,
    unique_by=lambda position: position["id"],
)


@st.composite
def exports(draw):
    """Positions, a file that holds them, and the options that say how it is written."""
    book = draw(positions)

    def choose(*choices):
        return draw(st.sampled_from(choices))

    decimal, separator = choose(".", ","), choose(",", ";", "\t", "|")
    group, currency = choose("", "," if decimal == "." else ".", " ", "'"), choose("{}", "${}", "{} €")
    rate_style, order = choose("fraction", "cells", "header", "units row"), draw(st.permutations(list(HEADERS)))

    def written(field, value):
        if field == "exposure":
            return currency.format(f"{value:,f}".translate({ord(","): group, ord("."): decimal}))
        if field in ("pd", "lgd"):
            figure = f"{value if rate_style == 'fraction' else value.scaleb(2):f}".replace(".", decimal)
            return figure + "%" * (rate_style == "cells")
        return value

    rows = [[choose(*HEADERS[field]) + " (%)" * (rate_style == "header" and field in ("pd", "lgd")) for field in order]]
    if rate_style == "units row":
        rows.append(["%" * (field in ("pd", "lgd")) for field in order])
    rows += [[written(field, position[field]) for field in order] for position in book]
    rows.insert(draw(st.integers(1, len(rows))), choose([], [""] * 5))
    if draw(st.booleans()):
        total = {"id": "Total", "exposure": written("exposure", sum(position["exposure"] for position in book))}
        rows.append([total.get(field, "") for field in order])
    rows = choose([], [["Holdings report"]], [["As of", "2024-03-31"], ["Rows", "8"], []]) + rows
    rows += choose([], [[], ["Source: the custodian, unaudited"]])
    margin, text = choose([], [""]), io.StringIO()
    quoting, ending = choose(csv.QUOTE_MINIMAL, csv.QUOTE_ALL), choose("\n", "\r\n", "\r")
    csv.writer(text, delimiter=separator, quoting=quoting, lineterminator=ending).writerows(
        margin + row for row in rows
    )
    content = text.getvalue().encode(choose("utf-8", "utf-8-sig", "utf-16", "cp1252"))
    answers = {
        "decimal": "point" if decimal == "." else "comma",
        "units": {"pd": "fraction" if rate_style == "fraction" else "percent"},
    }
    return book, gzip.compress(content, mtime=0) if choose(False, False, True) else content, answers


@pytest.mark.slow
@seeded
@given(exports())
def test_a_generated_book_survives_any_dialect(read, export):
    positions, content, answers = export
    try:
        book = read(content)
    except co.InputError as error:
        # A question is allowed if the flag that it names settles it.
        assert "decimal=" in str(error) or 'units={"pd": ' in str(error)
        book = read(content, **answers)
    assert list(book.ids) == [position["id"] for position in positions]
    assert book.table["obligor"].tolist() == [position["obligor"] for position in positions]
    holds(book, **{field: [float(position[field]) for position in positions] for field in ("exposure", "pd", "lgd")})


def ends_well(read, content, **options):
    try:
        book = read(content, **options)
    except co.InputError as error:
        assert ".csv" in str(error) or re.search(r"\w=[{\"]|`\w+`", str(error))
        return
    assert len(set(book.ids)) == len(book) > 0
    assert np.isfinite(book.today).all()
    assert not ((book.numbers("pd") < 0) | (book.numbers("pd") > 1)).any()
    for use in (book.obligor_pd, book.loss_on_default, lambda: book.expected_returns(None)):
        with suppress(co.InputError):
            use()


@seeded
@given(exports(), st.integers(0, 600), st.integers(0, 30), st.binary(max_size=4))
def test_a_damaged_file_is_read_or_refused(read, export, place, lost, inserted):
    content = export[1]
    place %= len(content)
    ends_well(read, content[:place] + inserted + content[place + lost :])


WORDS = (  # noqa: SIM905
    "id issuer rating kind par price pd recovery lgd yield spread coupon maturity frequency factor loading_a value_D "
    "loss_BB probability_D reference_exposure name cusip currency side"
).split()
CELLS = [
    *("", "", "0", "1", "1", "2", "0.5", "0.02", "45", "99.5", "-3", "1e308", "1e-320", "5%", "9bp", "$4", '"1,234"'),
    *(
        "NaN",
        "-",
        "Total",
        "cash",
        "cds",
        "bond",
        "BBB",
        "B",
        "x",
        "y",
        "2031-02-30",
        "1/2/2030",
        "²",
        "٣",
        "{}",
        "# a",
    ),
]


@st.composite
def jumbles(draw, first):
    header = [first, *draw(st.lists(st.sampled_from(WORDS), max_size=5))]
    row = st.tuples(st.sampled_from(CELLS[:11]), *[st.sampled_from(CELLS)] * (len(header) - 1))
    return "\n".join(map(",".join, [header, *draw(st.lists(row, min_size=1, max_size=5))]))


@seeded
@given(jumbles("exposure") | jumbles("par"), st.none() | jumbles("id"))
def test_any_cells_under_real_headers_are_read_or_refused(read, write, text, side):
    ends_well(read, text, join=[write(side, "side.csv")] if side else [])


@seeded
@given(st.binary(max_size=60) | st.text(',;\t"\n\r 01.%a', max_size=60).map(str.encode))
def test_noise_is_read_or_refused(read, write, content):
    ends_well(read, content, columns={"exposure": 1})
    with suppress(co.InputError):
        matrix, _ = read_correlations(write(content), role="correlations")
        assert np.diag(matrix) == pytest.approx(1)


@pytest.mark.slow
@seeded
@given(
    st.lists(st.from_regex(r"-?[0-9]{0,4}([.,][0-9]{2,4})?(e-?1)?", fullmatch=True), min_size=1, max_size=3), st.data()
)
def test_a_whole_column_at_once_reads_as_cell_by_cell(cells, data):
    options = {
        "decimal": data.draw(st.sampled_from([None, ".", ","])),
        "usual": data.draw(st.sampled_from(["", ".", ","])),
    }
    # A word sends the column down the slow path, and proves nothing about the marks.
    np.testing.assert_array_equal(
        parse_numbers(cells, **options).written, parse_numbers([*cells, "n/a"], **options).written[:-1]
    )
