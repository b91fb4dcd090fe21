"""Several runs of one book as one set."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal
from scenario_files.small_case import IDS, LOSSES, RATIOS, likelihoods, losses_of, read, wide
from scipy.stats import norm

import cvar_opt as co


def normal_run(seed, count, shift):
    """Two positions that each lose half of a standard normal, which is drawn around `shift`."""
    z = np.random.default_rng(seed).normal(shift, 1, count)
    return pd.DataFrame({"a": z / 2, "b": z / 2}), np.exp(shift**2 / 2 - shift * z)


def test_a_plain_and_a_shifted_run_pool_to_the_exact_cvar():
    (plain, _), (shifted, ratios) = normal_run(1, 3000, 0), normal_run(2, 9000, 2.5)
    pooled = co.read_scenarios([plain, shifted], values="loss", likelihoods=[None, ratios])
    found = co.risk(pooled, alpha=0.99)
    assert found.cvar_stderr < 0.04
    assert found.cvar == pytest.approx(norm.pdf(norm.ppf(0.99)) / 0.01, abs=3 * found.cvar_stderr)
    with pytest.raises(co.InputError, match="run 1 and run 2 disagree"):
        co.read_scenarios([plain, shifted], values="loss")
    assert len(co.read_scenarios([plain, shifted], values="loss", confirm="pooling")) == 12000


def test_ids_ratios_and_batches_are_each_runs_own():
    first = likelihoods().assign(batch=np.arange(8) // 4)
    second = likelihoods(RATIOS[:6] * 2).assign(batch=np.arange(6) // 2)
    pooled = read([wide(), wide(2 * LOSSES[:6])[IDS[::-1]]], likelihoods=[first, second[::-1]], portfolio=None)
    assert_array_equal(losses_of(pooled), np.vstack([LOSSES, 2 * LOSSES[:6]]))
    assert_array_equal(pooled.probabilities, np.r_[RATIOS, 2 * RATIOS[:6]] / 14)
    assert_array_equal(pooled.batch_index, [0] * 4 + [1] * 4 + [2, 2, 3, 3, 4, 4])


@pytest.mark.parametrize(
    ("runs", "options", "cause"),
    [
        ([wide(), wide(LOSSES[:5])], {}, "same scenarios"),
        ([wide(), wide(2 * LOSSES)], {"likelihoods": likelihoods()}, "one for each run"),
        ([wide(), wide(2 * LOSSES)], {"total_scenarios": 100}, "only a tail"),
        ([wide(), wide(2 * LOSSES)[IDS[:3]]], {"portfolio": None}, "do not both hold 'Total SA'"),
        ([wide()] * 101, {}, "from 1 to 100"),
    ],
)
def test_runs_that_cannot_be_pooled(runs, options, cause):
    with pytest.raises(co.InputError, match=cause):
        read(runs, **options)


def test_the_flags_repeat(cli, save):
    one, two, ratios = save(wide(), "1.csv"), save(wide(2 * LOSSES), "2.csv"), save(likelihoods(), "w.csv")
    flags = ["--scenarios", one, "--likelihoods", "@none", "--scenarios", two, "--likelihoods", ratios]
    found = cli("risk", *flags, "--values", "loss", "--alpha", 0.99, "--json").json
    # The worst losses are 8400.5, 7200 and 5982.5, with ratios 1/16, 1/32 and 1/8 among 16 scenarios.
    assert found["cvar"] == pytest.approx((8400.5 / 256 + 7200 / 512 + 5982.5 * (0.01 - 3 / 512)) / 0.01)
