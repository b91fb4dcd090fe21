"""The optimization problem as arrays: an objective and constraints on the holdings x, over weighted scenarios."""

from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass
from typing import Any

from numpy.typing import ArrayLike

from cvar_opt.common.arrays import Floats
from cvar_opt.common.checks import DEFAULT_ALPHA
from cvar_opt.errors import InfeasibleError, UnboundedError
from cvar_opt.scenarios.scenario_set import ScenarioSet


@dataclass(frozen=True)
class MinCVaR:
    """Minimise CVaR_alpha(losses @ x)."""

    alpha: float = DEFAULT_ALPHA


@dataclass(frozen=True, eq=False)
class MaxReturn:
    """Maximise returns @ x − costs @ |x − today|. The solution reports VaR and CVaR at `alpha`."""

    returns: ArrayLike
    _: KW_ONLY
    costs: ArrayLike | None = None
    alpha: float = DEFAULT_ALPHA


@dataclass(frozen=True, eq=False)
class Bounds:
    """lower ≤ x ≤ upper, each a number or one per position; None or ±inf for no bound."""

    lower: ArrayLike | None = None
    upper: ArrayLike | None = None


@dataclass(frozen=True, eq=False)
class Linear:
    """lower ≤ matrix @ x + per_trade @ |x − today| ≤ upper; matrices are (rows, positions), dense or sparse.

    A row with `per_trade` terms must be convex: terms ≥ 0 under an upper limit (turnover), or ≤ 0 over a lower one
    (a return net of costs).
    """

    matrix: Any
    lower: ArrayLike | None = None
    upper: ArrayLike | None = None
    _: KW_ONLY
    per_trade: Any = None


@dataclass(frozen=True)
class CVaRLimit:
    """CVaR_alpha(losses @ x) ≤ max."""

    alpha: float
    max: float


@dataclass(frozen=True, eq=False, kw_only=True)
class TradeRules:
    """Rules on the trades x − today, in units of x. They make the problem a MIP.

    Each trade is a whole multiple of `lot` (0 for any size) and is either zero or at least `min_trade` in size.
    At most `max_trades` are not zero.
    """

    lot: ArrayLike = 0.0
    min_trade: ArrayLike = 0.0
    max_trades: int | None = None


Objective = MinCVaR | MaxReturn
Constraint = Bounds | Linear | CVaRLimit | TradeRules


@dataclass(frozen=True, eq=False)
class Problem:
    """An objective under only the constraints given. `today` is where trades start from, all ones by default."""

    scenarios: ScenarioSet
    objective: Objective
    constraints: Sequence[Constraint] = ()
    _: KW_ONLY
    today: ArrayLike | None = None


@dataclass(frozen=True, eq=False)
class Solution:
    """The optimal holdings, with figures recomputed from them on all scenarios.

    Attributes:
        x: shape (positions,).
        cvar, var: at the objective's alpha, in the unit of the losses.
        objective: the CVaR or the net return.
        bound: the proven bound on the objective.
        gap: |objective − bound| / max(|objective|, a stated scale).
        prices: for each constraint in order, d(objective)/d(limit) of each of its rows (positions, for `Bounds`; one
            for a `CVaRLimit`; none for `TradeRules`), zero where slack. Under `TradeRules` they are the relaxation's.
        timed_out: whether the time limit ended a MIP early, leaving `gap`.
    """

    x: Floats
    cvar: float
    var: float
    objective: float
    bound: float
    gap: float
    prices: tuple[Floats, ...]
    timed_out: bool = False


@dataclass(frozen=True)
class Side:
    """One side of one row of `problem.constraints[constraint]`, as a member of a conflict.

    `nearest` is the value of this limit, the others unchanged, at which the whole problem becomes feasible, or None
    if no value would do.

    Of `TradeRules`, row 0 is `lot`, row 1 `min_trade` and row 2 `max_trades`. The first two are given by their largest
    entry, and `nearest` scales all entries alike. Workable lots do not form a range: `nearest` is the first that
    works among a half, a quarter, and so on, or else 0.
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
