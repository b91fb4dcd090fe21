"""Correlation matrices as loadings on as few independent factors as reproduce them exactly."""

import numpy as np

from cvar_opt.common.arrays import Floats
from cvar_opt.common.shares import NEGLIGIBLE

# In a small matrix, one deal of the obligors into three sets may well fail to span the factors.
_SPLITS_TRIED = 12


def matrix_root(matrix: Floats) -> Floats:
    """R with R·Rᵀ = `matrix`, a column for each eigenvalue that is not zero, largest first. Singular matrices work."""
    values, vectors = np.linalg.eigh(matrix)
    kept = np.flatnonzero(values > NEGLIGIBLE)[::-1]
    return vectors[:, kept] * np.sqrt(values[kept])


def principal_components(loadings: Floats) -> Floats:
    """Loadings with the same products, on factors in order of importance whose high values are adverse on the whole."""
    values, vectors = np.linalg.eigh(loadings.T @ loadings)
    rotated = loadings @ vectors[:, np.flatnonzero(values > NEGLIGIBLE)[::-1]]
    if not rotated.shape[1]:
        return np.zeros((len(loadings), 1))
    return rotated * np.where(rotated.sum(axis=0) < 0, -1.0, 1.0)


def common_loadings(correlations: Floats) -> Floats:
    """Loadings whose products equal `correlations` off the diagonal. What they leave of the diagonal is specific."""
    off_diagonal = correlations - np.eye(len(correlations))
    if np.abs(off_diagonal).max() < NEGLIGIBLE:
        return np.zeros((len(correlations), 1))
    general = matrix_root(correlations - np.diag(_safe_specific_variances(correlations)))
    few = _few_factors(off_diagonal) if general.shape[1] > 1 else None
    return principal_components(few if few is not None and few.shape[1] < general.shape[1] else general)


def _safe_specific_variances(correlations: Floats) -> Floats:
    """The largest multiple of each obligor's variance given all others that leaves the rest positive semi-definite."""
    values, vectors = np.linalg.eigh(correlations)
    values = np.maximum(values, 1e-13)
    residual = 1 / (vectors**2 @ (1 / values))
    whitened = vectors * np.sqrt(residual[:, None] / values)
    return residual / np.linalg.eigvalsh(whitened @ whitened.T)[-1]


def _few_factors(off_diagonal: Floats) -> Floats | None:
    """Loadings of low rank that give these correlations, if a search finds any.

    In a matrix C of low rank, C[i, i] = C[i, A]·C[B, A]⁺·C[B, i] for any sets A and B that each span the factors. So
    the obligors are dealt into three sets, and each set's common variances are read from the other two.
    """
    count = len(off_diagonal)
    rng = np.random.default_rng(0)
    # In a large matrix nearly any deal spans the factors, if few exist at all.
    for attempt in range(0 if count < 3 else _SPLITS_TRIED if count <= 300 else 2):
        order = rng.permutation(count) if attempt else np.arange(count)
        common = np.empty(count)
        for start in range(3):
            own, left, right = (order[(start + step) % 3 :: 3] for step in range(3))
            inverse = np.linalg.pinv(off_diagonal[np.ix_(right, left)], rtol=1e-8)
            common[own] = np.sum(off_diagonal[np.ix_(own, left)] @ inverse * off_diagonal[np.ix_(own, right)], axis=1)
        completed = off_diagonal + np.diag(common)
        if common.max() <= 1:
            loadings = matrix_root(completed)
            if np.abs(loadings @ loadings.T - completed).max() < 10 * NEGLIGIBLE:
                return loadings
    return None
