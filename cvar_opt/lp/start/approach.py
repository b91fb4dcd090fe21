"""Getting near the optimum: Newton steps on CVaR with its kink smoothed over a narrowing band around VaR.

Each step solves the quadratic model under the program's own limits.
"""

from typing import NamedTuple

import numpy as np

from cvar_opt.common.arrays import Flags, Floats
from cvar_opt.lp.core.highs import Deadline
from cvar_opt.lp.core.program import GAP_FLOOR, Program
from cvar_opt.lp.core.tails import weighted_tail
from cvar_opt.lp.start.curvature import BandSample, hessian, hessian_diagonal, position_map
from cvar_opt.lp.start.interior import Doubt, Guess, Interior
from cvar_opt.lp.start.moving import between_bounds, keenest, may_move, reduced_costs
from cvar_opt.lp.start.smoothed_cvar import SmoothedTerm, step_length
from cvar_opt.lp.start.subproblem import Subproblem, Tangent

# The scenarios in the narrowest band: so many for each free position, so many more, and this share of all.
_BAND_PER_POSITION = 4
_LEAST_BAND = 200
_BAND_SHARE = 0.02
# The scenarios of the band from which the Hessian is estimated.
_LEAST_SAMPLE = 400
_SAMPLE_PER_POSITION = 3
_MOST_SAMPLE = 2000
# The steps end once they move the losses by less than this share of the narrowest band. The optimum is then
# taken to be at least the second share of it away.
_NEAR_ENOUGH = 0.6
_NEAR = 0.3
# A position stays in play while its reduced cost is within this many times that cost's likely error.
_REACH = 2.5
# A step shorter than this share of the Newton step met curvature that the band does not show.
_CUT_SHORT = 0.7
# Only a whole step puts positions on their bounds, so the first is taken whole if this share of it pays.
_FIRST_STEP_WHOLE = 0.4
# With more free positions than this, the interior point's time is mostly that of their dense matrix.
_MANY_FREE = 300
# Where the quadratic model fits, it arrives within this many steps, and few of them are cut short.
_MOST_STEPS = 12
_MOST_CUT_SHORT = 4
# A limit's multiplier at the start, the share of it that a step must leave, and the share of the largest that counts.
_FIRST_MULTIPLIER = 0.3
_KEPT_MULTIPLIER = 0.2
_SLIGHT_MULTIPLIER = 1e-3
# The doubt in a typical holding: at the start, and at least.
_FIRST_DOUBT = 0.3
_LEAST_DOUBT = 1e-4
# A position that no scenario of the band touches must still not run away: it has this share of the mean curvature.
_LEAST_STIFFNESS = 1e-4
# Nor must an exchange between two bonds of one issuer: each has this share of its curvature to itself.
_OWN_STIFFNESS = 1e-3
# A start with so many positions off their bounds is taken for an optimum. A damped step moves so many typical holdings.
_ENOUGH_FREE = 10
_FARTHEST_STEP = 10.0
# In a step the free positions may double, or be joined by so many.
_LEAST_JOINING = 400
# How far the interior point shrinks the model's gap, and so by how much a row may be missed.
_PRECISION = 1e-3


class Approach(NamedTuple):
    """A point near the optimum, its losses, the positions that may yet move, and how far off it may be.

    Attributes:
        scales: the root of each column's curvature, which makes reduced costs comparable.
        is_smooth: whether the quadratic model fitted, so that the point is near and `doubt` can be believed.
    """

    guess: Guess
    losses: Floats
    moving: Flags
    doubt: Doubt
    scales: Floats
    is_smooth: bool


def approach(program: Program, start: Floats | None, deadline: Deadline, *, thin_out: bool = True) -> Approach | None:
    """Step until the band is as narrow as is useful. None if the limits seem impossible to meet.

    `start` is holdings thought to be near the optimum, in the user's units. `thin_out` prepares for the exact method.
    """
    search = _Search(program, start)
    while True:
        is_calm = search.narrow_bands()
        has_arrived = is_calm and search.length > 0.5
        if not has_arrived:
            search.sample_bands()
        search.choose_moving()
        if not search.moving.any():
            return None
        if has_arrived or search.steps == _MOST_STEPS or search.cut_short == _MOST_CUT_SHORT:
            break
        aim = search.model_optimum(deadline) or search.second_try(deadline)
        if aim is None:
            if not search.steps:
                return None
            is_calm = False
            break
        search.step_towards(aim)
    is_smooth = is_calm and search.has_full_tails()
    if thin_out and not is_smooth:
        search.thin_out(deadline)
    return search.result(is_smooth)


def first_columns(program: Program, start: Floats | None) -> Floats:
    """`start`, or else even holdings, within the bounds."""
    x = np.ones(program.positions) if start is None else start / program.units.holding
    return np.clip(program.columns(x), program.lower, program.upper)


def least_band(program: Program) -> int:
    """So many scenarios near VaR cost little beside a pass over all of them."""
    return _LEAST_BAND + int(_BAND_SHARE * len(program.statement.scenarios) / len(program.terms))


