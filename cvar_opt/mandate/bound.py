"""A mandate bound to one book: it states the LP, solves it, and explains the answer in the user's terms."""

import copy
from contextlib import suppress
from dataclasses import replace
from functools import cached_property

import numpy as np

from cvar_opt.common.arrays import Floats
from cvar_opt.common.checks import check_alpha
from cvar_opt.common.notes import Notes
from cvar_opt.errors import InfeasibleError, InputError, UnboundedError
from cvar_opt.lp.conflicts.diagnosis import DiagnosedConflict
from cvar_opt.lp.problem import MaxReturn, MinCVaR, Objective, Problem, RayError, Solution
from cvar_opt.lp.solve import solve
from cvar_opt.mandate import cautions, shortfall, totals
from cvar_opt.mandate.columns import Columns
from cvar_opt.mandate.conflicts import conflict, runaway
from cvar_opt.mandate.findings import BindingLimit, Breach, binding_limits, breaches, trade_breaches
from cvar_opt.mandate.groups import average_rules, group_rules
from cvar_opt.mandate.mandate import Mandate
from cvar_opt.mandate.positions import position_rules
from cvar_opt.mandate.rules import Rule, TailRisk, cvar_name
from cvar_opt.mandate.stated_rules import StatedRules, bounds
from cvar_opt.mandate.trading import BoundTrading
from cvar_opt.mandate.units import capitalised
from cvar_opt.portfolio.portfolio import Portfolio
from cvar_opt.scenarios.scenario_set import ScenarioSet


