"""Keeping and leaving out rows by the values in a column."""

from collections.abc import Iterable, Mapping

import numpy as np

from cvar_opt.common.arrays import Flags, of_cells
from cvar_opt.common.journal import Journal
from cvar_opt.common.labels import is_missing, label_key, quoted, suggestion
from cvar_opt.common.notes import Notes, listing
from cvar_opt.errors import InputError
from cvar_opt.portfolio.fields import LABELS
from cvar_opt.portfolio.ratings import rating_key
from cvar_opt.readers.portfolio.columns import Column, merged_cells, named
from cvar_opt.readers.portfolio.kinds import kind_of
from cvar_opt.spelling import flag

Filter = Mapping[str, object]


def kept_rows(columns: list[Column], where: Filter, exclude: Filter, journal: Journal, *, must_match: bool) -> Flags:
    """The positions that have one of the listed values in every column of `where`, and none of those in `exclude`.

    With `must_match`, a value that no row has is refused, since it may be misspelled.
    """
    kept = np.ones(len(columns[0].rows), bool)
    lines = []
    misses = []
    for option, conditions in (("where", where), ("exclude", exclude)):
        for label, wanted in conditions.items():
            if str(label).endswith(("!", "<", ">", "~")):
                raise InputError(
                    f"{flag(option, {label: '…'})}: only = compares. Keep values with {flag('where')} and leave them "
                    f"out with {flag('exclude')}."
                )
            many = isinstance(wanted, Iterable) and not isinstance(wanted, str)
            values = [str(value) for value in wanted] if many else [str(wanted)]  # type: ignore[attr-defined]
            source = named(columns, str(label), flag(option))
            cells = merged_cells(source)
            # Under its own header, a type of "Bond" is that word; as the field `kind`, it is all that is read so.
            fields = [name for name in source[0].fields if name != "kind" or label_key(str(label)) == name]
            hits = {value: _equals(cells, value, fields) for value in values}
            for value in (value for value, rows in hits.items() if value and not rows.any()):
                present = listing(map(quoted, dict.fromkeys(cells)), 8)
                hint = " Give each value by itself." if "," in value else suggestion(value, set(cells))
                misses.append(f"{flag(option, {label: value})} matches no row.{hint} There are {present}.")
            matched = np.any([np.zeros_like(kept), *hits.values()], axis=0)
            dropped = kept & (matched if option == "exclude" else ~matched)
            condition = flag(option, {label: listing(values)})
            lines.append(f"{condition} set aside {dropped.sum():,} of {kept.sum():,} rows.")
            kept &= ~dropped
    if not kept.any():
        raise InputError(f"{columns[0].table.name}: no row is left. {' '.join(lines + misses)} Loosen the filters.")
    journal.notes += Notes(reconciliation=tuple(lines))
    if misses and must_match:
        journal.confirm("no-match", " ".join(misses), meaning="a filter may match no row")
    return kept


def _equals(cells: np.ndarray, value: str, fields: list[str]) -> Flags:
    key = rating_key if "rating" in fields else label_key
    holds_figures = any(field not in LABELS for field in fields)

    def is_equal(cell: str) -> bool:
        # Among words, NA may be Namibia or North America.
        if not value and is_missing(cell) and (holds_figures or cell.casefold() != "na"):
            return True
        return key(cell) == key(value) or ("kind" in fields and (kind_of(cell) or "bond") == key(value))

    return of_cells(is_equal, cells, bool)
