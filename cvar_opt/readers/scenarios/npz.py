"""Scenarios in a numpy archive: one matrix, dense or as scipy.sparse saves it, with optional arrays beside it."""

import zipfile

import numpy as np
from scipy import sparse

from cvar_opt.common.notes import Notes, listing
from cvar_opt.compute.memory import require_memory
from cvar_opt.errors import InputError
from cvar_opt.readers.scenarios.headers import meaning
from cvar_opt.readers.scenarios.outcomes import LONG, POSITION_ROWS, SCENARIO_ROWS, Outcomes, transposed, unclear_layout
from cvar_opt.scenarios.block_store import BlockStore
from cvar_opt.scenarios.loss_matrix import Block
from cvar_opt.tables.source import File
from cvar_opt.tables.stored import cell_text, damaged
from cvar_opt.tables.streaming.sheet import check_shape, compact

_SPARSE_PARTS = ("format", "shape", "data", "indices", "indptr", "row", "col", "coords", "_is_array")


def is_npz(file: File) -> bool:
    """Whether the file is a zip archive of numpy arrays."""
    if file.format() != "zip":
        return False
    with file.open() as stream, damaged(file.name, "a zip archive"):
        return all(name.endswith(".npy") for name in zipfile.ZipFile(stream).namelist())


def read_npz(file: File, layout: str | None, likelihood_label: str | None) -> Outcomes:
    """The matrix, labelled by the arrays `ids` and `scenario_ids`; `likelihood_ratios` and `batches` come along."""
    if layout == LONG:
        raise InputError(f"{file.name} holds a matrix, which has no long layout. Drop --layout.")
    matrix, vectors = _arrays(file)
    named = {"ids": "position", "columns": "position", likelihood_label: "likelihood"}
    meanings = {key: named.get(key, meaning(key)) for key in vectors}
    texts = {
        name: np.array([str(cell_text(label)) for label in vectors[key].tolist()], dtype=object)
        for key, name in meanings.items()
        if name in ("position", "scenario")
    }
    ids, blocks = texts.get("position"), BlockStore([matrix])
    if layout == POSITION_ROWS or (
        layout is None and ids is not None and matrix.shape[0] == len(ids) != matrix.shape[1]
    ):
        blocks, layout = transposed(blocks), POSITION_ROWS
    count, width = sum(blocks.sizes), blocks[0].shape[1]
    if layout is None and ids is None and width > count:
        raise unclear_layout(file.name, "it has no array of ids, and more columns than rows")
    for key, name in meanings.items():
        expected, what = (width, "positions") if name == "position" else (count, "scenarios")
        if name in ("position", "scenario", "likelihood", "batch") and len(vectors[key]) != expected:
            raise InputError(
                f"{file.name}: {key} has {len(vectors[key]):,} entries for {expected:,} {what}. Correct it."
            )
    labels = [""] * width if ids is None else list(ids)
    per_scenario = {key: vectors[key] for key, name in meanings.items() if name in ("likelihood", "batch")}
    for key in (key for key in per_scenario if meanings[key] == "likelihood"):
        with damaged(f"{file.name}: {key}", "numbers"):
            per_scenario[key] = vectors[key].astype(float)
    unread = [key for key, name in meanings.items() if key not in per_scenario and name not in texts]
    unused = (
        f"{file.name}: the arrays {listing(unread)} are not used. If one holds the likelihoods, name it with "
        "--likelihoods; for a tail, give --total-scenarios."
    )
    notes = file.notes() + Notes(warnings=(unused,) if unread else ())
    outcomes = Outcomes(
        file.name, layout or SCENARIO_ROWS, labels, blocks, texts.get("scenario"), notes, None, per_scenario
    )
    outcomes.refuse_absurd_figures()
    return outcomes


def _is_vector(array: np.ndarray) -> bool:
    """MATLAB and others store a vector as a matrix of one row or column."""
    return array.ndim < 2 or (array.ndim == 2 and 1 in array.shape)


def _arrays(file: File) -> tuple[Block, dict[str, np.ndarray]]:
    with file.open() as stream, damaged(file.name, "npz arrays of numbers and text"):
        unpacked = sum(member.file_size for member in zipfile.ZipFile(stream).infolist())
        require_memory(2 * unpacked, f"Unpacking {file.name}", "Save it as Parquet, which is read in blocks.")
        stream.seek(0)
        archive = np.load(stream, allow_pickle=False)
        is_sparse = "format" in archive.files and "data" in archive.files
        arrays = {key: archive[key] for key in archive.files if not (is_sparse and key in _SPARSE_PARTS)}
        vectors = {key: np.ravel(array) for key, array in arrays.items() if _is_vector(array)}
        if is_sparse:
            stream.seek(0)
            stored = sparse.load_npz(stream)
            check_shape(file.name, *stored.shape)
            if 0 in stored.shape:
                raise InputError(f"{file.name} is empty. Export it again.")
            if hasattr(stored, "check_format"):
                stored.check_format(full_check=True)
            return sparse.csr_array(stored, dtype=float), vectors
        matrices = [key for key in arrays if key not in vectors and arrays[key].ndim == 2 and arrays[key].size]
        if len(matrices) != 1 or arrays[matrices[0]].dtype.kind not in "fiu":
            raise InputError(
                f"{file.name} holds {len(matrices)} matrices among its arrays {listing(arrays)}. Save one, of numbers, "
                "scenarios × positions, with the positions' labels as ids."
            )
        return compact(np.ascontiguousarray(arrays[matrices[0]], float)), vectors
