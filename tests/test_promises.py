"""What a stored file may rely on."""

import json
from pathlib import Path

import pytest

import cvar_opt as co

HERE = Path(__file__).parent


@pytest.mark.parametrize("kind", ["csv", "parquet"])
def test_files_of_format_1_give_the_result_stored_with_them(kind, cli):
    folder = HERE / "stored" / "format_1"
    stored = json.loads((folder / "result.json").read_text("utf-8"))
    inputs = [folder / "bonds.csv", "--scenarios", folder / f"scenarios.{kind}"]
    inputs += ["--likelihoods", folder / f"likelihoods.{kind}", "--alpha", "0.99", "--json"]
    again = cli("optimize", *inputs, "--mandate", folder / "mandate.toml", "--trust-scenarios").json["optimal"]
    traded = cli("risk", *inputs, "--holdings", folder / "trades.csv").json
    for figure in ("cvar", "cvar_stderr", "expected_return"):
        assert [again[figure], traded[figure]] == pytest.approx([stored["optimal"][figure]] * 2, rel=1e-6)
    assert co.read_mandate(stored["mandate"]) == co.read_mandate(folder / "mandate.toml")