class BoundMandate:
    """A mandate's limits on the holdings x of one portfolio.

    Args:
        alpha: the level of the CVaR that is minimised or reported.
        expected_returns: money at x = 1, shape (positions,), or None where there is no return data.

    Attributes:
        budget: the new total exposure.
        is_under_todays_cvar: whether the most return is sought with no stated limit on risk.
        levels: alpha, then every other level at which a CVaR is limited.
    """

    def __init__(
        self, mandate: Mandate, portfolio: Portfolio, *, alpha: float, expected_returns: Floats | None
    ) -> None:
        self.mandate, self.portfolio, self.alpha = mandate, portfolio, check_alpha(alpha)
        self.expected_returns = None if expected_returns is None else _per_position(expected_returns, portfolio)
        self.levels = tuple(dict.fromkeys([self.alpha, *(limit.alpha for limit in mandate.cvar_limits)]))
        self._columns = columns = Columns(portfolio, next((file.path for file in mandate.notes.inputs), "mandate"))
        self.budget = portfolio.total_exposure if mandate.budget is None else mandate.budget
        if self.budget <= 0:
            raise InputError(
                f"Today's total exposure is {self.budget:g}. Set budget in a mandate to the sum to invest."
            )

        weights = totals.invested(portfolio) / self.budget
        self._trading = BoundTrading(mandate.trading, columns)
        self._rules = position_rules(mandate.positions, columns, self.budget)
        for number, group in enumerate(mandate.groups, start=1):
            self._rules += group_rules(f"groups[{number}]", group, columns, weights)
        for number, average in enumerate(mandate.averages, start=1):
            self._rules += average_rules(f"averages[{number}]", average, columns, weights)
        self._rules += self._trading.rules
        self._lower, self._upper = bounds(self._rules, len(portfolio))
        self._unspent = self._trading.unspent(self.budget, self._upper - self._lower)
        limits_risk = bool(mandate.cvar_limits) or mandate.max_shortfall is not None
        self._aim(under_todays_cvar=mandate.objective == "max-return" and not limits_risk)

    def _aim(self, *, under_todays_cvar: bool) -> None:
        """Set what differs along a frontier: the objective and the floor."""
        self._least = {"min-cvar": "CVaR", "min-shortfall": "shortfall risk"}.get(self.mandate.objective)
        self._is_minimum = self._least is not None
        self.is_under_todays_cvar = under_todays_cvar
        if not self._is_minimum:
            self._require_returns("objective", 'use objective = "min-cvar"')
        self._floor = self._floor_rules()

    def _require_returns(self, key: str, otherwise: str) -> Floats:
        if self.expected_returns is None:
            raise self._columns.error(
                key, f"there is no return data. Add an expected_return, spread or yield column, or {otherwise}."
            )
        return self.expected_returns

    def _floor_rules(self) -> list[Rule]:
        book, floor = self.portfolio, self.mandate.min_return
        has_current = self.expected_returns is not None and book.total_exposure > 0
        if floor == "none" or (floor is None and not (self._is_minimum and has_current)):
            return []
        returns = self._require_returns("min_return", 'set min_return = "none"')
        rate = floor if isinstance(floor, float) else None
        if rate is None and not has_current:
            raise self._columns.error("min_return", "nothing is held today, so there is no such return. Give a rate.")
        return [totals.floor_rule(book, self.budget, returns, self._trading.costs, rate)]

    def _all_rules(self, scenarios: ScenarioSet | None, *, tradable: bool) -> list[Rule]:
        """Without scenarios, all but the CVaR limits."""
        book = self.portfolio
        rules = [*totals.budget_rules(book, self.budget, self._unspent if tradable else 0), *self._floor, *self._rules]
        if scenarios is None:
            return rules
        if scenarios.matrix.shape[1] != len(book) or scenarios.ids not in (None, book.ids):
            raise InputError("The scenarios' positions are not the portfolio's, in its order. Match them by id first.")
        if self.is_under_todays_cvar:
            rules.append(totals.todays_cvar_rule(book, self.alpha, scenarios))
        return rules + totals.cvar_rules(self.mandate.cvar_limits, scenarios)

    def _varied(self, objective: str, min_return: float | str) -> "BoundMandate":
        self._refuse_shortfall()
        varied = copy.copy(self)
        vars(varied).pop("notes", None)
        varied.mandate = replace(self.mandate, objective=objective, min_return=min_return)
        varied._aim(under_todays_cvar=False)
        return varied

    def _refuse_shortfall(self) -> None:
        if self.mandate.shortfall is not None:
            raise self._columns.error("shortfall", "only `optimize` takes shortfall risk. Leave it out here.")

    def with_floor(self, rate: float | None) -> "BoundMandate":
        """The same limits, for least CVaR at a net return of at least `rate` on the budget, or with no floor."""
        return self._varied("min-cvar", "none" if rate is None else rate)

    def most_return(self) -> "BoundMandate":
        """The same limits, for the most return, with no floor and no CVaR limit but those that the mandate states."""
        return self._varied("max-return", "none")

    @cached_property
    def notes(self) -> Notes:
        """The mandate in words, and what binding it to this book had to assume."""
        level = cvar_name(self.alpha)
        aim = f"least {level}" if self._is_minimum else "most expected return"
        if self.mandate.objective == "min-shortfall":
            aim = f"least shortfall risk ({self.mandate.shortfall})"
        if self.is_under_todays_cvar:
            aim += f", with the {level} no higher than today's"
        notes = Notes(assumptions=(f"Objective: {aim}.",)) + self.limit_notes(tradable=True)
        if self._is_minimum and not self._floor:
            reason = "there is no return data" if self.expected_returns is None else "nothing is held today"
            said = f"There is no floor on the return{f', as {reason}' if self.mandate.min_return is None else ''}."
            idle = "Trading costs count only against the return, so with no floor they deter no trade."
            notes += Notes(assumptions=(said,), warnings=(idle,) if self._trading.costs.any() else ())
        return notes

    def limit_notes(self, *, tradable: bool) -> Notes:
        """The part of `notes` that is about the limits; without `tradable`, less the rules on trades."""
        clauses = [rule.words for rule in self._all_rules(None, tradable=tradable)]
        clauses += [*map(totals.cvar_words, self.mandate.cvar_limits), *shortfall.limit_words(self.mandate)]
        said = [f"{capitalised(words)}." for words in clauses]
        if self.mandate.positions.min_multiple == "none":
            said.append("Bonds may be sold short without limit.")
        said += self._trading.remarks(self._unspent) if tradable else []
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
        if self.mandate.shortfall is not None:
            return "shortfall risk"
        lowest = min(self.levels)
        return f"the limit on the {cvar_name(lowest)}" if lowest < self.alpha else None

    def broad_holdings(self) -> Floats:
        """The x that spreads the budget evenly over every position that may be held, with no hedges."""
        held = ~self.portfolio.is_hedge & (self._upper > 0)
        return held * self.budget / max(int(held.sum()), 1) / self.portfolio.reference_exposure

    def costs(self, x: Floats) -> float:
        """What trading from today to x costs, in money."""
        return float(self._trading.costs @ np.abs(x - self.portfolio.today))

    def net_return(self, x: Floats) -> float | None:
        """The expected return of x less its costs, in money; None with no return data."""
        return None if self.expected_returns is None else float(self.expected_returns @ x) - self.costs(x)

    def turnover(self, x: Floats) -> float | None:
        """(buys + sells) / today's total exposure, as max_turnover counts it; None if nothing is held today."""
        book = self.portfolio
        traded = float(self._trading.traded @ np.abs(x - book.today))
        return traded / book.total_exposure if book.total_exposure > 0 else None

    def _program(self, scenarios: ScenarioSet, *, tradable: bool, pilot: bool) -> StatedRules:
        rules = self._all_rules(scenarios, tradable=tradable)
        if pilot and any(isinstance(rule.quantity, TailRisk) for rule in rules):
            linear = StatedRules(self._all_rules(None, tradable=False), self._trading)
            # Without a safest book the limits stay as they are, and the pilot's own solve says what is wrong.
            with suppress(InfeasibleError, UnboundedError):
                safest = solve(linear.problem(scenarios, MinCVaR(self.alpha), tradable=False)).x
                rules = [totals.within_reach(r, safest) if isinstance(r.quantity, TailRisk) else r for r in rules]
        return StatedRules(rules, self._trading)

    def _objective(self) -> Objective:
        if self._is_minimum or self.expected_returns is None:
            return MinCVaR(self.alpha)
        costs = self._trading.costs
        return MaxReturn(self.expected_returns, costs=costs if costs.any() else None, alpha=self.alpha)

    def problem(self, scenarios: ScenarioSet, *, tradable: bool = True, pilot: bool = False) -> Problem:
        """The mandate as an LP, or a MIP if it has rules on trades and `tradable` keeps them.

        A `pilot` has no rules on trades, and its CVaR limits are raised to what the book of least CVaR reaches on
        these scenarios, so that noise in a small sample cannot make it infeasible. Finding that book takes a solve.
        """
        self._refuse_shortfall()
        tradable = tradable and not pilot
        program = self._program(scenarios, tradable=tradable, pilot=pilot)
        return program.problem(scenarios, self._objective(), tradable=tradable)

    def solve(
        self,
        scenarios: ScenarioSet,
        *,
        tradable: bool = True,
        pilot: bool = False,
        start: Floats | None = None,
        least_turnover: bool = False,
        time_limit: float | None = None,
        explain: bool = True,
    ) -> Solution:
        """The optimum. An unbounded mandate is explained in its own terms, and with `explain` an infeasible one too."""
        tradable = tradable and not pilot
        program = self._program(scenarios, tradable=tradable, pilot=pilot)
        weights = self._trading.traded if least_turnover else None
        solver = solve if self.mandate.shortfall is None else shortfall.solver(self.mandate, program, pilot=pilot)
        problem = program.problem(scenarios, self._objective(), tradable=tradable)
        try:
            return solver(problem, start=start, least_turnover=weights, time_limit=time_limit)
        except DiagnosedConflict as error:
            if not explain:
                raise
            raise conflict(program, error, tradable=tradable, apart=shortfall.limit_words(self.mandate)) from None
        except RayError as error:
            raise runaway(self.portfolio, error.ray, self._least) from None

    def limits(self, solution: Solution, scenarios: ScenarioSet) -> list[BindingLimit]:
        """The limits that bind at a solution of this mandate, the costliest first."""
        program = self._program(scenarios, tradable=False, pilot=False)
        gains = program.gains(solution.prices, is_minimum=self._is_minimum)
        gains += [(rule, np.abs(solution.prices[-1])) for rule in shortfall.limit_rules(self.mandate, scenarios)]
        return binding_limits(gains, solution, self._least, may_be_slack=bool(self._trading.words))

    def check(self, x: Floats, scenarios: ScenarioSet | None, *, tradable: bool = True) -> list[Breach]:
        """The limits that x breaks, worked out from the holdings alone. Limits on risk need scenarios."""
        x = _per_position(x, self.portfolio)
        rules = self._all_rules(scenarios, tradable=tradable)
        rules += [] if scenarios is None else shortfall.limit_rules(self.mandate, scenarios)
        found = [breach for rule in rules for breach in breaches(rule, x)]
        return [*found, *trade_breaches(self._trading, x)] if tradable else found

    def warnings(self, x: Floats, *, charges_for_rates: bool) -> Notes:
        """Risks in x that neither the mandate limits nor, unless it `charges_for_rates`, the model sees."""
        found = list(cautions.concentration(self.portfolio, x, self._upper, self._rules))
        if not charges_for_rates:
            found += cautions.duration_drift(self.portfolio, x, self._rules)
        return Notes(warnings=tuple(found))


def _per_position(values: Floats, portfolio: Portfolio) -> Floats:
    array = np.asarray(values, dtype=float)
    if array.shape != (len(portfolio),) or not np.isfinite(array).all():
        raise InputError(f"Holdings and returns need a finite number for each of the {len(portfolio):,} positions.")
    return array
