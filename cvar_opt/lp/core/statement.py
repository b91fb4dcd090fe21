"""A `Problem` checked and flattened: every limit of every constraint is one entry of `lower` and `upper`."""

from dataclasses import dataclass
from numbers import Real
from typing import Any

import numpy as np
from scipy import sparse

from cvar_opt.common.arrays import Floats, Integers
from cvar_opt.common.checks import check_alpha, check_count
from cvar_opt.errors import InputError
from cvar_opt.lp.problem import Bounds, CVaRLimit, Linear, MaxReturn, MinCVaR, Problem, TradeRules
from cvar_opt.measures.tail import check_tail_mass
from cvar_opt.scenarios.scenario_set import ScenarioSet


@dataclass(frozen=True, eq=False)
class Rules:
    """`TradeRules` with one value per position. `constraint` is their place among the problem's constraints."""

    constraint: int
    lot: Floats
    min_trade: Floats
    max_trades: int | None


@dataclass(frozen=True, eq=False)
class Statement:
    """A problem in the user's units.

    Attributes:
        returns: None to minimise CVaR at `alpha`; else maximise returns @ x − costs @ |x − today|.
        lower, upper: all limits, constraint after constraint; those of constraint k begin at `offsets[k]`.
        bound_limits: which limits bound the positions, shape (number of `Bounds`, positions).
        row_limits: which limit belongs to each row of `matrix` and `per_trade`.
        cvar_limits: the limit and the level of each `CVaRLimit`.
    """

    scenarios: ScenarioSet
    alpha: float
    returns: Floats | None
    costs: Floats
    today: Floats
    lower: Floats
    upper: Floats
    offsets: Integers
    bound_limits: Integers
    row_limits: Integers
    cvar_limits: tuple[tuple[int, float], ...]
    matrix: sparse.csr_array
    per_trade: sparse.csr_array
    rules: Rules | None

    @property
    def position_bounds(self) -> tuple[Floats, Floats]:
        """The tightest lower and upper bound on each position."""
        return (
            self.lower[self.bound_limits].max(axis=0, initial=-np.inf),
            self.upper[self.bound_limits].min(axis=0, initial=np.inf),
        )

    def weights(self, alpha: float) -> Floats:
        """The largest share of the tail that each scenario can take: its probability over 1 − alpha."""
        # None can take more than the whole tail, so a cap above one changes no CVaR and keeps the numbers tame.
        weights = np.minimum(self.scenarios.probabilities / (1 - alpha), 2.0)
        # Probabilities that add up to the tail but for rounding must not leave the program unbounded.
        weights *= max(1.0, (1 + 1e-14) / weights.sum())
        return weights

    def net_return(self, x: Floats) -> float:
        """The objective of a statement that has `returns`."""
        assert self.returns is not None
        return float(self.returns @ x - self.costs @ np.abs(x - self.today))


def checked(problem: Problem) -> Statement:
    """The statement of a problem, or an `InputError` naming what is wrong with it."""
    if not isinstance(problem, Problem):
        raise InputError(f"Expected a Problem, not a {type(problem).__name__}.")
    scenarios, objective = problem.scenarios, problem.objective
    if not isinstance(objective, MinCVaR | MaxReturn):
        raise InputError(f"The objective is a {type(objective).__name__}. Give MinCVaR(alpha) or MaxReturn(returns).")
    alpha = checked_level(scenarios, objective.alpha)
    count = scenarios.matrix.shape[1]
    returns = None
    costs: Floats = np.zeros(count)
    if isinstance(objective, MaxReturn):
        returns = vector("MaxReturn.returns", objective.returns, count)
        costs = sizes("MaxReturn.costs", 0.0 if objective.costs is None else objective.costs, count)
    if not hasattr(problem.constraints, "__len__"):
        raise InputError(f"constraints is a {type(problem.constraints).__name__}. Give a list of constraints.")

    lower: list[Floats] = [np.empty(0)]
    upper: list[Floats] = [np.empty(0)]
    offsets = [0]
    bound_limits, row_limits, cvar_limits = [], [np.empty(0, int)], []
    matrices, per_trades, rules = [], [], None
    for index, constraint in enumerate(problem.constraints):
        name, first = f"constraints[{index}]", offsets[-1]
        if isinstance(constraint, Bounds):
            low, high = _sides(name, constraint.lower, constraint.upper, count)
            bound_limits.append(first + np.arange(count))
        elif isinstance(constraint, Linear):
            matrix, per_trade, low, high = _linear(name, constraint, count)
            matrices.append(matrix)
            per_trades.append(per_trade)
            row_limits.append(first + np.arange(len(low)))
        elif isinstance(constraint, CVaRLimit):
            low, high = np.array([-np.inf]), vector(f"{name}.max", constraint.max, 1, allowed=np.inf)
            cvar_limits.append((first, checked_level(scenarios, constraint.alpha)))
        elif isinstance(constraint, TradeRules):
            if rules is not None:
                raise InputError(f"{name} is a second TradeRules. Put lot, min_trade and max_trades in one.")
            low = high = np.empty(0)
            rules = _rules(name, index, constraint, count)
        else:
            raise InputError(f"{name} is a {type(constraint).__name__}. Give Bounds, Linear, CVaRLimit or TradeRules.")
        lower.append(low)
        upper.append(high)
        offsets.append(first + len(low))
    return Statement(
        scenarios=scenarios,
        alpha=alpha,
        returns=returns,
        costs=costs,
        today=vector("today", 1.0 if problem.today is None else problem.today, count),
        lower=np.concatenate(lower),
        upper=np.concatenate(upper),
        offsets=np.array(offsets),
        bound_limits=np.array(bound_limits, int).reshape(-1, count),
        row_limits=np.concatenate(row_limits),
        cvar_limits=tuple(cvar_limits),
        matrix=_stacked(matrices, count),
        per_trade=_stacked(per_trades, count),
        rules=rules,
    )


