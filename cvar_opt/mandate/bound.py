"""A mandate bound to one book: it states the LP, solves it, and explains the answer in the user's terms."""

import copy
from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np

from cvar_opt.common.arrays import Floats
from cvar_opt.common.checks import check_alpha
from cvar_opt.common.notes import Kind, Note, Notes
from cvar_opt.errors import InputError
from cvar_opt.lp.problem import Bounds, Problem, Solution
from cvar_opt.lp.start.estimate import estimate_optimum
from cvar_opt.mandate import cautions
from cvar_opt.mandate.columns import Columns
from cvar_opt.mandate.findings import TOLERANCE, BindingLimit, Breach, breaches
from cvar_opt.mandate.keys import doubts, risks, totals
from cvar_opt.mandate.keys.groups import average_rules, group_rules
from cvar_opt.mandate.keys.positions import NO_SHORTS, frozen_rows, position_rules
from cvar_opt.mandate.keys.trading import BoundTrading
from cvar_opt.mandate.mandate import Mandate
from cvar_opt.mandate.rules import Quantity, Rule, cvar_name
from cvar_opt.mandate.solving.program import MandateProgram
from cvar_opt.mandate.solving.stated_rules import StatedRules, bounds
from cvar_opt.mandate.statement import LimitStatus, rule_statuses, trade_statuses
from cvar_opt.mandate.terms import CVaRTerm, Risk, RiskTerm, Samples, ShortfallTerm, scenarios_of
from cvar_opt.mandate.trade_findings import trade_breaches
from cvar_opt.mandate.units import Unit, capitalised
from cvar_opt.portfolio.portfolio import Portfolio

Corrections = Sequence[Floats | None] | None


