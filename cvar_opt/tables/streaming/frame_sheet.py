"""Streaming a DataFrame or a Parquet file, and choosing the right kind of sheet for a source."""

import csv
import io
from collections.abc import Callable, Iterator, Sequence
from functools import partial

import numpy as np
import pandas as pd
import pyarrow as pa

from cvar_opt.common.arrays import Floats
from cvar_opt.common.labels import quoted
from cvar_opt.common.notes import Notes
from cvar_opt.common.progress import task
from cvar_opt.common.sizes import CHUNK_CELLS
from cvar_opt.common.text import stated_dialect
from cvar_opt.errors import InputError, LimitError
from cvar_opt.tables.numbers import StoredNumber, decimal_marks, is_number, not_a_number, parse_numbers
from cvar_opt.tables.source import File, TableLike
from cvar_opt.tables.stored import SAMPLE_ROWS, cell_text, check_lengths, frame_rows, labelled
from cvar_opt.tables.streaming.sheet import RowBlock, Sheet, check_shape, compact
from cvar_opt.tables.streaming.text_head import CHUNK_BYTES, HEAD_LINES, IsHeader
from cvar_opt.tables.streaming.text_sheet import TextSheet
from cvar_opt.tables.table import read_table

# A larger file is taken for a mistake.
MAX_FILE_BYTES = 100 << 30

Frames = Callable[[int], Iterator[pd.DataFrame]]


class FrameSheet(Sheet):
    """Typed columns. `frames` gives the rows as DataFrames, given how many rows each may have.

    As of a text file, the sample is the first rows that fit in a chunk.
    """

    def __init__(self, name: str, frames: Frames, shape: tuple[int, int], origin: Callable[[], Notes]) -> None:
        if 0 in shape:
            raise InputError(f"{name} is empty. Export it again.")
        check_shape(name, *shape)
        super().__init__(name, origin)
        self._frames = frames
        self._shape = shape
        self._decimal = stated_dialect().decimal
        count = min(max(CHUNK_BYTES // (8 * shape[1]), HEAD_LINES), SAMPLE_ROWS)
        header, *rows = frame_rows(next(frames(count)), name)
        for number, row in enumerate([header, *rows]):
            check_lengths(name, number, row)
        self.header = tuple(header)
        self.sample = np.array(rows, dtype=object)

    def _parts(self, labels: Sequence[int], figures: Sequence[int]) -> Iterator[RowBlock]:
        first = 1
        with task(f"Reading {self.name}", self._shape[0]) as advance:
            for frame in map(labelled, self._frames(max(CHUNK_CELLS // self._shape[1], 1))):
                numbers = np.arange(first, first := first + len(frame))
                values = self._figures(frame.iloc[:, list(figures)])
                if not np.isfinite(values).all():
                    row, column = np.argwhere(~np.isfinite(values))[0]
                    place = figures[column]
                    cell = frame.iat[row, place]
                    fault = not_a_number("", self.remedy(place))
                    if is_number(text := cell_text(cell)):
                        fault = parse_numbers([text], decimal=self._decimal, usual="").faults.get(0, fault)
                    raise InputError(f"{self.locate(numbers[row], place)}: {quoted(str(cell))} {fault}.")
                yield RowBlock(compact(values), [_coded(frame.iloc[:, column]) for column in labels], numbers)
                advance(len(frame))

    def _figures(self, frame: pd.DataFrame) -> Floats:
        if all(dtype.kind in "fiu" for dtype in frame.dtypes):
            return frame.to_numpy(dtype=float, na_value=np.nan)
        cells = [cell_text(value) for value in frame.to_numpy(dtype=object).ravel()]
        marks = decimal_marks(cells[: CHUNK_BYTES // 8], None, self._decimal)
        parsed = parse_numbers(cells, decimal=marks[0] if len(marks) == 1 else None, usual="")
        self.has_percentages |= bool(parsed.is_marked.any())
        return parsed.values.reshape(frame.shape)


def _with_numeric_flags(frame: pd.DataFrame) -> pd.DataFrame:
    return frame.astype(dict.fromkeys(frame.select_dtypes(["bool", "boolean"]).columns, float))


def _coded(column: pd.Series) -> pa.DictionaryArray:
    codes, names = pd.factorize(column, use_na_sentinel=False)
    texts = pa.array([cell_text(name).encode(errors="replace") for name in names], pa.binary())
    return pa.DictionaryArray.from_arrays(codes.astype(np.int32), texts)


def open_sheet(source: TableLike, *, role: str, is_header: IsHeader, has_flags: bool = False) -> Sheet:
    """A DataFrame, or a text, Parquet or workbook file, with its header and first rows read.

    If it `has_flags`, its Boolean columns are figures of 0 and 1.
    """

    def typed(frames: Frames) -> Frames:
        return (lambda rows: map(_with_numeric_flags, frames(rows))) if has_flags else frames

    if isinstance(source, pd.DataFrame):

        def slices(rows: int) -> Iterator[pd.DataFrame]:
            return (source.iloc[start : start + rows] for start in range(0, len(source), rows))

        return FrameSheet(f"the {role} DataFrame", typed(slices), source.shape, Notes)
    file = File.at(source, role)
    kind = file.format()
    size = file.path.stat().st_size
    if size > MAX_FILE_BYTES:
        raise LimitError(f"{file.name} is larger than the limit of {MAX_FILE_BYTES >> 30} GB. Export fewer scenarios.")
    if kind == "text":
        known_size = None if file.path.suffix.lower() == ".gz" else size
        return TextSheet(file.name, file.open, file.notes, is_header, stated_dialect().decimal, known_size)
    if kind == "parquet":
        from cvar_opt.tables.parquet import parquet_frames, parquet_shape  # Its library is slow to load.

        return FrameSheet(file.name, typed(partial(parquet_frames, file)), parquet_shape(file), file.notes)
    return _workbook_sheet(file, is_header)


def _workbook_sheet(file: File, is_header: IsHeader) -> Sheet:
    """The grid as CSV, each row on the line of its number, so that messages point to the right row."""
    grid = read_table(file.name, role=file.role, raw=True)
    out = io.StringIO()
    line = 1
    writer = csv.writer(out, lineterminator="\n")
    for number, row in zip(grid.row_numbers, grid.cells, strict=True):
        out.write("\n" * (number - line))
        writer.writerow(" ".join(cell.splitlines()) for cell in row)
        line = number + 1
    text = out.getvalue().encode()
    has_points = any(isinstance(cell, StoredNumber) and "." in cell for cell in grid.cells.flat)
    decimal = "." if has_points else stated_dialect().decimal
    return TextSheet(file.name, lambda: io.BytesIO(text), lambda: grid.notes, is_header, decimal)