class _Search:
    """Where the steps have come to.

    Attributes:
        moves, drifts: for each term, how far the last step scattered the losses in its band, and shifted its VaR.
        stiffness: each position's curvature, `damping` included.
        pace: the last step's typical size, in holdings times the root of their stiffness.
    """

    def __init__(self, program: Program, start: Floats | None) -> None:
        self.program = program
        self.loss_map = position_map(program)
        columns = first_columns(program, start)
        self.losses = program.losses(columns)
        self.terms = [SmoothedTerm(program, term.weights, self.losses) for term in program.terms]
        multipliers = np.array([1.0 if term.limit is None else _FIRST_MULTIPLIER for term in program.terms])
        self.guess = Guess(columns, np.zeros(len(program.row_lower)), multipliers, np.zeros(len(self.terms)))
        self.moving = self.movable = may_move(program, columns, np.zeros(len(columns)), 1.0)
        # An earlier optimum shows which positions are free, and their optimum gives the prices that choose the rest.
        is_free = between_bounds(program, columns)
        if start is not None and is_free.sum() >= _ENOUGH_FREE and not _breached_rows(program, columns).any():
            self.moving = is_free
        self.moves = self.drifts = np.array([term.width if start is None else 0.0 for term in self.terms])
        self.cvars = np.array([weighted_tail(self.losses, term.weights).cvar for term in self.terms])
        self.damping: Floats = np.zeros(program.positions)
        self.steps = 0
        self.cut_short = 0
        self.length = 1.0
        self.pace = np.inf

    def narrow_bands(self) -> bool:
        """Fit each band to the last step, and take the gradients there. Returns whether that step was small enough."""
        self.is_free = between_bounds(self.program, self.guess.columns)
        count = _BAND_PER_POSITION * min(int(self.is_free.sum()), self.loss_map.shape[0]) + least_band(self.program)
        self.narrowest = np.array([term.width_holding(self.losses, count) for term in self.terms])
        for term, least, move in zip(self.terms, self.narrowest, self.moves, strict=True):
            term.width = max(least, min(move, 2 * term.width))
            term.move_to(self.losses)
        self.gradients = np.array([term.gradient() for term in self.terms])
        self.guess = self.guess._replace(levels=np.array([term.level for term in self.terms]))
        self.costs = reduced_costs(self.program, self.guess.row_duals, self.guess.multipliers @ self.gradients)
        # The exact optimum's gradient differs from the smoothed one by this much, however short the last step was.
        self.noise = float(np.sqrt(self.guess.multipliers @ [term.gradient_noise(self.losses) for term in self.terms]))
        matters = self.guess.multipliers > _SLIGHT_MULTIPLIER * self.guess.multipliers.max()
        is_calm = (self.moves <= _NEAR_ENOUGH * self.narrowest) & (self.drifts <= self.narrowest)
        return self.steps > 1 and bool(is_calm[matters].all())

    def sample_bands(self) -> None:
        for term in self.terms:
            term.sample_band(self.losses, min(_LEAST_SAMPLE + _SAMPLE_PER_POSITION * self.moving.sum(), _MOST_SAMPLE))
        self.samples = [BandSample(self.program, term.band, term.density) for term in self.terms]
        self.diagonal = hessian_diagonal(self.loss_map, self.samples, self.guess.multipliers)
        self.stiffness = np.maximum(self.diagonal, _LEAST_STIFFNESS * self.diagonal.mean() + 1e-9) + self.damping
        self.scales = np.sqrt(np.abs(self.program.per_column(self.stiffness)))

    def choose_moving(self) -> None:
        """Hold the positions that their reduced costs press firmly against a bound."""
        if self.steps:
            self.pace = max(self.pace, self.noise)
            wanted = may_move(self.program, self.guess.columns, self.costs, _REACH * self.pace * self.scales)
            most = max(int(self.is_free.sum()), _LEAST_JOINING)
            self.moving = keenest(
                self.program, self.guess.columns, self.costs / self.scales, wanted, self.is_free, most
            )

    def second_try(self, deadline: Deadline) -> Guess | None:
        """With every position, and enough stiffness that a flat model does not send the holdings out of reach."""
        self.moving, typical = self.movable, max(float(np.abs(self.guess.columns).mean()), 1.0)
        self.damping = np.maximum(self.damping, np.abs(self.costs).mean() / (_FARTHEST_STEP * typical))
        self.sample_bands()
        return self.model_optimum(deadline)

    def has_full_tails(self) -> bool:
        """Whether each tail has more effective scenarios than there are free positions. If not, calm proves nothing."""
        free = min(self.is_free.sum(), self.loss_map.shape[0])
        return all(term.shares @ term.shares * free < 1 for term in self.terms)

    def doubt(self) -> Doubt:
        stiffness = float(np.median(self.stiffness[self.moving]))
        holding = (
            float(np.clip(_REACH * self.pace / np.sqrt(stiffness), _LEAST_DOUBT, 1.0)) if self.steps else _FIRST_DOUBT
        )
        cost = holding * stiffness
        return Doubt(holding, cost, np.maximum(self.moves, _NEAR * self.narrowest))

    def thin_out(self, deadline: Deadline) -> None:
        """Move to the undamped model's optimum, if far fewer positions are free there.

        Short and damped steps leave many off their bounds. This is a worse point, but a far smaller problem.
        """
        if self.is_free.sum() <= _MANY_FREE:
            return
        self.damping = np.zeros(len(self.damping))
        self.sample_bands()
        aim = self.model_optimum(deadline, _PRECISION**2)
        if aim is not None and 2 * (is_free := between_bounds(self.program, aim.columns)).sum() < self.is_free.sum():
            self.guess, self.losses = self.guess._replace(columns=aim.columns), self.program.losses(aim.columns)
            self.is_free, self.moving = is_free, may_move(self.program, aim.columns, self.costs, np.inf)

    def result(self, is_smooth: bool) -> Approach:
        moving = keenest(self.program, self.guess.columns, self.costs / self.scales, self.moving, self.is_free)
        return Approach(self.guess, self.losses, moving, self.doubt(), self.scales, is_smooth)

    def model_optimum(self, deadline: Deadline, precision: float = _PRECISION) -> Guess | None:
        """The optimum of the quadratic model, roughly. None if the interior point did not get there."""
        program = self.program
        guess = self.guess
        own = (1 + _OWN_STIFFNESS) * self.stiffness - self.diagonal
        curvature = hessian(self.loss_map, self.samples, guess.multipliers, self.moving, own)
        cuts = [Tangent(gradient, term.limit) for gradient, term in zip(self.gradients, program.terms, strict=True)]
        sub = Subproblem(program, guess.columns, self.moving, cuts=cuts, curvature=curvature)
        interior = Interior(sub, guess, self.doubt())
        if not interior.run(precision, deadline):
            return None
        # Against a benchmark, CVaR can be so far below its unit that the gap is still as large as it is.
        interior.narrow(precision * max(guess.multipliers @ np.abs(self.cvars), GAP_FLOOR), deadline)
        aim = interior.settled()
        return aim._replace(multipliers=np.maximum(aim.multipliers, _KEPT_MULTIPLIER * guess.multipliers))

    def step_towards(self, aim: Guess) -> None:
        program = self.program
        direction = aim.columns - self.guess.columns
        change = program.losses(direction)
        moved = program.holdings(direction)
        if self.steps or not _breached_rows(program, self.guess.columns).any():
            slope = float(reduced_costs(program, aim.row_duals, np.zeros(program.positions)) @ direction)
            self.length = step_length(self.terms, aim.multipliers, self.losses, change, slope)
        if not self.steps and self.length > _FIRST_STEP_WHOLE:
            self.length = 1.0
        self.damping /= 2
        if self.length < _CUT_SHORT:
            self.cut_short += 1
            self._damp(aim.multipliers, change, moved)
        self.steps, self.losses = self.steps + 1, self.losses + self.length * change
        self.guess = aim if self.length == 1 else aim._replace(columns=self.guess.columns + self.length * direction)
        spreads = np.array([term.spread(change) for term in self.terms])
        self.moves = spreads * max(self.length, 0.5)
        before = np.array([term.level for term in self.terms])
        tails = np.array([weighted_tail(self.losses, term.weights) for term in self.terms])
        for term, level in zip(self.terms, tails[:, 0], strict=True):
            term.level = level
        self.drifts = np.maximum(np.abs(tails[:, 0] - before), np.abs(tails[:, 1] - self.cvars))
        self.cvars = tails[:, 1]
        # The step's energy, shared among the outcomes on which it can have been spent.
        energy = aim.multipliers @ (spreads**2 * [term.density.sum() for term in self.terms])
        self.pace = float(np.sqrt(energy / min(self.moving.sum(), self.loss_map.shape[0])))

    def _damp(self, multipliers: Floats, change: Floats, moved: Floats) -> None:
        """Add to each position the curvature that a secant shows and the band missed.

        A name whose defaults all lie below the band looks flat until it is bought.
        """
        probe = min(3 * self.length, 1.0)
        for term in self.terms:
            term.move_to(self.losses + probe * change)
        rise = multipliers @ (np.array([term.gradient() for term in self.terms]) - self.gradients)
        felt = np.divide(rise, probe * moved, out=np.zeros(len(moved)), where=moved != 0)
        is_blamed = rise * moved > np.mean(np.abs(rise * moved)[self.moving])
        missed = np.minimum(felt - self.stiffness + 2 * self.damping, 100 * self.stiffness)
        self.damping = np.where(is_blamed, np.maximum(self.damping, missed), self.damping)


def _breached_rows(program: Program, columns: Floats) -> Flags:
    """The rows that are further from being met than a rough optimum leaves them."""
    activities = program.matrix @ columns
    slack = _PRECISION * (1 + program.magnitudes @ np.abs(columns))
    return (activities < program.row_lower - slack) | (activities > program.row_upper + slack)
