"""A model is a function of its parts: stresses read no file, and a factor or a residual is one more entry."""

import shutil
from pathlib import Path

import numpy as np
import pytest
from models.small_cases import small_case
from scipy import sparse

import cvar_opt as co
from cvar_opt.models.valuation import LossColumns, Residual

SCENARIOS = Path(__file__).parents[2] / "scenarios"
RATED = {"transitions": "transitions.csv"}
VALUED = RATED | {"curves": "curves.csv", "as_of": "2025-06-30"}


@pytest.mark.parametrize(
    ("case", "flags"),
    [
        ("corporate", {"factor_correlation": "sector_correlations.csv"}),
        ("migration", RATED | {"assume": "own.toml"}),
        ("migration", VALUED | {"migration": True, "rates": "rates.toml"}),
    ],
)
def test_a_stress_reads_no_file_again(case, flags, tmp_path, monkeypatch):
    folder = shutil.copytree(SCENARIOS / case, tmp_path / case)
    monkeypatch.chdir(folder)
    Path("own.toml").write_text("[correlation]\nbetween_sectors = 0.1\n")
    model = co.build_model(co.read_portfolio("bonds.csv"), **flags)
    stresses = [{"name": "PDs", "pd_multiple": 2}, {"name": "Tails", "model": "t", "dof": 5}]
    if "transitions" in flags:
        stresses.append({"name": "Ratings", "downgrade": 3})
    options = {"alpha": 0.95, "sampler": "crude", "samples": 2000}
    before = co.stress(model, stresses, **options)
    for file in folder.iterdir():
        file.unlink()
    assert co.stress(model, stresses, **options).stresses == before.stresses


class BothDefault(Residual):
    """The first position loses 10 more, on average, if the first two obligors both default."""

    is_additive = False

    def columns(self):
        return LossColumns.of("default", 10 * np.eye(1, 5))

    def values(self, factors, outcomes, rng, earlier):
        return sparse.csr_array((outcomes[:, 0] * outcomes[:, 1] * rng.exponential(size=len(outcomes)))[:, None])


def test_a_further_residual_adds_to_recovery_and_may_end_additivity():
    plain = small_case("recovery").model
    model = plain.rebuilt()
    model.residuals += (BothDefault(),)
    assert plain.is_additive and not model.is_additive
    factors, outcomes = np.zeros((4000, 1)), np.ones((4000, 5), np.int16)
    more, fewer = (each.position_losses(factors, outcomes, np.random.default_rng(0)) for each in (model, plain))
    assert (more - fewer).mean(axis=0) == pytest.approx([10, 0, 0, 0, 0], abs=4 * 10 / np.sqrt(4000))
