"""A program with a shortfall risk, as its objective or under a limit, solved as a cone program through cvxpy.

Only the distinct scenarios that bear on a measure go into the cones. Leaving the others out is a relaxation, so the
model is solved again, with more of them, until its answer depends on none that is missing. The exponential measure
depends on all of them, so there the others stand in the model as one `Bulk`, which is expanded anew in each round.
"""

import math
import threading
import warnings
from typing import Any, NamedTuple, cast

import numpy as np
from scipy import sparse, special

from cvar_opt.common.arrays import Flags, Floats, sums_by
from cvar_opt.common.deadline import current_deadline
from cvar_opt.common.log import log_fallback
from cvar_opt.common.work import current_work
from cvar_opt.errors import SolverError
from cvar_opt.lp.core.answer import MOST_ROUNDS, NoHoldings, NoOptimum
from cvar_opt.lp.core.costs import conic_work
from cvar_opt.lp.core.highs import interruptible
from cvar_opt.lp.core.program import Program
from cvar_opt.lp.core.relaxation import Scenarios
from cvar_opt.lp.cvxpy_model import model_of
from cvar_opt.lp.shortfall.bulk import Bulk
from cvar_opt.measures.shortfall import ExponentialShortfall, PolynomialShortfall, Shortfall
from cvar_opt.measures.tail import upper_quantiles
from cvar_opt.scenarios.loss_matrix import LossMatrix, row_chunks
from cvar_opt.scenarios.scenario_set import ScenarioSet

# Under the exponential measure this many of each round's weightiest scenarios get a cone of their own, and so does any
# with more than one such part of the penalty. The others make up the bulk.
_CONES = 200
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


class _Distinct:
    """The scenarios of some weight, each kept once, with the summed `weights` of those that equal it."""

    def __init__(self, matrix: LossMatrix, weights: Floats) -> None:
        likely = np.flatnonzero(weights)
        # Scenarios with the same loss on random holdings are the same scenario.
        marks = matrix.times(np.random.default_rng(0).uniform(1, 2, matrix.shape[1]))[likely]
        _, first, same = np.unique(marks, return_index=True, return_inverse=True)
        self.matrix = matrix
        self.index = likely[first]
        self.weights = sums_by(same, weights[likely])

    def losses(self, x: Floats) -> Floats:
        return self.matrix.times(x[: self.matrix.shape[1]])[self.index]

    def rows(self, matrix: LossMatrix, kept: Flags) -> sparse.csr_array:
        return sparse.vstack([sparse.csr_array(rows) for _, rows in row_chunks(matrix, self.index[kept])], format="csr")


