"""Matrix passes, tails and dense algebra against numpy."""

import numpy as np
import pytest
from scipy import sparse

from cvar_opt.compute.threads import use_threads
from cvar_opt.lp.core.tails import weighted_tail
from cvar_opt.lp.start import dense
from cvar_opt.measures.tail import conditional_value_at_risk
from cvar_opt.scenarios import loss_matrix
from cvar_opt.scenarios.loss_matrix import MemoryMatrix, row_chunks


@pytest.mark.parametrize("form", [np.array, sparse.csr_array])
def test_matrix_operations_in_blocks(form, monkeypatch):
    monkeypatch.setattr(loss_matrix, "_BLOCK_CELLS", 100)
    monkeypatch.setattr(loss_matrix, "CHUNK_CELLS", 100)
    rng = np.random.default_rng(0)
    cells = rng.standard_normal((301, 7)) * (rng.random((301, 7)) < 0.3)
    matrix, x, weights, sums = MemoryMatrix(form(cells)), np.arange(7), rng.poisson(1, 301) / 3, []
    for threads in 1, 3:
        with use_threads(threads):
            assert matrix.times(x) == pytest.approx(cells @ x)
            sums.append(matrix.weighted_sums(weights))
    assert sums[0] == pytest.approx(weights @ cells)
    assert np.array_equal(*sums)
    for index, rows in row_chunks(matrix, rng.permutation(301)):
        assert len(index) <= 14
        assert np.array_equal(sparse.csr_array(rows).toarray(), cells[index])
    with pytest.raises(ValueError, match="shape"):
        matrix.times(np.ones(6))


@pytest.mark.parametrize("seed", range(12))
def test_the_linear_time_tail_matches_sorting(seed):
    rng = np.random.default_rng(seed)
    losses = [rng.standard_cauchy(2_000), rng.poisson(0.3, 2_000) * 1.0, 10 ** rng.uniform(-30, 30, 2_000)][seed % 3]
    probabilities, alpha = rng.poisson(1, 2_000) * rng.lognormal(0, 2, 2_000) / 2_000, 1 - 0.1 ** (1 + seed % 4)
    found = weighted_tail(losses, probabilities / (1 - alpha)).cvar
    assert found == pytest.approx(conditional_value_at_risk(losses, probabilities, alpha), rel=1e-12)


@pytest.mark.parametrize("size", [5, 47])
def test_tiled_algebra(size, monkeypatch):
    monkeypatch.setattr(dense, "_TILE", 10)
    monkeypatch.setattr(dense, "_ONE_FACTORISATION", 10)
    rng = np.random.default_rng(0)
    rows, right, total = rng.standard_normal((80, size)), rng.standard_normal((size, 2)), np.zeros((size, size))
    dense.add_gram(total, rows)
    factor, expected = dense.cholesky(total), np.linalg.solve(rows.T @ rows, right)
    assert dense.backward(factor, dense.forward(factor, right)[:, 0].copy()) == pytest.approx(expected[:, 0])
    assert dense.backward(factor, dense.forward(factor, right[:, 1])) == pytest.approx(expected[:, 1])
