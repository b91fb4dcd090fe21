"""What a program or a stored file may rely on. New names are added to promises.txt, and none is ever removed."""

import dataclasses
import inspect
import json
from pathlib import Path

import pytest

import cvar_opt as co
from cvar_opt.cli.main import cli as commands

HERE = Path(__file__).parent


def python_surface():
    for name in co.__all__:
        value = getattr(co, name)
        yield f"co.{name}"
        if inspect.isclass(value) and issubclass(value, Exception):
            continue
        if name.endswith("Result") or name in ("Figures", "Solution", "Reproduction"):
            yield from (f"co.{name}.{field.name}" for field in dataclasses.fields(value))
            continue
        for place, parameter in enumerate(inspect.signature(value).parameters.values()):
            required = " required" * (parameter.default is parameter.empty)
            positional = f" at {place}" * (parameter.kind is not parameter.KEYWORD_ONLY)
            yield f"co.{name}({parameter.name}){positional}{required}"


def flags():
    for name, command in commands.commands.items():
        for parameter in command.params:
            choices = getattr(parameter.type, "choices", [""])
            yield from (f"{name} {flag} {choice}".strip() for flag in parameter.opts for choice in choices)


def keys(value, path):
    for item in value if isinstance(value, list) else [value]:
        for key, inner in item.items() if isinstance(item, dict) else ():
            yield f"{path}.{key}"
            yield from keys(inner, f"{path}.{key}") if key != "settings" else ()


def written(cli, bonds, folder):
    small = ["--correlation", "0.15", "--samples", "2000"]
    for command, *extra in (
        ["optimize", "--resamples", "2"],
        ["risk", "--by", "obligor", "--threshold", "900", "--shortfall", "polynomial", "--shortfall-level", "5"],
        ["frontier", "--points", "2"],
        ["simulate"],
        ["study", "--repetitions", "3", "--sampler", "crude", "--threads", "1"],
    ):
        done = cli(command, bonds, *small, *extra, "--json", "--out", folder / command)
        yield from keys(done.json, f"{command} JSON ")
        for file in (folder / command).iterdir():
            yield f"{command} {file.name}"
            if file.suffix == ".csv" and file.stem not in ("scenarios", "repetitions"):
                header = next(line for line in file.read_text().splitlines() if not line.startswith("#"))
                yield from (f"{command} {file.name} {column}" for column in header.split(","))


def test_the_public_surface_is_the_promised_one(cli, worked_cases, tmp_path):
    found = {*python_surface(), *flags(), *written(cli, worked_cases / "tilke" / "bonds.csv", tmp_path)}
    promised = set((HERE / "promises.txt").read_text("utf-8").splitlines())
    assert sorted(promised - found) == [], "These promises are broken."
    assert sorted(found - promised) == [], "These are new. Add them to promises.txt."


@pytest.mark.parametrize("kind", ["csv", "parquet"])
def test_files_of_format_1_give_the_result_stored_with_them(kind, cli):
    folder = HERE / "stored" / "format_1"
    stored = json.loads((folder / "result.json").read_text("utf-8"))
    inputs = [folder / "bonds.csv", "--scenarios", folder / f"scenarios.{kind}"]
    inputs += ["--likelihoods", folder / f"likelihoods.{kind}", "--alpha", "0.99", "--json"]
    again = cli("optimize", *inputs, "--mandate", folder / "mandate.toml").json["optimal"]
    traded = cli("risk", *inputs, "--holdings", folder / "trades.csv").json
    for figure in ("cvar", "cvar_stderr", "expected_return"):
        assert [again[figure], traded[figure]] == pytest.approx([stored["optimal"][figure]] * 2, rel=1e-6)
    assert co.read_mandate(stored["mandate"]) == co.read_mandate(folder / "mandate.toml")
