"""A program with a shortfall risk, as its objective or under a limit, solved as a cone program through cvxpy.

Newton steps come near the optimum first. The cone program then has only the positions that those leave in doubt, and
the scenarios that a `Bulk` describes badly. Each round adds more of both.
"""

import math
import threading
import warnings
from dataclasses import replace
from typing import Any, NamedTuple, cast

import numpy as np
from scipy import special

from cvar_opt.common.arrays import Floats, largest, sums_by
from cvar_opt.common.deadline import current_deadline
from cvar_opt.common.log import log, log_fallback
from cvar_opt.common.work import current_work
from cvar_opt.errors import SolverError
from cvar_opt.lp.core.answer import AIMED_GAP, NoHoldings, NoOptimum
from cvar_opt.lp.core.costs import conic_work
from cvar_opt.lp.core.highs import TOLERANCE, interruptible
from cvar_opt.lp.core.program import Program
from cvar_opt.lp.core.relaxation import Scenarios
from cvar_opt.lp.core.tails import weighted_tail
from cvar_opt.lp.core.units import FAR
from cvar_opt.lp.cvxpy_model import model_of
from cvar_opt.lp.exact.partition import Partition, first_in_rank
from cvar_opt.lp.shortfall.bulk import Bulk, SmoothShortfall, slope_shares
from cvar_opt.lp.start.interior import ROUGHLY
from cvar_opt.lp.start.smoothed_cvar import SmoothedTerm, groups_on_var
from cvar_opt.lp.start.smoothed_newton import smoothed_cvar, smoothed_newton
from cvar_opt.lp.trades.model import TradeModel
from cvar_opt.lp.trades.part import Part
from cvar_opt.measures.shortfall import ExponentialShortfall, PolynomialShortfall, Shortfall

# The first round gives up to so many scenarios a cone of their own, and each later one up to twice as many.
_CONES = 50
# In units of loss, the most by which the conic solver's losses are taken to be off.
_LOSS_ERROR = 1e-3
# Clarabel's default step can stall on thousands of cones, where a shorter one gets through.
_STEPS = (0.95, 0.8, 0.6)
_TOLERANCES = {"tol_gap_abs": 1e-10, "tol_gap_rel": 1e-10, "tol_feas": 1e-10, "max_iter": 400}
# The filters of warnings belong to the whole process.
_FILTERING = threading.Lock()


class Cut(NamedTuple):
    """The shortfall risk of any holdings x is at least slopes @ x − offset, in the user's units."""

    slopes: Floats
    offset: float


