"""Losses on variables that each stand for many positions, with the outcomes behind such a variable summed once."""

from typing import NamedTuple
from weakref import WeakKeyDictionary

import numpy as np
from scipy import sparse

from cvar_opt.common.arrays import Flags
from cvar_opt.common.deadline import current_calls
from cvar_opt.common.shares import ROUNDING
from cvar_opt.scenarios.block_store import BlockStore
from cvar_opt.scenarios.factored import FactoredMatrix
from cvar_opt.scenarios.loss_matrix import LossMatrix

# A copy of a problem, or of its losses, pays if it keeps at most this share of the columns.
WORTH_A_COPY = 0.5


class _Summed(NamedTuple):
    sums: sparse.csc_array
    outcomes: LossMatrix


# A job solves many times on the same outcomes, at other weights and scales. Each keeps its last sums while it lives.
# Sums made on the side of a job have a place of their own. Which are last there depends on the threads, so they serve
# only where they are the same to the last bit.
_LAST: WeakKeyDictionary[LossMatrix, dict[bool, _Summed]] = WeakKeyDictionary()


def on_variables(losses: LossMatrix, holdings: sparse.csr_array, is_merged: Flags) -> LossMatrix:
    """`losses` @ `holdings` (positions × variables). The variables that are `is_merged` come last.

    Each of those becomes one outcome, beside the outcomes that the other variables touch.
    """
    whole = FactoredMatrix(losses, holdings)
    loss_map = whole.loss_map.tocsc()
    single = loss_map[:, ~is_merged]
    merged = loss_map[:, is_merged]
    touched = np.unique(single.indices)
    count = whole.inner.shape[1]
    if len(touched) + merged.shape[1] > WORTH_A_COPY * count:
        return whole
    sizes = abs(merged).max(axis=0).toarray().ravel()
    unit_sums = merged @ sparse.diags_array(1 / np.where(sizes > 0, sizes, 1.0))
    sums = sparse.hstack([sparse.eye_array(count, format="csc")[:, touched], unit_sums], format="csc")
    short_map = sparse.block_diag([single[touched], sparse.diags_array(sizes)], format="csr")
    return FactoredMatrix(_summed(whole.inner, sums), sparse.csr_array(short_map))


def _summed(outcomes: LossMatrix, sums: sparse.csc_array) -> LossMatrix:
    kept = _LAST.setdefault(outcomes, {})
    for is_aside, allowed in ((False, ROUNDING), (True, 0.0)):
        last = kept.get(is_aside)
        if last is not None and last.sums.shape == sums.shape and abs(last.sums - sums).max() <= allowed:
            return last.outcomes
    last = kept[bool(current_calls())] = _Summed(sums, BlockStore(outcomes.products(sums.tocsr())).matrix())
    return last.outcomes
