"""The first working set: groups and a basis from which HiGHS has little left to do.

Nothing here can make an answer wrong. Whatever it gets wrong costs pivots and rounds of refinement.
"""

from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from cvar_opt.common.arrays import Floats
from cvar_opt.lp.core.answer import PROMISED_GAP, NoHoldings, Point
from cvar_opt.lp.core.highs import AT_LOWER, AT_UPPER, AT_ZERO, BASIC, Basis, Deadline
from cvar_opt.lp.core.program import Program
from cvar_opt.lp.core.relaxation import Groups
from cvar_opt.lp.exact.partition import Partition
from cvar_opt.lp.exact.working_set import WorkingSet
from cvar_opt.lp.start.approach import Approach, approach, first_columns
from cvar_opt.lp.start.matching import UnprovedMatch, groups_proving_zero, matching_point
from cvar_opt.lp.start.moving import between_bounds, may_move
from cvar_opt.lp.start.sharpen import Round, is_dear, sharpened, truncated

# With no more positions and scenarios than these, HiGHS is quicker without the interior point.
_FEW_POSITIONS = 25
_FEW_SCENARIOS = 4000
# A face of optima is wide from so many dimensions on. Trading the whole book then costs the first of these shares
# of a typical CVaR that leaves the answer on the face.
_WIDE_FACE = 100
_TILTS = (1e-6, 1e-8)
# What the interior point leaves of a trade or a holding that such a tilt takes to zero, in typical holdings.
_HAIR = 1e-4
# Where HiGHS starts without a basis, it gets so many groups for each moving position up to a limit, and some more.
_GROUPS_PER_POSITION = 5
_MOST_POSITIONS = 1000
_LEAST_GROUPS = 300
# Where it has a basis, it gets the groups on VaR, and to spare these and one for so many moving positions.
_SPARE_GROUPS = 20
_POSITIONS_PER_SPARE = 10
# Tied groups are graded by the logarithm of the odds of their share, in these steps and up to this size.
_LOG_ODDS_STEP = 0.2
_MOST_LOG_ODDS = 10.0


def first_working_set(
    program: Program,
    start: Floats | None,
    deadline: Deadline,
    least_turnover: Floats | None = None,
    *,
    stop_at_match: bool = False,
) -> WorkingSet:
    """The working set to begin with. `start` is holdings thought to be near the optimum, in the user's units.

    `least_turnover` is the weights by which the exact method will break ties. `stop_at_match` is as for `solve`.
    """
    if program.is_contradictory:
        raise NoHoldings
    if not program.terms:
        return WorkingSet(program, [])
    matching = matching_point(program, least_turnover, lambda linear: WorkingSet(linear, []).solve(deadline))
    if matching is None:
        return _near_optimum(program, start, deadline, least_turnover)
    groups = groups_proving_zero(program)
    if groups is None and stop_at_match:
        return UnprovedMatch(program, matching)
    working = _near_optimum(program, start, deadline, None) if groups is None else _unaided(program, groups)
    working.candidate = matching
    return working


def _near_optimum(program: Program, start: Floats | None, deadline: Deadline, weights: Floats | None) -> WorkingSet:
    is_small = program.positions <= _FEW_POSITIONS and len(program.statement.scenarios) <= _FEW_SCENARIOS
    with np.errstate(all="ignore"):
        near = None if is_small and start is not None else approach(program, start, deadline)
        if near is not None and not is_small and (found := _last_round(program, near, deadline)):
            if found.is_all_ties:
                return _by_shares(program, found)
            working = _at_vertex(program, found)
            working.candidate = _calmest(program, near, found, weights, deadline)
            return working
    count = program.positions if near is None else int(near.moving.sum())
    losses = program.losses(first_columns(program, start)) if near is None else near.losses
    size = _GROUPS_PER_POSITION * min(count, program.outcomes.shape[1], _MOST_POSITIONS) + _LEAST_GROUPS
    return _unaided(program, [Partition.around(program, term.weights, losses, size) for term in program.terms])


def _last_round(program: Program, near: Approach, deadline: Deadline) -> Round | None:
    """A truncated start may be too few positions to meet the limits."""
    is_truncated = is_dear(program, near) and not near.is_smooth
    found = sharpened(program, truncated(program, near), deadline) if is_truncated else None
    return found or sharpened(program, near, deadline)


def _calmest(
    program: Program, near: Approach, found: Round, weights: Floats | None, deadline: Deadline
) -> Point | None:
    """Where the optima form a wide face, as when active risk is next to nothing, the one that trades least.

    HiGHS would otherwise move from corner to corner of that face, and find risk hidden at each.
    """
    interior = found.interior
    split = program.split
    if not split.size or (np.abs(interior.tightness()) < 1).sum() - len(interior.duals) < _WIDE_FACE:
        return None
    # A term that does not bind leaves its own variables free, which is no freedom of the holdings.
    if between_bounds(program, interior.settled().columns).sum() < _WIDE_FACE:
        return None
    if weights is None or not weights[split].any():
        weights = np.ones(program.positions)
    moving = may_move(program, found.guess.columns, found.costs, np.inf)
    again = near._replace(guess=found.guess, losses=found.losses, is_smooth=False, moving=moving)
    for size in _TILTS:
        cost = program.cost.copy()
        tilt = size * weights[split] / weights[split].sum()
        cost[split] += tilt
        cost[program.positions :] += tilt
        tilted = replace(program, cost=cost, offset=program.offset - tilt @ program.today[split])
        best = None
        for calm in _without_hairs(tilted, again, deadline):
            point = Point.at(program, calm.guess.columns)
            if not program.admits(point.columns) or point.error(interior.objective) > PROMISED_GAP:
                break
            best = point
        if best is not None:
            return best
    return None


