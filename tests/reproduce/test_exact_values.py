"""The stored exact values are those that the scripts derive. The slower ones are left to the scripts themselves."""

from itertools import islice

import pytest

from cvar_opt.reproduce import dunkel_weber
from scripts.exact_values import compare


@pytest.mark.parametrize(
    ("name", "count"),
    [("tilke", 2), ("dunkel-weber", 24), ("grundke", 7), pytest.param("chan-kroese", 37, marks=pytest.mark.slow)],
)
def test_stored_values_are_the_derived_ones(name, count):
    found = list(islice(compare(name), count))
    assert len(found) == count and [figure for figure, _, is_same in found if not is_same] == []


def test_a_wrong_stored_value_is_found(monkeypatch):
    monkeypatch.setitem(dunkel_weber.EXPONENTIAL, "mean", 1.1462e14)
    assert [figure for figure, _, is_same in compare("dunkel-weber") if not is_same] == ["E[exp(L)]"]
