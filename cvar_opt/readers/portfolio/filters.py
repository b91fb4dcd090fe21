"""Keeping and leaving out rows by the values in a column."""

from collections.abc import Iterable, Mapping

import numpy as np

from cvar_opt.common.arrays import Flags
from cvar_opt.common.labels import label_key, quoted, suggestion
from cvar_opt.common.notes import Notes, listing
from cvar_opt.errors import InputError
from cvar_opt.portfolio.ratings import rating_key
from cvar_opt.readers.portfolio.columns import Column, merged_cells, named
from cvar_opt.readers.portfolio.kinds import kind_of

Filter = Mapping[str, object]


def kept_rows(columns: list[Column], where: Filter, exclude: Filter) -> tuple[Flags, Notes]:
    """The positions that have one of the listed values in every column of `where`, and none of those in `exclude`."""
    kept = np.ones(len(columns[0].rows), bool)
    lines, warnings = [], []
    for flag, conditions in (("--where", where), ("--exclude", exclude)):
        for label, wanted in conditions.items():
            if str(label).endswith(("!", "<", ">", "~")):
                raise InputError(
                    f"{flag} {label}=…: only = compares. Keep values with --where and leave them out with --exclude."
                )
            many = isinstance(wanted, Iterable) and not isinstance(wanted, str)
            values = [str(value) for value in wanted] if many else [str(wanted)]  # type: ignore[attr-defined]
            source = named(columns, str(label), flag)
            cells = merged_cells(source)
            # Under its own header, a type of "Bond" is that word; as the field `kind`, it is all that is read so.
            fields = [name for name in source[0].fields if name != "kind" or label_key(str(label)) == name]
            hits = {value: _equals(cells, value, fields) for value in values}
            for value in (value for value, rows in hits.items() if not rows.any()):
                present = listing(map(quoted, dict.fromkeys(cells)), 8)
                hint = " Repeat the flag for each value." if "," in value else suggestion(value, set(cells))
                warnings.append(f"{flag} {label}={value} matches no row.{hint} There are {present}.")
            matched = np.any([np.zeros_like(kept), *hits.values()], axis=0)
            dropped = kept & (matched if flag == "--exclude" else ~matched)
            lines.append(f"{flag} {label}={listing(values)} set aside {dropped.sum():,} of {kept.sum():,} rows.")
            kept &= ~dropped
    if not kept.any():
        raise InputError(f"{columns[0].table.name}: no row is left. {' '.join(lines + warnings)} Loosen the filters.")
    return kept, Notes(reconciliation=tuple(lines), warnings=tuple(warnings))


def _equals(cells: np.ndarray, value: str, fields: list[str]) -> Flags:
    key = rating_key if "rating" in fields else label_key
    equal = {cell: key(cell) == key(value) for cell in set(cells)}
    if "kind" in fields:
        equal = {cell: is_equal or (kind_of(cell) or "bond") == key(value) for cell, is_equal in equal.items()}
    return np.array([equal[cell] for cell in cells])
