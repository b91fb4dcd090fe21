"""From near the optimum to the optimum itself, by interior point on the moving positions and the scenarios near VaR.

Each round adds the scenarios that were on the wrong side of VaR and the positions that would pay to move. Unlike the
approach, this needs no smoothness, and so it also serves books whose risk lies in a few names.
"""

from typing import NamedTuple

import numpy as np

from cvar_opt.common.arrays import Flags, Floats
from cvar_opt.lp.core.highs import Deadline
from cvar_opt.lp.core.program import Program
from cvar_opt.lp.core.tails import weighted_tail
from cvar_opt.lp.start.approach import Approach, least_band
from cvar_opt.lp.start.curvature import has_dense_losses
from cvar_opt.lp.start.grouping import Grouping, alike_marks, first_in_rank
from cvar_opt.lp.start.interior import Doubt, Guess, Interior
from cvar_opt.lp.start.moving import between_bounds, keenest, may_move, pull_off_bounds, reduced_costs
from cvar_opt.lp.start.subproblem import Subproblem

_MOST_ROUNDS = 40
# The shares of a round's step at which the true objective is tried.
_LENGTHS = np.array([1, 0.6, 0.3, 0.1, 0.03, 0.003])
# Rounds are dear with more moving positions than this, if losses are dense or if not. They then begin with so many.
_MANY_MOVING = 600
_MANY_SPARSE = 1500
_KEPT_MOVING = 400
# Near a smooth optimum the group below VaR is far from it, and one scenario in so many stands for it.
_STRIDE_BELOW = 20
# With few positions, a step's fixed cost is that of so many cells of its matrix. A group costs some cells by itself.
_CHEAP_CELLS = 1_200_000
_CELLS_PER_GROUP = 400
# A round whose faults are below this share of the objective is close. None is taken to be closer than the second.
_CLOSE = 1e-2
_CLOSEST = 1e-3
# Single scenarios for each moving position: those nearest VaR, and far from a smooth optimum the weightiest too.
_NEAREST_PER_POSITION = 4
_WEIGHTIEST_PER_POSITION = 6
# A book of at most so many free positions is all ties if so many groups for each of them, and more, lie on VaR.
_FEW_FREE = 50
_TIES_PER_FREE = 5
_LEAST_TIES = 100
# The gaps, as shares of the objective, at which a round is looked at. It is given up if its faults are much larger.
_CHECKPOINTS = (1e-1, 1e-2, 1e-3, 1e-5, 1e-7, 1e-10)
_FAULTS_PER_GAP = 2.0
# A look tells nothing before the gap has shrunk so many times.
_LEAST_PROGRESS = 100.0
# With the positions that would pay to move come those that miss it by less than this many times their mean pull.
_NEARLY = 2.0
# As shares of the objective: the gap at which a stalled run is still of use, and faults that are only rounding.
_STALLED_GAP = 1e-4
_NEGLIGIBLE = 1e-10
# As shares of the largest multiplier: below which a term does not count, and the least to start a round with.
_SLIGHT_MULTIPLIER = 1e-6
_LEAST_MULTIPLIER = 1e-3
# Far from the optimum, the doubt in all reduced costs together and in a loss, as shares of VaR or of its floor.
_COST_DOUBT = 0.07
_LOSS_DOUBT = 0.3
_LEAST_LOSS = 0.1


class Round(NamedTuple):
    """An interior point on some groups, and how it fares on all scenarios and positions.

    Attributes:
        costs: every column's reduced cost.
        hidden: for each term, what each scenario adds unseen by being on the other side of VaR from its group.
        wanted: the positions that were held and would pay to move.
        faults: about how much of the objective those two hide.
        is_last: whether that is little enough.
        is_all_ties: whether it holds so few names that many scenarios tie on VaR, and no one vertex stands out.
    """

    interior: Interior
    groups: list[Grouping]
    guess: Guess
    losses: Floats
    costs: Floats
    hidden: list[Floats]
    wanted: Flags
    faults: float
    is_last: bool = False
    is_all_ties: bool = False


def is_dear(program: Program, near: Approach) -> bool:
    """Whether each step of a round would factorise a large dense matrix."""
    rank = min(int(near.moving.sum()), program.outcomes.shape[1])
    return rank > (_MANY_MOVING if has_dense_losses(program) else _MANY_SPARSE)


def truncated(program: Program, near: Approach) -> Approach:
    """With only the positions furthest from their bounds still moving, and the others put on the nearest.

    The rounds bring back those that are needed, which are far fewer than short steps leave free.
    """
    columns = near.guess.columns
    nearest = np.where(columns - program.lower < program.upper - columns, program.lower, program.upper)
    of_columns = np.abs(columns - nearest) * near.scales
    distances = of_columns[: program.positions]
    distances[program.split] += of_columns[program.positions :]
    moving = np.isinf(distances)
    moving[np.argsort(distances, kind="stable")[-_KEPT_MOVING:]] = True
    moving &= near.moving | (distances > 0)
    columns = np.where(np.concatenate([moving, moving[program.split]]), columns, nearest)
    return near._replace(guess=near.guess._replace(columns=columns), losses=program.losses(columns), moving=moving)


