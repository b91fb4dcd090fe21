"""Every kind of loss matrix against numpy."""

import pickle
from copy import copy

import numpy as np
import pytest
from scipy import sparse

from cvar_opt.compute.threads import use_threads
from cvar_opt.scenarios import loss_matrix
from cvar_opt.scenarios.block_store import BlockStore, StoredMatrix
from cvar_opt.scenarios.factored import FactoredMatrix, merge_proportional_columns
from cvar_opt.scenarios.loss_matrix import MemoryMatrix, ReorderedMatrix, row_chunks, stack
from cvar_opt.scenarios.packed import packed

RNG = np.random.default_rng(0)
CELLS = RNG.normal(size=(200, 7)) * (RNG.random((200, 7)) < 0.4)
CELLS[RNG.random((200, 7)) < np.linspace(0, 1, 200)[:, None] ** 9] = 1
CELLS[:] = CELLS.astype(np.float32)
CELLS[50:60] = 0
ORDER = np.array([3, 0, 6, 1, 5, 2, 4])


def dense(block):
    return block.toarray() if sparse.issparse(block) else block


def blocks(*forms):
    return [forms[number % len(forms)](rows) for number, rows in enumerate(np.split(CELLS, [1, 50, 60, 60, 133]))]


def stored(budget, *forms):
    return StoredMatrix(BlockStore(blocks(*forms), budget=budget))


def factored(form, order=slice(None)):
    """Each column as the sum of two outcomes, scaled by powers of two so that the product is exact."""
    outcomes = np.hstack([np.maximum(CELLS, 0) / 4, np.minimum(CELLS, 0) * 2])
    loss_map = np.vstack([4 * np.eye(7), np.eye(7) / 2])[:, order]
    return FactoredMatrix(MemoryMatrix(form(outcomes)), sparse.csr_array(loss_map))


def pack(*full):
    return lambda rows: packed(sparse.csr_array(rows), np.isin(range(7), full))


KINDS = {
    "packed": lambda: stored(np.inf, pack()),
    "packed with a full column, on disk": lambda: stored(0, pack(2)),
    "factored dense": lambda: factored(np.array),
    "factored sparse": lambda: factored(sparse.csr_array),
    "factored twice": lambda: FactoredMatrix(factored(sparse.csr_array), sparse.eye_array(7, format="csr")),
    "reordered factored": lambda: ReorderedMatrix(factored(sparse.csr_array, np.argsort(ORDER)), ORDER),
    "dense": lambda: MemoryMatrix(CELLS),
    "sparse": lambda: MemoryMatrix(sparse.csr_array(CELLS)),
    "parts in memory": lambda: stored(np.inf, sparse.csr_array),
    "sparse on disk": lambda: stored(0, sparse.csr_array),
    "dense on disk": lambda: stored(0, np.array),
    "mixed, partly on disk": lambda: stored(3000, np.array, sparse.csr_array),
    "unpickled": lambda: pickle.loads(pickle.dumps(stored(0, sparse.csr_array))),
    "reordered dense": lambda: ReorderedMatrix(MemoryMatrix(CELLS.take(np.argsort(ORDER), axis=1)), ORDER),
    "reordered sparse": lambda: ReorderedMatrix(MemoryMatrix(sparse.csr_array(CELLS[:, np.argsort(ORDER)])), ORDER),
}


@pytest.fixture(params=KINDS)
def matrix(request, monkeypatch):
    monkeypatch.setattr(loss_matrix, "_BLOCK_CELLS", 100)
    return KINDS[request.param]()


def test_packed_cells_keep_every_digit_unless_they_stand_beside_a_full_column():
    thirds = CELLS / 3
    assert np.array_equal(dense(pack()(thirds).rows(np.arange(200))), thirds)
    assert np.array_equal(dense(pack(2)(thirds).rows(np.arange(200))), thirds.astype(np.float32))


def test_losses_that_are_asked_for_again_are_not_those_that_the_caller_has_changed():
    matrix = stored(0, sparse.csr_array)
    holdings = np.ones(7)
    matrix.times(holdings)[:] = 0
    assert matrix.times(holdings) == pytest.approx(CELLS.sum(axis=1))
    holdings[0] = 2
    assert matrix.times(holdings) == pytest.approx(CELLS @ holdings)


def test_products_match_numpy_and_do_not_depend_on_threads(matrix):
    rng = np.random.default_rng(1)
    holdings, weights, found = rng.normal(size=7), rng.normal(size=200) * (np.arange(200) > 55), []
    weights[rng.random(200) < 0.3] = 0
    for threads in (1, 3):
        with use_threads(threads):
            fresh = copy(matrix)  # A matrix may remember its products.
            found.append(np.r_[fresh.times(holdings), fresh.weighted_sums(weights)])
    assert np.array_equal(*found)
    assert found[0] == pytest.approx(np.r_[CELLS @ holdings, weights @ CELLS], abs=1e-12)
    assert np.array_equal(matrix.weighted_sums(np.zeros(200)), np.zeros(7))


