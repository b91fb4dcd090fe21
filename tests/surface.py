"""The public surface as lines of text: names, arguments, defaults, members, flags, JSON keys and file columns.

`python tests/surface.py` rewrites promises.txt.
"""

import ast
import contextlib
import inspect
import io
import json
import tempfile
from pathlib import Path

import cvar_opt as co
from cvar_opt.cli.main import cli as commands
from cvar_opt.cli.main import run

HERE = Path(__file__).parent
CASES = HERE.parent / "scenarios"
RESULTS = ("Figures", "Solution", "Reproduction")


def arguments(label, function):
    parameters = [each for each in inspect.signature(function).parameters.values() if each.name not in ("self", "cls")]
    for place, parameter in enumerate(parameters):
        required = " required" * (parameter.default is parameter.empty)
        positional = f" at {place}" * (parameter.kind is not parameter.KEYWORD_ONLY)
        yield f"{label}({parameter.name}){positional}{required}"
        # A default that is one of our own objects is described by that class's lines.
        if not required:
            is_ours = type(parameter.default).__module__.startswith("cvar_opt")
            yield f"{label}({parameter.name}) = {type(parameter.default).__name__ if is_ours else parameter.default!r}"


def assigned(owner):
    for node in ast.walk(ast.parse(inspect.getsource(owner))):
        if isinstance(node, ast.Attribute) and isinstance(node.ctx, ast.Store) and ast.unparse(node.value) == "self":
            yield node.attr


def members(name, value):
    """Bases that a caller can name, and every member without a leading underscore that the package defines."""
    for base in value.__mro__[1:-1]:
        if base.__name__ in co.__all__ or base.__module__ == "builtins":
            yield f"co.{name} is a {base.__name__}"
    for owner in (base for base in value.__mro__ if base.__module__.startswith("cvar_opt")):
        for member in {*vars(owner), *inspect.get_annotations(owner), *assigned(owner)}:
            if not member.startswith("_"):
                yield f"co.{name}.{member}"
    if issubclass(value, Exception):
        yield f"co.{name}.exit_code = {value.exit_code}"
    for method in {"to_dict", "to_json", "to_frame", "times", "weighted_sums"} & set(dir(value)):
        yield from arguments(f"co.{name}.{method}", getattr(value, method))


def python_surface():
    for name in co.__all__:
        value = getattr(co, name)
        yield f"co.{name}"
        if inspect.isclass(value):
            yield from members(name, value)
            if issubclass(value, Exception) or name.endswith("Result") or name in RESULTS:
                continue
        yield from arguments(f"co.{name}", value)


def flags():
    for name, command in commands.commands.items():
        for parameter in command.params:
            choices = getattr(parameter.type, "choices", [""])
            yield from (f"{name} {flag} {choice}".strip() for flag in parameter.opts for choice in choices)
            if isinstance(parameter.default, str | int | float):
                yield f"{name} {parameter.opts[0]} = {parameter.default!r}"


def keys(value, path):
    for item in value if isinstance(value, list) else [value]:
        for key, inner in item.items() if isinstance(item, dict) else ():
            yield f"{path}.{key}"
            yield from keys(inner, f"{path}.{key}")


def runs(folder):
    """Jobs that between them fill every nested part of the results."""
    tilke = [CASES / "tilke" / "bonds.csv", "--correlation", "0.15", "--samples", "2000"]
    shortfall = ["--shortfall", "polynomial", "--shortfall-level", "5"]
    limited, of_shortfall = folder / "limited.toml", folder / "shortfall.toml"
    limited.write_text('objective = "max-return"\n[[cvar_limits]]\nalpha = 0.999\nmax = 900\n[trading]\ncost = 0.001\n')
    of_shortfall.write_text('objective = "min-shortfall"\n[shortfall]\nkind = "polynomial"\nlevel = 5\n')
    corporate = [CASES / "corporate" / "bonds.csv", "--mandate", CASES / "corporate" / "mandate.toml"]
    corporate += ["--factor-correlation", CASES / "corporate" / "sector_correlations.csv", "--samples", "2000"]
    imported = [CASES / "imported" / "bonds.csv", "--scenarios", CASES / "imported" / "scenarios.csv"]
    imported += ["--likelihoods", CASES / "imported" / "likelihoods.csv", "--values", "value"]
    return [
        ["optimize", *tilke, "--resamples", "2"],
        ["optimize", *tilke, "--resamples", "0", "--mandate", limited],
        ["optimize", *tilke, "--resamples", "0", "--mandate", of_shortfall],
        ["optimize", *corporate, "--resamples", "0"],
        ["optimize", *imported, "--resamples", "0"],
        ["risk", *tilke, "--by", "obligor", "--threshold", "900", *shortfall],
        ["risk", *corporate],
        ["risk", *tilke[:3], "--method", "exact"],
        ["frontier", *tilke, "--points", "2"],
        ["simulate", *tilke],
        ["study", *tilke, "--repetitions", "3", "--sampler", "crude", "--threads", "1"],
    ]


def written(folder):
    for number, (command, *rest) in enumerate(runs(folder)):
        out, printed = folder / str(number), io.StringIO()
        with contextlib.redirect_stdout(printed):
            assert run([command, *map(str, rest), "--json", "--out", str(out)]) == 0, (command, rest)
        yield from keys(json.loads(printed.getvalue()), f"{command} JSON ")
        for file in out.glob("[!.]*"):
            yield f"{command} {file.name}"
            if file.suffix == ".csv" and file.stem not in ("scenarios", "repetitions"):
                header = next(line for line in file.read_text("utf-8-sig").splitlines() if not line.startswith("#"))
                yield from (f"{command} {file.name} {column}" for column in header.split(","))


def surface(folder):
    return {*python_surface(), *flags(), *written(folder)}


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        (HERE / "promises.txt").write_text("".join(f"{line}\n" for line in sorted(surface(Path(scratch)))), "utf-8")
