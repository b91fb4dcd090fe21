"""A transition matrix over another span."""

from dataclasses import replace

import numpy as np
from scipy import linalg

from cvar_opt.common.hazard import pds_over
from cvar_opt.common.notes import Notes, listing
from cvar_opt.errors import InputError
from cvar_opt.market.transitions import Transitions
from cvar_opt.portfolio.fields import LAST_PLACE
from cvar_opt.spelling import flag


def matrix_power(matrix: Transitions, power: float, notes: Notes | None = None) -> Transitions:
    """The matrix over `power` times its span, with more `notes`.

    A fractional power may have negative entries. They become 0, and each row is scaled to one. A rating that would so
    lose its chance of default keeps its own rate of default, since an optimizer would take a zero at its word.
    """
    if power == 1:
        return matrix
    remedy = f"Give the matrix of the horizon, and that span as {flag('pd-horizon')}."
    rows = {matrix.states[-1]: np.eye(len(matrix.states))[-1]} | matrix.rows
    if lacking := [state for state in matrix.states if state not in rows]:
        raise InputError(f"{matrix.name} has no row for {listing(lacking)}, and so cannot span another time. {remedy}")
    given = np.array([rows[state] for state in matrix.states])
    exact = linalg.fractional_matrix_power(given, power)
    chances = np.maximum(exact.real, 0)
    if not np.abs(chances - exact).max() < LAST_PLACE:
        raise InputError(f"The power {power:.4g} of {matrix.name} is far from any matrix of probabilities. {remedy}")
    chances[:, -1] = np.where(chances[:, -1] > 0, chances[:, -1], pds_over(given[:, -1], power))
    chances /= chances.sum(axis=1, keepdims=True)
    carried = dict(zip(matrix.states, chances, strict=True))
    return replace(matrix, rows=carried, notes=matrix.notes + (notes or Notes()))
