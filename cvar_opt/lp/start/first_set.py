"""The first working set: groups and a basis from which HiGHS has little left to do.

Nothing here can make an answer wrong. Whatever it gets wrong costs pivots and rounds of refinement.
Each heuristic in this folder names the instance of benchmarks/solver_heuristics.py that needs it.
"""

from dataclasses import replace
from functools import partial

import numpy as np

from cvar_opt.common.arrays import Floats
from cvar_opt.common.log import log
from cvar_opt.lp.core.answer import PROMISED_GAP, NoHoldings, NoOptimum, Point
from cvar_opt.lp.core.highs import AT_LOWER, AT_UPPER, AT_ZERO, BASIC, Basis
from cvar_opt.lp.core.program import GAP_FLOOR, Program, Term
from cvar_opt.lp.core.tails import weighted_tail
from cvar_opt.lp.exact.partition import Partition
from cvar_opt.lp.exact.working_set import NEGLIGIBLE, WorkingSet
from cvar_opt.lp.start.interior import ROUGHLY
from cvar_opt.lp.start.interior_rounds import MANY_WORKING, Round, interior_rounds, linear_rounds
from cvar_opt.lp.start.matching import UnprovedMatch, groups_proving_zero, matching_point
from cvar_opt.lp.start.pricing import free_positions, movable_positions
from cvar_opt.lp.start.smoothed_cvar import groups_on_var
from cvar_opt.lp.start.smoothed_newton import WarmStart, first_columns, smoothed_newton
from cvar_opt.lp.start.wide_face import is_on_wide_face, optimum_inside

# With no more positions and scenarios than these, HiGHS is quicker without the interior point (benchmark: tiny).
_FEW_POSITIONS = 25
_FEW_SCENARIOS = 4000
# Tied groups are merged by the logarithm of the odds of their share in the tail, in these steps (benchmark: one name).
_LOG_ODDS_STEP = 0.2


