"""Reading a mandate from TOML, or from a dictionary with the same keys."""

import inspect
import os
from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any

from cvar_opt.common.text import use_dialect
from cvar_opt.common.toml import read_toml
from cvar_opt.errors import InputError
from cvar_opt.mandate.limits import AverageLimit, GroupLimit, PositionLimits, Trading
from cvar_opt.mandate.mandate import Mandate, checked_cvar_limit, shortfall_measure
from cvar_opt.mandate.values import file_key, suggestion

MandateLike = Mandate | str | os.PathLike[str] | Mapping[str, Any]
"""A mandate, its TOML file, or a dictionary with that file's keys."""
Maker = Callable[..., Any]
_TABLES: dict[str, Maker] = {"positions": PositionLimits, "trading": Trading, "shortfall": shortfall_measure}
_LISTS: dict[str, Maker] = {"groups": GroupLimit, "averages": AverageLimit, "cvar_limits": checked_cvar_limit}


def read_mandate(source: str | os.PathLike[str] | Mapping[str, Any], *, encoding: str | None = None) -> Mandate:
    """The mandate in a TOML file or a dictionary. Omitted keys keep their defaults; an unknown key is an error.

    Args:
        source: the file's path, or a dictionary with the file's keys.
        encoding: the file's text encoding if it is not Unicode, such as "cp1250". By default it is Windows-1252.
    """
    if isinstance(source, Mapping):
        return _mandate(source, "mandate")
    with use_dialect(encoding=encoding):
        return read_overridden(source, {})


def read_overridden(source: str | os.PathLike[str], overrides: Mapping[str, Any]) -> Mandate:
    """A file's mandate with some top-level keys replaced before it is checked, since they may complete it."""
    table, notes = read_toml(source, "mandate")
    if not table:
        raise InputError(
            f"The mandate {source} has no keys, so it would set no limit. Check that it is the right file, and was "
            'saved. If no limit is meant, leave the mandate out, or write objective = "min-cvar" in it.'
        )
    return replace(_mandate(table, str(source), **overrides), notes=notes)


def _mandate(table: Mapping[str, Any], place: str, **overrides: Any) -> Mandate:
    parts = dict(table)
    for key, make in _TABLES.items():
        if key in table:
            if not isinstance(table[key], Mapping):
                raise InputError(f"{place}: {key} is one table. Head it [{key}], with single brackets.")
            parts[key] = _made(make, table[key], f"{place}, [{key}]")
    for key, make in _LISTS.items():
        if key in table:
            if not isinstance(table[key], list | tuple) or not all(isinstance(item, Mapping) for item in table[key]):
                raise InputError(f"{place}: {key} is a list of tables. Head each [[{key}]], with double brackets.")
            parts[key] = [_made(make, item, f"{place}, {key}[{n}]") for n, item in enumerate(table[key], start=1)]
    return _made(Mandate, parts | overrides, f"{place} and the command line" if overrides else place)


def _keys(make: Maker) -> dict[str, inspect.Parameter]:
    return {file_key(name): key for name, key in inspect.signature(make).parameters.items() if name != "notes"}


def _made(make: Maker, table: Mapping[str, Any], place: str) -> Any:
    known = _keys(make)
    for key in table:
        if key not in known:
            raise InputError(f"{place}: {key!r} is not a key here. {_remedy(str(key), known)}")
    for key, parameter in known.items():
        if parameter.default is parameter.empty and key not in table:
            raise InputError(f"{place}: the key {key!r} is missing. Add it.")
    try:
        return make(**{known[key].name: value for key, value in table.items()})
    except InputError as error:
        raise InputError(f"{place}: {error}") from error


def _remedy(key: str, known: Mapping[str, object]) -> str:
    """A near key of this table, unless the key is spelt rightly and only stands under the wrong heading."""
    if key in _keys(Mandate):
        return "It belongs at the top of the file, above the first [table]."
    for side in ("min", "max"):
        if key in (side, f"{side}_weight") and (meant := {side, f"{side}_weight"} & set(known)):
            return f"Did you mean {meant.pop()!r}?"
    homes = [f"[{name}]" for name, make in _TABLES.items() if key in _keys(make)]
    homes += [f"[[{name}]]" for name, make in _LISTS.items() if key in _keys(make)]
    return f"It belongs under {' or '.join(homes)}." if homes else suggestion(key, known)