class ShortfallModel:
    """`program` with `measure` in the place of one CVaR: its objective, or if `is_limit` its last limit.

    Attributes:
        x: the latest holdings, with all the variables of the program's statement, in the user's units.
        cut: supports the measure there.
    """

    def __init__(self, program: Program, measure: Shortfall, start: Floats, *, is_limit: bool) -> None:
        statement = program.statement
        self._program = program
        self._measure = measure
        self._own = len(program.terms) - 1 if is_limit else 0
        risk = statement.cvar_limits[program.terms[-1].limit_index] if is_limit else statement.risks[0]
        probabilities = np.zeros(len(statement.scenarios))
        probabilities[risk.rows] = risk.probabilities
        # Scenarios with the same loss on random holdings are the same scenario.
        self._marks = program.losses(np.random.default_rng(0).uniform(1, 2, len(program.cost)))
        likely = np.flatnonzero(probabilities)
        _, first, same = np.unique(self._marks[likely], return_index=True, return_inverse=True)
        self._index = likely[first]
        self._weights = sums_by(same, probabilities[likely])

        def smoothing(program: Program, k: int, losses: Floats) -> SmoothedTerm:
            if k != self._own:
                return smoothed_cvar(program, k, losses)
            return SmoothShortfall(program, k, losses, measure, probabilities)

        with np.errstate(all="ignore"):
            near = smoothed_newton(program, start, smoothing=smoothing)
        self._working = np.ones(program.positions, bool) if near is None else near.working | ~statement.is_holding
        self._kept = np.zeros(len(self._index), bool)
        self._singles = np.zeros((len(program.terms), len(probabilities)), bool)
        self._move_to(start if near is None else program.holdings(near.iterate.columns) * program.units.holding)
        self._before = self._losses
        self.cut = self._cut(slope_shares(measure, self._excess, self._weights))

    def _move_to(self, x: Floats) -> None:
        program = self._program
        self.x = np.clip(x, *program.statement.position_bounds)
        self._losses = program.losses(program.columns(self.x / program.units.holding))
        losses = self._losses[self._index] * program.units.loss
        self._risk = self._measure.risk(losses, self._weights)
        self._excess = losses - self._risk

    def widen(self, holdings: Floats) -> bool:
        """Make room for a step to these holdings, and add what the last one missed. Returns whether any was new."""
        program = self._program
        before = self._working.sum() + self._kept.sum() + self._singles.sum()
        is_holding = program.statement.is_holding
        self._working[is_holding] |= np.abs(holdings - self.x[is_holding]) > TOLERANCE * program.units.holding
        misfits = self._misfits()
        self._kept |= largest(np.where(self._kept, 0.0, misfits - AIMED_GAP), max(int(self._kept.sum()), _CONES))
        size = groups_on_var(program, int(self._working.sum()))
        for k, term in enumerate(program.terms):
            var, cvar = weighted_tail(self._losses, term.weights)
            if k != self._own and term.breach(cvar) > (AIMED_GAP if self._singles[k].any() else -ROUGHLY):
                ranks = np.where((term.weights > 0) & ~self._singles[k], np.abs(self._losses - var), np.inf)
                if np.isfinite(ranks).any():
                    self._singles[k] |= first_in_rank(ranks, self._marks, max(size, int(self._singles[k].sum())))
        return bool(self._working.sum() + self._kept.sum() + self._singles.sum() > before)

    @np.errstate(all="ignore")
    def _misfits(self) -> Floats:
        """How far each scenario's share of the slope is from linear over a move like the last: a second difference."""
        measure = self._measure
        moves = np.abs(self._losses - self._before)[self._index] * self._program.units.loss
        moves += ROUGHLY * (slope_shares(measure, self._excess, self._weights) @ measure.tolerance(self._excess))
        logs = np.array([np.log(self._weights) + measure.log_slope(self._excess + side * moves) for side in (-1, 0, 1)])
        below, here, above = np.exp(logs - special.logsumexp(logs[1]))
        return np.abs(below - 2 * here + above)

    def solve(self) -> None:
        """Move to the optimum of the model as it stands. Raises `NoHoldings` or `NoOptimum`."""
        try:
            self._solve_within(np.inf)
        except NoOptimum:
            if self._kept.all() and self._singles.all():
                self._solve_within(FAR)
                raise NoOptimum(self.x) from None
            log_fallback("The cone program takes every scenario", "it has no optimum on some")
            self._kept[:] = self._singles[:] = True
            self.solve()

    def _solve_within(self, reach: float) -> None:
        import cvxpy as cp

        measure = self._measure
        holding, unit = self._program.units
        whole = TradeModel.without_rules(self._program)
        trades = whole.trades(self.x)
        part = Part(
            whole.between(whole.least.clip(-reach), whole.most.clip(None, reach)).fixing(~self._working, trades)
        )
        program = part.model.relaxed
        matrix = program.statement.scenarios.matrix
        x = cp.Variable(program.positions)
        others = [k for k in range(len(program.terms)) if k != self._own]
        groups = [self._groups(program, k) for k in others]
        model = model_of(replace(program, terms=tuple(program.terms[k] for k in others)), x, groups)

        kept = self._kept
        is_bulk = ~kept & (slope_shares(measure, self._excess, self._weights) > 0)
        logs = np.log(self._weights[kept])
        bulk = None
        if is_bulk.any():
            bulk = Bulk(matrix, self._index[is_bulk], self._weights[is_bulk], self._excess[is_bulk], measure)
            logs = np.append(logs, bulk.log_probability)
        allowed, cones = _accepted_excess(measure, logs, unit)
        level = cp.Variable(1)
        excess = [matrix.rows(self._index[kept]) * program.loss_factor @ x - level] if kept.any() else []
        if bulk is not None:
            step = cp.hstack([holding * x - part.start(trades), unit * level - self._risk])
            excess.append(bulk.moved(step, unit))
        within = cp.hstack(excess) <= allowed
        if (limit := program.terms[self._own].limit) is not None:
            cones.append(level <= limit)
        objective = model.objective + (level if limit is None else 0.0)
        rows = len(logs) + sum(len(each.masses) for each in groups)
        log.debug("A cone program on %d positions and %d scenarios", program.positions, rows)
        _run(cp.Problem(cp.Minimize(objective), [within, *cones, *model.constraints]), conic_work(x.size, rows))

        self._before = self._losses
        self._move_to((self._program.today + part.lifted(part.model.trades(holding * np.asarray(x.value)))) * holding)
        duals = np.maximum(within.dual_value, np.finfo(float).tiny)
        shares = np.zeros(len(kept))
        shares[kept] = duals[: kept.sum()]
        if bulk is not None:
            shares[~kept] = duals[-1] * slope_shares(measure, self._excess[~kept], self._weights[~kept])
        shares = np.minimum(shares / shares.sum(), _largest_shares(measure, self._excess, self._weights, unit))
        self.cut = self._cut(shares / shares.sum())

    def _groups(self, part: Program, k: int) -> Scenarios:
        weights = part.terms[k].weights
        is_above = self._losses > weighted_tail(self._losses, weights).var
        groups = Partition.with_singles(part, weights, self._singles[k], self._marks, is_above)
        return Scenarios(groups.outcomes, np.minimum(groups.masses, 2.0), groups.labels, part.loss_map)

    def _cut(self, shares: Floats) -> Cut:
        statement = self._program.statement
        used = shares > 0
        slopes = statement.scenarios.matrix.weighted_sums(sums_by(self._index, shares, len(statement.scenarios)))
        return Cut(slopes[statement.is_holding], _conjugate(self._measure, shares[used], self._weights[used]))


