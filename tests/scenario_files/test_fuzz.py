"""Every input ends in the right table or a clear error."""

import csv
import io
from contextlib import suppress

import numpy as np
import pandas as pd
import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st
from numpy.testing import assert_array_equal
from scenario_files.small_case import BOOK, LOSSES, RATIOS, likelihoods, long, losses_of, read, wide

from cvar_opt.errors import InputError
from cvar_opt.portfolio.portfolio import Portfolio

SEEDED = settings(derandomize=True, database=None, deadline=None, suppress_health_check=list(HealthCheck))

ids = st.lists(
    st.sampled_from(["007", "NA", "1", "2", "3", "1e5", "Total", "LR", "a b", "x,y", "x;y", 'q"', "é", "id", "A", "B"]),
    min_size=2,
    max_size=5,
    unique=True,
)
figures = st.one_of(st.just(0.0), st.integers(-9999, 9999).map(float), st.floats(-1e9, 1e9), st.just(1.234))
dialects = st.sampled_from([(",", "."), (";", ","), (";", "."), ("\t", "."), ("\t", ","), ("|", "."), (",", ",")])


@st.composite
def written_tables(draw):
    labels, count = draw(ids), draw(st.integers(1, 7))
    cells = np.array([[draw(figures) for _ in labels] for _ in range(count)])
    (separator, decimal), form = draw(dialects), draw(st.sampled_from(["{!r}", "{:.17e}"]))
    texts = [[form.format(cell).replace(".", decimal) for cell in row] for row in cells.tolist()]
    names = [draw(st.sampled_from(["", "s", "Scenario "]))] * count
    names = [f"{stem}{number}" for number, stem in enumerate(names, 1)]
    layout = draw(st.sampled_from(["scenario-rows", "no ids", "position-rows", "long"]))
    if layout == "long":
        rows = [["scenario", "position", "amount"]]
        rows += [
            [name, *pair] for name, row in zip(names, texts, strict=True) for pair in zip(labels, row, strict=True)
        ]
    elif layout == "no ids":
        rows = [labels, *texts]
    else:
        rows = [[draw(st.sampled_from(["", layout.split("-")[0]])), *labels]]
        rows += [[name, *row] for name, row in zip(names, texts, strict=True)]
        rows = list(zip(*rows, strict=True)) if layout == "position-rows" else rows
    out = io.StringIO()
    out.write(draw(st.sampled_from(["", "# note\n", "Export of today\n\n"])))
    quoting, ending = draw(st.sampled_from([csv.QUOTE_MINIMAL, csv.QUOTE_ALL])), draw(st.sampled_from(["\n", "\r\n"]))
    csv.writer(out, delimiter=separator, quoting=quoting, lineterminator=ending).writerows(rows)
    return labels, cells, out.getvalue().encode(draw(st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "cp1252"])))


@pytest.mark.slow
def test_any_table_is_read_right_or_refused(save):
    outcomes = []

    @settings(SEEDED, max_examples=250)
    @given(written_tables())
    def check(table):
        labels, cells, content = table
        book = Portfolio(pd.DataFrame({"id": labels, "exposure": 1.0}))
        outcomes.append(False)
        with suppress(InputError):
            assert_array_equal(losses_of(read(save(content), portfolio=book, confirm=["values", "nines"])), cells)
            outcomes[-1] = True

    check()
    assert np.mean(outcomes) > 0.8, "refusing everything would pass too"


PIECES = [
    ",",
    ";",
    "\t",
    "\n",
    "\r",
    '"',
    "#",
    " ",
    "x",
    "%",
    "$",
    "(",
    "\0",
    "é",
    "nan",
    "Total",
    "\n\n",
    "`",
    "-",
    "e",
]
VALID = [wide().to_csv(), wide().T.rename_axis("position").to_csv(), long().to_csv(index=False)]


@st.composite
def damaged(draw, texts):
    text = draw(st.sampled_from(texts))
    for _ in range(draw(st.integers(1, 3))):
        start = draw(st.integers(0, len(text)))
        text = text[:start] + draw(st.sampled_from(["", *PIECES])) + text[start + draw(st.integers(0, 12)) :]
    return text


@settings(SEEDED, max_examples=150)
@given(st.one_of(damaged(VALID), st.binary(max_size=60), st.lists(st.sampled_from([*PIECES, "0", "1"])).map("".join)))
def test_damage_never_crashes(save, content):
    path = save(content)
    for options in ({}, {"portfolio": None}):
        with suppress(InputError):
            assert np.isfinite(losses_of(read(path, **options))).all()


@settings(SEEDED, max_examples=100)
@given(damaged([likelihoods().to_csv(index=False)]))
def test_damaged_likelihoods_never_drop_a_scenario(save, text):
    with suppress(InputError):
        assert len(read(wide(), likelihoods=save(text, "w.csv")).likelihood_ratios) == len(RATIOS)


@pytest.mark.parametrize("junk", ["", "x", "#N/A", "#REF!", "NA", "1.2.3", '"', "Total", "1 2 x", "--5"])
def test_junk_in_any_cell_is_refused(save, junk):
    for row in (0, 1, 7):
        for column in (0, 3):
            cells = LOSSES.astype(object)
            cells[row, column] = junk
            lines = [",".join(BOOK.ids), *(",".join(map(str, cells)) for cells in cells)]
            with pytest.raises(InputError):
                read(save("\n".join(lines)))
