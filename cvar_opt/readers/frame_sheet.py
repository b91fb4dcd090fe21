"""Streaming a DataFrame or a Parquet file, and choosing the right kind of sheet for a source."""

import io
from collections.abc import Callable, Iterator, Sequence
from contextlib import nullcontext

import numpy as np
import pandas as pd

from cvar_opt.arrays import Floats
from cvar_opt.errors import InputError, LimitError
from cvar_opt.notes import Notes
from cvar_opt.progress import task
from cvar_opt.readers.numbers import decimal_mark, parse_numbers
from cvar_opt.readers.sheet import SAMPLE_ROWS, Labels, Rows, Sheet, compact
from cvar_opt.readers.source import File, Source
from cvar_opt.readers.stored import cell_text, damaged, frame_rows, labelled
from cvar_opt.readers.table import read_table
from cvar_opt.readers.text import quoted
from cvar_opt.readers.text_sheet import IsHeader, TextSheet, as_text

MAX_FILE_BYTES = 100 << 30
_BLOCK_CELLS = 2_000_000
_SAMPLE_CELLS = 100_000


class FrameSheet(Sheet):
    """Typed columns. `frames` gives the `row_count` rows as DataFrames, given how many rows each may have."""

    def __init__(
        self,
        name: str,
        frames: Callable[[int], Iterator[pd.DataFrame]],
        shape: tuple[int, int],
        notes: Notes,
        decimal: str | None,
    ) -> None:
        if 0 in shape:
            raise InputError(f"{name} is empty. Export it again.")
        self.name, self.notes, self._frames, self._shape, self._decimal = name, notes, frames, shape, decimal
        header, *rows = frame_rows(next(frames(min(max(_SAMPLE_CELLS // shape[1], 4), SAMPLE_ROWS))), name)
        self.header, self.sample = tuple(header), np.array(rows, dtype=object)

    def _parts(self, labels: Sequence[int], figures: Sequence[int]) -> Iterator[Rows]:
        first = 1
        with task(f"Reading {self.name}", self._shape[0]) as advance:
            for frame in map(labelled, self._frames(max(_BLOCK_CELLS // self._shape[1], 1))):
                numbers = np.arange(first, first := first + len(frame))
                values, marked = self._figures(frame.iloc[:, list(figures)])
                for row, column in np.argwhere(~np.isfinite(values))[:1]:
                    raise InputError(
                        f"{self.locate(numbers[row], figures[column])}: "
                        f"{quoted(str(frame.iat[row, figures[column]]))} is not a number. Write one, with 0 for nothing."
                    )
                coded = [pd.factorize(frame.iloc[:, column], use_na_sentinel=False) for column in labels]
                texts = [Labels(codes, [str(cell_text(name)) for name in names]) for codes, names in coded]
                yield Rows([compact(values)], texts, numbers, marked)
                advance(len(frame))

    def _figures(self, frame: pd.DataFrame) -> tuple[Floats, bool]:
        if all(dtype.kind in "fiu" for dtype in frame.dtypes):
            return frame.to_numpy(dtype=float, na_value=np.nan), False
        cells = [cell_text(value) for value in frame.to_numpy(dtype=object).ravel()]
        parsed = parse_numbers(cells, decimal=self._decimal, usual=".")
        return parsed.values.reshape(frame.shape), bool(parsed.is_marked.any())


def open_sheet(source: Source, *, role: str, is_header: IsHeader, decimal: str | None) -> Sheet:
    """A DataFrame, or a text, Parquet or workbook file, with its header and first rows read."""
    mark = decimal_mark(decimal)
    if isinstance(source, pd.DataFrame):
        frame = source

        def slices(rows: int) -> Iterator[pd.DataFrame]:
            return (frame.iloc[start : start + rows] for start in range(0, len(frame), rows))

        return FrameSheet(f"the {role} DataFrame", slices, frame.shape, Notes(), mark)
    file = File.at(source, role)
    kind, size = file.format(), file.path.stat().st_size
    if size > MAX_FILE_BYTES:
        raise LimitError(f"{file.name} is larger than the limit of {MAX_FILE_BYTES >> 30} GB. Export fewer scenarios.")
    if kind == "text":
        known_size = None if file.path.suffix.lower() == ".gz" else size
        return TextSheet(file.name, file.open, file.notes(), is_header=is_header, decimal=mark, size=known_size)
    if kind == "parquet":
        return _parquet_sheet(file, mark)
    grid = read_table(source, role=role, raw=True)
    text = as_text(grid.cells, grid.row_numbers)
    return TextSheet(file.name, lambda: nullcontext(io.BytesIO(text)), grid.notes, is_header=is_header, decimal=None)


def _parquet_sheet(file: File, decimal: str | None) -> Sheet:
    import pyarrow.parquet

    def batches(rows: int) -> Iterator[pd.DataFrame]:
        with file.open() as stream, damaged(file.name, "Parquet"):
            for batch in pyarrow.parquet.ParquetFile(stream).iter_batches(rows):
                yield batch.to_pandas()

    with file.open() as stream, damaged(file.name, "Parquet"):
        metadata = pyarrow.parquet.read_metadata(stream)
    return FrameSheet(file.name, batches, (metadata.num_rows, metadata.num_columns), file.notes(), decimal)
