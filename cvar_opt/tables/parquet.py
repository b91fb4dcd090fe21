"""Parquet files as DataFrames, for both readers. A kilobyte of Parquet can stand for gigabytes, so sizes come first."""

from collections.abc import Iterator
from typing import TYPE_CHECKING

import pandas as pd

from cvar_opt.tables.source import File
from cvar_opt.tables.stored import check_bytes, damaged

if TYPE_CHECKING:
    import pyarrow as pa
    import pyarrow.parquet


def parquet_shape(file: File) -> tuple[int, int]:
    """The rows and columns, from the metadata alone."""
    import pyarrow.parquet

    with file.open() as stream, damaged(file.name, "Parquet"):
        metadata = pyarrow.parquet.read_metadata(stream)
    return metadata.num_rows, metadata.num_columns


def parquet_frames(file: File, rows: int, *, integer_object_nulls: bool = False) -> Iterator[pd.DataFrame]:
    """The file's rows, at most `rows` at a time."""
    import pyarrow.parquet

    with file.open() as stream, damaged(file.name, "Parquet"):
        metadata = pyarrow.parquet.read_metadata(stream)
        coded = _coded_columns(file, metadata, rows)
        # In nanoseconds, the default, 9999-12-31 would wrap round to 1816.
        parquet = pyarrow.parquet.ParquetFile(
            stream, metadata=metadata, read_dictionary=coded, coerce_int96_timestamp_unit="ms"
        )
        for batch in parquet.iter_batches(rows):
            yield _decoded(file, batch, coded).to_pandas(integer_object_nulls=integer_object_nulls)


def _coded_columns(file: File, metadata: "pyarrow.parquet.FileMetaData", rows: int) -> list[str]:
    """The columns of text that are stored as a dictionary, once the metadata show that the others are of sane size."""
    columns = dict(enumerate(metadata.schema))
    check_bytes(file.name, min(rows, metadata.num_rows) * sum(column.length for column in columns.values()))
    coded: dict[str, bool] = {}
    for group in map(metadata.row_group, range(metadata.num_row_groups)):
        size = 0
        for place, column in columns.items():
            if column.physical_type == "BYTE_ARRAY" or column.max_repetition_level:
                chunk = group.column(place)
                size += chunk.total_uncompressed_size + 8 * chunk.num_values * column.max_repetition_level
                coded[column.path] = coded.get(column.path, True) and not any(
                    "DELTA" in name for name in chunk.encodings
                )
        check_bytes(file.name, size)
    return [path for path, is_coded in coded.items() if is_coded]


def _text_bytes(array: "pa.Array") -> int:
    """The size of the text in a column once its dictionaries are decoded."""
    import pyarrow as pa
    import pyarrow.compute as pc

    if pa.types.is_dictionary(array.type):
        return int(pc.sum(pc.binary_length(array.dictionary).take(array.indices)).as_py() or 0)
    if pa.types.is_struct(array.type):
        return sum(map(_text_bytes, array.flatten()))
    return _text_bytes(array.values) if pa.types.is_nested(array.type) else 0


def _decoded(file: File, batch: "pa.RecordBatch", coded: list[str]) -> "pa.RecordBatch":
    import pyarrow as pa

    if not coded:
        return batch
    check_bytes(file.name, sum(map(_text_bytes, batch.columns)))
    columns = [array.dictionary_decode() if pa.types.is_dictionary(array.type) else array for array in batch.columns]
    return pa.record_batch(columns, names=batch.schema.names, metadata=batch.schema.metadata)