def sharpened(program: Program, near: Approach, deadline: Deadline) -> Round | None:
    """The last round, ready for HiGHS. None if the first stalls."""
    guess = near.guess
    losses = near.losses
    moving = near.moving
    singles = [np.zeros(len(losses), bool) for _ in program.terms]
    distance = 1.0
    is_near = near.is_smooth
    wanted = np.inf
    lowest = np.inf
    before: Round | None = None
    for number in range(_MOST_ROUNDS):
        groups = _groups(program, losses, moving, singles, is_near or distance < _CLOSE, is_near)
        sub = Subproblem(program, guess.columns, moving, groups=groups)
        doubts = [near.doubt if is_near else _even_doubt(guess, sub, distance), _even_doubt(guess, sub, 1.0)]
        runs = (_run(Interior(sub, guess, doubt), groups, moving, near.scales, deadline) for doubt in doubts)
        found = next(filter(None, runs), None)
        if found is None or found.is_last:
            # A round that was finished is a far better start than none.
            return found or before
        before = found
        guess, losses, spared = _best_on_the_way(program, guess, losses, found)
        distance = min((found.faults - spared) / found.interior.size, 1.0)
        is_near &= distance < _CLOSE
        guess = guess._replace(multipliers=np.maximum(guess.multipliers, _LEAST_MULTIPLIER * guess.multipliers.max()))
        # Settled positions are left out again only while the rounds gain ground. Else that could go in circles.
        has_fallen = found.interior.objective + 2 * found.interior.gap < lowest
        lowest = min(lowest, found.interior.objective)
        wanted = found.wanted.sum() if found.wanted.sum() < wanted else -1
        is_far = distance > _CLOSE
        is_dense = has_dense_losses(program)
        if (has_fallen and (is_far or (number > 0 and is_dense))) or (is_far and wanted >= 0):
            moving, columns = _chosen_afresh(program, found, near.scales, guess.columns)
            guess = guess._replace(columns=columns)
            losses = program.losses(columns)
        else:
            pulls = pull_off_bounds(program, guess.columns, found.costs / near.scales)
            margin = _NEARLY * pulls[found.wanted].sum() / max(found.wanted.sum(), 1)
            joining = found.wanted | (pulls > -margin)
            is_free = between_bounds(program, found.interior.settled().columns)
            moving = moving | keenest(program, guess.columns, found.costs / near.scales, joining & ~moving, is_free)
        for flags, hidden in zip(singles, found.hidden, strict=True):
            most = min(_WEIGHTIEST_PER_POSITION * sub.rank + least_band(program), len(hidden) - 1)
            flags |= hidden > -np.partition(-hidden, most)[most]
    return found


def _best_on_the_way(program: Program, before: Guess, losses: Floats, found: Round) -> tuple[Guess, Floats, float]:
    """The point of least true Lagrangian on a round's way, its losses, and how much of the faults it spares.

    A name that no single scenario holds back runs far. Groups formed at that end would hide more than the last did.
    """
    guess = found.guess
    direction = found.guess.columns - before.columns
    change = found.losses - losses
    slope = reduced_costs(program, guess.row_duals, np.zeros(program.positions)) @ direction
    tails = [[weighted_tail(losses + t * change, term.weights) for term in program.terms] for t in _LENGTHS]
    levels, cvars = np.array(tails).transpose(2, 0, 1)
    values = slope * _LENGTHS + cvars @ guess.multipliers
    if not (best := int(np.argmin(values))):
        return guess, found.losses, 0.0
    # The round saw each CVaR as its level plus the excess over it, less what its groups hid.
    seen = [
        v + term.weights @ np.maximum(found.losses - v, 0) for v, term in zip(guess.levels, program.terms, strict=True)
    ]
    spared = min(slope + guess.multipliers @ seen - values[best], float(np.sum(found.hidden)))
    columns = before.columns + _LENGTHS[best] * direction
    return guess._replace(columns=columns, levels=levels[best]), losses + _LENGTHS[best] * change, spared


def _chosen_afresh(program: Program, found: Round, scales: Floats, columns: Floats) -> tuple[Flags, Floats]:
    """The free positions and the keenest others, and the round's columns with all the rest on their bounds."""
    settled = found.interior.settled().columns
    anyone = may_move(program, settled, found.costs, np.inf)
    moving = keenest(program, settled, found.costs / scales, anyone, between_bounds(program, settled))
    return moving, np.where(np.concatenate([moving, moving[program.split]]), columns, settled)


