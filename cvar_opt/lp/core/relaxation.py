"""The Rockafellar–Uryasev LP of a program, on given scenarios or groups of them.

Columns: z, then for each term its level v and one excess u per group. Rows: the program's, then for each term its
limit (a free row for the objective) and, per group, mean @ x − v − u ≤ 0.

Where the losses are factored, the groups' rows are on the exposures y = loss_map @ x instead. Those columns, and the
rows that define them, come last. A scenario then has one cell for each obligor that defaults, not one for each bond.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Protocol

import numpy as np
from scipy import sparse

from cvar_opt.common.arrays import Floats, Integers
from cvar_opt.lp.core.highs import LinearProgram
from cvar_opt.lp.core.program import Program
from cvar_opt.scenarios.loss_matrix import Block, row_chunks

# A scenario's weight is about one over the number in the tail. This brings such costs clear of HiGHS's tolerance.
COST_FACTOR = 128.0


class Groups(Protocol):
    """Each group's mean scaled outcomes and its weight, and each scenario's group."""

    outcomes: Block
    masses: Floats
    labels: Integers


@dataclass(eq=False)
class Scenarios:
    """Every scenario of some weight as a group of its own."""

    outcomes: Block
    masses: Floats
    labels: Integers
    loss_map: sparse.csr_array | None

    @property
    def means(self) -> Block:
        return self.outcomes if self.loss_map is None else self.outcomes @ self.loss_map


def every_scenario(program: Program) -> list[Scenarios]:
    """The groups of the whole LP, for each term."""
    groups = []
    for term in program.terms:
        index = np.flatnonzero(term.weights)
        chunks = [sparse.csr_array(rows) for _, rows in row_chunks(program.outcomes, index)]
        outcomes = sparse.vstack(chunks, format="csr") * program.loss_factor
        outcomes.sum_duplicates()
        labels = np.maximum(np.cumsum(term.weights > 0) - 1, 0)
        groups.append(Scenarios(outcomes, term.weights[index], labels, program.loss_map))
    return groups


def term_starts(program: Program, groups: Sequence[Groups]) -> tuple[Integers, Integers]:
    """Each term's column v and limit row, which its groups' columns and rows follow. A last entry ends them."""
    before = np.cumsum([0] + [1 + len(each.masses) for each in groups])
    return len(program.cost) + before, len(program.row_lower) + before


def relaxation(
    program: Program, groups: Sequence[Groups], cost_factor: float = COST_FACTOR, *, on_exposures: bool = True
) -> LinearProgram:
    """The LP whose objective is the program's times `cost_factor`. It can do without rows `on_exposures`."""
    levels, _ = term_starts(program, groups)
    loss_map = program.loss_map if program.terms and on_exposures else None
    # Each exposure counts in holdings of its largest position.
    sizes = np.empty(0) if loss_map is None else abs(loss_map).max(axis=1).toarray().ravel()
    exposures = len(sizes)
    cost = [program.cost]
    lower = [program.lower]
    row_upper = [program.row_upper]
    cells = [program.matrix.data]
    columns = [program.matrix.indices]
    counts = [np.diff(program.matrix.indptr)]

    def add_rows(rows: sparse.csr_array, first: int, others: Integers) -> None:
        """`rows` from column `first` on, each with −1 in its row of the columns `others`."""
        row_ends = np.repeat(rows.indptr[1:], others.shape[1])
        cells.append(np.insert(rows.data, row_ends, -1.0))
        columns.append(np.insert(rows.indices + first, row_ends, others.ravel()))
        counts.append(np.diff(rows.indptr) + others.shape[1])

    def on_columns(rows: sparse.csr_array) -> sparse.csr_array:
        return sparse.hstack([rows, -rows[:, program.split]], format="csr") if program.split.size else rows

    for term, each, level in zip(program.terms, groups, levels, strict=False):
        size = len(each.masses)
        cvar = np.concatenate([[1.0], each.masses])
        cost.append(cvar if term.limit is None else np.zeros(size + 1))
        lower.append(np.concatenate([[-np.inf], np.zeros(size)]))
        row_upper.append(np.concatenate([[np.inf if term.limit is None else term.limit], np.zeros(size)]))
        limit_cells = 0 if term.limit is None else size + 1
        cells.append(cvar[:limit_cells])
        columns.append(level + np.arange(limit_cells))
        counts.append(np.array([limit_cells]))
        rows = sparse.csr_array(each.outcomes)
        level_and_excess = np.column_stack([np.full(size, level), level + 1 + np.arange(size)])
        if loss_map is None:
            add_rows(on_columns(rows if program.loss_map is None else rows @ program.loss_map), 0, level_and_excess)
        else:
            rows = sparse.csr_array((rows.data * sizes[rows.indices], rows.indices, rows.indptr), rows.shape)
            add_rows(rows, levels[-1], level_and_excess)
    if loss_map is not None:
        shares = sparse.diags_array(1 / np.where(sizes > 0, sizes, 1.0)) @ loss_map
        add_rows(on_columns(sparse.csr_array(shares)), 0, levels[-1] + np.arange(exposures)[:, None])
    starts = np.concatenate([[0], np.cumsum(np.concatenate(counts))])
    added = levels[-1] - levels[0]
    zeros = np.zeros(exposures)
    return LinearProgram(
        cost=np.concatenate([*cost, zeros]) * cost_factor,
        offset=program.offset * cost_factor,
        lower=np.concatenate([*lower, zeros - np.inf]),
        upper=np.concatenate([program.upper, np.full(added + exposures, np.inf)]),
        matrix=sparse.csr_array(
            (np.concatenate(cells), np.concatenate(columns), starts), shape=(len(starts) - 1, levels[-1] + exposures)
        ),
        row_lower=np.concatenate([program.row_lower, np.full(added, -np.inf), zeros]),
        row_upper=np.concatenate([*row_upper, zeros]),
    )


def scenario_duals(program: Program, groups: Sequence[Groups], duals: Sequence[Floats]) -> dict[int, Floats]:
    """The duals of each term's groups, as positive numbers, shared among their scenarios.

    A limit's are under the number of that limit, and the objective's terms under −1, −2, and so on.
    """
    return {
        term.limit_index if term.limit_index >= 0 else -1 - k: term.weights * (own / each.masses)[each.labels]
        for k, (term, each, own) in enumerate(zip(program.terms, groups, duals, strict=True))
    }
