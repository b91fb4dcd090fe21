"""The `init` command: a settings file and a mandate to start from."""

import json
import os
from pathlib import Path
from typing import Any

import click

from cvar_opt.cli.run import Run, command
from cvar_opt.cli.sections import BOOK
from cvar_opt.errors import InputError

_SETTINGS, _MANDATE = "settings.toml", "mandate.toml"
_HEADING = """\
# Flags for cvar-opt, as in: cvar-opt optimize --settings settings.toml
# Keys are the flags of --help. Flags that you type win, and files are found from this file's folder.
"""
_SUGGESTIONS = {
    "alpha": ("0.999", "the confidence level"),
    "seed": ("0", "the same seed gives the same result"),
    "model": ('"gaussian"', 'or "t", "skew-t", "creditrisk-plus"'),
    "correlation": ("0.2", "without it: the portfolio's own dependence, else Basel's corporate formula"),
    "samples": ("100000", "scenarios in the final LP"),
    "tolerance": ("0.002", "add scenarios until CVaR is known to this share"),
    "out": ('"results"', "gets trades.csv, result.json and report.html"),
}


@command(
    {
        "Options": [
            click.Option(["--out"], metavar="DIR", help="Where to write.  [default: this folder]"),
            click.Option(["--force"], is_flag=True, help="Replace files that are already there."),
        ],
        **BOOK,
    }
)
def init(run: Run) -> None:
    """Write commented settings and a starting mandate for a book.

    The portfolio and model flags given here go into the settings, so that they need not be typed again.
    """
    from cvar_opt.common.staging import staged_directory
    from cvar_opt.mandate.starter import starting_mandate

    folder = Path(run.options["out"] or ".")
    paths = [folder / _SETTINGS, folder / _MANDATE]
    for path in paths:
        if path.exists() and not run.options["force"]:
            raise InputError(f"{path} is already there. Choose another folder with --out, or replace it with --force.")
    book = run.portfolio()
    with staged_directory(folder) as staging:
        (staging / _MANDATE).write_text(starting_mandate(book), "utf-8")
        (staging / _SETTINGS).write_text(_settings_text(run, folder), "utf-8")
    run.terminal.closing(book.notes)
    run.terminal.line(f"Wrote {paths[0]} and {paths[1]}. Edit them, then run: cvar-opt optimize --settings {paths[0]}")
    if run.terminal.json_only:
        click.echo(json.dumps({"files": [str(path) for path in paths]}))


def _settings_text(run: Run, folder: Path) -> str:
    params = [param for section in BOOK.values() for param in section]
    files = {param.name for param in params if param.name == "portfolio" or (param.metavar or "").startswith("FILE")}
    kept = run.given(*(str(param.name) for param in params), "alpha", "seed")

    def shown(name: str, value: Any) -> str:
        if isinstance(value, tuple):
            return f"[{', '.join(shown(name, item) for item in value)}]"
        # JSON's strings, numbers and truth values are TOML's too.
        return json.dumps(_seen_from(folder, value) if name in files else value, ensure_ascii=False)

    lines = [f"{name.replace('_', '-')} = {shown(name, value)}" for name, value in kept.items()]
    hints = [f"# {name} = {value}  # {meaning}" for name, (value, meaning) in _SUGGESTIONS.items() if name not in kept]
    return "\n".join([_HEADING, *lines, f'mandate = "{_MANDATE}"', "", *hints, ""])


def _seen_from(folder: Path, file: str) -> str:
    try:
        return file if Path(file).is_absolute() else os.path.relpath(file, folder.resolve())
    except ValueError:  # On another drive.
        return str(Path(file).absolute())
