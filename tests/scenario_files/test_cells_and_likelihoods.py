import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scenario_files.small_case import (
    EXPOSURES,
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

from cvar_opt.errors import InputError

BARE = wide().reset_index(drop=True)
MANY = np.tile(LOSSES, (250, 1))


@pytest.mark.parametrize(
    ("values", "cells"), [("pnl", -LOSSES), ("value", EXPOSURES - LOSSES), ("return", -LOSSES / EXPOSURES)]
)
def test_cells_become_losses(save, values, cells):
    scenarios = read(save(wide(cells)), values=values)
    assert_allclose(losses_of(scenarios), LOSSES, atol=1e-9)
    assert not scenarios.notes.warnings


def test_returns_in_percent(save):
    frame = wide(-100 * LOSSES / EXPOSURES).map("{}%".format)
    assert_allclose(losses_of(read(save(frame), values="return")), LOSSES)
    assert_allclose(losses_of(read(save(frame), values="return", portfolio=None)), LOSSES / EXPOSURES)


def test_values_are_measured_from_a_column_or_their_mean():
    forward = 1.04 * EXPOSURES
    cells = wide(forward - LOSSES)
    by_column = read(cells, values="value", reference="Forward", portfolio=book(forward=forward))
    assert_allclose(losses_of(by_column), LOSSES, atol=1e-9)
    by_mean = read(cells, values="value", reference="expected")
    assert_allclose(losses_of(by_mean), LOSSES - LOSSES.mean(axis=0), atol=1e-9)
    with pytest.raises(InputError, match="worth only 3 equally likely"):
        read(cells, values="value", reference="expected", likelihoods=likelihoods())


def test_a_value_of_zero_is_a_total_loss_and_an_absent_pair_is_none(save):
    path = save("scenario,position,value\n1,007,0\n2,NA,1500\n2,B 3,4000\n3,Total SA,0.0\n")
    assert losses_of(read(path, values="value")).tolist() == [[1000, 0, 0, 0], [0, 500, 0, 0], [0, 0, 0, 5000]]


def test_a_candidates_cells_in_money_need_its_size():
    exposures = [0, *EXPOSURES[1:]]
    with pytest.raises(InputError, match="reference_exposure"):
        read(wide(), portfolio=book(exposure=exposures))
    sized = book(exposure=exposures, reference_exposure=EXPOSURES)
    assert_allclose(losses_of(read(wide(EXPOSURES - LOSSES), portfolio=sized, values="value")), LOSSES)


@pytest.mark.parametrize("values", ["loss", "value"])
def test_a_short_positions_cells_are_those_of_the_position_as_held(values):
    sides = np.array([1, -1, 1, 1])
    short, held = book(exposure=EXPOSURES * sides), LOSSES * sides
    scenarios = read(wide(held if values == "loss" else EXPOSURES * sides - held), portfolio=short, values=values)
    assert_allclose(scenarios.matrix.times(short.today), held.sum(axis=1))


@pytest.mark.parametrize(
    ("cells", "values", "cause"),
    [
        (-MANY, "loss", "gain far more than they can lose"),
        (MANY, "pnl", "gain far more than they can lose"),
        (EXPOSURES - MANY, "loss", "lose nearly their whole exposure"),
        (EXPOSURES - MANY, "pnl", "gain far more than they can lose"),
        (MANY, "value", "lose nearly their whole exposure"),
        (-100 * MANY / EXPOSURES, "return", "far more than their exposure"),
        (MANY / 1000, "loss", "loses even 0.5%"),
        (1.0 * (MANY > 0), "loss", 'values="default"'),
    ],
)
def test_cells_that_are_not_what_they_were_called_are_refused(cells, values, cause):
    assert "As confirmed" in said(doubted("values", cause, wide(cells), values=values))


@pytest.mark.parametrize(
    ("values", "options", "cause"),
    [
        ("loss", {}, "lose nearly their whole exposure"),
        ("pnl", {}, "gain far more than they can lose"),
        ("return", {}, 'units={"return": "percent"}'),
        ("loss", {"total_scenarios": 5000}, "lose nearly their whole exposure"),
        ("loss", {"portfolio": None}, "lose nearly the most that they can"),
        ("pnl", {"portfolio": None}, "gain far more than they can lose"),
    ],
)
def test_miscalled_cells_are_refused_in_weighted_scenarios_too(values, options, cause):
    given = likelihoods(np.tile(RATIOS, 250))
    with pytest.raises(InputError, match=cause):
        read(wide(EXPOSURES - MANY), values=values, likelihoods=given, **options)


@pytest.mark.parametrize("options", [{}, {"portfolio": None}])
def test_a_sample_in_which_most_scenarios_lose_everything_is_judged_by_its_weights(options):
    losses = np.outer(np.arange(200) >= 20, EXPOSURES)
    ratios = np.where(np.arange(200) >= 20, 0.001, 9.9)
    assert not read(wide(losses), likelihoods=likelihoods(ratios), **options).notes.warnings


@pytest.mark.parametrize("scale", [0.6, 1.4])
def test_a_position_valued_at_another_size_is_named(scale):
    assert not read(wide(1.05 * EXPOSURES - MANY), values="value").notes.warnings
    doubted("values", "horizon values of B 3 in", wide((EXPOSURES - MANY) * [1, 1, scale, 1]), values="value")


def test_scaled_ratios_are_refused_and_once_confirmed_left_as_they_are():
    scaled = doubted("ratios", "on another scale", wide(), likelihoods=likelihoods(325 * RATIOS))
    assert_array_equal(scaled.likelihood_ratios, 325 * RATIOS)


@pytest.mark.parametrize("shift", [0.5, 1, 2.5])
def test_inverted_ratios_are_refused_on_any_scale(shift):
    rng = np.random.default_rng(0)
    factor = rng.normal(shift, 1, 4000)
    cells = wide(0.6 * EXPOSURES * (0.7 * factor[:, None] + 0.7 * rng.normal(size=(4000, 4)) > 2))
    ratios = np.exp(shift**2 / 2 - shift * factor)
    assert_array_equal(read(cells, likelihoods=likelihoods(ratios)).likelihood_ratios, ratios)
    for inverted in (1 / ratios, 1 / ratios / np.mean(1 / ratios)):
        doubted("ratios", '"inverse-ratio"', cells, likelihoods=likelihoods(inverted))
    mended = read(cells, likelihoods=likelihoods(1 / ratios), likelihood_kind="inverse-ratio")
    assert_allclose(mended.likelihood_ratios, ratios)


def test_ratios_that_were_rounded_to_zero_are_refused():
    doubted("ratios", "more digits", wide(), likelihoods=likelihoods(RATIOS.round(1)))


@pytest.mark.parametrize("header", ["P&L", "pnl", "Credit PnL (EUR)", "Profit and loss", "default_flag"])
def test_a_header_that_contradicts_the_flag_is_refused(header):
    table = long().rename(columns={"amount": header})
    scenarios = doubted("values", "would be read as loss", table, likelihoods=likelihoods())
    assert losses_of(scenarios).sum() == LOSSES.sum()


def test_forgotten_likelihoods_show_in_the_mean_loss():
    doubted("stressed", "give `likelihoods`", wide(MANY), portfolio=book(pd=0.01, lgd=0.6))


def test_ratios_under_an_unknown_header_of_a_long_file_do_not_go_unused():
    table = wide().assign(w=RATIOS).reset_index().melt(["scenario", "w"], var_name="position", value_name="loss")
    assert not doubted("unweighted", 'likelihoods="w"', table).is_weighted
    assert_array_equal(read(table, likelihoods="w").likelihood_ratios, RATIOS)


def test_a_late_first_number_is_a_tail_only_if_the_scenarios_are_sorted():
    late = pd.Index(range(971, 1001), name="scenario")
    tail = wide(np.outer(np.linspace(0.1, 0.5, 30), EXPOSURES)).set_index(late)
    assert read(tail.sample(frac=1, random_state=0).set_index(late)).is_complete
    with pytest.raises(InputError, match=r"in order of size.*total_scenarios=30"):
        read(tail)
    assert read(tail, total_scenarios=30).is_complete


@pytest.mark.parametrize(
    ("kind", "figures"), [(None, RATIOS), ("log-ratio", np.log(RATIOS)), ("probability", RATIOS / 8)]
)
def test_each_kind_from_a_shuffled_file_or_a_column(save, kind, figures):
    path = save(likelihoods(figures, "w").sample(frac=1, random_state=0), "w.csv")
    in_file = read(save(wide()), likelihoods=path, likelihood_kind=kind)
    in_column = read(save(wide().assign(w=figures)), likelihoods="w", likelihood_kind=kind)
    for scenarios in (in_file, in_column):
        assert_allclose(scenarios.likelihood_ratios, RATIOS)
        assert_array_equal(losses_of(scenarios), LOSSES)
    assert [file.role for file in in_file.notes.inputs] == ["scenarios", "likelihoods"]


def test_a_column_with_a_usual_header_is_found_in_each_layout(save):
    table = wide().assign(**{"Likelihood Ratio": RATIOS, "batch": np.arange(8) // 4})
    pairs = table.reset_index().melt(["scenario", "Likelihood Ratio", "batch"], var_name="position")
    for frame in (table, table.T.rename_axis(index="position", columns=None), pairs):
        scenarios = read(save(frame))
        assert_array_equal(scenarios.likelihood_ratios, RATIOS)
        assert_array_equal(scenarios.batch_index, np.arange(8) // 4)
        assert_array_equal(losses_of(scenarios), LOSSES)


ONE_COLUMN = "\n".join(map(str, RATIOS))


@pytest.mark.parametrize(
    "text",
    [
        ONE_COLUMN,
        pd.DataFrame({"weight": RATIOS, "desk": "credit", "batch": ""}).to_csv(index=False),
        f"anything at all\n{ONE_COLUMN}",
        f"# a comment\nLR\n{ONE_COLUMN}\n",
        f"Gewicht\n{ONE_COLUMN}".replace(".", ","),
        ONE_COLUMN.replace("\n", ","),
    ],
)
def test_order_matches_where_neither_file_has_ids(save, text):
    scenarios = read(save(BARE), likelihoods=save(text, "w.csv"))
    assert_array_equal(scenarios.likelihood_ratios, RATIOS)
    assert scenarios.batches is None


@pytest.mark.parametrize(
    "text", [likelihoods().to_csv(index=False, header=False), likelihoods().iloc[:, ::-1].to_csv()]
)
def test_likelihood_files_with_ids(save, text):
    assert_array_equal(read(wide(), likelihoods=save(text, "w.csv")).likelihood_ratios, RATIOS)


def test_arrays_and_series():
    by_id = pd.Series(RATIOS, wide().index)[::-1]
    for frame, given in ((BARE, RATIOS), (BARE, list(RATIOS)), (BARE, pd.Series(RATIOS)), (wide(), by_id)):
        assert_array_equal(read(frame, likelihoods=given).likelihood_ratios, RATIOS)
    with pytest.raises(InputError, match="not in the scenarios' order"):
        read(BARE[::-1], likelihoods=pd.Series(RATIOS))


@pytest.mark.parametrize("mean", [0.12, 325])
def test_ratios_need_not_average_one_and_are_never_normalised(mean):
    ratios = np.tile(RATIOS, 250) * 0.1
    ratios[0] += (mean - ratios.mean()) * len(ratios)  # In a right sample the mean rests on a few mild scenarios.
    scenarios = read(wide(MANY), likelihoods=likelihoods(ratios))
    assert_array_equal(scenarios.likelihood_ratios, ratios)
    assert not scenarios.notes.warnings


def test_tiny_weights_may_be_probabilities_unless_they_are_headed_as_ratios():
    tiny = np.tile(RATIOS, 250) * 12 / 2000
    assert_array_equal(read(wide(MANY), likelihoods=likelihoods(tiny)).likelihood_ratios, tiny)
    with pytest.raises(InputError, match='likelihood_kind="probability"'):
        read(wide(MANY), likelihoods=likelihoods(tiny, "weight"))


@pytest.mark.parametrize(
    ("frame", "given", "message"),
    [
        (wide(), likelihoods(RATIOS / RATIOS.sum()), 'add up to 1 .* likelihood_kind="probability"'),
        (wide(MANY), likelihoods(np.full(2000, 0.05)), "add up to 100"),
        (wide(), likelihoods(100 * RATIOS / RATIOS.sum()), "add up to 100"),
        (wide(), likelihoods(header="probability"), 'likelihood_kind="probability"'),
        (wide(), likelihoods(header="log_weight"), 'likelihood_kind="log-ratio"'),
        (wide(), likelihoods(np.log(RATIOS)), "row 3, column 'likelihood_ratio': -1.38629 is negative"),
        (wide(), likelihoods(0 * RATIOS), "every likelihood is 0"),
        (wide(), likelihoods()[:7], "no likelihood for the scenarios '8'"),
        (wide()[:7], likelihoods(), "lacks the scenarios '8'"),
        (wide(), likelihoods().assign(scenario=range(8)), "no likelihood for the scenarios '8'"),
        (wide(), likelihoods().replace({"scenario": {8: 7}}), "row 9: scenario '7' is repeated"),
        (wide(), likelihoods()[["likelihood_ratio"]], "cannot be matched safely"),
        (BARE, likelihoods(), "cannot be matched safely"),
        (BARE, likelihoods()[["likelihood_ratio"]][:7], "7 likelihoods, but .* 8 scenarios"),
        (BARE, likelihoods()[["scenario"]], "only numbers the scenarios"),
        (wide(), likelihoods(header="a").assign(b=1.5), "which of the columns"),
    ],
)
def test_likelihoods_that_are_refused(save, frame, given, message):
    with pytest.raises(InputError, match=message):
        read(frame, likelihoods=save(given, "w.csv"))


def test_ratios_that_add_up_to_one_are_taken_once_called_ratios():
    figures = RATIOS / RATIOS.sum()
    assert_array_equal(
        read(wide(), likelihoods=likelihoods(figures), likelihood_kind="ratio").probabilities, figures / 8
    )


def test_a_scenario_has_one_likelihood_in_the_long_layout():
    with pytest.raises(InputError, match="differs from row 1 of the same scenario"):
        read(long().assign(weight=np.arange(11.0)))


@pytest.mark.parametrize("listed", [slice(None), [4, 5, 7]])
@pytest.mark.parametrize(("kind", "scale"), [("ratio", 1), ("probability", 8)])
def test_a_tail_keeps_its_probabilities(listed, kind, scale):
    given = likelihoods(RATIOS / scale).iloc[listed]
    scenarios = read(wide().iloc[[4, 7, 5]], likelihoods=given, likelihood_kind=kind, total_scenarios=8)
    assert_allclose(scenarios.probabilities, RATIOS[[4, 7, 5]] / 8)
    assert not scenarios.is_complete