def checked_level(scenarios: ScenarioSet, alpha: float) -> float:
    """`alpha`, if these scenarios can tell the CVaR of any holdings at that level."""
    if not isinstance(scenarios, ScenarioSet):
        raise InputError(f"The scenarios are a {type(scenarios).__name__}. Wrap the losses in ScenarioSet(losses).")
    if not scenarios.is_complete:
        raise InputError(
            f"These {len(scenarios):,} scenarios are only the tail of {scenarios.total_scenarios:,}. They can measure "
            "today's holdings, but other holdings lose most in scenarios that were left out. Optimize on all of them."
        )
    if not isinstance(alpha, Real):
        raise InputError(f"alpha is {alpha!r}. Give a confidence level as a number, such as 0.999.")
    check_tail_mass(float(scenarios.probabilities.sum()), check_alpha(alpha))
    return float(alpha)


def vector(name: str, value: Any, count: int, *, allowed: float = 0.0) -> Floats:
    """One number or `count` of them, as an array of `count`. Each is finite, or else the infinity `allowed`."""
    try:
        values = np.array(value, dtype=float)
    except (TypeError, ValueError) as error:
        raise InputError(f"{name} must be numbers: {error}") from error
    if values.ndim == 0:
        values = np.full(count, values)
    if values.shape != (count,):
        raise InputError(f"{name} has shape {values.shape}. Give one number, or a list of {count:,}.")
    wrong = np.flatnonzero(~np.isfinite(values) & (values != allowed))
    if wrong.size:
        remedy = f", or {allowed} for no limit" if allowed else ""
        raise InputError(f"{name}[{wrong[0]}] is {values[wrong[0]]}. Give a finite number{remedy}.")
    return values


def sizes(name: str, value: Any, count: int) -> Floats:
    """A `vector` with nothing below zero."""
    values = vector(name, value, count)
    if values.min() < 0:
        raise InputError(f"{name}[{values.argmin()}] is {values.min():g}. Give a number of at least 0.")
    return values


def _sides(name: str, lower: Any, upper: Any, count: int) -> tuple[Floats, Floats]:
    return (
        vector(f"{name}.lower", -np.inf if lower is None else lower, count, allowed=-np.inf),
        vector(f"{name}.upper", np.inf if upper is None else upper, count, allowed=np.inf),
    )


def _matrix(name: str, value: Any, count: int) -> sparse.csr_array:
    try:
        cells = value.reshape(1, -1) if sparse.issparse(value) and value.ndim == 1 else value
        matrix = sparse.csr_array(cells if sparse.issparse(cells) else np.atleast_2d(cells), dtype=float, copy=True)
    except (TypeError, ValueError) as error:
        raise InputError(f"{name} must be numbers, rows × positions: {error}") from error
    if matrix.shape[1] != count:
        raise InputError(f"{name} has shape {matrix.shape}. Give a column for each of the {count:,} positions.")
    if not np.isfinite(matrix.data).all():
        cells = matrix.tocoo()
        first = np.argmin(np.isfinite(cells.data))
        raise InputError(
            f"{name}[{cells.row[first]}, {cells.col[first]}] is {cells.data[first]}. Give a finite number."
        )
    matrix.sum_duplicates()
    matrix.eliminate_zeros()
    return matrix


def _linear(name: str, linear: Linear, count: int) -> tuple[sparse.csr_array, sparse.csr_array, Floats, Floats]:
    matrix = _matrix(f"{name}.matrix", linear.matrix, count)
    lower, upper = _sides(name, linear.lower, linear.upper, matrix.shape[0])
    if linear.per_trade is None:
        return matrix, sparse.csr_array(matrix.shape), lower, upper
    per_trade = _matrix(f"{name}.per_trade", linear.per_trade, count)
    if per_trade.shape != matrix.shape:
        raise InputError(f"{name}.per_trade has shape {per_trade.shape}. Give it that of the matrix, {matrix.shape}.")
    cells = per_trade.tocoo()
    concave = np.isfinite(np.where(cells.data > 0, lower[cells.row], upper[cells.row]))
    if concave.any():
        raise InputError(
            f"Row {cells.row[concave][0]} of {name} is not convex: trading more would help to meet it. per_trade terms "
            "must be at least 0 under an upper limit and at most 0 over a lower one."
        )
    return matrix, per_trade, lower, upper


def _rules(name: str, index: int, rules: TradeRules, count: int) -> Rules | None:
    lot, min_trade = sizes(f"{name}.lot", rules.lot, count), sizes(f"{name}.min_trade", rules.min_trade, count)
    most = None if rules.max_trades is None else check_count(f"{name}.max_trades", rules.max_trades, 0)
    return Rules(index, lot, min_trade, most) if lot.any() or min_trade.any() or most is not None else None


def _stacked(matrices: list[sparse.csr_array], count: int) -> sparse.csr_array:
    if len(matrices) == 1:
        return matrices[0]
    return sparse.vstack(matrices, format="csr") if matrices else sparse.csr_array((0, count))
