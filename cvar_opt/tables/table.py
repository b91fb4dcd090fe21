"""The one reader for every table: CSV and its kin, workbooks, Parquet, any of them gzipped, or a DataFrame.

Cells stay text until a caller asks for a column as numbers, so that ids such as 007 and NA survive.
"""

from collections import Counter
from collections.abc import Iterable
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
import pandas as pd

from cvar_opt.common.arrays import Floats, Integers
from cvar_opt.common.journal import Journal
from cvar_opt.common.labels import find_column, quoted, spaced, suggestion
from cvar_opt.common.notes import Notes, listing
from cvar_opt.common.text import decode, stated_dialect
from cvar_opt.errors import InputError, LimitError
from cvar_opt.tables import stored
from cvar_opt.tables.delimited import find_separator, split_rows
from cvar_opt.tables.numbers import Numbers, decimal_marks, other_mark_note, parse_numbers
from cvar_opt.tables.outline import Outline, Suspicion, find_header, numeric_columns, section_titles, set_aside_extras
from cvar_opt.tables.source import File, TableLike
from cvar_opt.tables.stored import MAX_BYTES, MAX_LINES


class RowDoubt(NamedTuple):
    """A row that may have been taken for what it is not: its number, its label, and its largest figure in size."""

    doubt: Suspicion
    number: int
    label: str
    largest: float


