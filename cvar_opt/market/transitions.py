"""A rating transition matrix as agencies publish it: under titles, in percent, with withdrawn ratings."""

import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from cvar_opt.common.arrays import Floats
from cvar_opt.common.confirm import require_confirmation
from cvar_opt.common.journal import Journal, assumption
from cvar_opt.common.labels import is_missing, quoted
from cvar_opt.common.notes import Notes, listing
from cvar_opt.errors import InputError
from cvar_opt.portfolio.fields import LAST_PLACE
from cvar_opt.portfolio.ratings import DEFAULT, NOT_RATED, rating_key
from cvar_opt.tables.numbers import is_number, parse_numbers
from cvar_opt.tables.source import TableLike
from cvar_opt.tables.table import Table, read_table

AGENCY_SCALE = (
    *(grade + notch for grade in ("AAA", "AA", "A", "BBB", "BB", "B", "CCC", "CC", "C") for notch in ("+", "", "-")),
    DEFAULT,
)
_TOTALS = ("TOTAL", "SUM")
# A row may fall well short of one where its withdrawn ratings were left out, but only rounding takes it above.
_ROW_SUMS = (0.75, 1.02)


@dataclass(frozen=True, eq=False)
class Transitions:
    """`rows[rating]` holds the probabilities of ending in each of `states`, which run from the best to default.

    Ratings are `rating_key`s, and every row sums to one.
    """

    name: str
    states: tuple[str, ...]
    rows: dict[str, Floats]
    notes: Notes


def read_transitions(source: TableLike) -> Transitions:
    """Read a row for each starting rating and a column for each end state. The default row is optional."""
    table, label_column = _cut_out(_with_row_labels(read_table(source, role="transition matrix", raw=True)))
    columns = [
        column
        for column in range(label_column + 1, len(table.header))
        if table.header[column] and rating_key(table.header[column]) not in _TOTALS
    ]
    remarks = [column for column in columns if _holds_remarks(table, column)]
    columns = [column for column in columns if column not in remarks]
    keys = [rating_key(table.header[column]) for column in columns]
    written = np.nan_to_num(np.column_stack([table.numbers(column) for column in columns]))
    chances, notes = as_chances(written, table.name, lambda row, place: table.locate(row, columns[place]))

    rated = [place for place, key in enumerate(keys) if key != NOT_RATED]
    order = [rated[place] for place in best_to_default([keys[place] for place in rated], table.name)]
    states = tuple(keys[place] for place in order)
    kept = chances[:, order].sum(axis=1)
    if len(rated) < len(keys):
        removed = f"{table.name}: withdrawn ratings (up to {1 - kept.min():.1%} of a row) were removed pro rata."
        notes += assumption(removed)
    rows: dict[str, Floats] = {}
    for row, label in enumerate(table.cells[:, label_column]):
        key = rating_key(label)
        if key == DEFAULT:
            continue
        if key in rows:
            raise InputError(
                f"{table.locate(row)}: {quoted(label)} starts a second row. Keep one matrix in the file: that of the "
                "horizon."
            )
        if key not in states or not kept[row]:
            raise InputError(
                f"{table.locate(row)}: the starting rating {quoted(label)} does not lead to the end states "
                f"({listing(states, 12)}) or is not among them. Use one rating scale down and across."
            )
        rows[key] = chances[row, order] / kept[row]
        if key == states[-1] and rows[key][-1] < 1 - LAST_PLACE:
            raise InputError(
                f"{table.locate(row)}: the last end state, {quoted(label)}, is taken as default, but this row leaves "
                "it. Add a column for default, headed D."
            )
    rows[states[-1]] = np.eye(len(states))[-1]
    journal = Journal()
    journal.reconcile(f"{table.name}: columns set aside", map(table.column_name, remarks))
    journal.reconcile(f"{table.name}: transitions between {listing(states[:-1], 10)} and default.")
    return Transitions(table.name, states, rows, table.notes + journal.notes + notes)


def _holds_remarks(table: Table, column: int) -> bool:
    """Words and no figure, under a header that is no agency's rating."""
    cells = table.cells[:, column]
    is_state = rating_key(table.header[column]) in (*AGENCY_SCALE, NOT_RATED)
    return not (is_state or any(map(is_number, cells)) or all(map(is_missing, cells)))


def best_to_default(keys: Sequence[str], name: str) -> list[int]:
    """The places of these end states from the best to default. Grades on no agency's scale keep their order."""
    places = list(range(len(keys)))
    on_scale = all(key in AGENCY_SCALE for key in keys)
    if len(set(keys)) < max(len(keys), 2) or (on_scale and DEFAULT not in keys):
        raise InputError(
            f"{name}: the end states are {listing(keys, 12)}. Give each rating once, and the default state as D."
        )
    if on_scale:
        return sorted(places, key=lambda place: AGENCY_SCALE.index(keys[place]))
    if DEFAULT in keys[1:-1]:
        raise InputError(f"{name}: the end state {quoted(keys[-1])} follows default. Remove it, or put default last.")
    return places[::-1] if keys[0] == DEFAULT else places


