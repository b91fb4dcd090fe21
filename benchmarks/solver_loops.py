"""How far the solver's hot loops are from the rate at which one thread reads memory, or multiplies matrices."""

from collections.abc import Iterator
from functools import partial

import numpy as np

from benchmarks.lp_instances import as_problem, credit, market
from benchmarks.measure import print_table, seconds
from cvar_opt.compute.threads import use_threads
from cvar_opt.lp.start.dense import add_gram, cholesky
from cvar_opt.scenarios.loss_matrix import block_bytes


def passes() -> Iterator[list[str]]:
    for name, lp in (("sparse", credit(500, 100_000)), ("dense", market(100, 100_000))):
        matrix = as_problem(lp).scenarios.matrix
        size, (scenarios, positions) = block_bytes(matrix.whole()), matrix.shape
        # As many bytes as the matrix has, so that the caches help both alike.
        read = seconds(np.ones(size // 8).max, 10)[0]
        for label, work in (
            ("L·x", partial(matrix.times, np.ones(positions))),
            ("Lᵀ·w", partial(matrix.weighted_sums, np.ones(scenarios))),
        ):
            time = seconds(work, 10)[0]
            yield [f"{label}, {name}", f"{size / time / 1e9:.1f} GB/s", f"{read / time:.0%} of a plain read"]


def algebra(size: int = 400) -> Iterator[list[str]]:
    rows = np.random.default_rng(0).random((5 * size, size))
    square, gram = rows[:size], rows.T @ rows
    blas = 2 * size**3 / seconds(lambda: square @ square.T.copy(), 10)[0]
    for label, operations, work in (
        ("Normal matrix", len(rows) * size**2, partial(add_gram, np.zeros((size, size)), rows)),
        ("Cholesky factor", size**3 / 3, lambda: cholesky(gram.copy())),
    ):
        rate = operations / seconds(work, 10)[0]
        yield [f"{label}, {size} positions", f"{rate / 1e9:.1f} GFLOP/s", f"{rate / blas:.0%} of the BLAS rate"]


def main() -> None:
    with use_threads(1):
        print_table("The solver's hot loops, one thread", ["Loop", "Rate", "Share"], [*passes(), *algebra()])
