"""The first working set: groups and a basis from which HiGHS has little left to do.

Nothing here can make an answer wrong. Whatever it gets wrong costs pivots and rounds of refinement.
"""

import numpy as np

from cvar_opt.common.arrays import Floats
from cvar_opt.lp.core.answer import NoHoldings
from cvar_opt.lp.core.highs import AT_LOWER, AT_UPPER, AT_ZERO, BASIC, Basis, Deadline
from cvar_opt.lp.core.program import Program
from cvar_opt.lp.exact.partition import Partition
from cvar_opt.lp.exact.working_set import WorkingSet
from cvar_opt.lp.start.approach import Approach, approach
from cvar_opt.lp.start.interior import Doubt, Guess, Interior
from cvar_opt.lp.start.moving import keenest, may_move, reduced_costs
from cvar_opt.lp.start.subproblem import Subproblem

_MOST_ROUNDS = 40
_GROUPS_PER_POSITION = 5
# With no more moving positions than this, HiGHS is quicker unaided.
_FEW_POSITIONS = 15
# After an even start a round is dear, and HiGHS mends this many faults per moving position for less.
_FAULTS_LEFT = 0.1


def first_working_set(program: Program, start: Floats | None, deadline: Deadline) -> WorkingSet:
    """The working set to begin with. `start` is holdings thought to be near the optimum, in the user's units."""
    if program.is_contradictory:
        raise NoHoldings
    if not program.terms:
        return WorkingSet(program, [])
    x = np.ones(program.positions) if start is None else start / program.units.holding
    columns = np.clip(program.columns(x), program.lower, program.upper)
    with np.errstate(all="ignore"):
        near = approach(program, columns, start is not None, deadline)
        losses = program.losses(columns) if near is None else near.losses
        count = program.positions if near is None else int(near.moving.sum())
        size = _GROUPS_PER_POSITION * count + 100
        groups = [Partition.around(program, term.weights, losses, size) for term in program.terms]
        basis = None if near is None or count <= _FEW_POSITIONS else _sharpened(program, groups, near, deadline)
    return WorkingSet(program, groups, basis)


def _sharpened(program: Program, groups: list[Partition], near: Approach, deadline: Deadline) -> Basis | None:
    """Solve on the groups by interior point, merge those clear of VaR, and return the basis that the point suggests."""
    guess, _, moving, doubt, _, is_smooth = near
    for rounds_left in reversed(range(_MOST_ROUNDS)):
        sub = Subproblem(program, guess.columns, moving, groups=groups)
        if not is_smooth:
            doubt = _even_doubt(guess, sub)
        interior = Interior(sub, guess, doubt)
        if not interior.run(1e-9 if doubt.is_even else 1e-7, deadline):
            if doubt.is_even:
                return None
            doubt = _even_doubt(guess, sub)
            interior = Interior(sub, guess, doubt)
            if not interior.run(1e-9, deadline):
                return None
        guess = interior.guess()
        shares = -interior.duals[sub.row_count :]
        gradient = np.sum([shares[band.groups] @ each.means for band, each in zip(sub.bands, groups, strict=True)], 0)
        costs = reduced_costs(program, guess.row_duals, gradient)
        wanted = may_move(program, guess.columns, costs, 0.0)
        released = keenest(program, guess.columns, costs / near.scales, wanted, moving) & ~moving
        losses = program.losses(guess.columns)
        matters = guess.multipliers > 1e-6 * guess.multipliers.max()
        misplaced = sum(len(groups[k].misplaced(losses - guess.levels[k])) for k in np.flatnonzero(matters))
        if not rounds_left or misplaced + released.sum() <= (_FAULTS_LEFT * sub.count if doubt.is_even else 0):
            break
        moving = moving | released
        for k in np.flatnonzero(matters):
            groups[k].split(losses - guess.levels[k], 2 * sub.count)
        guess = guess._replace(multipliers=np.maximum(guess.multipliers, 1e-3 * guess.multipliers.max()))
    return _basis(program, groups, interior, costs, near)


def _even_doubt(guess: Guess, sub: Subproblem) -> Doubt:
    """Doubt as large as the holdings themselves: a slower start, from which the interior point does not stall."""
    size = max(float(np.abs(guess.columns[sub.kept]).mean()), 1.0)
    loss = max(float(np.abs(guess.levels).max()), 0.1)
    return Doubt(size, 10 * loss / size / sub.count, np.full(len(guess.levels), 0.3 * loss), is_even=True)


def _basis(program: Program, groups: list[Partition], interior: Interior, costs: Floats, near: Approach) -> Basis:
    """The variables least tight against a bound are basic. Groups clear of VaR are merged on the way."""
    sub, signed = interior.sub, interior.tightness()
    typical = near.doubt.cost / near.doubt.holding
    of_columns = np.where(costs > 0, np.inf, -np.inf)
    of_columns[sub.kept] = signed[sub.slots] / typical
    of_columns[program.lower == program.upper] = np.inf
    of_rows = np.zeros(len(program.row_lower))
    of_rows[sub.rows] = signed[sub.activities][: sub.linear_rows] / typical
    of_rows[sub.rows[(program.row_lower == program.row_upper)[sub.rows]]] = np.inf
    columns, rows = [of_columns], [of_rows]
    for k, (band, each) in enumerate(zip(sub.bands, groups, strict=True)):
        unit = band.masses * near.guess.multipliers[k] / near.doubt.losses[k]
        of_excess, of_slack = signed[sub.excesses][band.groups] / unit, signed[sub.slacks][band.groups] / unit
        on_var = np.minimum(of_excess, of_slack)
        spare = min(int((on_var > 1).sum()) + 20 + sub.count // 10, len(on_var) - 1)
        is_clear = on_var < -np.partition(-on_var, spare)[spare]
        former = each.merge(is_clear & (of_excess < of_slack), is_clear & (of_excess >= of_slack))
        # A group's excess and slack are parallel columns, so at most one of them is basic.
        is_above = (of_excess < of_slack)[former]
        columns += [np.zeros(1), np.where(is_above, of_excess[former], np.inf)]
        rows += [signed[sub.activities][[sub.linear_rows + k]], -np.where(is_above, np.inf, of_slack[former])]
    width = sum(map(len, columns))
    tightness = np.concatenate(columns + rows)
    status = np.where(tightness > 0, AT_LOWER, np.where(tightness < 0, AT_UPPER, AT_ZERO))
    status[np.argsort(np.abs(tightness), kind="stable")[: len(tightness) - width]] = BASIC
    return Basis(status[:width], status[width:])