class ShortfallModel:
    """`program` with `measure` at most `limit`, in money, or minimised in place of its objective if that is None.

    The measure is that of the holdings on `scenarios`. Any x has all the variables of the program's statement.
    """

    def __init__(self, program: Program, scenarios: ScenarioSet, measure: Shortfall, limit: float | None) -> None:
        self._program = program
        self._measure = measure
        self._limit = limit
        self._own = _Distinct(scenarios.matrix, scenarios.probabilities)
        self._tails = [_Distinct(program.statement.scenarios.matrix, term.weights) for term in program.terms]

    def solve(self, start: Floats) -> tuple[Floats, Cut]:
        """The optimal x, and the cut that supports the measure there. Raises `NoHoldings` or `NoOptimum`."""
        kept = self._needed(start, spare=True)
        for _ in range(MOST_ROUNDS):
            try:
                x, cut, is_settled = self._solve_on(kept, start)
            except NoOptimum:
                if all(flags.all() for flags in kept):
                    raise
                kept = [np.ones_like(flags) for flags in kept]
                continue
            is_missing = any((new & ~old).any() for new, old in zip(self._needed(x, spare=False), kept, strict=True))
            if is_settled and not is_missing:
                return x, cut
            start = x
            kept = [new | old for new, old in zip(self._needed(x, spare=True), kept, strict=True)]
        raise unsolved()

    def _needed(self, x: Floats, *, spare: bool) -> list[Flags]:
        """For the shortfall risk and then each CVaR, the scenarios that count at x; with `spare`, also near x."""

        def beyond(losses: Floats, level: float) -> Flags:
            flags = losses >= level
            if spare:
                order = np.argsort(-losses, kind="stable")
                flags[order[~flags[order]][: flags.sum() // 2 + 4 * len(x) + 500]] = True
            return flags

        losses = self._own.losses(x)
        probabilities = self._own.weights
        measure = self._measure
        if isinstance(measure, ExponentialShortfall):
            shares = special.softmax(np.log(probabilities) + measure.beta * losses)
            needed = [shares > 1 / _CONES]
            needed[0][np.argsort(-shares, kind="stable")[: _CONES if spare else 0]] = True
        else:
            needed = [beyond(losses, measure.risk(losses, probabilities))]
        for each in self._tails:
            losses = each.losses(x)
            needed.append(beyond(losses, upper_quantiles(losses, each.weights, np.ones(1))[0]))
        return needed

    def _solve_on(self, kept: list[Flags], centre: Floats) -> tuple[Floats, Cut, bool]:
        """The optimum on the `kept` scenarios, its cut, and whether it is near enough to `centre` for the bulk."""
        import cvxpy as cp

        program = self._program
        measure = self._measure
        own = self._own
        holding, unit = program.units
        x = cp.Variable(program.positions)
        count = own.matrix.shape[1]
        log_probabilities = np.log(own.weights)
        groups = [
            Scenarios(
                each.rows(program.outcomes, flags) * program.loss_factor,
                np.minimum(each.weights[flags], 2.0),
                labels=np.empty(0, int),
                loss_map=program.loss_map,
            )
            for each, flags in zip(self._tails, kept[1:], strict=True)
        ]
        model = model_of(program, x, groups)
        logs = log_probabilities[kept[0]]
        bulk = None
        losses = own.rows(own.matrix, kept[0]) * program.loss_factor @ x[:count]
        if isinstance(measure, ExponentialShortfall) and not kept[0].all():
            bulk = Bulk(own.matrix, own.index[~kept[0]], log_probabilities[~kept[0]], measure.beta, centre[:count])
            losses = cp.hstack([losses, bulk.loss(x[:count], holding, unit)])
            logs = np.append(logs, bulk.log_probability)
        allowed, cones, shift = _accepted_excess(measure, logs, unit)
        level: Any
        if self._limit is None:
            objective = level = cp.Variable()
        else:
            objective = model.objective
            level = (self._limit - shift) / unit
        within = losses - level <= allowed
        of_a_step = conic_work(program.positions, sum(int(flags.sum()) for flags in kept))
        _run(cp.Problem(cp.Minimize(objective), [within, *cones, *model.constraints]), of_a_step)

        found = np.clip(np.asarray(x.value) * holding, *program.statement.position_bounds)
        shares = np.zeros(len(own.index))
        duals = np.maximum(within.dual_value, np.finfo(float).tiny)
        shares[kept[0]] = duals[: kept[0].sum()]
        if bulk is not None:
            shares[~kept[0]] = duals[-1] * bulk.shares(found[:count])
        shares = np.minimum(shares / shares.sum(), _largest_shares(measure, own.losses(found), own.weights, unit))
        return found, self._cut(shares / shares.sum()), bulk is None or bulk.is_near(found[:count])

    def _cut(self, shares: Floats) -> Cut:
        own = self._own
        used = shares > 0
        slopes = own.matrix.weighted_sums(sums_by(own.index, shares, own.matrix.shape[0]))
        return Cut(slopes, _conjugate(self._measure, shares[used], own.weights[used]))


def _accepted_excess(measure: Shortfall, log_probabilities: Floats, unit: float) -> tuple[Any, list[Any], float]:
    """Scaled excess losses that keep the mean penalty at its level, their constraints, and a shift in money.

    The measure is the least level beyond which the losses are within such an excess, plus the shift. The cones'
    variables are each scenario's part of the penalty, of mean one, so likelihood ratios of any size stay out of them.
    """
    import cvxpy as cp

    count = len(log_probabilities)
    parts = cp.Variable(count)
    log_weights = log_probabilities + math.log(count)
    if isinstance(measure, ExponentialShortfall):
        excess = (cp.log(parts) - log_weights) / (measure.beta * unit)
        return excess, [cp.sum(parts) / count <= 1], measure.from_cumulant(0.0)
    assert isinstance(measure, PolynomialShortfall)
    gamma = measure.gamma
    # No scenario needs room for an excess of a million tail losses, and the cap keeps the matrix in range.
    reach = np.exp(np.minimum((math.log(gamma * measure.level) - log_weights) / gamma - math.log(unit), math.log(1e6)))
    # cvxpy states the norm in second-order cones. Clarabel often stalls on the power cones that would be shorter.
    # It takes any power, though its annotation says int.
    return cp.multiply(reach, parts), [cp.pnorm(parts, cast(int, gamma)) <= count ** (1 / gamma)], 0.0


def _largest_shares(measure: Shortfall, losses: Floats, probabilities: Floats, unit: float) -> Floats:
    """The most of the measure's slope that each scenario can have at holdings with about these losses.

    A dual of 1e-10 is rounding to the conic solver, but on a scenario of probability 1e-30 it would ruin the cut.
    """
    excess = losses - measure.risk(losses, probabilities)
    room = _LOSS_ERROR * unit
    if isinstance(measure, ExponentialShortfall):
        slopes = measure.beta * excess
        highest = measure.beta * (excess + room)
    else:
        assert isinstance(measure, PolynomialShortfall)
        floor = np.finfo(float).tiny
        slopes, highest = ((measure.gamma - 1) * np.log(np.maximum(each, floor)) for each in (excess, excess + room))
    logs = np.log(probabilities)
    return np.exp(np.minimum(logs + highest - special.logsumexp(logs + slopes), 0))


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
