"""A few positions whose losses, in fixed proportions, make up those of all the others in their group.

A bond's loss is a smooth function of its two durations and its spread, so a handful of bonds stand for any number. They
are found by a QR factorisation with pivoting (an interpolative decomposition) of the losses in trial scenarios.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.linalg import lapack

from cvar_opt.common.arrays import Floats, Integers
from cvar_opt.common.shares import ROUNDING


class Decomposition(NamedTuple):
    """The chosen positions, group by group.

    Attributes:
        positions: shape (chosen,), in rising order of their groups.
        loss_map: each position's money lost at x = 1 when a chosen one loses all its value, (chosen, positions).
    """

    positions: Integers
    loss_map: sparse.csr_array


def decompose(
    groups: Integers, values: Floats, trials: Callable[[Integers], Floats], error: float, *, is_relative: bool
) -> Decomposition:
    """The fewest positions of each group that leave no other's trial losses further off than `error`.

    Args:
        groups: each position's group, (positions,).
        values: their market values at x = 1. Those with none are left out.
        trials: gives some positions' losses as shares of their values, (trials, positions). Each trial is weighted, so
            that the length of a column is a root mean square.
        is_relative: whether `error` is a share of each position's own root mean square, and not of its value.
    """
    order = np.flatnonzero(values)
    order = order[np.argsort(groups[order], kind="stable")]
    chosen = [np.empty(0, np.intp)]
    cells = [np.empty(0)]
    columns = [np.empty(0, np.intp)]
    counts = [0]
    for members in np.split(order, np.flatnonzero(np.diff(groups[order])) + 1) if order.size else []:
        losses = trials(members)
        units = np.maximum(np.linalg.norm(losses, axis=0), ROUNDING) if is_relative else np.ones(len(members))
        factored, pivots = lapack.dgeqp3(losses / units)[:2]
        if rank := int(np.count_nonzero(np.abs(np.diagonal(factored)) > error)):
            members = members[pivots - 1]
            units = units[pivots - 1]
            shares = np.eye(rank, len(members))
            if rank < len(members):
                shares[:, rank:] = lapack.dtrtrs(factored[:rank, :rank], factored[:rank, rank:])[0]
            chosen.append(members[:rank])
            cells.append((shares * units / units[:rank, None] * values[members]).ravel())
            columns.append(np.tile(members, rank))
            counts += [len(members)] * rank
    positions = np.concatenate(chosen)
    parts = (np.concatenate(cells), np.concatenate(columns).astype(np.int32), np.cumsum(counts, dtype=np.int32))
    loss_map = sparse.csr_array(parts, shape=(len(positions), len(values)))
    loss_map.eliminate_zeros()
    loss_map.sort_indices()
    return Decomposition(positions, loss_map)
