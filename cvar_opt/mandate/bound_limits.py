"""The part of a bound mandate that needs no scenarios and no objective: the budget, and the limits on holdings."""

import copy
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any, Self

import numpy as np

from cvar_opt.common.arrays import Floats
from cvar_opt.common.notes import Kind, Note, Notes
from cvar_opt.common.shares import TOLERANCE
from cvar_opt.lp.problem import Linear
from cvar_opt.mandate import cautions
from cvar_opt.mandate.columns import Columns
from cvar_opt.mandate.findings import Breach, breaches
from cvar_opt.mandate.keys import doubts, risks, totals
from cvar_opt.mandate.keys.averages import average_rules
from cvar_opt.mandate.keys.constraints import constraint_rules
from cvar_opt.mandate.keys.groups import group_rules
from cvar_opt.mandate.keys.positions import frozen_rows, position_rules
from cvar_opt.mandate.keys.protection import is_within_debt
from cvar_opt.mandate.keys.trading import BoundTrading
from cvar_opt.mandate.mandate import Mandate
from cvar_opt.mandate.netting import Allowed
from cvar_opt.mandate.solving.stated_rules import bounds
from cvar_opt.portfolio.portfolio import Portfolio


class BoundLimits:
    """A mandate's limits on the holdings x of one portfolio.

    Attributes:
        budget: the new total exposure.
        pro_rata: today's holdings, scaled to the budget.
        benchmark: the holding that risk is measured against, in units of x and scaled to the budget; or None.
        doubted: by id, why a position is not to be bought.
        reach: how far a multiple may move from today's, where the scenarios set such a limit; otherwise None.
    """

    def __init__(self, mandate: Mandate, portfolio: Portfolio, doubted: Mapping[str, str]) -> None:
        self.mandate = mandate
        self.portfolio = portfolio
        self._columns = columns = Columns(portfolio, next((file.path for file in mandate.notes.inputs), "mandate"))
        self.budget = totals.new_budget(mandate, columns)
        self.pro_rata = self._today_at(self.budget)
        self.benchmark = risks.benchmark(mandate, columns, self.budget)
        self.doubted = dict(doubted)
        self.reach: float | None = None
        frozen = frozen_rows(mandate.positions, columns)
        self._trading = BoundTrading(mandate, columns, frozen)
        self._rules = position_rules(mandate.positions, columns, self.budget, frozen)
        room = Allowed(*bounds(self._rules, len(portfolio)), is_within_debt(mandate.positions.max_cover, portfolio))
        for number, group in enumerate(mandate.groups, start=1):
            self._rules += group_rules(f"groups[{number}]", group, columns, self.budget, room)
        for number, average in enumerate(mandate.averages, start=1):
            self._rules += average_rules(f"averages[{number}]", average, columns, self.budget)
        self._rules += self._trading.rules + doubts.doubt_rules(portfolio, self.doubted)
        self._lower, self._upper = bounds(self._rules, len(portfolio))

    def _with(self, **attributes: Any) -> Self:
        other = copy.copy(self)
        vars(other).update(attributes)
        return other

    def _today_at(self, total: float) -> Floats:
        """Today's holdings at another total exposure; as they are if they add up to nothing."""
        book = self.portfolio
        return book.today * (total / book.total_exposure) if book.total_exposure > 0 else book.today

    @property
    def _unspent(self) -> float:
        return self._trading.unspent(self.budget, self._upper - self._lower)

    @property
    def column_notes(self) -> Notes:
        """The mandate's file, and what binding it to this book had to assume."""
        return self.mandate.notes + self._columns.notes

    @property
    def used_columns(self) -> set[str]:
        """The columns of the portfolio's table that the mandate names."""
        return self._columns.used

    @property
    def has_trade_rules(self) -> bool:
        """Whether some rule on lots, least sizes or counts makes the problem a MIP."""
        return bool(self._trading.words)

    def without_trade_rules(self) -> Self:
        """The same mandate with no rule on lots, least sizes or counts, which is an LP."""
        if not self.has_trade_rules:
            return self
        mandate = replace(
            self.mandate,
            trading=replace(self.mandate.trading, lot=None, min_trade=None, max_trades=None),
            positions=replace(self.mandate.positions, min_holding=None, max_holdings=None),
        )
        return self._with(mandate=mandate, _trading=self._trading.without())

    def with_constraints(self, constraints: Sequence[Linear] | None) -> Self:
        """The same, under a user's own limits as well."""
        return self._with(_rules=self._rules + constraint_rules(constraints or (), self._columns))

    def within(self, reach: float | None) -> Self:
        """The same, with no multiple further than `reach` from today's."""
        if reach is None:
            return self
        rules = self._rules + doubts.reach_rules(self.portfolio, self.pro_rata, reach)
        lower, upper = bounds(rules, len(self.portfolio))
        return self._with(reach=reach, _rules=rules, _lower=lower, _upper=upper)

    @property
    def room(self) -> float:
        """The largest move of a multiple that the limits on single positions allow."""
        return max(doubts.largest_move(self.portfolio, self.pro_rata, x) for x in (self._lower, self._upper))

    @property
    def free_obligors(self) -> int:
        """How many obligors have a position whose size the limits on single positions leave open."""
        return int(self.portfolio.obligors_of(self._lower < self._upper).sum())

    @property
    def caps_every_bond(self) -> bool:
        """Whether the limits on single positions keep each bond from growing without end."""
        return bool(np.isfinite(self._upper[self.portfolio.is_debt]).all())

    def benchmark_for(self, x: Floats) -> Floats | None:
        """The benchmark at the size of the holdings x."""
        if self.benchmark is None:
            return None
        invested = self.portfolio.budget_used
        return self.benchmark * (invested @ x) / (invested @ self.benchmark)

    def broad_holdings(self) -> Floats:
        """The x that spreads the budget evenly over every position that may be held, with no hedges."""
        held = self.portfolio.in_budget & (self._upper > 0)
        return np.where(held, self.budget / max(int(held.sum()), 1), 0.0) / self.portfolio.reference_exposure

    def trade_costs(self, x: Floats) -> Floats:
        """What each position's trade from today to x costs, in money, shape (positions,)."""
        return self._trading.costs(x)

    def costs(self, x: Floats) -> float:
        """What all the trades cost, in money."""
        return float(self.trade_costs(x).sum())

    def turnover(self, x: Floats) -> float | None:
        """(buys + sells) / today's total exposure, as max_turnover counts it; None if nothing is held today."""
        book = self.portfolio
        traded = float(self._trading.traded @ np.abs(x - book.today))
        return traded / book.total_exposure if book.total_exposure > 0 else None

    def soft_breaches(self, x: Floats) -> list[Breach]:
        """The soft limits that x breaks."""
        return [breach for rule in self._rules if rule.is_soft for breach in breaches(rule, x)]

    def soft_breach(self, x: Floats) -> float:
        """The total breach of the soft limits, in shares of the budget, with rounding errors left out."""
        total = sum(np.maximum(rule.excess(x), 0).sum() / rule.breach_unit for rule in self._rules if rule.is_soft)
        return round(total / TOLERANCE) * TOLERANCE

    def warnings(self, x: Floats, *, charges_for_rates: bool) -> Notes:
        """Soft limits that x breaks, and risks that neither the mandate nor the model sees."""
        found = [Note(breach.sentence, Kind.ANSWER) for breach in self.soft_breaches(x)]
        found += cautions.concentration(self.portfolio, x, self._upper, self._rules)
        if not charges_for_rates:
            found += cautions.duration_drift(self.portfolio, x, self._rules)
        return Notes(warnings=tuple(found))
