"""Dense symmetric algebra in fixed tiles, so that it uses every thread, gives one result, and hears Ctrl-C."""

from functools import partial

import numpy as np
from scipy.linalg import blas, lapack

from cvar_opt.common.arrays import Floats
from cvar_opt.compute.threads import map_blocks

# Tiles of this side keep BLAS near its peak, and one factorisation of this size takes about a tenth of a second.
_TILE = 384
_ONE_FACTORISATION = 2048


def _tiles(first: int, end: int) -> list[slice]:
    count = -(-(end - first) // _TILE)
    edges = [first + (end - first) * k // max(count, 1) for k in range(count + 1)]
    return [slice(edges[k], edges[k + 1]) for k in range(count)]


def add_gram(total: Floats, rows: Floats) -> None:
    """Add rowsᵀ @ rows to the lower triangle of `total`. What lies above the diagonal is left undefined."""

    def add(pair: tuple[slice, slice]) -> None:
        total[pair] += rows[:, pair[0]].T @ rows[:, pair[1]]

    tiles = _tiles(0, rows.shape[1])
    pairs = [(down, across) for k, down in enumerate(tiles) for across in tiles[: k + 1]]
    list(map(add, pairs) if len(pairs) == 1 else map_blocks(add, pairs))


def cholesky(matrix: Floats) -> Floats:
    """The lower factor from the lower triangle of `matrix`, which is overwritten. NaN unless it is definite."""
    size = len(matrix)
    if size <= _ONE_FACTORISATION:
        factor, failure = lapack.dpotrf(matrix.T, lower=0, clean=0, overwrite_a=1)
        return np.full_like(matrix, np.nan) if failure else factor.T

    def eliminate(panel: slice, inverse: Floats, rows: slice) -> None:
        done = slice(0, panel.start)
        matrix[rows, panel] = (matrix[rows, panel] - matrix[rows, done] @ matrix[panel, done].T) @ inverse.T

    for panel in _tiles(0, size):
        left = matrix[panel, : panel.start]
        matrix[panel, panel] = np.tril(cholesky(matrix[panel, panel] - left @ left.T))
        inverse = lapack.dtrtri(matrix[panel, panel], lower=1)[0]
        list(map_blocks(partial(eliminate, panel, inverse), _tiles(panel.stop, size)))
    return matrix


def forward(factor: Floats, right: Floats) -> Floats:
    """L⁻¹·right for the result L of `cholesky`: of a vector, or of each column."""
    if right.ndim == 1:
        return blas.dtrsv(factor.T, right, trans=1)
    return blas.dtrsm(1.0, factor.T, right.T, side=1).T


def backward(factor: Floats, right: Floats) -> Floats:
    """L⁻ᵀ·right, of a vector."""
    return blas.dtrsv(factor.T, right)
