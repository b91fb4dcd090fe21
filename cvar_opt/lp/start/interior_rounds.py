"""From near the optimum to the optimum itself, by an interior-point method on a growing working set.

Each round solves the LP restricted to some positions and to the scenarios near VaR. It then adds the positions whose
reduced costs are wrong (column generation) and the scenarios on the wrong side of VaR (row generation). Unlike the
Newton steps this needs no smoothness, so it serves books whose risk lies in a few names (benchmark: uncapped).
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np

from cvar_opt.common.arrays import Flags, Floats, largest
from cvar_opt.common.log import log
from cvar_opt.lp.core.answer import MOST_ROUNDS
from cvar_opt.lp.core.highs import TOLERANCE
from cvar_opt.lp.core.program import GAP_FLOOR, Program
from cvar_opt.lp.core.tails import weighted_tail
from cvar_opt.lp.exact.partition import Partition, first_in_rank
from cvar_opt.lp.exact.working_set import NEGLIGIBLE
from cvar_opt.lp.start.curvature import Curvature, position_map
from cvar_opt.lp.start.interior import ROUGHLY, Interior, Iterate, Radius
from cvar_opt.lp.start.pricing import attraction, free_positions, movable_positions, reduced_costs
from cvar_opt.lp.start.smoothed_cvar import band_size
from cvar_opt.lp.start.smoothed_newton import WarmStart
from cvar_opt.lp.start.subproblem import Subproblem

# A step's time grows with the cube of the working set, so a larger first one is cut to half of this
# (benchmark: tracking market values).
MANY_WORKING = 900
# Partial pricing. Far from the optimum nearly every position looks cheap (benchmark: tracking market values).
_MOST_ENTERING = MANY_WORKING // 4


class Round(NamedTuple):
    """The optimum of a restricted LP, and how it fares on all scenarios and positions.

    Attributes:
        partitions: each term's groups.
        losses, attractions: of all scenarios and positions at that optimum.
        hidden: for each term, what each scenario adds to the objective unseen.
        error: about what share of the objective the restriction hides.
    """

    interior: Interior
    partitions: list[Partition]
    losses: Floats
    attractions: Floats
    hidden: list[Floats]
    error: float

    @property
    def least(self) -> float:
        """About the lowest that the true optimum can be. Only the positions that are left out can lower it."""
        of_positions = self.error * self.interior.size - float(np.sum(self.hidden))
        return self.interior.objective - 2 * of_positions


def interior_rounds(program: Program, start: WarmStart, versus: float = np.inf) -> Round | None:
    """The last round that the interior point finished. None if it stalled in the first.

    They end early at one that shows the scaled optimum to lie above `versus`.
    """
    rounds = partial(growing_rounds, program, versus=versus)
    if start.is_converged or min(int(start.working.sum()), program.outcomes.shape[1]) <= MANY_WORKING:
        return rounds(start) or _widened_rounds(rounds, start)
    # So few positions may be unable to meet the limits.
    return rounds(_truncated(program, start), is_dropping=True) or rounds(start)


def _widened_rounds(rounds: Callable[[WarmStart], Round | None], start: WarmStart) -> Round | None:
    """With the positions next in price, where those that work cannot meet the limits (benchmark: bank, eased)."""
    more = largest(np.where(start.working, 0.0, -1 / np.minimum(start.attractions, 0)), 2 * _MOST_ENTERING)
    return rounds(start._replace(working=start.working | more)) if more.any() else None


def growing_rounds(
    program: Program, start: WarmStart, *, is_dropping: bool = False, versus: float = np.inf
) -> Round | None:
    """As `interior_rounds`, from the working set of `start` however large.

    Only `is_dropping` lets it shrink, which pays where it was cut down (benchmark: tracking market values).
    """
    iterate = start.iterate
    centre = iterate.columns
    losses = start.losses
    working = start.working
    singles = [np.zeros(len(losses), bool) for _ in program.terms]
    # Converged Newton steps are trusted to be close (benchmark: uncapped).
    error = ROUGHLY if start.is_converged else 1.0
    lowest = np.inf
    last: Round | None = None
    for _ in range(MOST_ROUNDS):
        if not working.any():
            break
        # 1. Restrict: the scenarios likely to end on VaR stay single, and the rest form a group on each side of it.
        size = band_size(program, int(working.sum()))
        # Where CVaR is smooth few scenarios are alike, and finding them is not worth a pass.
        keys = np.arange(float(len(losses))) if start.is_converged else _keys_of_alike(program, losses, working)
        partitions = []
        for k, (term, is_single) in enumerate(zip(program.terms, singles, strict=True)):
            var, cvar = weighted_tail(losses, term.weights)
            ranks = np.where(term.weights > 0, np.abs(losses - var), np.inf)
            if error > ROUGHLY:
                ranks = _weightiest_first(ranks / max(cvar - var, GAP_FLOOR), term.weights)
            if last is None or not last.interior.is_slack(k) or last.hidden[k].any():
                is_single |= first_in_rank(ranks, keys, size)
            partitions.append(Partition.with_singles(program, term.weights, is_single, keys, losses > var))

        # 2. Solve. Where CVaR is not smooth a small error may hide a long way, and too small a radius stalls.
        sub = Subproblem(program, iterate.columns, working, partitions=partitions)
        interior = _solved(sub, iterate, error) if start.is_converged else None
        interior = interior or _solved(sub, iterate, 1.0)
        if interior is None:
            break
        last = found = _judged(interior, partitions, working, start.scales)
        error = found.error
        log.debug("Interior point on %d positions and %d groups: error %.1e", sub.count, len(partitions[0]), error)
        # Even one wrong scenario can cost HiGHS thousands of pivots, since so few groups hold its answer in place.
        if error <= NEGLIGIBLE or found.least > versus:
            break

        # 3. Drop the positions that are on a bound. Doing so only while the objective falls rules out cycling.
        entering = largest(np.where(working, 0.0, found.attractions), _MOST_ENTERING)
        iterate = interior.iterate()
        if is_dropping and interior.objective < lowest:
            iterate = interior.snapped()
            working = free_positions(program, iterate.columns)
        lowest = min(lowest, interior.objective - ROUGHLY * interior.size)

        # 4. Add the positions that would pay most to move, and the scenarios that hide most.
        working = working | entering
        for is_single, hidden in zip(singles, found.hidden, strict=True):
            is_single |= largest(hidden, size)
        # A restricted optimum may run far off. Groups around it would lose what is known near the true one.
        if _lagrangian(program, iterate, iterate.columns, found.losses) < _lagrangian(program, iterate, centre, losses):
            centre = iterate.columns
            losses = found.losses
    return last


def _lagrangian(program: Program, prices: Iterate, columns: Floats, losses: Floats) -> float:
    cvars = [weighted_tail(losses, term.weights).cvar for term in program.terms]
    costs = reduced_costs(program, prices.row_duals, np.zeros(program.positions))
    return float(costs @ columns + prices.multipliers @ cvars)


def linear_rounds(program: Program, start: WarmStart) -> Round | None:
    """As `interior_rounds`, for a program with no terms. A position then costs so little that all which pay enter."""
    iterate = start.iterate._replace(multipliers=np.zeros(0), levels=np.zeros(0))
    outcomes, positions = position_map(program).shape
    flat = Curvature(np.zeros(positions), np.zeros(outcomes), np.zeros((0, positions)))
    working = start.working if start.working.any() else movable_positions(program)
    while True:
        interior = _solved(Subproblem(program, iterate.columns, working, curvature=flat), iterate, 1.0)
        entering = movable_positions(program) & ~working
        if interior is not None:
            iterate = interior.iterate()
            costs = reduced_costs(program, iterate.row_duals, np.zeros(positions))
            attractions = attraction(program, iterate.columns, costs)
            entering &= attractions > 0
        if not entering.any():
            break
        working = working | entering
    return None if interior is None else Round(interior, [], program.losses(iterate.columns), attractions, [], 0.0)


def _solved(sub: Subproblem, iterate: Iterate, error: float) -> Interior | None:
    """From a start that may be off by this `error`. None if it stalls, as it does where that was too small.

    Newton steps can converge far from the optimum, so a stall is worth a second try (benchmark `imported`, book 199).
    """
    error = float(np.clip(error, ROUGHLY, 1.0))
    # A term that seemed slack may bind, and a multiplier that starts near zero cuts every step short as it grows.
    iterate = iterate._replace(multipliers=np.maximum(iterate.multipliers, error * iterate.multipliers.max(initial=1)))
    interior = Interior(sub, iterate, _radius(sub, iterate, error))
    interior.run(lambda: NEGLIGIBLE * interior.size)
    return interior if interior.is_within(ROUGHLY * interior.size) else None


def _truncated(program: Program, start: WarmStart) -> WarmStart:
    """With only the positions furthest from their bounds still working, and the others put on the nearest.

    The rounds bring back those that are needed, which are far fewer than short Newton steps leave free.
    """
    columns = start.iterate.columns
    nearest = np.where(columns - program.lower < program.upper - columns, program.lower, program.upper)
    distances = np.abs(columns - nearest)[: program.positions]
    distances[program.split] += np.abs(columns - nearest)[program.positions :]
    working = np.isinf(distances)
    working[np.argsort(distances * start.scales, kind="stable")[-MANY_WORKING // 2 :]] = True
    working &= start.working
    working |= _in_unmet_rows(program, nearest, working) & start.working
    columns = np.where(np.concatenate([working, working[program.split]]), columns, nearest)
    iterate = start.iterate._replace(columns=columns)
    return start._replace(iterate=iterate, losses=program.losses(columns), working=working)


def _in_unmet_rows(program: Program, columns: Floats, working: Flags) -> Flags:
    """The positions of the rows that the `working` ones cannot meet while the others are held at `columns`.

    Such is the cap on an issuer whose bonds are all left out (benchmark `mandates`: seed 45 on 3,000 bonds).
    """
    is_free = np.concatenate([working, working[program.split]])
    low = np.where(is_free, program.lower, columns)
    high = np.where(is_free, program.upper, columns)
    rising = program.matrix.maximum(0)
    falling = program.matrix.minimum(0)
    is_unmet = rising @ low + falling @ high > program.row_upper + TOLERANCE
    is_unmet |= rising @ high + falling @ low < program.row_lower - TOLERANCE
    return (is_unmet @ program.magnitudes)[: program.positions] > 0


def _keys_of_alike(program: Program, losses: Floats, working: Flags) -> Floats:
    """A number for each scenario, equal for those that no change in the `working` positions can tell apart.

    Their losses alone would not do, as all scenarios on VaR have the same (benchmark: one name).
    """
    change = np.random.default_rng(0).uniform(1, 2, program.positions) * working
    return losses + program.statement.scenarios.matrix.times(change * program.loss_factor)


def _weightiest_first(distances: Floats, weights: Floats) -> Floats:
    """Far from the optimum any scenario may cross VaR, and the heavy ones matter most (benchmark: one name)."""
    return distances - np.log(weights)


def _radius(sub: Subproblem, iterate: Iterate, error: float) -> Radius:
    """The `error` is shared among the reduced costs, and near an optimum a distance is the root of an error."""
    size = max(float(np.abs(iterate.columns[sub.kept]).mean()), 1.0)
    # Reduced costs grow with the price of a limit on CVaR, which is in the hundreds close to a benchmark.
    return Radius(error**0.5 * size, error * iterate.multipliers.max(initial=1) / size / sub.count)


def _judged(interior: Interior, partitions: list[Partition], working: Flags, scales: Floats) -> Round:
    sub = interior.sub
    program = sub.program
    iterate = interior.iterate()
    shares = -interior.duals[sub.row_count :]
    of_outcomes = sum(shares[band.groups] @ each.outcomes for band, each in zip(sub.bands, partitions, strict=True))
    costs = reduced_costs(program, iterate.row_duals, of_outcomes @ position_map(program))
    attractions = attraction(program, iterate.columns, costs) / scales
    is_wrong = ~working & (attractions > 0)
    # A position gains what its curvature allows, or its reduced cost over a usual move.
    usual_move = np.abs(iterate.columns[sub.kept]).mean()
    gains = np.minimum(attractions**2 / 2, attractions * scales * usual_move)[is_wrong]
    losses = program.losses(iterate.columns)
    # A term that does not bind has no level to speak of.
    binding = np.where(iterate.multipliers > ROUGHLY**2 * iterate.multipliers.max(), iterate.multipliers, 0.0)
    # Its limit may still be broken on the scenarios that its groups hide, and must then count however cheap that is.
    for k, term in enumerate(program.terms):
        if term.limit is not None and binding[k] < ROUGHLY and weighted_tail(losses, term.weights).cvar > term.limit:
            binding[k] = ROUGHLY
    hidden = [
        multiplier * each.hidden(losses - level)
        for each, level, multiplier in zip(partitions, iterate.levels, binding, strict=True)
    ]
    return Round(interior, partitions, losses, attractions, hidden, float(np.sum(hidden) + gains.sum()) / interior.size)
