"""What `init` writes: settings, a mandate, stresses and the assumptions and issuers to review."""

import csv
import io
import json
import os
from functools import partial
from pathlib import Path
from typing import Any

import pandas as pd

from cvar_opt.cli.flags import BOOK
from cvar_opt.cli.run import Run
from cvar_opt.cli.settings import with_file_renamed
from cvar_opt.common.labels import label_key
from cvar_opt.common.spreadsheet_text import guard
from cvar_opt.common.staging import is_input, protecting, staged_directory
from cvar_opt.errors import InputError
from cvar_opt.mandate.starter import starting_mandate, toml_value
from cvar_opt.market.assumptions import SHIPPED, shipped_text
from cvar_opt.portfolio.portfolio import Portfolio

_SETTINGS = "settings.toml"
_MANDATE = "mandate.toml"
_ASSUMPTIONS = "assumptions.toml"
_ISSUERS = "issuers.csv"
_STRESSES = "stresses.toml"
_STRESS_HEADING = """\
# Run these with: cvar-opt stress --settings settings.toml --stresses stresses.toml
# A stress changes the rows that `where` selects, or all rows, or the model. The figures are examples to edit.
# An episode replays the moves of rates and spreads in 1980, 1994, 2002, 2008, 2020 or 2022.
"""
_HEADING = """\
# Flags for cvar-opt, as in: cvar-opt optimize --settings settings.toml
# Keys are the flags of --help. Flags that you type win, and files are found from this file's folder.
"""
_SUGGESTIONS = {
    "risk-free": ('"curve.csv"', "government yields by term, or one rate as 0.04; it turns yields into spreads"),
    "horizon": ('"1y"', 'or "1m", "3m", "3y"'),
    "alpha": ("0.999", "the confidence level"),
    "seed": ("0", "the same seed gives the same result"),
    "model": ('"gaussian"', 'or "t", "skew-t", "creditrisk-plus"'),
    "correlation": ("0.2", "without it: the portfolio's own dependence, the assumed one, or Basel's formula"),
    "samples": ("100000", "scenarios in the final LP"),
    "tolerance": ("0.002", "add scenarios until CVaR is known to this share"),
    "stresses": (f'"{_STRESSES}"', "adds each stress to the result, which takes a run for each"),
    "out": ('"results"', "gets the trades, orders, workbook and report"),
}


def write_starter(run: Run) -> None:
    """Write the files for the book of this run, and say so."""
    folder = Path(run.options["out"] or ".")
    book = run.portfolio()
    flags = _flags(run, folder)
    texts = {_MANDATE: starting_mandate(book), _STRESSES: _stresses_text(book, flags)}
    if book.assumptions is not None and book.assumptions.name == SHIPPED:
        texts[_ASSUMPTIONS] = shipped_text()
        flags["assume"] = _ASSUMPTIONS
    if book.is_assumed("obligor").any():
        key = book.headers.get("name", "id")
        texts[_ISSUERS] = _issuers_text(book, key)
        flags["join"] = [*flags.get("join", ()), _ISSUERS if {":", "="} & set(key) else f"{_ISSUERS}:{key}"]
    texts = {_SETTINGS: _settings_text(flags), **texts}
    paths = [folder / name for name in texts]
    with protecting(file.path for file in (run.notes + book.notes).inputs):
        for path in filter(Path.exists, paths):
            remedy = "Choose another folder with --out"
            if is_input(path):
                raise InputError(f"{path} is an input of this run, and is never replaced. {remedy}.")
            if not run.options["force"]:
                raise InputError(f"{path} is already there. {remedy}, or replace it with --force.")
    with staged_directory(folder) as staging:
        for name, text in texts.items():
            # Excel needs the mark to show a CSV file's accents.
            (staging / name).write_text(text, "utf-8-sig" if name.endswith(".csv") else "utf-8")
    run.terminal.closing(book.notes)
    written = f"{', '.join(map(str, paths[:-1]))} and {paths[-1]}"
    run.terminal.line(f"Wrote {written}. Edit them, then run: cvar-opt optimize --settings {paths[0]}")
    if run.terminal.json_only:
        run.terminal.json(json.dumps({"files": [str(path) for path in paths]}))


