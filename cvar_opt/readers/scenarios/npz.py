"""Scenarios in a numpy archive: one matrix, dense or as scipy.sparse saves it, with optional arrays beside it."""

import zipfile

import numpy as np
from scipy import sparse

from cvar_opt.common.notes import listing
from cvar_opt.compute.memory import require_memory
from cvar_opt.errors import InputError
from cvar_opt.readers.scenarios.headers import meaning, stated_values
from cvar_opt.readers.scenarios.options import Options
from cvar_opt.readers.scenarios.outcomes import LONG, POSITION_ROWS, SCENARIO_ROWS, Outcomes, transposed, unclear_layout
from cvar_opt.scenarios.block_store import BlockStore
from cvar_opt.scenarios.loss_matrix import Block
from cvar_opt.spelling import flag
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


def read_npz(file: File, options: Options) -> Outcomes:
    """The matrix, labelled by the arrays `ids` and `scenario_ids`; `likelihood_ratios` and `batches` come along."""
    layout = options.layout
    if layout == LONG:
        raise InputError(f"{file.name} holds a matrix, which has no long layout. Drop {flag('layout')}.")
    arrays = _arrays(file)
    chosen = {name: list(arrays)[place] for name, place in options.places(file.name, list(arrays)).items()}
    matrix_name = _matrix_meant(file.name, arrays, chosen.get("amount"), options.values)
    matrix = arrays.pop(matrix_name)
    if isinstance(matrix, np.ndarray):
        matrix = compact(np.ascontiguousarray(matrix, float))
    vectors = {key: np.ravel(array) for key, array in arrays.items() if _is_vector(array)}
    named = {"ids": "position", "columns": "position", options.likelihood_header: "likelihood"}
    meanings = {key: named.get(key, meaning(key)) for key in vectors}
    meanings = {key: name for key, name in meanings.items() if name not in chosen}
    meanings |= {key: name for name, key in chosen.items() if key in vectors}
    texts = {
        name: np.array([str(cell_text(label)) for label in vectors[key].tolist()], dtype=object)
        for key, name in meanings.items()
        if name in ("position", "scenario")
    }
    ids = texts.get("position")
    blocks = BlockStore([matrix])
    has_position_rows = ids is not None and matrix.shape[0] == len(ids) != matrix.shape[1]
    if layout == POSITION_ROWS or (layout is None and has_position_rows):
        blocks = transposed(blocks)
        layout = POSITION_ROWS
    count = sum(blocks.sizes)
    width = blocks[0].shape[1]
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
    per_scenario |= {key: np.resize(vectors[key], count) for key, name in meanings.items() if name == "count"}
    unread = [key for key in arrays if key not in per_scenario and meanings.get(key) not in texts]
    unknown = [key for key in unread if key in vectors and meaning(key) is None and stated_values(key) is None]
    outcomes = Outcomes(
        file.name,
        layout or SCENARIO_ROWS,
        labels,
        blocks,
        texts.get("scenario"),
        per_scenario=per_scenario,
        amount_label=matrix_name,
        label_header=next((key for key, name in reversed(meanings.items()) if name == "position"), ""),
        unread_weights=tuple(key for key in unknown if _may_be_weights(vectors[key], count)),
    )
    outcomes.notes = file.notes()
    outcomes.reconcile(f"{file.name}: arrays set aside", unread)
    outcomes.refuse_absurd_figures()
    return outcomes


def _is_vector(array: Block) -> bool:
    """MATLAB and others store a vector as a matrix of one row or column."""
    return isinstance(array, np.ndarray) and (array.ndim < 2 or (array.ndim == 2 and 1 in array.shape))


def _may_be_weights(vector: np.ndarray, count: int) -> bool:
    return len(vector) == count and np.issubdtype(vector.dtype, np.floating) and bool((vector % 1).any())


def _matrix_meant(name: str, arrays: dict[str, Block], chosen: str | None, values: str) -> str:
    """The matrix that was chosen, the only one, or the only one that is named for `values`."""
    tables = {key: array for key, array in arrays.items() if array.ndim == 2 and 0 not in array.shape}
    matrices = [key for key, array in tables.items() if array.dtype.kind in "fiub" and not _is_vector(array)]
    if not matrices:
        raise InputError(
            f"{name} holds no matrix among its arrays {listing(arrays)}. Save one, of numbers, scenarios × positions, "
            "with the positions' labels as ids."
        )
    if chosen in matrices:
        return str(chosen)
    meant = [key for key in matrices if stated_values(key) == values] or matrices
    if chosen is not None or len(meant) > 1:
        raise InputError(
            f"{name} holds the matrices {listing(matrices)}. Choose the one to read, as with "
            f"{flag('column', {values: meant[0]})}."
        )
    return meant[0]


def _arrays(file: File) -> dict[str, Block]:
    """By name. The parts of a sparse matrix are joined, under the name "data"."""
    with file.open() as stream, damaged(file.name, "npz arrays of numbers and text"):
        unpacked = sum(member.file_size for member in zipfile.ZipFile(stream).infolist())
        require_memory(2 * unpacked, f"Unpacking {file.name}", "Save it as Parquet, which is read in blocks.")
        stream.seek(0)
        archive = np.load(stream, allow_pickle=False)
        is_sparse = "format" in archive.files and "data" in archive.files
        arrays = {key: archive[key] for key in archive.files if not (is_sparse and key in _SPARSE_PARTS)}
        if is_sparse:
            stream.seek(0)
            stored = sparse.load_npz(stream)
            check_shape(file.name, *stored.shape)
            if 0 in stored.shape:
                raise InputError(f"{file.name} is empty. Export it again.")
            if hasattr(stored, "check_format"):
                stored.check_format(full_check=True)
            arrays["data"] = sparse.csr_array(stored, dtype=float)
        return arrays
