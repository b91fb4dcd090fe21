"""Remedies name flags on the command line, and what does the same in Python."""

import ast
import inspect
import re
from pathlib import Path

import pandas as pd
import pytest

import cvar_opt as co
from cvar_opt.cli.main import cli as command
from cvar_opt.common.confirm import READINGS
from cvar_opt.spelling import flag, speaking_flags

LOANS = pd.DataFrame({"id": ["a", "b"], "exposure": [1.0, 2.0], "pd": [0.01, 0.02]})
PACKAGE = Path(co.__file__).parent
LIBRARY = [file for file in sorted(PACKAGE.rglob("*.py")) if file.relative_to(PACKAGE).parts[0] != "cli"]


@pytest.mark.parametrize(
    ("name", "value", "typed", "in_python"),
    [
        ("samples", None, "--samples", "`samples`"),
        ("pd-floor", 0.0003, "--pd-floor 0.0003", "pd_floor=0.0003"),
        ("sampler", "adaptive", "--sampler adaptive", 'sampler="adaptive"'),
        ("downturn-lgd", True, "--downturn-lgd", "downturn_lgd=True"),
        ("column", {"yield": "@none"}, "--column yield=@none", 'columns={"yield": "@none"}'),
        ("exclude", {"A b": ["x", ""]}, '--exclude "A b=x" --exclude "A b="', 'exclude={"A b": ["x", ""]}'),
        ("where", {"Fund": "US$ HY"}, "--where 'Fund=US$ HY'", 'where={"Fund": "US$ HY"}'),
        ("sector-correlation", (0.3, 0.1), "--sector-correlation 0.3,0.1", "sector_correlation=(0.3, 0.1)"),
        ("max-multiple", 2, "--max-multiple 2", 'mandate={"positions": {"max_multiple": 2}}'),
        ("risk-relative-to", "index", "--risk-relative-to index", 'mandate={"risk_relative_to": "index"}'),
        ("migration", None, "--migration", "Migration()"),
    ],
)
def test_an_option_is_spelled_for_its_caller(name, value, typed, in_python):
    assert flag(name, value) == in_python
    with speaking_flags():
        assert flag(name, value) == typed


def test_one_error_speaks_each_callers_language(cli, tmp_path):
    LOANS.to_csv(tmp_path / "loans.csv", index=False)
    with pytest.raises(co.InputError, match=r"lgd=0\.6") as raised:
        co.GaussianCopula(co.read_portfolio(tmp_path / "loans.csv"))
    assert "--" not in str(raised.value).replace(str(tmp_path), "")
    assert "--lgd 0.6" in cli("risk", tmp_path / "loans.csv").err


def test_warnings_speak_python_too():
    model = co.GaussianCopula(co.read_portfolio(LOANS, lgd=0.6), correlation=0.2)
    (thin,) = [words for words in co.risk(model, sampler="crude", samples=20_000).warnings if "effective" in words]
    assert thin.endswith('Use sampler="adaptive", or raise `samples`.')


def test_dashes_in_a_file_name_stay():
    with pytest.raises(co.InputError, match=r"fund --old\.csv"):
        co.read_portfolio("fund --old.csv")


def calls_of_flag(node):
    return [each for each in ast.walk(node) if isinstance(each, ast.Call) and getattr(each.func, "id", "") == "flag"]


def is_python_advice(name):
    """Whether the advice for this flag is a public name, an argument of one, or a key of the mandate."""
    advice = flag(name, 1)
    if advice.endswith("()"):
        return advice[:-2] in co.__all__
    if advice.startswith("mandate={"):
        keys = ast.literal_eval(advice.removeprefix("mandate="))
        ((key, value),) = keys.items()
        table = {"positions": co.PositionLimits, "trading": co.Trading}.get(key, co.Mandate)
        return set(value if isinstance(value, dict) else keys) <= set(inspect.signature(table).parameters)
    public = [getattr(co, each) for each in co.__all__ if not each.endswith("Error")]
    from cvar_opt.models.flags import MODEL_FLAGS

    return advice[:-2] in {*MODEL_FLAGS, *(key for each in public for key in inspect.signature(each).parameters)}


def test_messages_name_only_real_options_and_spell_them_when_they_are_made():
    flags = {name for each in command.commands.values() for param in each.params for name in param.opts}
    faults = []
    for file in LIBRARY:
        tree = ast.parse(file.read_text("utf-8"))
        prose = {id(node.value) for node in ast.walk(tree) if isinstance(node, ast.Expr)}
        functions = [node for node in ast.walk(tree) if isinstance(node, ast.FunctionDef | ast.Lambda)]
        deferred = {id(call) for function in functions for call in calls_of_flag(function)}
        for node in ast.walk(tree):
            if isinstance(node, ast.Constant) and isinstance(node.value, str) and id(node) not in prose:
                # A flag inside backticks belongs to a command line that is quoted whole.
                written = re.findall(r"(?<![\w-])--[a-z][a-z-]*", re.sub("`.*?`", "", node.value))
                faults += [f"{file}:{node.lineno}: {name} is not spelled" for name in written if name in flags]
        for call in calls_of_flag(tree):
            name = getattr(call.args[0], "value", None)
            if id(call) not in deferred:
                faults.append(f"{file}:{call.lineno}: spelled on import")
            if isinstance(name, str) and not (f"--{name}" in flags and is_python_advice(name)):
                faults.append(f"{file}:{call.lineno}: no option {name}")
    assert not faults, "\n".join(faults)


def test_every_reading_that_is_offered_is_accepted_and_in_the_manual():
    source = "".join(file.read_text("utf-8") for file in LIBRARY)
    offered = set(re.findall(r'(?:require_confirmation\(|is_confirmed\(|\.confirm\((?:key,)?)\s*"([a-z-]+)"', source))
    manual = "".join(page.read_text("utf-8") for page in (Path(__file__).parents[1] / "docs").glob("*.md"))
    assert offered == READINGS
    assert [word for word in sorted(offered) if not re.search(rf"(`|confirm ){word}`", manual)] == []
    with pytest.raises(co.InputError, match="Did you mean 'one-currency'"):
        co.read_portfolio(LOANS, confirm="one-curency")
