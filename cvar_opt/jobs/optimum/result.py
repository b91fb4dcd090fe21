"""What `optimize` returns."""

import math
from dataclasses import dataclass
from functools import cached_property

import pandas as pd

from cvar_opt.common.arrays import Floats
from cvar_opt.jobs.figures import Figures
from cvar_opt.jobs.optimum.changes import Changes, changes
from cvar_opt.jobs.optimum.decision import Reach
from cvar_opt.jobs.optimum.optimality import Optimality
from cvar_opt.jobs.optimum.realism import Realism
from cvar_opt.jobs.optimum.targets import target_table
from cvar_opt.jobs.optimum.validation import LimitCheck, ShortfallCheck
from cvar_opt.jobs.record import Result
from cvar_opt.jobs.stress.robustness import Robustness
from cvar_opt.jobs.stress.table import StressRow
from cvar_opt.mandate.findings import BindingLimit
from cvar_opt.mandate.mandate import Mandate
from cvar_opt.mandate.statement import LimitStatus
from cvar_opt.portfolio.portfolio import Portfolio
from cvar_opt.sampling.base import Sampler


@dataclass(frozen=True)
class BeforeAndAfter:
    """Today's figures, the answer's on the scenarios that chose it, and the answer's on unseen ones."""

    current: Figures
    optimal: Figures
    validation: Figures | None

    @property
    def proposed(self) -> Figures:
        """The answer's figures to quote: the validated ones wherever there are any."""
        return self.validation or self.optimal


@dataclass(frozen=True)
class TradeRulesCost:
    """What lots and the other rules on trades cost, on the scenarios that chose the answer.

    Attributes:
        stopped_early: whether the search ended before it had proved the list to be the best.
        objective, objective_without_rules: the mandate's objective with and without the rules.
        cost: how much worse the first is, as a share of the second. It is None if that is 0, or is itself None
            because the time limit came before the optimum without the rules was found.
        timed_out: whether it was the time limit that ended the search.
    """

    stopped_early: bool
    objective: float
    objective_without_rules: float | None
    cost: float | None
    timed_out: bool = False


@dataclass(frozen=True, kw_only=True, eq=False)
class OptimizeResult(Result):
    """The optimal holdings, and the evidence for them. Money is in the portfolio's unit.

    Attributes:
        portfolio, mandate, sampler: as given; `sampler` is None for imported scenarios.
        samples: the number of scenarios that chose the answer, under each model.
        risks: the risks that the figures count, in words.
        x: the answer as multiples of the reference exposures, shape (positions,).
        gap: the solver's relative distance from its proven bound; NaN where no bound is proved.
        is_corrected: whether a precise gradient corrected the linear program.
        not_corrected_because: if it did not, a clause that says why; otherwise None.
        optimality: with `confidence`, the answer is `within` this share of the true optimum.
        current: today's book.
        optimal: the answer on the scenarios that chose it, so biased low.
        validation: the answer on fresh scenarios, or on held-out ones if imported; None if there are none.
        active: `current`, `optimal` and `validation` for the book less its benchmark, where the mandate has one.
        averages: for "current" and "optimal", the book's yield, spread, duration and rating, as far as known.
        turnover: (buys + sells) / today's total exposure.
        costs: the money spent on trading.
        pro_rata_costs: under "min-cost", what scaling every position to the new budget would cost; otherwise None.
        positions: a row for each position, in the portfolio's order.
        orders: a row for each trade, the largest first, as a desk would send it.
        contributions: each position's share of the answer's CVaR and economic capital, beside its expected return.
        by: the columns whose segments have `targets`.
        limits: every limit of the mandate, with its value before and after.
        binding_limits: the limits that hold the answer back, with their shadow prices, the costliest first.
        cvar_limits: each limit on a CVaR, beside that CVaR on unseen scenarios.
        shortfall: the shortfall risk before and after, where the mandate has one.
        trade_rules: what the rules on trades cost, where there are any.
        stresses: for each stress its `name`, and the `current` and `proposed` figures under it.
        robustness: under "min-worst-cvar", its `cost` in the base model and its `saving` in the worst one.
        doubted: by id, why a position could not be bought.
        reach: for imported scenarios, how far from today's book they vouch for the answer.
        realism: under `trust_scenarios`, how much of the gain is likely to be real, and how many would be enough.
        tails: for "current" and "validation", losses and the probability of exceeding each.
    """

    portfolio: Portfolio
    mandate: Mandate
    sampler: Sampler | None
    samples: int
    risks: str
    x: Floats
    gap: float
    is_corrected: bool
    not_corrected_because: str | None
    optimality: Optimality | None
    current: Figures
    optimal: Figures
    validation: Figures | None
    active: BeforeAndAfter | None
    averages: dict[str, dict[str, float | str | None]]
    turnover: float | None
    costs: float
    pro_rata_costs: float | None = None
    positions: pd.DataFrame
    orders: pd.DataFrame
    contributions: pd.DataFrame
    by: tuple[str, ...] = ()
    limits: tuple[LimitStatus, ...]
    binding_limits: tuple[BindingLimit, ...]
    cvar_limits: tuple[LimitCheck, ...]
    shortfall: ShortfallCheck | None
    trade_rules: TradeRulesCost | None
    stresses: tuple[StressRow, ...]
    robustness: Robustness | None
    doubted: dict[str, str]
    reach: Reach | None
    realism: Realism | None
    tails: dict[str, tuple[Floats, Floats]]
    _unrecorded = (*Result._unrecorded, "x", "orders", "contributions", "tails")
    _recorded_properties = ("changes", "targets")

    @property
    def proposed(self) -> Figures:
        """The answer's figures to quote: the validated ones wherever there are any."""
        return self.validation or self.optimal

    @property
    def holdings(self) -> pd.Series:
        """The answer as money by id, in the portfolio's order. A hedge's is its notional."""
        return self.positions.set_index("id")["new_exposure"].rename("holdings")

    @cached_property
    def changes(self) -> Changes:
        """Where the gain comes from: by source, by rating, and in cash, duration, protection and its premium."""
        active = (self.active.current, self.active.proposed) if self.active else None
        return changes(self.portfolio, self.x, (self.current, self.proposed), active)

    @cached_property
    def targets(self) -> pd.DataFrame | None:
        """The orders summed for each segment of the columns `by`, as in targets.csv; None if there are no columns."""
        return target_table(self.portfolio, self.x, self.by, self.orders, self.contributions) if self.by else None


def today_and_proposed(figures: OptimizeResult | BeforeAndAfter) -> dict[str, Figures]:
    """The two books' figures as they are quoted: the answer's on unseen scenarios, if there were any."""
    return {"Today": figures.current, "Proposed": figures.proposed}


def proved_gap(gap: float) -> float:
    """A solver's gap as a result gives it: NaN where no bound is proved."""
    return gap if math.isfinite(gap) else math.nan