class BoundMandate:
    """A mandate's limits on the holdings x of one portfolio.

    Args:
        alpha: the level of the CVaR that is minimised or reported.
        expected_returns: money at x = 1, shape (positions,), or None where there is no return data.
        stresses: the names of the stresses that the mandate may refer to.
        doubted: by id, why a position is not to be bought.
        stops_at_match: whether holdings that match the benchmark end the search, with no proof that none do better.

    Attributes:
        budget: the new total exposure.
        pro_rata: today's holdings, scaled to the budget.
        reach: how far a multiple may move from today's, where the scenarios set such a limit; otherwise None.
        benchmark: the holding that risk is measured against, in units of x and scaled to the budget; or None.
        terms: every risk that is minimised or limited, the objective's first.
        is_under_todays_cvar: whether the most return is sought with no stated limit on risk.
        levels: alpha, then every other level at which a CVaR is limited under the base model.
    """

    def __init__(
        self,
        mandate: Mandate,
        portfolio: Portfolio,
        *,
        alpha: float,
        expected_returns: Floats | None,
        stresses: Sequence[str] = (),
        doubted: Mapping[str, str] | None = None,
        stops_at_match: bool = False,
    ) -> None:
        self.mandate = mandate
        self.portfolio = portfolio
        self.alpha = check_alpha(alpha)
        self.expected_returns = None if expected_returns is None else _per_position(expected_returns, portfolio)
        self._columns = columns = Columns(portfolio, next((file.path for file in mandate.notes.inputs), "mandate"))
        self.budget = totals.new_budget(mandate, columns)
        self.stresses = tuple(stresses)
        self.benchmark = risks.benchmark(mandate, columns, self.budget)
        weights = totals.invested(portfolio) / self.budget
        frozen = frozen_rows(mandate.positions, columns)
        self._trading = BoundTrading(mandate, columns, frozen)
        self._rules = position_rules(mandate.positions, columns, self.budget, frozen)
        for number, group in enumerate(mandate.groups, start=1):
            self._rules += group_rules(f"groups[{number}]", group, columns, weights)
        for number, average in enumerate(mandate.averages, start=1):
            self._rules += average_rules(f"averages[{number}]", average, columns, weights)
        self.doubted = dict(doubted or {})
        self._rules += self._trading.rules + doubts.doubt_rules(portfolio, self.doubted)
        self._stops_at_match = stops_at_match
        self.reach: float | None = None
        self.pro_rata = _scaled(portfolio, self.budget)
        self._lower, self._upper = bounds(self._rules, len(portfolio))
        levels = (limit.alpha for limit in mandate.cvar_limits if limit.stress is None)
        self.levels = tuple(dict.fromkeys([self.alpha, *levels]))
        limits_risk = bool(mandate.cvar_limits) or mandate.max_shortfall is not None
        self._aim(under_todays_cvar=mandate.objective == "max-return" and not limits_risk)

    def _aim(self, *, under_todays_cvar: bool) -> None:
        """Set what differs along a frontier: the objective, the terms and the floor."""
        self.is_under_todays_cvar = under_todays_cvar
        stated = risks.StatedRisks(self.mandate, self._columns, self.alpha, self.benchmark, self.stresses)
        self._goal = stated.goal(self._trading, self.expected_returns)
        self.terms = (*self._goal.terms, *stated.limits(under_todays_cvar=under_todays_cvar))
        self._stated_terms = self.terms
        self._shortfall = next((term for term in self.terms if isinstance(term, ShortfallTerm)), None)
        self._floor = totals.floor_rules(
            self.mandate, self._columns, self._trading, self.budget, self.expected_returns, self._goal.is_minimum
        )

    @property
    def _unspent(self) -> float:
        return self._trading.unspent(self.budget, self._upper - self._lower)

    def _risks(self, samples: Samples, corrections: Corrections) -> list[Risk]:
        """Each of `terms` on its own scenarios."""
        book = self.portfolio
        for scenarios in (scenarios_of(samples, stress) for stress in {None, *(term.stress for term in self.terms)}):
            if scenarios.matrix.shape[1] != len(book) or scenarios.ids not in (None, book.ids):
                raise InputError("The scenarios' positions are not the portfolio's, in its order. Match them by id.")
        pairs = zip(self.terms, corrections or [None] * len(self.terms), strict=True)
        return [Risk(term, scenarios_of(samples, term.stress), correction) for term, correction in pairs]

    def _all_rules(self, on_scenarios: Sequence[Risk] = ()) -> list[Rule]:
        """The linear rules, and the limits on the risks that have one."""
        book = self.portfolio
        limits = [totals.risk_rule(risk, self.pro_rata) for risk in on_scenarios if risk.term.max is not None]
        return [
            *totals.budget_rules(book, self.budget, self._unspent, self.mandate.cash_flow),
            *self._floor,
            *self._rules,
            *limits,
        ]

    def linear_rules(self) -> list[Rule]:
        """Every rule but the limits on risk and those on trades."""
        return self._all_rules()

    @property
    def column_notes(self) -> Notes:
        """The mandate's file, and what binding it to this book had to assume."""
        return self.mandate.notes + self._columns.notes

    def _copy(self, **changes: Any) -> "BoundMandate":
        varied = copy.copy(self)
        vars(varied).pop("notes", None)
        varied.mandate = replace(self.mandate, **changes)
        return varied

    def _varied(self, objective: str, min_return: float | str) -> "BoundMandate":
        self._refuse_shortfall()
        varied = self._copy(objective=objective, min_return=min_return)
        varied._aim(under_todays_cvar=False)
        return varied

    def _refuse_shortfall(self) -> None:
        if self._shortfall is not None:
            raise self._columns.error("shortfall", "only `optimize` takes shortfall risk. Leave it out here.")

    @property
    def has_trade_rules(self) -> bool:
        """Whether some rule on lots, least sizes or counts makes the problem a MIP."""
        return bool(self._trading.words)

    def without_trade_rules(self) -> "BoundMandate":
        """The same mandate with no rule on lots, least sizes or counts, which is an LP."""
        if not self.has_trade_rules:
            return self
        free = self._copy(
            trading=replace(self.mandate.trading, lot=None, min_trade=None, max_trades=None),
            positions=replace(self.mandate.positions, min_holding=None, max_holdings=None),
        )
        free._trading = self._trading.without()
        return free

    def pinned(self, scenarios: Samples) -> "BoundMandate":
        """The same, with each limit at today's risk fixed at its figure on these scenarios."""
        fixed = self._copy()
        fixed.terms = tuple(replace(t, max=t.limit(self.pro_rata, scenarios)) if t.is_todays else t for t in self.terms)
        return fixed

    def tightened(self, excesses: Floats, books: Sequence[Floats], scenarios: Samples) -> "BoundMandate":
        """The same, with each limit on risk lower by what unseen scenarios exceed it by, for each of `terms`.

        A limit that the optima `books` leave slack on these scenarios first comes down to them.
        """

        def lowered(term: RiskTerm, excess: float) -> RiskTerm:
            if excess <= 0:
                return term
            slack = term.limit(self.pro_rata, scenarios) - np.mean([term.risk(x, scenarios) for x in books])
            return term.lowered(float(excess + max(slack, 0)))

        tighter = self._copy()
        tighter.terms = tuple(map(lowered, self.terms, excesses))
        return tighter

    def untightened(self) -> "BoundMandate":
        """The same, with the limits on risk that the mandate states."""
        stated = self._copy()
        stated.terms = self._stated_terms
        return stated

    def within(self, reach: float | None) -> "BoundMandate":
        """The same, with no multiple further than `reach` from today's."""
        if reach is None:
            return self
        near = self._copy()
        near.reach = reach
        near._rules = self._rules + doubts.reach_rules(self.portfolio, self.pro_rata, reach)
        near._lower, near._upper = bounds(near._rules, len(self.portfolio))
        return near

    @property
    def room(self) -> float:
        """The largest move of a multiple that the limits on single positions allow."""
        return max(doubts.largest_move(self.portfolio, self.pro_rata, x) for x in (self._lower, self._upper))

    @property
    def caps_every_bond(self) -> bool:
        """Whether the limits on single positions keep each bond from growing without end."""
        book = self.portfolio
        return bool(np.isfinite(self._upper[~book.is_cash & ~book.is_hedge]).all())

    def benchmark_for(self, x: Floats) -> Floats | None:
        """The benchmark at the size of the holdings x."""
        if self.benchmark is None:
            return None
        invested = totals.invested(self.portfolio)
        return self.benchmark * (invested @ x) / (invested @ self.benchmark)

    def sized_to(self, x: Floats) -> "BoundMandate":
        """The same, for measuring holdings x of another size than the budget: risk is set against books of theirs."""
        sized = self._copy()
        sized.benchmark = self.benchmark_for(x)
        sized.pro_rata = _scaled(self.portfolio, float(totals.invested(self.portfolio) @ x))
        sized.terms = tuple(replace(term, benchmark=sized.benchmark) for term in self.terms)
        return sized

    @property
    def reported(self) -> CVaRTerm:
        """The CVaR that a result quotes, whatever the objective."""
        return CVaRTerm(measure=self.alpha, benchmark=self.benchmark)

    @property
    def used_columns(self) -> set[str]:
        """The columns of the portfolio's table that the mandate names."""
        return self._columns.used

    def with_floor(self, rate: float | None) -> "BoundMandate":
        """The same limits, for least CVaR at a net return of at least `rate` on the budget, or with no floor."""
        return self._varied("min-cvar", "none" if rate is None else rate)

    def most_return(self) -> "BoundMandate":
        """The same limits, for the most return, with no floor and no CVaR limit but those that the mandate states."""
        return self._varied("max-return", "none")

    @cached_property
    def notes(self) -> Notes:
        """The mandate in words, and what binding it to this book had to assume."""
        aim = self._goal.words
        if self.is_under_todays_cvar:
            aim += f", with the {self.terms[-1].name} no higher than today's"
            if self.budget != self.portfolio.total_exposure:
                aim += " for each unit of money"
        notes = Notes(assumptions=(f"Objective: {aim}.",)) + self.limit_notes()
        if self._goal.is_minimum and not self._floor:
            reason = "there is no return data" if self.expected_returns is None else "nothing is held today"
            said = f"There is no floor on the return{f', as {reason}' if self.mandate.min_return is None else ''}."
            idle = Note(
                "Trading costs count only against the return, so with no floor they deter no trade.", Kind.MODEL
            )
            has_costs = self._trading.buy_costs.any() or self._trading.sell_costs.any()
            notes += Notes(assumptions=(said,), warnings=(idle,) if has_costs else ())
        return notes

    def limit_notes(self) -> Notes:
        """The part of `notes` that is about the limits."""
        clauses = [rule.words for rule in self._all_rules() if rule.key not in (doubts.DOUBTED, doubts.REACH)]
        clauses += [term.words(term.max) for term in self.terms if isinstance(term.max, float) and not term.is_todays]
        said = [f"{capitalised(words)}." for words in clauses]
        if self.mandate.positions.min_multiple == "none":
            said.append("Bonds may be sold short without limit.")
        if any(rule.is_soft for rule in self._rules):
            said.append("Soft limits are broken by as little as possible, and only then is the objective sought.")
        said += self._trading.remarks(self._unspent)
        if self.doubted:
            items = (f"{label} ({reason})" for label, reason in self.doubted.items())
            lifted = "They count in the risk and may be sold. To allow it, set buy_doubted = true under [positions]."
            said.append(Note("These positions are in doubt, and are not bought", items=items, detail=lifted))
        return self.mandate.notes + Notes(assumptions=tuple(said)) + self._columns.notes

    @property
    def needs_mild_scenarios(self) -> str | None:
        """What makes scenarios outside today's tail matter, as "the hedge CDS1"; None if nothing does."""
        book = self.portfolio
        for kind, rows in (
            ("the hedge", book.is_hedge & ((self._upper > 0) | (book.today > 0))),
            ("a short position in", ~book.is_hedge & ~book.is_cash & ((self._lower < 0) | (book.today < 0))),
        ):
            if rows.any():
                return f"{kind} {book.ids[int(np.argmax(rows))]}"
        if self.benchmark is not None:
            return "risk against a benchmark"
        if self._shortfall is not None:
            return self._shortfall.kind
        lowest = min(self.levels)
        return f"the limit on the {cvar_name(lowest)}" if lowest < self.alpha else None

    def broad_holdings(self) -> Floats:
        """The x that spreads the budget evenly over every position that may be held, with no hedges."""
        held = ~self.portfolio.is_hedge & (self._upper > 0)
        return held * self.budget / max(int(held.sum()), 1) / self.portfolio.reference_exposure

    def trade_costs(self, x: Floats) -> Floats:
        """What each position's trade from today to x costs, in money, shape (positions,)."""
        return self._trading.costs(x)

    def costs(self, x: Floats) -> float:
        """What all the trades cost, in money."""
        return float(self.trade_costs(x).sum())

    def net_return(self, x: Floats) -> float | None:
        """The expected return of x less its costs, in money; None with no return data."""
        return None if self.expected_returns is None else float(self.expected_returns @ x) - self.costs(x)

    def demerit(self, x: Floats, risks: Sequence[float]) -> float:
        """The objective as a figure to be made least, for holdings x whose own terms have these `risks`."""
        if self._goal.is_minimum:
            return max(risks)
        earned = (self.net_return(x) or 0.0) - self._goal.passive
        if not risks:
            return -earned
        return -earned / risks[0] if risks[0] > 0 else 0.0

    def turnover(self, x: Floats) -> float | None:
        """(buys + sells) / today's total exposure, as max_turnover counts it; None if nothing is held today."""
        book = self.portfolio
        traded = float(self._trading.traded @ np.abs(x - book.today))
        return traded / book.total_exposure if book.total_exposure > 0 else None

    def _program(self, samples: Samples, corrections: Corrections) -> MandateProgram:
        on_scenarios = self._risks(samples, corrections)
        rules = StatedRules(self._all_rules(on_scenarios), self._trading)
        return MandateProgram(
            rules, self._goal, on_scenarios, scenarios_of(samples), stops_at_match=self._stops_at_match
        )

    def problem(self, scenarios: Samples) -> Problem:
        """The mandate as an LP, or a MIP if it has trade rules. Soft limits are stated as hard ones."""
        self._refuse_shortfall()
        return self._program(scenarios, None).problem()

    def solve(
        self,
        scenarios: Samples,
        *,
        pilot: bool = False,
        corrections: Corrections = None,
        least_turnover: bool = False,
        **options: Any,
    ) -> Solution:
        """The optimum. An unbounded mandate is explained in its own terms, and with `explain` an infeasible one too.

        Args:
            pilot: leaves out the trade rules, and raises the limits on risk to what is within reach on these
                scenarios, so that noise in a small sample cannot make it infeasible. That takes one more solve.
            corrections: for each of `terms`, None or a vector c of shape (positions,); c @ (x − benchmark) is added.
            least_turnover: whether ties between optima go to the least turnover.
            options: `explain`, and those of `lp.solve.solve`, such as `start` and `time_limit`.
        """
        program = (self.without_trade_rules() if pilot else self)._program(scenarios, corrections)
        weights = self._trading.traded if least_turnover else None
        return (program.lenient() if pilot else program).solve(least_turnover=weights, **options)

    def estimate(
        self, scenarios: Samples, *, start: Floats | None, corrections: Corrections = None, most: Floats | None = None
    ) -> Floats | None:
        """Holdings near the optimum without trade rules, and at `most` these; None unless that is one plain LP."""
        program = self.without_trade_rules()._program(scenarios, corrections)
        if self._shortfall is not None or self._goal.is_iterative or program.stated.soft_places():
            return None
        problem = program.problem()
        caps = [] if most is None else [Bounds(-np.inf, most)]
        return estimate_optimum(replace(problem, constraints=[*problem.constraints, *caps]), start=start)

    def limits(self, solution: Solution, scenarios: Samples, *, corrections: Corrections = None) -> list[BindingLimit]:
        """The limits that bind at a solution of this mandate, the costliest first."""
        return self._program(scenarios, corrections).binding_limits(solution)

    def _rules_on(self, scenarios: Samples | None, corrections: Corrections = None) -> list[Rule]:
        return self._all_rules([] if scenarios is None else self._risks(scenarios, corrections))

    def check(self, x: Floats, scenarios: Samples | None, *, corrections: Corrections = None) -> list[Breach]:
        """The hard limits that x breaks, worked out from the holdings alone. Limits on risk need scenarios."""
        x = _per_position(x, self.portfolio)
        rules = self._rules_on(scenarios, corrections)
        found = [breach for rule in rules if not rule.is_soft for breach in breaches(rule, x)]
        return [*found, *trade_breaches(self._trading, x)]

    def soft_breaches(self, x: Floats) -> list[Breach]:
        """The soft limits that x breaks."""
        return [breach for rule in self._rules if rule.is_soft for breach in breaches(rule, x)]

    def soft_breach(self, x: Floats) -> float:
        """The total breach of the soft limits, in shares of the budget, with rounding errors left out."""
        total = sum(np.maximum(rule.excess(x), 0).sum() / rule.breach_unit for rule in self._rules if rule.is_soft)
        return round(total / TOLERANCE) * TOLERANCE

    def statement(self, x: Floats, scenarios: Samples | None) -> list[LimitStatus]:
        """Every limit, with its figure today and for x. Limits on risk need scenarios."""
        found = []
        for rule in self._rules_on(scenarios):
            # A rule with no figure to state, such as the ban on shorts, is no line of a committee's table.
            if rule.key in (NO_SHORTS, doubts.REACH):
                continue
            for status in rule_statuses(rule, x, self._trading, self.budget):
                found.append(self._with_todays_risk(status, rule.quantity))
        return [*found, *trade_statuses(self._trading, x), *self._reach_statuses(x)]

    def _with_todays_risk(self, status: LimitStatus, quantity: Quantity) -> LimitStatus:
        if not isinstance(quantity, Risk) or status.before is None:
            return status
        today = self.portfolio.today
        term = replace(quantity.term, benchmark=self.benchmark_for(today))
        return replace(status, before=term.risk(today, {term.stress: quantity.scenarios}))

    def _reach_statuses(self, x: Floats) -> list[LimitStatus]:
        if self.reach is None or self.reach == np.inf:
            return []
        moved = doubts.largest_move(self.portfolio, self.pro_rata, x)
        status = LimitStatus(
            key=doubts.REACH,
            name="the largest move of a multiple",
            count=1,
            side="max",
            limit=self.reach,
            before=0.0,
            after=moved,
            unit=Unit.MULTIPLE.value,
            is_met=moved <= self.reach + TOLERANCE,
            is_binding=moved >= self.reach - TOLERANCE,
        )
        return [status]

    def warnings(self, x: Floats, *, charges_for_rates: bool) -> Notes:
        """Soft limits that x breaks, and risks that neither the mandate nor the model sees."""
        found = [Note(breach.sentence, Kind.ANSWER) for breach in self.soft_breaches(x)]
        found += cautions.concentration(self.portfolio, x, self._upper, self._rules)
        if not charges_for_rates:
            found += cautions.duration_drift(self.portfolio, x, self._rules)
        return Notes(warnings=tuple(found))


def _scaled(book: Portfolio, total: float) -> Floats:
    """Today's holdings at another total exposure; as they are if they add up to nothing."""
    return book.today * (total / book.total_exposure) if book.total_exposure > 0 else book.today


def _per_position(values: Floats, portfolio: Portfolio) -> Floats:
    array = np.asarray(values, dtype=float)
    if array.shape != (len(portfolio),) or not np.isfinite(array).all():
        raise InputError(f"Holdings and returns need a finite number for each of the {len(portfolio):,} positions.")
    return array