def test_sorting_a_factored_matrixs_map_in_place_changes_no_sum():
    loss_map = sparse.csr_array(([1.0, 1e17, -1e17], [2, 0, 1], [0, 3]), shape=(1, 3))
    matrix = FactoredMatrix(MemoryMatrix(np.ones((1, 1))), loss_map)
    before = matrix.times(np.ones(3))
    matrix.loss_map.sort_indices()
    assert matrix.times(np.ones(3)) == before


@pytest.mark.parametrize("index", [[], [0], [199, 0, 55, 0, 133, 132, 49], range(200)])
def test_rows_come_in_the_order_asked_for(matrix, index):
    index = np.array(index, int)
    assert np.array_equal(dense(matrix.rows(index)), CELLS[index])


def test_the_product_with_a_sparse_map(matrix):
    loss_map = sparse.csr_array(np.triu(np.arange(21.0).reshape(7, 3), -3))
    assert dense(BlockStore(matrix.products(loss_map)).matrix().whole()) == pytest.approx(CELLS @ loss_map, abs=1e-12)


def test_several_weighted_sums_at_once(matrix):
    picker = sparse.csc_array(np.vstack([np.zeros(200), CELLS.T]))
    assert matrix.picked_sums(picker) == pytest.approx(picker @ CELLS, abs=1e-12)


def test_the_whole_matrix_at_once_and_in_chunks(matrix, monkeypatch):
    monkeypatch.setattr(loss_matrix, "CHUNK_CELLS", 210)
    index, rows = zip(*row_chunks(matrix, np.arange(200)), strict=True)
    assert [len(part) for part in index] == [30] * 6 + [20]
    assert np.array_equal(dense(stack(rows)), CELLS)
    assert np.array_equal(dense(matrix.whole()), CELLS)


def test_operands_of_the_wrong_size_never_reach_a_kernel(matrix):
    for operation in (matrix.times, matrix.weighted_sums):
        with pytest.raises(ValueError, match="Expected shape"):
            operation(np.ones(8))
    with pytest.raises(IndexError):
        matrix.rows(np.array([200]))


def test_stacking_keeps_the_form_and_takes_the_smaller_of_two():
    assert isinstance(stack(blocks(np.array)), np.ndarray)
    assert sparse.issparse(stack([sparse.csr_array(np.ones((2, 7)))] * 2))
    assert sparse.issparse(stack([np.ones((1, 7)), sparse.csr_array(CELLS)]))
    assert isinstance(stack([CELLS, sparse.csr_array(CELLS[:1])]), np.ndarray)


def test_the_factors_multiply_to_the_matrix(matrix):
    inner, loss_map = matrix.factored()
    assert np.array_equal(dense(inner.whole() if loss_map is None else inner.whole() @ loss_map), CELLS)


@pytest.mark.parametrize("form", [np.ascontiguousarray, sparse.csr_array])
def test_proportional_columns_are_kept_once_and_nearly_proportional_ones_apart(form):
    rng = np.random.default_rng(2)
    cells = CELLS[:, rng.permutation(40) % 7] * rng.normal(size=40) * 10.0 ** rng.integers(-6, 9, 40)
    cells[:, 5] = 0
    cells[np.flatnonzero(cells[:, 9])[0], 9] *= 1 + 1e-8
    found = merge_proportional_columns(MemoryMatrix(form(cells)))
    assert found.factored()[0].shape == (200, 8)
    np.testing.assert_allclose(dense(found.whole()), cells, rtol=1e-13)
    assert merge_proportional_columns(found) is found


@pytest.mark.parametrize("cells", [CELLS, np.zeros((5, 3))])
def test_a_matrix_with_nothing_to_merge_is_not_copied(cells):
    matrix = MemoryMatrix(cells)
    assert merge_proportional_columns(matrix) is matrix


@pytest.mark.parametrize(("width", "size"), [(2**16, 2), (2**16 + 1, 4)])
def test_a_packed_default_takes_only_the_bytes_of_its_column(width, size):
    defaults = sparse.csr_array(([1.0, 1.0, 1.0], ([0, 0, 1], [0, width - 1, 300])), shape=(2, width))
    block = packed(defaults, np.zeros(width, bool))
    assert block.ones.nbytes + block.cells.nbytes + block.columns.nbytes == 3 * size
    assert (block.rows(np.arange(2)) != defaults).nnz == 0


@pytest.mark.parametrize("form", [np.array, sparse.csr_array])
@pytest.mark.parametrize("row", [0, 101, 199])
@pytest.mark.parametrize("cell", [np.nan, np.inf, -np.inf])
def test_a_cell_that_is_not_finite_is_found_in_any_block(form, row, cell, monkeypatch):
    monkeypatch.setattr(loss_matrix, "_BLOCK_CELLS", 100)
    cells = CELLS.copy()
    cells[row, 6] = cell
    assert MemoryMatrix(form(CELLS)).is_finite()
    assert not MemoryMatrix(form(cells)).is_finite()
