"""Writing scenarios and their likelihood ratios as files that `read_scenarios` restores bit for bit."""

import os
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv
import pyarrow.parquet
from scipy import sparse

from cvar_opt.common.arrays import Integers
from cvar_opt.common.notes import listing
from cvar_opt.common.progress import task
from cvar_opt.common.sizes import BLOCK_CELLS, CHUNK_CELLS
from cvar_opt.common.spreadsheet_text import csv_bytes, guard
from cvar_opt.common.staging import protecting, staged_directory
from cvar_opt.compute.memory import room
from cvar_opt.errors import InputError
from cvar_opt.scenarios.file_format import EXPECTED_LOSSES_STEM, LIKELIHOODS_STEM, SCENARIOS_STEM, id_prefix
from cvar_opt.scenarios.loss_matrix import Block
from cvar_opt.scenarios.scenario_set import ScenarioSet

# Parquet keeps a record for each column of each block until the file is closed, so its blocks are larger.
_BLOCK_CELLS = {"csv": CHUNK_CELLS, "parquet": 8 * CHUNK_CELLS}
# Blocks shrink to the free memory, at what a cell takes while it is formatted, but not so far that records swamp them.
_BYTES_PER_CELL = 100


def write_scenarios(
    scenarios: ScenarioSet, directory: str | os.PathLike[str], *, format: str = "csv"
) -> tuple[Path, Path]:
    """Write `scenarios.csv` and `likelihoods.csv`, or the same as Parquet, and return their paths.

    The first has a `scenario` column and a column of losses per position, in money at x = 1. The second has
    `scenario`, `likelihood_ratio` and `batch`, and `total_scenarios` if the set is a tail alone. If the set carries
    expected losses, `expected_losses.csv` is written beside them, with the horizon if it is known. Earlier files are
    replaced only once all are whole, as `write_result` replaces them.

    Args:
        scenarios: the set to write, as `simulate` or `read_scenarios` returns it.
        directory: the folder, which is made if need be.
        format: "csv" or "parquet".
    """
    if format not in _BLOCK_CELLS:
        raise InputError(f"The format is {format!r}. Give csv or parquet.")
    if scenarios.omitted:
        raise InputError(
            f"The scenarios have nothing for {listing(scenarios.omitted)}, which would read back as riskless. Read "
            "them with a portfolio that leaves those out."
        )
    names = file_names(format)
    positions = scenarios.ids or tuple(str(number + 1) for number in range(scenarios.matrix.shape[1]))
    likelihoods = _likelihood_table(scenarios)
    cells = min(_BLOCK_CELLS[format], max(room().size // _BYTES_PER_CELL, BLOCK_CELLS))
    with (
        protecting(file.path for file in scenarios.notes.inputs),
        staged_directory(directory, as_run=True) as staging,
        task("Writing scenarios", len(scenarios)) as advance,
    ):

        def blocks() -> Iterator[tuple[pa.Array, Block]]:
            step = max(cells // len(positions), 1)
            for start in range(0, len(scenarios), step):
                index = np.arange(start, min(start + step, len(scenarios)))
                yield likelihoods["scenario"].slice(start, step).combine_chunks(), scenarios.matrix.rows(index)
                advance(len(index))

        (_write_csv if format == "csv" else _write_parquet)(staging / names[0], positions, blocks())
        _write_table(staging / names[1], likelihoods)
        if scenarios.expected_losses is not None:
            labels = [guard(label) if format == "csv" else label for label in positions]
            spans = {"horizon": scenarios.horizon, "pd_horizon": scenarios.pd_horizon}
            columns = {"position": labels, "expected_loss": scenarios.expected_losses}
            columns |= {name: np.full(len(labels), years) for name, years in spans.items() if years is not None}
            _write_table(staging / names[2], pa.table(columns))
    return Path(directory) / names[0], Path(directory) / names[1]


def file_names(format: str, scenarios: ScenarioSet | None = None) -> list[str]:
    """The names of the files that `write_scenarios` writes for this set, or may write for any."""
    stems = [SCENARIOS_STEM, LIKELIHOODS_STEM]
    if scenarios is None or scenarios.expected_losses is not None:
        stems.append(EXPECTED_LOSSES_STEM)
    return [f"{stem}.{format}" for stem in stems]


def _likelihood_table(scenarios: ScenarioSet) -> pa.Table:
    given = scenarios.batches
    batches: Integers = given if given is not None and given.dtype.kind in "iu" else scenarios.batch_index
    numbers = pa.array(np.arange(1, len(scenarios) + 1)).cast(pa.string())
    prefix = id_prefix(scenarios.likelihood_ratios, scenarios.expected_losses, for_optimizer=scenarios.is_for_optimizer)
    columns = {
        "scenario": pc.binary_join_element_wise(prefix, numbers, ""),
        "likelihood_ratio": scenarios.likelihood_ratios,
        "batch": batches,
    }
    if not scenarios.is_complete:
        columns["total_scenarios"] = np.full(len(scenarios), scenarios.total_scenarios)
    return pa.table(columns)


def _write_table(path: Path, table: pa.Table) -> None:
    if path.suffix == ".parquet":
        pyarrow.parquet.write_table(table, path)
        return
    quoting = "needed" if "position" in table.column_names else "none"
    with path.open("wb") as out:
        out.write(csv_bytes([table.column_names]))
        pyarrow.csv.write_csv(table, out, pyarrow.csv.WriteOptions(include_header=False, quoting_style=quoting))


def _write_csv(path: Path, positions: tuple[str, ...], blocks: Iterator[tuple[pa.Array, Block]]) -> None:
    with path.open("wb") as out:
        out.write(csv_bytes([["scenario", *positions]]))
        for ids, block in blocks:
            out.write(_csv_lines(ids, sparse.csr_array(block)))


def _csv_lines(ids: pa.Array, block: sparse.csr_array) -> bytes:
    """Only the non-zero cells are formatted, each with the fewest digits that read back as the same float."""
    if not block.has_canonical_format:
        block = block.copy()
        block.sum_duplicates()
    rows, width = block.shape
    texts = pa.concat_arrays([pa.array(["0"]), pa.array(block.data).cast(pa.string()), ids])
    choice = np.zeros((rows, width + 1), np.int32)
    choice[np.repeat(np.arange(rows), np.diff(block.indptr)), block.indices + 1] = np.arange(1, block.nnz + 1)
    choice[:, 0] = np.arange(rows) + block.nnz + 1
    cells = pa.ListArray.from_arrays(np.arange(rows + 1, dtype=np.int32) * (width + 1), texts.take(choice.ravel()))
    lines = pa.ListArray.from_arrays([0, rows], pc.binary_join(cells, ","))
    return pc.binary_join(lines, "\n")[0].as_buffer().to_pybytes() + b"\n"


def _write_parquet(path: Path, positions: tuple[str, ...], blocks: Iterator[tuple[pa.Array, Block]]) -> None:
    schema = pa.schema([("scenario", pa.string()), *((position, pa.float64()) for position in positions)])
    with pyarrow.parquet.ParquetWriter(path, schema, write_statistics=False) as writer:
        for ids, block in blocks:
            by_column = np.asfortranarray(block, float) if isinstance(block, np.ndarray) else block.toarray(order="F")
            writer.write_batch(pa.record_batch([ids, *by_column.T], schema=schema))
            del by_column  # Before the next block is made.
