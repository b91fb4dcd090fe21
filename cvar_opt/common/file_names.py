"""Naming a run's inputs without their folders, in papers that are sent on."""

import itertools
import os
import re
from collections.abc import Iterable, Mapping
from typing import Any

from cvar_opt.common.notes import InputFile

# Either system's separator, however often it is typed or escaped, and any "./" after it.
_SEPARATOR = r"[/\\]+(?:\.[/\\]+)*"
# Most cells of a long table, which are passed over without a call.
_NO_TEXT = {float, type(None)}


class FileNames:
    """Puts the name of each of the `inputs` in the place of its path, and leaves all other text alone.

    Different files of one name are numbered, as `bonds.csv` and `bonds (2).csv`, so that neither passes for the other.
    """

    def __init__(self, inputs: Iterable[InputFile]) -> None:
        hashes = {_without_sheet(file.path): file.sha256 for file in inputs}
        owners: dict[str, str] = {}
        names = {}
        # A path with no folder is never rewritten, so it has the first claim to its name.
        for path in sorted(hashes, key=lambda path: len(_parts(path)) > 1):
            choices = (_numbered(_parts(path)[-1], number) for number in itertools.count(1))
            name = next(name for name in choices if owners.setdefault(name, hashes[path]) == hashes[path])
            if len(_parts(path)) > 1:
                names[path] = name
                names[os.path.expanduser(path)] = name  # noqa: PTH111  (pathlib raises on an unknown user)
        paths = sorted(names, key=len, reverse=True)
        self._names = [names[path] for path in paths]
        spellings = "|".join(f"({_SEPARATOR.join(map(re.escape, _parts(path)))})" for path in paths)
        self._paths = re.compile(rf"(?<![\w/\\])(?:\.{_SEPARATOR})?(?:{spellings})(?!\w)")

    def within(self, value: Any) -> Any:
        """Text, or lists and dictionaries that hold some, with names in the place of paths."""
        if isinstance(value, str):
            if not self._names or ("/" not in value and "\\" not in value):
                return value
            return self._paths.sub(lambda found: self._names[int(found.lastindex or 1) - 1], value)
        if isinstance(value, Mapping):
            return {key: item if type(item) in _NO_TEXT else self.within(item) for key, item in value.items()}
        if isinstance(value, list | tuple):
            return [item if type(item) in _NO_TEXT else self.within(item) for item in value]
        return value


def _parts(path: str) -> list[str]:
    return re.split(_SEPARATOR, path)


def _without_sheet(path: str) -> str:
    """A sheet's name holds no separator, so a # before the last one belongs to a folder."""
    return re.sub(r"(?<=[^/\\])#[^/\\#]*$", "", path)


def _numbered(name: str, number: int) -> str:
    stem, dot, ending = name.partition(".")
    return name if number == 1 else f"{stem} ({number}){dot}{ending}"