def _accepted_excess(measure: Shortfall, log_probabilities: Floats, unit: float) -> tuple[Any, list[Any]]:
    """Scaled excess losses that keep the mean penalty at its level, and their constraints.

    The measure is the least level beyond which the losses are within such an excess. The cones' variables are
    each scenario's part of the penalty, of mean one, so likelihood ratios of any size stay out of them.
    """
    import cvxpy as cp

    count = len(log_probabilities)
    parts = cp.Variable(count)
    log_weights = log_probabilities + math.log(count)
    if isinstance(measure, ExponentialShortfall):
        excess = (cp.log(parts) - log_weights + math.log(measure.level)) / (measure.beta * unit)
        return excess, [cp.sum(parts) / count <= 1]
    assert isinstance(measure, PolynomialShortfall)
    gamma = measure.gamma
    # No scenario needs room for an excess of a million tail losses, and the cap keeps the matrix in range.
    reach = np.exp(np.minimum((math.log(gamma * measure.level) - log_weights) / gamma - math.log(unit), math.log(1e6)))
    # cvxpy states the norm in second-order cones. Clarabel often stalls on the power cones that would be shorter.
    # It takes any power, though its annotation says int.
    return cp.multiply(reach, parts), [cp.pnorm(parts, cast(int, gamma)) <= count ** (1 / gamma)]


def _largest_shares(measure: Shortfall, excess: Floats, probabilities: Floats, unit: float) -> Floats:
    """The most of the measure's slope that each scenario can have at holdings with about this `excess`.

    A dual of 1e-10 is rounding to the conic solver, but on a scenario of probability 1e-30 it would ruin the cut.
    """
    logs = np.log(probabilities)
    highest = logs + measure.log_slope(excess + _LOSS_ERROR * unit)
    return np.exp(np.minimum(highest - special.logsumexp(logs + measure.log_slope(excess)), 0))


def _conjugate(measure: Shortfall, shares: Floats, probabilities: Floats) -> float:
    """The c for which the measure of any losses is at least shares @ losses − c, where the shares sum to one.

    That is Jensen's inequality for the exponential penalty, and Hölder's for the polynomial one.
    """
    log_ratios = np.log(shares) - np.log(probabilities)
    if isinstance(measure, ExponentialShortfall):
        return float(shares @ log_ratios + math.log(measure.level)) / measure.beta
    assert isinstance(measure, PolynomialShortfall)
    power = measure.gamma / (measure.gamma - 1)
    log_norm = special.logsumexp(np.log(probabilities) + power * log_ratios) / power
    return math.exp(math.log(measure.gamma * measure.level) / measure.gamma + log_norm)


def _run(model: Any, of_a_step: float) -> None:
    """Solve, as far as Clarabel gets. Its answer is judged afterwards, whatever it says of its own accuracy."""
    import cvxpy as cp

    deadline = current_deadline()
    for step in _STEPS:
        deadline.check()
        current_work().check()
        options = _TOLERANCES | {"max_step_fraction": step, "time_limit": deadline.remaining, "max_threads": 1}
        try:
            with _FILTERING, warnings.catch_warnings():
                warnings.filterwarnings("ignore", "Solution may be inaccurate|pnorm with p=")
                interruptible(np.errstate(all="ignore")(lambda given=options: model.solve(cp.CLARABEL, **given)))
        except cp.SolverError as error:
            log_fallback("Clarabel takes shorter steps", error)
            current_work().spend(of_a_step * _TOLERANCES["max_iter"] / 4)
            continue
        current_work().spend(of_a_step * model.solver_stats.num_iters)
        if model.status in (cp.OPTIMAL, cp.OPTIMAL_INACCURATE):
            return
        if model.status in (cp.INFEASIBLE, cp.INFEASIBLE_INACCURATE):
            raise NoHoldings
        if model.status in (cp.UNBOUNDED, cp.UNBOUNDED_INACCURATE):
            raise NoOptimum(np.empty(0))
    deadline.check()
    raise unsolved()


def unsolved() -> SolverError:
    """The error for a cone program with no answer that can be proved."""
    return SolverError(
        "The conic solver found no optimum under this shortfall risk that can be proved. Check that its level and beta "
        "suit the portfolio's unit of money, or try fewer scenarios."
    )
