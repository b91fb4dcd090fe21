"""Reading a mandate from TOML, or from a dictionary with the same keys."""

import hashlib
import inspect
import os
import tomllib
from collections.abc import Callable, Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

from cvar_opt.common.notes import InputFile, Notes
from cvar_opt.errors import InputError
from cvar_opt.mandate.mandate import (
    AverageLimit,
    GroupLimit,
    Mandate,
    PositionLimits,
    Trading,
    checked_cvar_limit,
    file_key,
    shortfall_measure,
)
from cvar_opt.mandate.values import suggestion

Maker = Callable[..., Any]
_TABLES: dict[str, Maker] = {"positions": PositionLimits, "trading": Trading, "shortfall": shortfall_measure}
_LISTS: dict[str, Maker] = {"groups": GroupLimit, "averages": AverageLimit, "cvar_limits": checked_cvar_limit}


def read_mandate(source: str | os.PathLike[str] | Mapping[str, Any]) -> Mandate:
    """The mandate in a TOML file or a dictionary. Omitted keys keep their defaults; an unknown key is an error."""
    if isinstance(source, Mapping):
        return _mandate(source, "mandate")
    return read_overridden(source, {})


def read_overridden(source: str | os.PathLike[str], overrides: Mapping[str, Any]) -> Mandate:
    """A file's mandate with some top-level keys replaced before it is checked, since they may complete it."""
    try:
        content = Path(source).read_bytes()
        table = tomllib.loads(content.decode("utf-8-sig"))
    except OSError as error:
        raise InputError(f"Cannot read the mandate {source}: {error.strerror or error}. Check the path.") from error
    except UnicodeDecodeError as error:
        raise InputError(f"{source} is not UTF-8 text. Save the mandate as UTF-8.") from error
    except tomllib.TOMLDecodeError as error:
        raise InputError(
            f"{source} is not valid TOML: {error}. Texts go in quotes, and numbers have no % sign or commas."
        ) from error
    read = InputFile("mandate", str(source), hashlib.sha256(content).hexdigest())
    return replace(_mandate(table, str(source), **overrides), notes=Notes(inputs=(read,)))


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
