"""Scenario numbers to which a spreadsheet or `numpy.savetxt` has applied a number format."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal
from scenario_files.small_case import LOSSES, RATIOS, likelihoods, read, wide

from cvar_opt.errors import InputError

FORMATS = {
    "commas": "{:,}".format,
    "points": lambda number: f"{number:,}".replace(",", "."),
    "spaces": lambda number: f"{number:,}".replace(",", "\u00a0"),
    "commas and cents": "{:,.2f}".format,
    "three places": "{:.3f}".format,
    "exponent": "{:.18e}".format,
}


def formatted(count, form):
    frame = wide(np.resize(LOSSES, (count, LOSSES.shape[1])))
    return frame.set_axis(pd.Index(map(FORMATS[form], frame.index), name="scenario"))


@pytest.mark.parametrize("count", [1000, 3000])
@pytest.mark.parametrize("form", FORMATS)
def test_they_match_plain_numbers(save, form, count):
    ratios = np.resize(RATIOS, count)
    scenarios = read(save(formatted(count, form)), likelihoods=likelihoods(ratios)[::-1])
    assert_array_equal(scenarios.likelihood_ratios, ratios)


@pytest.mark.parametrize("form", FORMATS)
def test_a_gap_among_them_is_found(save, form):
    frame = formatted(1200, form)
    assert len(read(save(frame))) == 1200
    with pytest.raises(InputError, match="without 1100"):
        read(save(frame.drop(index=frame.index[1099])))


def test_batch_and_draw_is_no_formatted_number(save):
    ids = pd.Index([f"{batch}.00{draw}" for batch in (1, 2) for draw in (1, 2, 3, 4)], name="scenario")
    assert len(read(save(wide().set_axis(ids)))) == 8
