"""`--settings FILE`: flags kept as TOML. One file serves every command, and what is typed wins."""

import difflib
import os
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from pathlib import Path
from typing import Any

import click

from cvar_opt.cli.options import is_given
from cvar_opt.common.notes import Notes, listing
from cvar_opt.common.toml import read_toml
from cvar_opt.errors import InputError
from cvar_opt.readers.portfolio.risk_free import split_currency

# Repeatable flags of the form NAME=VALUE, of which a typed one replaces only those stored for its name.
_KEYED = ("column", "unit", "sector_variance", "where", "risk_free")


def with_settings(context: click.Context, typed: Mapping[str, Any]) -> tuple[dict[str, Any], Notes]:
    """The command's options with the gaps filled from its settings file, and a record of that file."""
    options = dict(typed)
    if not options.get("settings"):
        return options, Notes()
    path = Path(options["settings"])
    stored, notes = read_toml(path, "settings")
    own = {param.name: param for param in context.command.params if param.name != "settings"}
    group = context.find_root().command
    commands = group.commands.values() if isinstance(group, click.Group) else [group]
    known = {str(param.name) for command in commands for param in command.params} - {"settings"}
    skipped = []
    spelled: dict[str, str] = {}
    for key, value in stored.items():
        name = key.lstrip("-").replace("-", "_")
        if name not in known:
            near = difflib.get_close_matches(name, known, 1)
            hint = "Keys are the flags of --help, less the dashes."
            if near:
                hint = f"Did you mean {near[0].replace('_', '-')}?"
            raise InputError(f"{path}: there is no setting {key!r}. {hint}")
        if spelled.setdefault(name, key) != key:
            raise InputError(f"{path}: {spelled[name]} and {key} are the same setting. Keep one.")
        if name in own:
            options[name] = _merged(name, _converted(context, own[name], value, path, key), options[name])
        else:
            skipped.append(key)
    said = (f"{path}: {listing(skipped, 20)} not used by {context.info_name}.",) if skipped else ()
    return options, notes + Notes(reconciliation=said)


def _converted(context: click.Context, param: click.Parameter, value: Any, path: Path, key: str) -> Any:
    """The value as if it had been typed: a table becomes NAME=VALUE pairs, and a list repeats the flag."""
    if isinstance(value, dict) and param.multiple:
        value = [f"{name}={item}" for name, items in value.items() for item in _as_list(items)]
    items = _as_list(value)
    if any(isinstance(item, dict | list) for item in items) or (isinstance(value, list) and not param.multiple):
        raise InputError(f"{path}: {key} takes {'plain values' if param.multiple else 'one plain value'}.")
    texts = [with_file_renamed(param, str(item), partial(_beside, path.parent), path.parent) for item in items]
    try:
        return param.type_cast_value(context, texts if param.multiple else texts[0])
    except click.BadParameter as error:
        raise InputError(f"{path}: {key}: {error.message}") from error


def _as_list(value: Any) -> Sequence[Any]:
    return value if isinstance(value, list) else [value]


def with_file_renamed(param: click.Parameter, text: str, renamed: Callable[[str], str], folder: Path) -> str:
    """A flag's value with the file that it names, if any, `renamed`. That file is looked for from `folder`."""
    kind = "FILE" if param.name == "portfolio" else param.metavar or ""
    currency, value = split_currency(text) if kind.startswith("[CCY=]") else ("", text)
    # These may be a name, a rate or a column's header instead.
    if kind.endswith("|FILE") or param.name == "likelihoods":
        is_file = Path(_beside(folder, value).partition("#")[0]).is_file()
    else:
        is_file = kind.startswith(("FILE", "DIR"))
    return f"{currency}={renamed(value)}".removeprefix("=") if is_file else text


def _beside(folder: Path, name: str) -> str:
    """A file's name taken from the settings file's folder, so that the command runs from anywhere."""
    placed = Path.home() / name[2:] if name.startswith(("~/", "~\\")) else folder / name
    # "desk/../bonds.csv" is shown as "bonds.csv", unless a link makes them two files.
    plain = os.path.normpath(placed)
    return plain if os.path.realpath(plain) == os.path.realpath(placed) else str(placed)


def _key(pair: str) -> str:
    """What stands before any "=", whatever its case."""
    name, equals, _ = pair.partition("=")
    return name.strip().casefold() if equals else ""


def _merged(name: str, stored: Any, typed: Any) -> Any:
    if not is_given(typed):
        return stored
    if name in _KEYED:
        overridden = {_key(pair) for pair in typed}
        return (*(pair for pair in stored if _key(pair) not in overridden), *typed)
    return tuple(dict.fromkeys((*stored, *typed))) if name in ("join", "exclude") else typed
