"""The optimization problem as arrays: an objective and constraints on the holdings x, over weighted scenarios.

Wherever one value per position is asked for, a single number stands for all. A pandas Series, or the columns of a
DataFrame, match the scenarios' ids by label.
"""

from collections.abc import Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, field
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse

from cvar_opt.common.arrays import Floats
from cvar_opt.common.checks import DEFAULT_ALPHA
from cvar_opt.errors import InfeasibleError, UnboundedError
from cvar_opt.scenarios.scenario_set import ScenarioSet

Coefficients: TypeAlias = ArrayLike | Mapping[Any, float] | sparse.sparray | sparse.spmatrix


@dataclass(frozen=True)
class MinCVaR:
    """Minimise CVaR_alpha(losses @ a + offset) + correction @ a + costs @ |x − today|, where a is x − benchmark.

    Args:
        alpha: the confidence level, such as 0.999.
        scenarios: those that give the losses; by default the problem's own.
        benchmark: holdings in units of x, shape (positions,).
        offset: money lost in each of those scenarios whatever is held, shape (scenarios,).
        correction: money per unit of x, shape (positions,). It counts in `Solution.objective`, never in `cvar`.
        costs: money per unit traded, at least 0, shape (positions,). They too count only in `objective`.
    """

    alpha: float = DEFAULT_ALPHA
    _: KW_ONLY
    scenarios: ScenarioSet | None = field(default=None, repr=False)
    benchmark: ArrayLike | None = field(default=None, repr=False, hash=False)
    offset: ArrayLike | None = field(default=None, repr=False, hash=False)
    correction: ArrayLike | None = field(default=None, repr=False, hash=False)
    costs: ArrayLike | None = field(default=None, repr=False, hash=False)


@dataclass(frozen=True, eq=False)
class MinWorstCVaR:
    """Minimise the largest of several CVaRs.

    Args:
        terms: a `MinCVaR` for each, with its own level, scenarios, benchmark, offset and correction, and no costs.
    """

    terms: Sequence[MinCVaR]

    @property
    def alpha(self) -> float:
        """The confidence level of the first term."""
        return self.terms[0].alpha


@dataclass(frozen=True, eq=False)
class MaxReturn:
    """Maximise returns @ x − costs @ |x − today|.

    Args:
        returns: money per unit of x, shape (positions,).
        costs: money per unit traded, at least 0, shape (positions,).
        alpha: the confidence level at which the solution reports VaR and CVaR.
    """

    returns: ArrayLike
    _: KW_ONLY
    costs: ArrayLike | None = None
    alpha: float = DEFAULT_ALPHA


@dataclass(frozen=True, eq=False)
class Bounds:
    """lower ≤ x ≤ upper.

    Args:
        lower, upper: in units of x, shape (positions,); None or ±inf for no bound.
    """

    lower: ArrayLike | None = None
    upper: ArrayLike | None = None


@dataclass(frozen=True, eq=False)
class Linear:
    """lower ≤ matrix @ x + per_trade @ |x − today| + per_auxiliary @ the auxiliary variables ≤ upper.

    Args:
        matrix: shape (rows, positions), dense or sparse, or (positions,) for one row. A dictionary is a Series.
        lower, upper: in the unit of each row, shape (rows,); None or ±inf for no limit. A Series matches the rows of
            a DataFrame by label.
        per_trade: of the shape of `matrix`. Its rows must be convex: terms ≥ 0 under an upper limit (turnover), or
            ≤ 0 over a lower one (a return net of costs).
        per_auxiliary: shape (rows, auxiliary variables).
    """

    matrix: Coefficients
    lower: ArrayLike | None = None
    upper: ArrayLike | None = None
    _: KW_ONLY
    per_trade: Coefficients | None = None
    per_auxiliary: Coefficients | None = None


@dataclass(frozen=True)
class CVaRLimit:
    """CVaR_alpha(losses @ a + offset) + correction @ a ≤ max, where a is x − benchmark.

    Args:
        alpha: the confidence level, such as 0.999.
        max: in the unit of the losses.
        scenarios, benchmark, offset, correction: as for `MinCVaR`.
        stress: in a `Mandate`, the name of the stress under which the limit holds. To `solve` it is only a label.
    """

    alpha: float
    max: float
    _: KW_ONLY
    scenarios: ScenarioSet | None = field(default=None, repr=False)
    benchmark: ArrayLike | None = field(default=None, repr=False, hash=False)
    offset: ArrayLike | None = field(default=None, repr=False, hash=False)
    correction: ArrayLike | None = field(default=None, repr=False, hash=False)
    stress: str | None = None


@dataclass(frozen=True, eq=False, kw_only=True)
class TradeRules:
    """Rules on the trades x − today and on the holdings. They make the problem a mixed-integer program.

    The trade that closes a position is allowed whatever `lot` and `min_trade` are.

    Args:
        lot: each trade is a whole multiple of this, or of any size where it is 0. In units of x, shape (positions,).
        min_trade: each trade is zero or at least this in size. In units of x, shape (positions,).
        max_trades: at most this many trades are not zero.
        min_holding: each holding is zero or at least this in size. In units of x, shape (positions,).
        max_holdings: at most this many holdings are not zero.
        uncounted: True for the positions, such as cash, that count toward neither number. Shape (positions,).
    """

    lot: ArrayLike = 0.0
    min_trade: ArrayLike = 0.0
    max_trades: int | None = None
    min_holding: ArrayLike = 0.0
    max_holdings: int | None = None
    uncounted: ArrayLike = False