def first_working_set(
    program: Program,
    start: Floats | None,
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
    match = matching_point(program, least_turnover)
    if match is None:
        return _near_optimum(program, start, least_turnover)
    partitions = groups_proving_zero(program)
    if partitions is None and stop_at_match:
        return UnprovedMatch(program, match)
    working = _near_optimum(program, start, None) if partitions is None else WorkingSet(program, partitions)
    working.candidate = match
    working.inside = None
    return working


def _near_optimum(program: Program, start: Floats | None, weights: Floats | None, versus: float = np.inf) -> WorkingSet:
    is_small = program.positions <= _FEW_POSITIONS and len(program.statement.scenarios) <= _FEW_SCENARIOS
    with np.errstate(all="ignore"):
        near = None if is_small and start is not None else smoothed_newton(program, start, MANY_WORKING)
        if near is not None and not is_small:
            if (working := _with_slack_terms(program, near, weights)) is not None:
                return working
            found = interior_rounds(program, near, versus)
            if found is not None:
                if found.error > NEGLIGIBLE and found.least <= versus:
                    refuse_if_out_of_reach(program, start)
                return _from_round(program, found, near, weights)
    if not is_small:
        refuse_if_out_of_reach(program, start)
    log.debug("HiGHS starts on %d positions without the interior point", program.positions)
    losses = program.losses(first_columns(program, start)) if near is None else near.losses
    size = groups_on_var(program, int((movable_positions(program) if near is None else near.working).sum()))
    return WorkingSet(program, [Partition.around(program, t.weights, losses, size) for t in program.terms])


def _from_round(program: Program, found: Round, near: WarmStart, weights: Floats | None) -> WorkingSet:
    """The working set at the interior point's last round, with its own optimum on offer where many may tie."""
    working = _crossover(program, found)
    if found.error > PROMISED_GAP:
        return working
    inside = partial(optimum_inside, program, found, near, weights)
    # At no risk thousands of scenarios tie on VaR, and those with no loss are a far shorter proof.
    is_zero = program.statement.risks and abs(found.interior.objective) <= NEGLIGIBLE * GAP_FLOOR
    if is_zero and (proof := groups_proving_zero(program)) is not None:
        point = inside() or optimum_inside(program, found, near, None)
        if point is not None and point.error(0.0) <= PROMISED_GAP:
            working = WorkingSet(program, proof)
            working.candidate = point
    elif is_on_wide_face(found):
        working.candidate = inside()
    else:
        working.inside = inside
    return working


def refuse_if_out_of_reach(program: Program, start: Floats | None) -> None:
    """Raise `NoHoldings` if the limits on CVaR cannot be met, as is likely where a method has failed.

    HiGHS takes long to prove that, and often loses its digits. So the CVaR that is furthest above its limit at the
    start is minimised under the others, which is an ordinary solve.
    """
    limits = program.with_cost(np.zeros_like(program.cost))
    WorkingSet(replace(limits, terms=()), []).solve()
    if not limits.terms:
        return
    breaches = Point.at(limits, first_columns(limits, start)).breaches
    *others, last = (limits.terms[k] for k in np.argsort(breaches, kind="stable"))
    least = replace(limits, terms=(Term(last.weights, None, -1), *others))
    assert last.limit is not None
    highest = last.limit + PROMISED_GAP * max(abs(last.limit), GAP_FLOOR)
    try:
        bound = _near_optimum(least, start, None, highest).solve(versus=highest).bound
    except NoOptimum:
        log.debug("A limited CVaR can fall without end, so its limit is within reach")
        return
    if bound > highest:
        raise NoHoldings


def _with_slack_terms(program: Program, near: WarmStart, weights: Floats | None) -> WorkingSet | None:
    """Where no CVaR is minimised and no limit on one binds, the optimum is that of the linear limits alone.

    Finding it takes no scenario, and no matrix that is dense in the positions (benchmark: bank, slack).
    """
    if near.iterate.multipliers.max() > ROUGHLY:
        return None
    if (found := linear_rounds(replace(program, terms=()), near)) is None:
        return None
    if any(term.breach(weighted_tail(found.losses, term.weights).cvar) > 0 for term in program.terms):
        return None
    working = _crossover(program, found)
    working.inside = partial(optimum_inside, program, found, near, weights)
    return working


def _crossover(program: Program, found: Round) -> WorkingSet:
    """From the interior optimum to a basis, in which the variables least tight against a bound are basic.

    Only as many groups stay single as a vertex has on VaR. Merging the others by their share in the tail keeps the
    duals, and so the bound. Nearly all have a share of 0 or 1, unless the optimum holds so few names that many tie.
    """
    interior = found.interior
    sub = interior.sub
    signed = interior.tightness
    free = int(free_positions(program, interior.snapped().columns).sum())
    of_columns = np.where(interior.iterate().columns <= program.lower, np.inf, -np.inf)
    of_columns[sub.kept] = signed[sub.slots]
    of_rows = np.zeros(len(program.row_lower))
    of_rows[sub.rows] = signed[sub.activities][sub.cut_count : sub.linear_rows]
    columns = [of_columns]
    rows = [of_rows]
    partitions = []
    for k, term in enumerate(program.terms):
        if not sub.bands or interior.is_slack(k):
            # One group for all scenarios. Its excess is 0, and its mean loss is the level.
            partitions.append(Partition(program, term.weights, np.zeros(len(found.losses), int)))
            columns.append(np.array([0, np.inf]))
            rows.append(np.array([0, -np.inf]))
            continue
        band = sub.bands[k]
        excess, slack = (interior.variables[part][band.groups] for part in (sub.excesses, sub.slacks))
        of_excess, of_slack = (signed[part][band.groups] for part in (sub.excesses, sub.slacks))
        is_on_var = np.minimum(of_excess, of_slack) > 1
        # Light scenarios reach VaR last, so some that are nearest stay single too (benchmark: credit).
        count = free + 1
        singles = np.lexsort((np.abs(excess - slack), ~is_on_var))[:count]
        log_odds = np.where(is_on_var, np.log(excess / slack), np.copysign(np.inf, excess - slack))
        grades = np.unique(np.ceil(log_odds / _LOG_ODDS_STEP), return_inverse=True)[1]
        grades[singles] = grades.max() + 1 + np.arange(len(singles))
        _, examples, into = np.unique(grades, return_index=True, return_inverse=True)
        partitions.append(found.partitions[k].merged(into))
        # A group's excess and slack are parallel columns, so at most one of them is basic.
        is_above = (excess > slack)[examples]
        tightness = np.where(np.isin(examples, singles), np.where(is_above, of_excess[examples], of_slack[examples]), 0)
        columns += [np.zeros(1), np.where(is_above, tightness, np.inf)]
        rows += [signed[sub.activities][[sub.linear_rows + k]], -np.where(is_above, np.inf, tightness)]
    width = sum(map(len, columns))
    tightness = np.concatenate(columns + rows)
    status = np.select([tightness > 0, tightness < 0], [AT_LOWER, AT_UPPER], AT_ZERO)
    status[np.argsort(np.abs(tightness), kind="stable")[: len(tightness) - width]] = BASIC
    return WorkingSet(program, partitions, Basis(status[:width], status[width:]))