def _groups(
    program: Program, losses: Floats, moving: Flags, singles: list[Flags], is_close: bool, is_smooth: bool
) -> list[Grouping]:
    """Adds to each term's `singles` the scenarios most likely to end on VaR, and groups the rest.

    Where CVaR is smooth few scenarios are alike, and it is not worth a pass to find them.
    """
    groups = []
    count = min(int(moving.sum()), program.outcomes.shape[1])
    marks = np.arange(float(len(losses))) if is_smooth else alike_marks(program, losses, moving)
    least = least_band(program) + (0 if is_smooth else _CHEAP_CELLS // (count**2 + _CELLS_PER_GROUP))
    for term, flags in zip(program.terms, singles, strict=True):
        level, cvar = weighted_tail(losses, term.weights)
        distances = np.where(term.weights > 0, np.abs(losses - level), np.inf)
        if is_close:
            flags |= first_in_rank(distances, marks, _NEAREST_PER_POSITION * count + least)
        else:
            ranks = distances / max(cvar - level, 0.1 * abs(cvar), 1e-9) - np.log(term.weights)
            flags |= first_in_rank(ranks, marks, _WEIGHTIEST_PER_POSITION * count + least)
        groups.append(Grouping(program, term.weights, losses, level, flags, marks, _STRIDE_BELOW if is_smooth else 1))
    return groups


def _even_doubt(guess: Guess, sub: Subproblem, distance: float) -> Doubt:
    """At a `distance` of 1, doubt as large as the holdings themselves: a slower start, which does not stall."""
    size = max(float(np.abs(guess.columns[sub.kept]).mean()), 1.0)
    loss = max(float(np.abs(guess.levels).max()), _LEAST_LOSS)
    share = max(distance, _CLOSEST) ** 0.5
    cost = _COST_DOUBT * share**0.5 * loss / size / sub.count
    return Doubt(share * size, cost, np.full(len(guess.levels), _LOSS_DOUBT * loss), is_even=True)


def _run(interior: Interior, groups: list[Grouping], moving: Flags, scales: Floats, deadline: Deadline) -> Round | None:
    """Go on from checkpoint to checkpoint while that pays. None if the interior point stalls on the way."""
    # From a smooth optimum the first look is most often the last, and each is a pass over the scenarios.
    found = None
    first = interior.gap / interior.size / _LEAST_PROGRESS if interior.doubt.is_even else 0.0
    for share in _CHECKPOINTS:
        if share > max(first, _CHECKPOINTS[-1]):
            continue
        if not interior.run_to_gap(share, deadline):
            if not (interior.is_feasible and interior.gap <= _STALLED_GAP * interior.size):
                return None
            share = 0.0
        found = _judged(interior, groups, moving, scales)
        if max(found.faults, interior.gap) <= _STALLED_GAP * interior.size and _is_all_ties(interior):
            return found._replace(is_last=True, is_all_ties=True)
        is_worth_going_on = found.faults <= _FAULTS_PER_GAP * interior.gap and share > _CHECKPOINTS[-1]
        # Even one fault can cost HiGHS thousands of pivots, since so few groups hold its answer in place.
        if found.faults > _NEGLIGIBLE * interior.size and not is_worth_going_on:
            return found
        if not share:
            break
    return found and found._replace(is_last=True)


def _is_all_ties(interior: Interior) -> bool:
    ties = np.count_nonzero(np.abs(interior.excess) <= interior.gap)
    if ties <= _LEAST_TIES:
        return False
    free = between_bounds(interior.sub.program, interior.settled().columns).sum()
    return bool(free <= _FEW_FREE and ties > _TIES_PER_FREE * free + _LEAST_TIES)


def _judged(interior: Interior, groups: list[Grouping], moving: Flags, scales: Floats) -> Round:
    sub = interior.sub
    guess = interior.guess()
    program = sub.program
    shares = -interior.duals[sub.row_count :]
    gradient = np.sum([each.gradient(shares[band.groups]) for band, each in zip(sub.bands, groups, strict=True)], 0)
    costs = reduced_costs(program, guess.row_duals, gradient)
    losses = program.losses(guess.columns)
    wanted = may_move(program, guess.columns, costs, 0.0) & ~moving
    hidden = [
        each.hidden(losses - level) * multiplier * (multiplier > _SLIGHT_MULTIPLIER * guess.multipliers.max())
        for each, level, multiplier in zip(groups, guess.levels, guess.multipliers, strict=True)
    ]
    pulls = np.maximum(pull_off_bounds(program, guess.columns, costs / scales)[wanted], 0)
    usual_move = np.abs(guess.columns[sub.kept]).mean()
    gains = np.minimum(pulls**2 / 2, pulls * scales[: program.positions][wanted] * usual_move)
    faults = float(np.sum(hidden) + gains.sum())
    return Round(interior, groups, guess, losses, costs, hidden, wanted, faults)
