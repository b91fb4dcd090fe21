"""Parquet files as DataFrames, for both readers. A kilobyte of Parquet can stand for gigabytes, so sizes come first."""

from collections.abc import Iterator

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq

from cvar_opt.tables.source import File
from cvar_opt.tables.stored import MAX_BYTES, check_bytes, damaged


def parquet_shape(file: File) -> tuple[int, int]:
    """The rows and columns, from the metadata alone."""
    with file.open() as stream, damaged(file.name, "Parquet"):
        metadata = pq.read_metadata(stream)
    return metadata.num_rows, metadata.num_columns


def parquet_frames(file: File, rows: int, *, integer_object_nulls: bool = False) -> Iterator[pd.DataFrame]:
    """The file's rows, at most `rows` at a time."""
    with file.open() as stream, damaged(file.name, "Parquet"):
        plain = pq.ParquetFile(stream)
        coded = _coded_columns(file, plain, rows)
        # In nanoseconds, the default, 9999-12-31 would wrap round to 1816.
        parquet = pq.ParquetFile(
            stream, metadata=plain.metadata, read_dictionary=coded, coerce_int96_timestamp_unit="ms"
        )
        indexes = (plain.schema_arrow.pandas_metadata or {}).get("index_columns", ())
        first = 0
        for batch in parquet.iter_batches(rows):
            frame = _decoded(file, batch, coded).to_pandas(integer_object_nulls=integer_object_nulls)
            # pandas stores a named index of consecutive numbers as a range, which pyarrow restores only to all rows.
            for index in (index for index in indexes if isinstance(index, dict) and index["name"] is not None):
                numbers = index["start"] + index["step"] * np.arange(first, first + len(frame))
                frame.index = pd.Index(numbers, name=index["name"])
            first += len(frame)
            yield frame


def _coded_columns(file: File, parquet: pq.ParquetFile, rows: int) -> list[str]:
    """The columns of text that can be read as dictionaries, once the others have proved to be of sane size."""
    metadata = parquet.metadata
    rows = min(rows, metadata.num_rows)
    columns = list(metadata.schema)
    check_bytes(file.name, rows * sum(column.length for column in columns))
    unbounded = {at: c for at, c in enumerate(columns) if c.physical_type == "BYTE_ARRAY" or c.max_repetition_level}
    deltas = set()
    largest = 1
    for group in map(metadata.row_group, range(metadata.num_row_groups)):
        chunks = [(column, group.column(at)) for at, column in unbounded.items()]
        size = sum(part.total_uncompressed_size + 8 * part.num_values * c.max_repetition_level for c, part in chunks)
        check_bytes(file.name, largest := max(largest, size))
        deltas |= {column.path for column, part in chunks if "DELTA" in "".join(part.encodings)}
    # Text stored as changes to the row before shows its size only when read. No row is larger than its group.
    if deltas:
        for batch in parquet.iter_batches(min(MAX_BYTES // largest, 10_000), columns=list(deltas)):
            check_bytes(file.name, batch.nbytes * rows // len(batch))
    return [column.path for column in unbounded.values() if column.path not in deltas]


def _text_bytes(array: pa.Array) -> int:
    """The size of the text in a column once its dictionaries are decoded."""
    if pa.types.is_dictionary(array.type):
        return int(pc.sum(pc.binary_length(array.dictionary).take(array.indices)).as_py() or 0)
    if pa.types.is_struct(array.type):
        return sum(map(_text_bytes, array.flatten()))
    return _text_bytes(array.values) if pa.types.is_nested(array.type) else 0


def _decoded(file: File, batch: pa.RecordBatch, coded: list[str]) -> pa.RecordBatch:
    if not coded:
        return batch
    check_bytes(file.name, sum(map(_text_bytes, batch.columns)))
    columns = [array.dictionary_decode() if pa.types.is_dictionary(array.type) else array for array in batch.columns]
    return pa.record_batch(columns, names=batch.schema.names, metadata=batch.schema.metadata)
