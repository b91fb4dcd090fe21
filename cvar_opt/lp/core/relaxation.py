"""The Rockafellar–Uryasev LP of a program, on given scenarios or groups of them.

Columns: z, then for each term its level v and one excess u per group. Rows: the program's, then for each term its
limit (a free row for the objective) and, per group, mean @ x − v − u ≤ 0.
"""

from collections.abc import Sequence
from typing import NamedTuple, Protocol

import numpy as np
from scipy import sparse

from cvar_opt.common.arrays import Floats, Integers
from cvar_opt.lp.core.highs import LinearProgram
from cvar_opt.lp.core.program import Program
from cvar_opt.scenarios.loss_matrix import Block, row_chunks

# A scenario's weight is about one over the number in the tail. This brings such costs clear of HiGHS's tolerance.
COST_FACTOR = 128.0


class Groups(Protocol):
    @property
    def means(self) -> Block: ...

    @property
    def masses(self) -> Floats: ...


class Scenarios(NamedTuple):
    """Every scenario as a group of its own."""

    means: Block
    masses: Floats


def every_scenario(program: Program) -> list[Scenarios]:
    """The groups of the whole LP, for each term."""
    scenarios = program.statement.scenarios
    if not program.terms:
        return []
    index = np.flatnonzero(scenarios.probabilities)
    chunks = [sparse.csr_array(rows) for _, rows in row_chunks(scenarios.matrix, index)]
    losses = sparse.vstack(chunks, format="csr") * program.loss_factor
    losses.sum_duplicates()
    return [Scenarios(losses, term.weights[index]) for term in program.terms]


def term_starts(program: Program, groups: Sequence[Groups]) -> tuple[Integers, Integers]:
    """Each term's column v and limit row, which its groups' columns and rows follow. A last entry gives the totals."""
    before = np.cumsum([0] + [1 + len(each.masses) for each in groups])
    return len(program.cost) + before, len(program.row_lower) + before


def relaxation(program: Program, groups: Sequence[Groups], cost_factor: float = COST_FACTOR) -> LinearProgram:
    """The LP whose objective is the program's times `cost_factor`."""
    levels, _ = term_starts(program, groups)
    cost, lower, row_upper = [program.cost], [program.lower], [program.row_upper]
    cells, columns, counts = [program.matrix.data], [program.matrix.indices], [np.diff(program.matrix.indptr)]
    for term, each, level in zip(program.terms, groups, levels, strict=False):
        size, cvar = len(each.masses), np.concatenate([[1.0], each.masses])
        cost.append(cvar if term.limit is None else np.zeros(size + 1))
        lower.append(np.concatenate([[-np.inf], np.zeros(size)]))
        row_upper.append(np.concatenate([[np.inf if term.limit is None else term.limit], np.zeros(size)]))
        limit_cells = 0 if term.limit is None else size + 1
        means = sparse.csr_array(each.means)
        if program.split.size:
            means = sparse.hstack([means, -means[:, program.split]], format="csr")
        row_ends = np.repeat(means.indptr[1:], 2)
        level_and_excess = np.column_stack([np.full(size, level), level + 1 + np.arange(size)]).ravel()
        cells += [cvar[:limit_cells], np.insert(means.data, row_ends, -1.0)]
        columns += [level + np.arange(limit_cells), np.insert(means.indices, row_ends, level_and_excess)]
        counts += [np.array([limit_cells]), np.diff(means.indptr) + 2]
    starts = np.concatenate([[0], np.cumsum(np.concatenate(counts))])
    added = levels[-1] - levels[0]
    return LinearProgram(
        cost=np.concatenate(cost) * cost_factor,
        offset=program.offset * cost_factor,
        lower=np.concatenate(lower),
        upper=np.concatenate([program.upper, np.full(added, np.inf)]),
        matrix=sparse.csr_array(
            (np.concatenate(cells), np.concatenate(columns), starts), shape=(len(starts) - 1, levels[-1])
        ),
        row_lower=np.concatenate([program.row_lower, np.full(added, -np.inf)]),
        row_upper=np.concatenate(row_upper),
    )