def _flags(run: Run, folder: Path) -> dict[str, Any]:
    """The flags to keep, with their files as seen from `folder`."""
    params = {str(param.name): param for section in BOOK.values() for param in section}
    flags: dict[str, Any] = {}
    for name, value in run.given(*params, "alpha", "seed", "decimal", "encoding", "confirm").items():
        items = list(value) if isinstance(value, tuple) else [value]
        if name in params and isinstance(items[0], str):
            items = [with_file_renamed(params[name], item, partial(_seen_from, folder), Path()) for item in items]
        flags[name] = items if isinstance(value, tuple) else items[0]
    return flags


def _settings_text(flags: dict[str, Any]) -> str:
    lines = [f"{name.replace('_', '-')} = {toml_value(value)}" for name, value in flags.items()]
    unset = {name: hint for name, hint in _SUGGESTIONS.items() if name.replace("-", "_") not in flags}
    hints = [f"# {name} = {value}  # {meaning}" for name, (value, meaning) in unset.items()]
    return "\n".join([_HEADING, *lines, f'mandate = "{_MANDATE}"', "", *hints, ""])


def _stresses_text(book: Portfolio, flags: dict[str, Any]) -> str:
    """The standard stresses that this book and model have the columns for."""
    at_risk = book.is_debt & ~book.is_government

    def largest(labels: Any) -> str:
        sizes = pd.Series(book.exposure).groupby(labels).sum()
        return max(labels[at_risk & (labels != "")], key=sizes.to_dict().__getitem__, default="")

    def selecting(column: str, label: str) -> str:
        return f"where = {{ {toml_value(column)} = [{toml_value(label)}] }}"

    owner = "obligor" if book.has("obligor") else "id"
    sector = largest(book.labels("sector"))
    issuer = largest(book.labels(owner))
    has_durations = bool(pd.notna(book.numbers("duration")[book.is_debt]).all())
    replays = has_durations and bool(pd.notna(book.numbers("spread")[at_risk]).all())
    has_ratings = all(book.labels("rating")[at_risk]) and (book.assumptions is not None or "transitions" in flags)
    market = book.assumptions.market if book.assumptions else {}
    rates_move = flags.get("rate_volatility", market.get("rate_volatility")) != 0
    stresses = [
        ("Credit crisis of 2008", replays, 'episode = "2008"'),
        ("Pandemic of 2020", replays, 'episode = "2020"'),
        ("Inflation of 2022", replays, 'episode = "2022"'),
        ("Defaults triple", True, "pd_multiple = 3\nlgd_add = 0.1"),
        ("Spreads 100 bp wider", has_durations, "spread_shift = 0.01"),
        ("Rates 100 bp higher", has_durations and rates_move, "rate_shift = 0.01"),
        ("One notch down", has_ratings, "downgrade = 1"),
        (f"{sector} in trouble", sector, f"{selecting(book.headers.get('sector', ''), sector)}\npd_multiple = 5"),
        ("Largest issuer fails", issuer, f"{selecting(owner, issuer)}\ndefault = true"),
        ("Fat tails", flags.get("model", "gaussian") == "gaussian", 'model = "t"\ndof = 5'),
    ]
    return _STRESS_HEADING + "".join(
        f"\n[[stress]]\nname = {toml_value(name)}\n{keys}\n" for name, fits, keys in stresses if fits
    )


def _issuers_text(book: Portfolio, key: str) -> str:
    """A row for each name, with those of one issuer together. A rating typed into its blank column counts as given."""
    rows = {}
    for name, issuer, rating, is_found, is_implied in zip(
        *map(book.labels, (key, "obligor", "rating")), *map(book.is_assumed, ("obligor", "rating")), strict=True
    ):
        if name and is_found:
            rows[label_key(name)] = (guard(name), guard(issuer), "", f"taken as {rating}" if is_implied else "")
    text = io.StringIO()
    writer = csv.writer(text, lineterminator="\n", quoting=csv.QUOTE_ALL)
    writer.writerows([(guard(key), "issuer", "rating", "note"), *sorted(rows.values(), key=lambda row: row[1::-1])])
    return text.getvalue()


def _seen_from(folder: Path, file: str) -> str:
    path = Path(file).expanduser().absolute()
    start = folder.resolve()
    is_on_same_drive = path.is_relative_to(start.anchor)
    return os.path.relpath(path, start) if is_on_same_drive else str(path)
