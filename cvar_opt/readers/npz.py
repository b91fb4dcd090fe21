"""Scenarios in a numpy archive: one matrix, dense or as scipy.sparse saves it, with optional arrays beside it."""

import zipfile

import numpy as np
import psutil
from scipy import sparse

from cvar_opt.errors import InputError, LimitError
from cvar_opt.loss_matrix import Block
from cvar_opt.notes import Notes, listing
from cvar_opt.readers.outcomes import LONG, POSITION_ROWS, SCENARIO_ROWS, Outcomes, transposed
from cvar_opt.readers.scenario_headers import meaning
from cvar_opt.readers.source import File
from cvar_opt.readers.stored import cell_text, damaged

_SPARSE_PARTS = ("format", "shape", "data", "indices", "indptr", "row", "col", "coords", "_is_array")


def is_npz(file: File) -> bool:
    """Whether the file is a zip archive of numpy arrays."""
    if file.format() != "zip":
        return False
    with file.open() as stream, damaged(file.name, "a zip archive"):
        return all(name.endswith(".npy") for name in zipfile.ZipFile(stream).namelist())


def read_npz(file: File, layout: str | None) -> Outcomes:
    """The matrix, labelled by the arrays `ids` and `scenario_ids`; `likelihood_ratios` and `batches` come along."""
    if layout == LONG:
        raise InputError(f"{file.name} holds a matrix, which has no long layout. Drop --layout.")
    matrix, vectors = _arrays(file)
    meanings = {key: {"ids": "position", "scenario_ids": "scenario"}.get(key, meaning(key)) for key in vectors}
    texts = {
        name: np.array([str(cell_text(label)) for label in vectors[key].tolist()], dtype=object)
        for key, name in meanings.items()
        if name in ("position", "scenario")
    }
    ids = texts.get("position")
    if layout == POSITION_ROWS or (
        layout is None and ids is not None and matrix.shape[0] == len(ids) != matrix.shape[1]
    ):
        matrix, layout = transposed(matrix), POSITION_ROWS
    count, width = matrix.shape
    for key, name in meanings.items():
        expected, what = (width, "positions") if name == "position" else (count, "scenarios")
        if name in ("position", "scenario", "likelihood", "batch") and len(vectors[key]) != expected:
            raise InputError(
                f"{file.name}: {key} has {len(vectors[key]):,} entries for {expected:,} {what}. Correct it."
            )
    labels = [""] * width if ids is None else list(ids)
    cells = matrix if isinstance(matrix, np.ndarray) else matrix.data
    if not np.isfinite(cells).all():
        raise InputError(f"{file.name}: the matrix holds NaN or infinity. Every cell must be a finite number.")
    per_scenario = {key: vectors[key] for key, name in meanings.items() if name in ("likelihood", "batch")}
    unread = [key for key, name in meanings.items() if key not in per_scenario and name not in texts]
    notes = file.notes() + Notes(
        reconciliation=(f"{file.name}: arrays set aside: {listing(unread)}.",) if unread else ()
    )
    return Outcomes(
        file.name, layout or SCENARIO_ROWS, labels, [matrix], texts.get("scenario"), notes, None, per_scenario
    )


def _arrays(file: File) -> tuple[Block, dict[str, np.ndarray]]:
    with file.open() as stream, damaged(file.name, "npz arrays of numbers and text"):
        if sum(member.file_size for member in zipfile.ZipFile(stream).infolist()) > psutil.virtual_memory().available:
            raise LimitError(f"{file.name} unpacks to more than this machine's free memory. Save it as Parquet.")
        stream.seek(0)
        archive = np.load(stream, allow_pickle=False)
        is_sparse = "format" in archive.files and "data" in archive.files
        arrays = {key: archive[key] for key in archive.files if not (is_sparse and key in _SPARSE_PARTS)}
        vectors = {key: array for key, array in arrays.items() if array.ndim == 1}
        for key in (key for key in vectors if meaning(key) == "likelihood"):
            vectors[key] = vectors[key].astype(float)
        if is_sparse:
            stream.seek(0)
            stored = sparse.load_npz(stream)
            if hasattr(stored, "check_format"):
                stored.check_format(full_check=True)
            return sparse.csr_array(stored, dtype=float), vectors
        matrices = [
            key for key, array in arrays.items() if array.ndim == 2 and array.size and array.dtype.kind in "fiu"
        ]
        if len(matrices) != 1:
            raise InputError(
                f"{file.name} holds {len(matrices)} matrices among its arrays {listing(arrays)}. Save one, scenarios × "
                "positions, with the positions' labels as ids."
            )
        return arrays[matrices[0]].astype(float, copy=False), vectors
