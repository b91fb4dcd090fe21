"""Rows of text cells from sources that store typed values: DataFrames, Parquet files and workbooks.

The limits on a table that is read whole are here too.
"""

import datetime
import math
import re
from collections.abc import Iterator
from contextlib import contextmanager
from decimal import Decimal
from typing import Any

import numpy as np
import pandas as pd

from cvar_opt.common.labels import clean
from cvar_opt.errors import CvarOptError, InputError, LimitError
from cvar_opt.tables.numbers import StoredNumber

# Held as text, a table of this size takes a few gigabytes.
MAX_CELLS = 20_000_000
MAX_BYTES = 256 << 20
# More than a spreadsheet has, which may save all its blank rows.
MAX_LINES = 1_100_000
# Those of a spreadsheet.
MAX_CHARACTERS = 32_767
MAX_COLUMNS = 16_384
# The first rows, which show a table's form. Titles and notes above a header take far fewer.
SAMPLE_ROWS = 60
# The first columns, where the names and details of a row stand before its figures.
SAMPLE_COLUMNS = 40
# What so many cells do not show, such as a decimal mark or a large loss, the rest will not either.
SAMPLE_CELLS = 5000
_FLOATS = (float, np.floating)


def check_cells(name: str, count: int) -> None:
    """Refuse a table too large to hold as text."""
    if count > MAX_CELLS:
        raise LimitError(f"{name} has more than the {MAX_CELLS:,} cells that a table may have. Drop unused columns.")


def check_columns(name: str, count: int, most: int = MAX_COLUMNS) -> None:
    """Refuse a table that is too wide, by default wider than a spreadsheet."""
    if count > most:
        raise LimitError(f"{name} has {count:,} columns, more than the limit of {most:,}. Drop unused columns.")


def check_bytes(name: str, size: int) -> None:
    """Refuse a table, or a block of a large one, that is too large once unpacked."""
    if size > MAX_BYTES:
        raise LimitError(f"{name} holds more than the limit of {MAX_BYTES >> 20} MB, unpacked. Is it the right file?")


def check_lengths(name: str, row_number: int, cells: list[str]) -> None:
    """Refuse a cell longer than a spreadsheet's can be."""
    if max(map(len, cells), default=0) > MAX_CHARACTERS:
        raise LimitError(
            f"{name}, row {row_number} has a cell of more than the limit of {MAX_CHARACTERS:,} characters. Shorten it."
        )


@contextmanager
def damaged(name: str, what: str) -> Iterator[None]:
    """Turn whatever a format's library raises on a broken file into one clear error."""
    try:
        yield
    except (CvarOptError, MemoryError):
        raise
    except Exception as error:
        raise InputError(f"{name} cannot be read as {what} ({error}). Export it again, or save it as CSV.") from error


def cell_text(value: Any) -> str:
    """A stored value as text: numbers in full precision, whole ones without a point, and dates as ISO."""
    if isinstance(value, str):
        return clean(value)
    if isinstance(value, _FLOATS):
        return "" if math.isnan(value) else StoredNumber(str(value).removesuffix(".0"))
    if value is None or value is pd.NaT or value is pd.NA:
        return ""
    if isinstance(value, Decimal) or type(value) is int:
        return StoredNumber(value)
    if isinstance(value, datetime.date):
        return re.sub("T00:00:00(?![.]).*", "", value.isoformat())
    return clean(value.decode(errors="replace") if isinstance(value, bytes) else str(value))


def labelled(frame: pd.DataFrame) -> pd.DataFrame:
    """The frame with its index as its first columns, and without the labels that are only pandas' own numbering."""
    names = [name for name in frame.index.names if name is not None]
    if list(frame.columns) == list(range(frame.shape[1])):
        frame = frame.set_axis([""] * frame.shape[1], axis=1)
    is_numbering = not names and pd.api.types.is_integer_dtype(frame.index)
    # A matrix with the same numbers on both axes is labelled by them.
    is_numbering = is_numbering and not (len(frame) == frame.shape[1] and set(frame.index) == set(frame.columns))
    if is_numbering or any(name in frame for name in names):
        return frame
    return frame.reset_index(names=[name or "" for name in frame.index.names], allow_duplicates=True)


def frame_rows(frame: pd.DataFrame, name: str) -> list[list[str]]:
    """The header and then the rows."""
    check_cells(name, frame.size)
    frame = labelled(frame)
    labels = [re.sub(r"^Unnamed: \d+$", "", cell_text(label)) for label in frame.columns]
    # Through numpy scalars, so that a float32 0.01 reads 0.01.
    columns = [frame.iloc[:, place] for place in range(frame.shape[1])]
    values = [column.to_numpy() if column.dtype == np.float32 else column.tolist() for column in columns]
    cells = [map(cell_text, column) for column in values]
    return [labels, *map(list, zip(*cells, strict=True))]