def as_chances(written: Floats, name: str, locate: Callable[[int, int], str]) -> tuple[Floats, Notes]:
    """Rows of fractions or percentages, scaled to sum to one. `locate` gives the place of (row, column)."""
    if (written < 0).any():
        row, column = np.argwhere(written < 0)[0]
        raise InputError(f"{locate(row, column)}: a probability cannot be {written[row, column]:g}. Correct it.")
    whole = 100 if np.median(written.sum(axis=1)) > 10 else 1
    sums = written.sum(axis=1) / whole

    def wrong_sum(row: int) -> str:
        place = locate(row, int(written[row].argmax()))
        return f"{place}: the row's probabilities sum to {whole * sums[row]:.6g}, not {whole}."

    if (wrong := (sums < _ROW_SUMS[0]) | (sums > _ROW_SUMS[1])).any():
        raise InputError(
            f"{wrong_sum(int(wrong.argmax()))} Give a row, not a column, for each starting rating, with the "
            "probabilities of all its end states in one unit."
        )
    notes = assumption(f"{name}: the probabilities are in percent.") if whole == 100 else Notes()
    misses = np.abs(sums - 1)
    row = int(misses.argmax())
    is_moving = np.count_nonzero(written, axis=1) > 1
    # Issuers of every grade have their ratings withdrawn, whereas a slip spoils one row.
    if 2 * (sums < 1 - LAST_PLACE).sum() >= max(is_moving.sum(), 1):
        withdrawn = f"{name}: the rows lack up to {misses[row]:.1%}, taken as withdrawn ratings and removed pro rata."
        notes += assumption(withdrawn)
    elif misses[row] > LAST_PLACE:
        problem = f"{wrong_sum(row)} Correct any figure that is wrong or missing."
        meaning = "the probabilities of each row are to be scaled to a sum of one"
        notes += require_confirmation("scale-rows", problem, meaning=meaning)
    elif misses[row] > 1e-9:
        scaled = f"{name}: rows miss a sum of one by up to {misses[row]:.2g}, and were scaled to it pro rata."
        notes += assumption(scaled)
    return written / written.sum(axis=1)[:, None], notes


def _with_row_labels(grid: Table) -> Table:
    """The grid with the header's ratings down its side, if its rows have none and each stays mostly in its own."""
    rows = np.flatnonzero([all(map(is_number, row)) for row in grid.cells])
    if len(rows) < 2 or not rows[0] or not all(header := grid.cells[rows[0] - 1]) or is_number(header[-1]):
        return grid
    states = [column for column, label in enumerate(header) if rating_key(label) not in (NOT_RATED, *_TOTALS)]
    figures = np.column_stack([grid.take(rows).numbers(column) for column in range(len(header))])
    if np.isin(figures[:, 0], parse_numbers(header).values).all():  # The ratings are numbers.
        return grid
    if len(states) - len(rows) not in (0, 1) or (figures[:, states].argmax(axis=1) == range(len(rows))).mean() < 0.75:
        raise InputError(f"{grid.name}: the rows have no ratings. Put each row's starting rating in a first column.")
    labels = np.full(len(grid), "", dtype=object)
    labels[rows] = header[states[: len(rows)]]
    said = f"{grid.name}: the rows have no ratings, and are taken to be {listing(labels[rows], 10)}, as in the header."
    return replace(
        grid,
        header=("", *grid.header),
        cells=np.column_stack([labels, grid.cells]),
        column_numbers=(0, *grid.column_numbers),
        notes=grid.notes + assumption(said),
    )


def _cut_out(grid: Table) -> tuple[Table, int]:
    """The matrix's rows under its header, and the column of their starting ratings."""
    is_figure = np.vectorize(is_number, otypes=[bool])(grid.cells)
    for header in range(min(len(grid) - 1, 30)):
        for column in range(min(grid.cells.shape[1] - 2, 3)):
            ends = {rating_key(cell) for cell in grid.cells[header, column:] if cell}
            rows = [
                row
                for row in range(header + 1, len(grid))
                if grid.cells[row, column] and is_figure[row, column + 1 :].any()
            ]
            starts = [rating_key(grid.cells[row, column]) for row in rows]
            if len(ends) > 1 and 2 * sum(start in ends for start in starts) > len(starts) > 0:
                return _with_rows(grid, header, column, rows, starts), column
    raise InputError(
        f"{grid.name} holds no transition matrix. Put the starting ratings in its first column, and head the others "
        "with the end states, from the best to D."
    )


def _with_rows(grid: Table, header: int, column: int, rows: list[int], starts: list[str]) -> Table:
    if set(starts) <= {NOT_RATED, DEFAULT, *_TOTALS}:
        raise InputError(f"{grid.name} has no row for any rating but default. Add one for each starting rating.")
    # A row for default says nothing new, but its sum gives away a matrix that was written by columns.
    rows = [
        row
        for row, start in zip(rows, starts, strict=True)
        if start not in (NOT_RATED, *_TOTALS)
        and (start != DEFAULT or re.search("[1-9]", "".join(grid.cells[row, column + 1 :])))
    ]
    table = grid.take(rows, header=header)
    if rating_key(table.header[column]) in starts and not table.header[-1]:  # R leaves the corner cell out.
        table = replace(table, header=("", *table.header[:-1]))
    for place in range(column + 1, len(table.header)):
        if not table.header[place] and any(map(is_number, table.cells[:, place])):
            raise InputError(f"{table.locate(0, place)}: this column has no header. Name its end state, or remove it.")
    aside = [f"row {grid.row_numbers[row]}" for row in range(len(grid)) if row != header and row not in rows]
    notes = Notes(reconciliation=(f"{grid.name}: set aside {listing(aside)}.",)) if aside else Notes()
    return replace(table, notes=table.notes + notes)