@dataclass(frozen=True, eq=False)
class Table:
    """Text cells under a header, with blank rows and columns left out. Rows and columns are counted from 0 here.

    Attributes:
        name: the file as the user named it, for messages.
        header: a label for each column; all "" where the table has none.
        cells: an array of str, shape (rows, columns), stripped, "" where blank.
        row_numbers: each row's line in the file or row in the sheet, from 1.
        column_numbers: each column's place in the file, from 1.
        units: what a row of units below the header says of each column, or "".
        notes: the file's hash, and the rows set aside.
        separator: what divides the cells of a text file, else None.
        decimal: the decimal mark, if the user gave it.
        titles: the text of each row above the header.
        doubts: the rows in doubt, for a caller that adds the rows up to settle.
        sections: the title of each row's table, where the sheet stacks several.
        is_open_ended: whether the last line of a text file lacks its line break.
    """

    name: str
    header: tuple[str, ...]
    cells: np.ndarray
    row_numbers: Integers
    column_numbers: tuple[int, ...]
    units: tuple[str, ...]
    notes: Notes
    separator: str | None = None
    decimal: str | None = None
    titles: tuple[str, ...] = ()
    doubts: tuple[RowDoubt, ...] = ()
    sections: tuple[str, ...] = ()
    is_open_ended: bool = False
    _parsed: dict[int, Numbers] = field(default_factory=dict, init=False, repr=False)

    def __len__(self) -> int:
        return len(self.cells)

    @property
    def has_header(self) -> bool:
        return any(self.header)

    def column_name(self, column: int) -> str:
        """How messages call a column: its header in quotes, else its number."""
        return quoted(self.header[column]) if self.header[column] else str(self.column_numbers[column])

    def heading(self, column: int) -> str:
        """A column's header with its cell in the row of units, as `spaced` gives them."""
        return spaced(f"{self.header[column]} {self.units[column]}")

    def locate(self, row: int, column: int | None = None) -> str:
        """A place to open a message with: "bonds.csv, row 4, column 'PD'"."""
        place = f"{self.name}, row {self.row_numbers[row]}"
        return place if column is None else f"{place}, column {self.column_name(column)}"

    def find(self, label: str) -> int | None:
        """The column that `label` means, as `find_column` finds it."""
        return find_column(label, self.header, self.name)

    def column(self, label: str) -> int:
        """The column with this header or, failing that, this number in the file; an error if there is none."""
        found = self.find(label)
        numbers = [str(number) for number in self.column_numbers]
        if found is None and label not in numbers:
            names = listing(map(self.column_name, range(len(self.header))), 15)
            raise InputError(
                f"{self.name} has no column {quoted(label)}.{suggestion(label, self.header)} Its columns are {names}."
            )
        return numbers.index(label) if found is None else found

    @cached_property
    def usual_decimal(self) -> str:
        """The decimal mark for a column whose own cells leave it open, or "" if the whole table leaves it open."""
        sample = self.cells[:: max(len(self) // 500, 1)]
        marks = decimal_marks(sample[:, numeric_columns(sample)][:, :100].flat, self.separator, self.decimal)
        return marks[0] if len(marks) == 1 else ""

    def parse(self, column: int) -> Numbers:
        """A column as numbers with their % marks and faults, for callers that judge those themselves."""
        if column not in self._parsed:
            numbers = parse_numbers(self.cells[:, column], decimal=self.decimal, usual="")
            if numbers.faults and self.usual_decimal and not self.decimal:
                numbers = parse_numbers(self.cells[:, column], decimal=self.decimal, usual=self.usual_decimal)
            self._parsed[column] = numbers
        return self._parsed[column]

    def numbers(self, column: int, *, required: bool = False) -> Floats:
        """A column as floats, "5%" as 0.05. Text is an error. A blank is NaN, or an error if `required`."""
        numbers = self.parse(column)
        if numbers.faults:
            row, fault = min(numbers.faults.items())
            raise InputError(f"{self.locate(row, column)}: {quoted(self.cells[row, column])} {fault}.")
        if required and np.isnan(numbers.written).any():
            row = int(np.argmax(np.isnan(numbers.written)))
            raise InputError(f"{self.locate(row, column)}: there is no number. Fill it in.")
        return numbers.values

    def take(self, rows: Iterable[int], *, header: int | None = None) -> "Table":
        """These rows alone, under the cells of row `header` if given. Cuts a matrix out of a raw table."""
        index = np.fromiter(rows, dtype=int)
        labels = self.header if header is None else tuple(self.cells[header])
        sections = tuple(self.sections[row] for row in index) if self.sections else ()
        numbers = self.row_numbers[index]
        return replace(self, header=labels, cells=self.cells[index], row_numbers=numbers, sections=sections)

    def take_columns(self, columns: list[int]) -> "Table":
        """These columns alone, in this order."""
        return replace(
            self,
            header=tuple(self.header[column] for column in columns),
            cells=self.cells[:, columns],
            column_numbers=tuple(self.column_numbers[column] for column in columns),
            units=tuple(self.units[column] for column in columns),
        )


def read_table(source: TableLike, *, role: str, header: bool = False, raw: bool = False) -> Table:
    """Read a table of at least one row.

    Args:
        source: a DataFrame or a path. `book.xlsx#Name` chooses a sheet.
        role: what the table is to the job, such as "portfolio", for messages and the list of inputs.
        header: whether there is one for certain, even though it may be all numbers.
        raw: keep every row that is not blank, titles and header too, as cells.
    """
    journal = Journal()
    grid, field_counts, labelled = _read_grid(source, role, journal)
    if grid.decimal and grid.usual_decimal != grid.decimal:
        journal.reconcile(other_mark_note(grid.name))
        grid = replace(grid, decimal=grid.usual_decimal)
    if raw:
        return replace(grid, notes=journal.notes)
    if labelled is None:
        outline = find_header(grid.cells, grid.row_numbers, expected=header)
    else:
        outline = Outline(header=0 if labelled else None)
    set_aside_extras(outline, grid.cells, grid.row_numbers)
    rows = outline.data_rows(len(grid))
    if not rows:
        raise InputError(f"{grid.name} has a header but no rows of data. Export the {role} again.")
    for reason in dict.fromkeys(outline.aside.values()):
        aside = (
            f"row {grid.row_numbers[row]} ({_shown(grid, row)})" for row, why in outline.aside.items() if why == reason
        )
        journal.reconcile(f"{grid.name}: set aside as {reason}", aside)
    if outline.units is not None:
        journal.reconcile(f"{grid.name}: set aside as units", [f"row {grid.row_numbers[outline.units]}"])
    if grid.separator is not None:
        _check_long_rows(grid, field_counts, outline.header, rows)
        _check_short_rows(grid, field_counts, rows, journal)
    table = grid.take(rows, header=outline.header)
    units = grid.units if outline.units is None else tuple(grid.cells[outline.units])
    titles = tuple(" ".join(filter(None, row)) for row in grid.cells[: outline.header or 0])
    doubts = tuple(_row_doubt(grid, row, doubt) for row, doubt in outline.doubts.items())
    sections = tuple(section_titles(outline, grid.cells, rows))
    table = replace(table, units=units, notes=journal.notes, titles=titles, doubts=doubts, sections=sections)
    return _without_blank_columns(table)


def _read_grid(source: TableLike, role: str, journal: Journal) -> tuple[Table, Integers, bool | None]:
    """Every row that is not blank, its number of fields, and whether the first is a header, where the format says."""
    if isinstance(source, pd.DataFrame):
        name = f"the {role} DataFrame"
        rows = stored.frame_rows(source, name)
        return *_grid_of(enumerate(rows), name), any(rows[0])
    file = File.at(source, role)
    kind = file.format()
    stored.check_bytes(file.name, file.path.stat().st_size)
    with file.open() as stream:
        stored.check_bytes(file.name, len(content := stream.read(MAX_BYTES + 1)))
    journal.notes += file.notes()
    if kind in ("zip", "workbook"):
        from cvar_opt.tables.workbook import workbook_rows  # Most runs need neither this nor Parquet's library.

        return *_grid_of(enumerate(workbook_rows(file, content, journal), 1), file.name), None
    if file.sheet is not None:
        raise InputError(f"{file.name}: only a workbook has sheets. Leave out #{file.sheet}.")
    if kind == "parquet":
        from cvar_opt.tables.parquet import parquet_frames, parquet_shape

        count, width = parquet_shape(file)
        stored.check_cells(file.name, count * width)
        rows = []
        size = 0
        for frame in parquet_frames(file, max(count, 1), integer_object_nulls=True):
            labels, *body = stored.frame_rows(frame, file.name)
            rows += body if rows else [labels, *body]
            stored.check_bytes(file.name, size := size + int(frame.memory_usage(deep=True).sum()))
        return *_grid_of(enumerate(rows), file.name), any(rows[0])
    if max(content.count(b"\n"), content.count(b"\r")) > MAX_LINES:
        raise LimitError(f"{file.name} has more than the limit of {MAX_LINES:,} lines. Is it the right file?")
    text, assumed = decode(content, file.name)
    journal.notes += assumed
    separator = find_separator(text, stated_dialect().decimal)
    stored.check_cells(file.name, text.count(separator))
    grid, field_counts = _grid_of(split_rows(text, separator, file.name), file.name, separator)
    return replace(grid, is_open_ended=not text.endswith(("\n", "\r"))), field_counts, None


def _grid_of(
    numbered_rows: Iterable[tuple[int, list[str]]], name: str, separator: str | None = None
) -> tuple[Table, Integers]:
    """A raw table of the rows that are not blank, and the number of fields in each."""
    kept = [(number, row) for number, row in numbered_rows if any(row)]
    if not kept:
        raise InputError(f"{name} is empty. Export it again, with a header and at least one row.")
    if separator is None:  # Text is checked as it is split.
        for number, row in kept:
            stored.check_lengths(name, number, row)
    field_counts = np.array([len(row) for _, row in kept])
    width = int(field_counts.max())
    stored.check_cells(name, len(kept) * width)
    stored.check_columns(name, width)
    cells = np.array([row + [""] * (width - len(row)) if len(row) < width else row for _, row in kept], dtype=object)
    blank = ("",) * width
    row_numbers = np.array([number for number, _ in kept])
    table = Table(
        name, blank, cells, row_numbers, tuple(range(1, width + 1)), blank, Notes(), separator, stated_dialect().decimal
    )
    return _without_blank_columns(table), field_counts


def _without_blank_columns(table: Table) -> Table:
    kept = np.flatnonzero((table.cells != "").any(axis=0) | np.array([bool(label) for label in table.header]))
    return table.take_columns(kept.tolist())


def _shown(grid: Table, row: int) -> str:
    return quoted(next(cell for cell in grid.cells[row] if cell), 30)


def _row_doubt(grid: Table, row: int, doubt: Suspicion) -> RowDoubt:
    figures = np.nan_to_num([parse_numbers([cell]).written[0] for cell in grid.cells[row] if cell])
    return RowDoubt(doubt, int(grid.row_numbers[row]), _shown(grid, row), float(np.abs(figures).max()))


def _check_long_rows(grid: Table, field_counts: Integers, header: int | None, rows: list[int]) -> None:
    """An unquoted separator inside a name or number pushes every later cell of its row under the wrong header."""
    usual = Counter(field_counts[rows].tolist()).most_common(1)[0][0]
    expected = usual if header is None else int(field_counts[header])
    beyond = np.array(grid.column_numbers) > expected
    for row in np.array(rows)[field_counts[rows] > expected]:
        if grid.cells[row, beyond].any() or field_counts[row] > usual >= expected:
            others = "most rows have" if header is None else "the header has"
            raise InputError(
                f"{grid.locate(row)} has {field_counts[row]} cells where {others} {expected}. Put quotation marks "
                f"around any name or number that contains {grid.separator!r}, and give every column a header."
            )


def _check_short_rows(grid: Table, field_counts: Integers, rows: list[int], journal: Journal) -> None:
    """People and some programs leave out a row's last blank cells. A short last row may be where the file was cut."""
    # Not the commonest count: in a file of two rows that may be the cut row's.
    usual = np.quantile(field_counts[rows], 0.5, method="higher")
    used = np.array(grid.column_numbers)[(grid.cells[rows] != "").any(axis=0)].max()
    short = [row for row in rows if field_counts[row] < min(usual, used)]
    last = len(grid) - 1
    is_lone_word = last == rows[-1] + 1 and field_counts[last] == 1 < usual and grid.cells[last, 0].isalpha()
    if short == [last] or (grid.is_open_ended and (last in short or is_lone_word)):
        problem = (
            f"{grid.locate(last)}: the last row has {field_counts[last]} of the {usual} cells, so the file may have "
            "been cut off. Export it again."
        )
        journal.confirm("whole-file", problem, f"{grid.name} is whole, and the missing cells are blank")
    else:
        point = f"{grid.name}: the last cells are taken as blank in rows that have fewer than the others"
        journal.assume(point, (f"row {grid.row_numbers[row]}" for row in short))