def _without_hairs(program: Program, near: Approach, deadline: Deadline) -> Iterator[Round]:
    """The interior optimum, and then again with the positions that it leaves a hair from today or a bound held there.

    Under so slight a tilt it stops short of those, and each such gap would be an order too small to deal.
    """
    low, high = np.array(program.statement.position_bounds) / program.units.holding
    while (found := sharpened(program, near, deadline)) is not None:
        yield found
        x = program.holdings(found.guess.columns)
        settled = x
        is_open = (low < high) & (np.arange(len(x)) < program.statement.positions.count)
        is_held = np.zeros(len(x), bool)
        for exact in (low, high, np.clip(program.today, low, high)):
            is_near = is_open & (np.abs(x - exact) < _HAIR)
            settled = np.where(is_near, exact, settled)
            is_held |= is_near
        low = np.where(is_held, settled, low)
        high = np.where(is_held, settled, high)
        if np.array_equal(settled, x) or not (low < high).any():
            return
        program = program.within(low, high)
        guess = found.guess._replace(columns=program.columns(settled))
        near = near._replace(guess=guess, losses=program.losses(guess.columns), moving=low < high)


def _unaided(program: Program, partitions: Sequence[Groups]) -> WorkingSet:
    """With no row tight. HiGHS's own first basis would cost a pivot for each exposure."""
    if program.loss_map is None:
        return WorkingSet(program, partitions)
    columns = [np.select([np.isfinite(program.lower), np.isfinite(program.upper)], [AT_LOWER, AT_UPPER], AT_ZERO)]
    columns += [np.append(AT_ZERO, np.full(len(groups.masses), AT_LOWER)) for groups in partitions]
    rows = len(program.row_lower) + sum(map(len, columns[1:]))
    return WorkingSet(program, partitions, Basis(np.concatenate(columns), np.full(rows, BASIC)))


def _by_shares(program: Program, found: Round) -> WorkingSet:
    """Merge the groups that have about the same share of their weight in the tail.

    The interior point's duals then nearly carry over to a small program, in place of a long search among the ties.
    """
    interior = found.interior
    sub = found.interior.sub
    partitions = []
    odds = np.log(interior.variables[sub.excesses] / interior.variables[sub.slacks])
    for term, band, groups in zip(program.terms, sub.bands, found.groups, strict=True):
        grades = np.round(np.clip(odds[band.groups], -_MOST_LOG_ODDS, _MOST_LOG_ODDS) / _LOG_ODDS_STEP)
        partitions.append(Partition(program, term.weights, np.unique(grades, return_inverse=True)[1][groups.labels]))
    return _unaided(program, partitions)


def _at_vertex(program: Program, found: Round) -> WorkingSet:
    """The variables least tight against a bound are basic. Groups clear of VaR are merged on the way."""
    interior = found.interior
    sub = found.interior.sub
    signed = found.interior.tightness()
    of_columns = np.where(found.guess.columns <= program.lower, np.inf, -np.inf)
    of_columns[sub.kept] = signed[sub.slots]
    of_rows = np.zeros(len(program.row_lower))
    of_rows[sub.rows] = signed[sub.activities][sub.cut_count : sub.linear_rows]
    columns = [of_columns]
    rows = [of_rows]
    partitions = []
    for k, (term, band, groups) in enumerate(zip(program.terms, sub.bands, found.groups, strict=True)):
        of_excess = signed[sub.excesses][band.groups]
        of_slack = signed[sub.slacks][band.groups]
        excess = interior.excess[band.groups]
        is_on_var = np.minimum(of_excess, of_slack) > 1
        count = int(is_on_var.sum()) + _SPARE_GROUPS + sub.rank // _POSITIONS_PER_SPARE
        kept = np.argsort(np.where(is_on_var, -1, np.abs(excess)), kind="stable")[:count]
        renamed = len(kept) + (excess > 0)
        renamed[kept] = np.arange(len(kept))
        labels = renamed[groups.labels]
        is_used = np.bincount(labels, term.weights, len(kept) + 2) > 0
        partitions.append(Partition(program, term.weights, np.maximum(np.cumsum(is_used) - 1, 0)[labels]))
        # A group's excess and slack are parallel columns, so at most one of them is basic.
        is_above = np.append(excess[kept] > 0, [False, True])[is_used]
        tightness = np.append(np.where(excess > 0, of_excess, of_slack)[kept], [0, 0])[is_used]
        columns += [np.zeros(1), np.where(is_above, tightness, np.inf)]
        rows += [signed[sub.activities][[sub.linear_rows + k]], -np.where(is_above, np.inf, tightness)]
    width = sum(map(len, columns))
    tightness = np.concatenate(columns + rows)
    status = np.where(tightness > 0, AT_LOWER, np.where(tightness < 0, AT_UPPER, AT_ZERO))
    status[np.argsort(np.abs(tightness), kind="stable")[: len(tightness) - width]] = BASIC
    return WorkingSet(program, partitions, Basis(status[:width], status[width:]))