@dataclass(frozen=True, eq=False)
class Auxiliary:
    """Variables that are not holdings, such as the breach of a limit. They lose nothing, and are never trades.

    Args:
        count: how many there are. `Linear` constraints take them as `per_auxiliary`.
        lower, upper: shape (count,); None or ±inf for no bound. These have no prices, and no conflict lists them.
        cost: what a unit of each adds to a CVaR that is minimised, or takes off a return. Shape (count,).
    """

    count: int
    _: KW_ONLY
    lower: ArrayLike | None = None
    upper: ArrayLike | None = None
    cost: ArrayLike = 0.0


Objective = MinCVaR | MinWorstCVaR | MaxReturn
Constraint = Bounds | Linear | CVaRLimit | TradeRules


@dataclass(frozen=True, eq=False)
class Problem:
    """An objective under only the constraints given.

    Args:
        scenarios: the losses per unit of x. Their columns set the order of the positions.
        objective: `MinCVaR`, `MinWorstCVaR` or `MaxReturn`.
        constraints: any number of `Bounds`, `Linear` and `CVaRLimit`, and at most one `TradeRules`.
        today: the holdings that trades start from, shape (positions,); all ones by default.
        auxiliary: the variables that are not holdings, if any.
    """

    scenarios: ScenarioSet
    objective: Objective
    constraints: Sequence[Constraint] = ()
    _: KW_ONLY
    today: ArrayLike | None = None
    auxiliary: Auxiliary | None = None


@dataclass(frozen=True, eq=False)
class TermFigures:
    """One CVaR of a problem, at the optimal holdings.

    Attributes:
        var, cvar: of losses @ (x − benchmark) + offset on the term's scenarios, without its correction.
        weights: each of those scenarios' share of the tail, shape (scenarios,). They sum to one, and losses.T @ weights
            is a subgradient of the CVaR: where the term binds, the one that proves the optimum.
        multiplier: the term's weight in the optimum: 1 for `MinCVaR`, shares that sum to 1 for `MinWorstCVaR`, and the
            size of a limit's shadow price.
    """

    var: float
    cvar: float
    weights: Floats = field(repr=False)
    multiplier: float


@dataclass(frozen=True, eq=False)
class Solution:
    """The optimal holdings, with figures recomputed from them on all scenarios.

    Attributes:
        x: shape (positions,).
        cvar, var: in the unit of the losses, without any correction. They are those of the objective's term (of the
            largest, for `MinWorstCVaR`), or for `MaxReturn` those of x on the problem's scenarios.
        objective: the CVaR with its correction and costs, or the net return.
        bound: the proven bound on the objective, which is infinite where none is known.
        gap: |objective − bound| / max(|objective|, a stated scale), and so infinite where no bound is known.
        prices: for each constraint in order, d(objective)/d(limit) of each of its rows (positions, for `Bounds`; one
            for a `CVaRLimit`; none for `TradeRules`), zero where slack. Under `TradeRules` they are the relaxation's.
        timed_out: whether the time limit ended the search under `TradeRules`, leaving `gap`.
        terms: the figures of each CVaR: those of the objective, then each `CVaRLimit` in order.
        auxiliary: the values of the problem's `Auxiliary` variables.
        stopped_early: whether that search ended, by its bound on work or by the clock, before it had proved its
            holdings to 0.01%.
        without_rules: under `TradeRules`, the optimum without them; None if the time limit came before it.
        list_prices: under `TradeRules`, `prices` with the choice of which positions trade and are held kept as in x.
        is_unique: whether the prices show that no other holdings are optimal. It is False wherever that is not known.
    """

    x: Floats
    cvar: float
    var: float
    objective: float
    bound: float
    gap: float
    prices: tuple[Floats, ...]
    timed_out: bool = False
    _: KW_ONLY
    terms: tuple[TermFigures, ...] = ()
    auxiliary: Floats = field(default_factory=lambda: np.empty(0))
    stopped_early: bool = False
    without_rules: "Solution | None" = None
    list_prices: tuple[Floats, ...] | None = None
    is_unique: bool = False


@dataclass(frozen=True)
class Side:
    """One side of one row of `problem.constraints[constraint]`, as a member of a conflict.

    `nearest` is the value of this limit, the others unchanged, at which the whole problem becomes feasible, or None
    if no value would do.

    Of `TradeRules`, row 0 is `lot`, row 1 `min_trade`, row 2 `max_trades`, row 3 `min_holding` and row 4
    `max_holdings`. Sizes are given by their largest entry, and `nearest` scales all entries alike. Workable lots do
    not form a range: `nearest` is the first that works among a half, a quarter, and so on, or else 0.
    """

    constraint: int
    row: int
    is_upper: bool
    limit: float
    nearest: float | None


class ConflictError(InfeasibleError):
    """`sides` is an irreducible set of limits that cannot hold together.

    Where time ran out first, `is_complete` is False: the sides still conflict, but some may be spare, and a `nearest`
    of None may only mean that it was not worked out.
    """

    def __init__(self, message: str, sides: Sequence[Side] = (), *, is_complete: bool = True) -> None:
        super().__init__(message)
        self.is_complete = is_complete
        self.sides = tuple(sides)


class RayError(UnboundedError):
    """The objective improves without end as x moves along `ray`, shape (positions,)."""

    def __init__(self, message: str, ray: Floats | None = None) -> None:
        super().__init__(message)
        self.ray = ray
