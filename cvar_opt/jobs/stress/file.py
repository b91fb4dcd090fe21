"""Reading stresses, and checking each before any scenario is drawn."""

import os
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from numbers import Real
from pathlib import Path
from typing import Any

from cvar_opt.common.horizons import years_in
from cvar_opt.common.labels import clean, suggestion
from cvar_opt.common.notes import Note, Notes, as_note, listing
from cvar_opt.common.toml import read_toml
from cvar_opt.errors import InputError, LimitError
from cvar_opt.models.flags import MODEL_FLAGS

# Each takes about as long as a run of `risk`.
MOST_STRESSES = 100
# The least and the most of each number, and how to write it.
_RANGES = {
    "pd_multiple": (0, 1e6, "3 for three times the PD"),
    "lgd_add": (-1, 1, "0.1 for ten points more"),
    "downgrade": (-21, 21, "2 for two notches down"),
    "spread_multiple": (0.01, 20, "2 for spreads twice as wide"),
    "spread_shift": (-0.5, 0.5, "0.01 for 100 bp wider"),
    "rate_shift": (-0.25, 0.25, "0.01 for 100 bp higher"),
}
_COLUMNS = ("pd", "lgd")
_CHANGES = (*_RANGES, *_COLUMNS, "episode", "default")
_FILES = ("transitions", "curves", "rates", "factor_correlation", "obligor_correlation", "assume")
# Another run of imported scenarios: its files, and how to read them.
_RUNS = ("scenarios", "likelihoods")
_READING = ("values", "reference", "likelihood_kind", "layout", "portfolio_only", "unit", "column", "confirm")
_FLAGS = (*MODEL_FLAGS, *_RUNS, *_READING)

StressesLike = str | os.PathLike[str] | Mapping[str, Any] | Sequence[Mapping[str, Any]]
"""A TOML file of stresses, its content as a dictionary, or the list of its tables."""


@dataclass(frozen=True)
class Stress:
    """`changes` to the rows that `where` selects (all, if it is None), and `flags` that change the model or run."""

    name: str
    where: Any
    changes: dict[str, Any]
    flags: dict[str, Any]
    place: str

    def news(self, said: tuple[str, ...], known: tuple[str, ...]) -> Iterator[Note]:
        """What is not `known` already, under this stress's name in place of where it stands in its file."""
        for note in map(as_note, said):
            if note not in known:
                point = note.point.removeprefix(f"{self.place}: ")
                yield Note(f"Stress {self.name}: {point}", note.kind, items=note.items, detail=note.detail)


def read_stresses(stresses: Any) -> tuple[list[Stress], Notes]:
    """From a TOML file, its content as a dictionary, or the list of its `[[stress]]` tables."""
    place = "stresses"
    folder = Path()
    notes = Notes()
    if isinstance(stresses, str | os.PathLike):
        place = str(stresses)
        folder = Path(stresses).parent
        stresses, notes = read_toml(Path(stresses), "stresses")
    if isinstance(stresses, Mapping):
        if others := [key for key in stresses if key != "stress"]:
            raise InputError(f"{place}: {listing(others)} is outside any stress. Open each with a line [[stress]].")
        stresses = stresses.get("stress", [])
    tables = [stresses] if isinstance(stresses, Mapping) else stresses
    if not (isinstance(tables, Sequence) and tables and all(isinstance(table, Mapping) for table in tables)):
        raise InputError(f"{place} holds no stress. Open each with a line [[stress]], then its name and changes.")
    if len(tables) > MOST_STRESSES:
        raise LimitError(f"{place} holds {len(tables):,} stresses, and the limit is {MOST_STRESSES}. Split the file.")
    found = [_stress(table, f"{place}: stress[{number}]", folder) for number, table in enumerate(tables, start=1)]
    names = [stress.name.casefold() for stress in found]
    if repeated := {stress.name for stress in found if names.count(stress.name.casefold()) > 1}:
        raise InputError(f"{place}: more than one stress is named {listing(sorted(repeated))}. Rename one.")
    return found, notes


def _stress(table: Mapping[str, Any], place: str, folder: Path) -> Stress:
    given = {str(key).lstrip("-").replace("-", "_"): value for key, value in table.items()}
    if len(given) < len(table):
        raise InputError(f"{place} has one key in two spellings. Keep one.")
    known = ("name", "where", *_CHANGES, *_FLAGS)
    if unknown := [key for key in given if key not in known]:
        hint = suggestion(unknown[0], known).strip() or f"Choose from {listing(known, 12)}."
        raise InputError(f"{place}: there is no key {unknown[0]!r}. {hint}")
    name = given.get("name")
    if not (isinstance(name, str | int) and str(name).strip()):
        raise InputError(f'{place} has no name. Add one, as name = "Banks".')
    place = f"{place} ({name})"
    changes = {key: _checked(place, key, given[key]) for key in _CHANGES if given.get(key, False) is not False}
    flags = {key: given[key] for key in _FLAGS if key in given}
    flags |= {key: _beside(folder, flags[key]) for key in (*_FILES, *_RUNS) if key in flags}
    if not changes and ("where" in given or not flags):
        raise InputError(
            f"{place} changes no position, and model flags apply to the whole book. Give one of {', '.join(_CHANGES)}."
        )
    return Stress(clean(str(name)), given.get("where"), changes, flags, place)


def _beside(folder: Path, value: Any) -> Any:
    """The path of a file that lies beside the stresses, or of each in a list. Anything else stays as it is."""
    if isinstance(value, list):
        return [_beside(folder, each) if isinstance(each, str) else each for each in value]
    # A workbook may be named with its sheet, as book.xlsx#Sheet.
    is_beside = isinstance(value, str) and any((folder / name).is_file() for name in (value, value.rpartition("#")[0]))
    return str(folder / value) if is_beside else value


def _checked(place: str, key: str, value: Any) -> Any:
    if key == "default" and value is not True:
        raise InputError(f"{place}: default is {value!r}. Give true or false, without quotes.")
    if key in _COLUMNS and not isinstance(value, str):
        raise InputError(f"{place}: {key} is {value!r}. Name the portfolio's column of stressed figures, in quotes.")
    if key == "episode":
        return str(value).strip()
    if key == "rate_shift" and isinstance(value, Mapping):
        return _by_term(place, value)
    return _number(place, key, value) if key in _RANGES else value


def _number(place: str, key: str, value: Any) -> float:
    least, most, example = _RANGES[key]
    is_number = isinstance(value, Real) and not isinstance(value, bool) and least <= float(value) <= most
    if not is_number or (key == "downgrade" and value % 1):
        raise InputError(f"{place}: {key} is {value!r}. Give a number from {least:g} to {most:g}, as {example}.")
    return int(value) if key == "downgrade" else float(value)


def _by_term(place: str, given: Mapping[Any, Any]) -> dict[float, float]:
    """The shifts of rates by their terms in years, from the shortest up."""
    remedy = 'Give each term once and in quotes, as rate_shift = { "6M" = 0.04, "10Y" = 0.025 }.'
    if not given:
        raise InputError(f"{place}: rate_shift has no term. {remedy}")
    shifts: dict[float, float] = {}
    for term, shift in given.items():
        years = years_in(term)
        if years is None or years in shifts or isinstance(shift, Mapping):
            raise InputError(f"{place}: rate_shift has the term {term!r}. {remedy}")
        shifts[years] = _number(f"{place}, at {term}", "rate_shift", shift)
    return dict(sorted(shifts.items()))
