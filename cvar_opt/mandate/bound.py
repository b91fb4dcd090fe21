"""A mandate bound to one book: it states the LP, solves it, and explains the answer in the user's terms."""

import copy
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np

from cvar_opt.common.arrays import Floats
from cvar_opt.common.checks import check_alpha
from cvar_opt.common.notes import Notes
from cvar_opt.errors import InfeasibleError, InputError, UnboundedError
from cvar_opt.lp.conflicts.diagnosis import DiagnosedConflict
from cvar_opt.lp.problem import MinCVaR, Problem, RayError, Solution
from cvar_opt.lp.shortfall.solve import ShortfallOutOfReach
from cvar_opt.lp.solve import solve
from cvar_opt.mandate import cautions
from cvar_opt.mandate.columns import Columns
from cvar_opt.mandate.conflicts import conflict, out_of_reach, runaway
from cvar_opt.mandate.findings import BindingLimit, Breach, binding_limits, breaches, trade_breaches
from cvar_opt.mandate.keys import totals
from cvar_opt.mandate.keys.groups import average_rules, group_rules
from cvar_opt.mandate.keys.positions import position_rules
from cvar_opt.mandate.keys.trading import BoundTrading
from cvar_opt.mandate.mandate import Mandate
from cvar_opt.mandate.rules import Rule, cvar_name
from cvar_opt.mandate.solving.objectives import Goal, LeastRisk, MostReturn
from cvar_opt.mandate.solving.stated_rules import StatedRules, bounds
from cvar_opt.mandate.terms import CVaRTerm, Risk, RiskTerm, Samples, ShortfallTerm, scenarios_of
from cvar_opt.mandate.units import capitalised
from cvar_opt.portfolio.portfolio import Portfolio


class BoundMandate:
    """A mandate's limits on the holdings x of one portfolio.

    Args:
        alpha: the level of the CVaR that is minimised or reported.
        expected_returns: money at x = 1, shape (positions,), or None where there is no return data.
        stresses: the names of the stresses that the mandate may refer to.

    Attributes:
        budget: the new total exposure.
        benchmark: the holding that risk is measured against, in units of x and scaled to the budget; or None.
        terms: every risk that is minimised or limited, the objective's first.
        is_under_todays_cvar: whether the most return is sought with no stated limit on risk.
        levels: alpha, then every other level at which a CVaR is limited.
    """

    def __init__(
        self,
        mandate: Mandate,
        portfolio: Portfolio,
        *,
        alpha: float,
        expected_returns: Floats | None,
        stresses: Sequence[str] = (),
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

        self.stresses, self.benchmark = tuple(stresses), None
        weights = totals.invested(portfolio) / self.budget
        self._trading = BoundTrading(mandate.trading, columns)
        self._rules = position_rules(mandate.positions, columns, self.budget)
        for number, group in enumerate(mandate.groups, start=1):
            self._rules += group_rules(f"groups[{number}]", group, columns, weights)
        for number, average in enumerate(mandate.averages, start=1):
            self._rules += average_rules(f"averages[{number}]", average, columns, weights)
        self._rules += self._trading.rules
        self._lower, self._upper = bounds(self._rules, len(portfolio))
        limits_risk = bool(mandate.cvar_limits) or mandate.max_shortfall is not None
        self._aim(under_todays_cvar=mandate.objective == "max-return" and not limits_risk)

    def _aim(self, *, under_todays_cvar: bool) -> None:
        """Set what differs along a frontier: the objective, the terms and the floor."""
        mandate, self.is_under_todays_cvar = self.mandate, under_todays_cvar
        self._goal = self._stated_goal()
        limits: list[RiskTerm] = [
            CVaRTerm(measure=limit.alpha, max=limit.max, key=f"cvar_limits[{number}].max")
            for number, limit in enumerate(mandate.cvar_limits, start=1)
        ]
        if under_todays_cvar:
            limits.append(CVaRTerm(measure=self.alpha, max="current", key="cvar_limits.max"))
        if mandate.shortfall is not None and mandate.max_shortfall is not None:
            limits.append(ShortfallTerm(measure=mandate.shortfall, max=mandate.max_shortfall, key="max_shortfall"))
        self.terms = (*self._goal.terms, *limits)
        self._shortfall = next((term for term in self.terms if isinstance(term, ShortfallTerm)), None)
        self._floor = self._floor_rules()

    def _stated_goal(self) -> Goal:
        mandate, alpha = self.mandate, self.alpha
        if mandate.objective == "max-return":
            returns = self._require_returns("objective", 'use objective = "min-cvar"')
            return MostReturn(alpha, (), returns, self._trading.costs)
        if mandate.objective == "min-shortfall" and mandate.shortfall is not None:
            return LeastRisk(alpha, (ShortfallTerm(measure=mandate.shortfall),))
        return LeastRisk(alpha, (CVaRTerm(measure=alpha),))

    def _require_returns(self, key: str, otherwise: str) -> Floats:
        if self.expected_returns is None:
            raise self._columns.error(
                key, f"there is no return data. Add an expected_return, spread or yield column, or {otherwise}."
            )
        return self.expected_returns

    def _floor_rules(self) -> list[Rule]:
        book, floor = self.portfolio, self.mandate.min_return
        has_current = self.expected_returns is not None and book.total_exposure > 0
        if floor == "none" or (floor is None and not (self._goal.least and has_current)):
            return []
        returns = self._require_returns("min_return", 'set min_return = "none"')
        rate = floor if isinstance(floor, float) else None
        if rate is None and not has_current:
            raise self._columns.error("min_return", "nothing is held today, so there is no such return. Give a rate.")
        return [totals.floor_rule(book, self.budget, returns, self._trading.costs, rate)]

    @property
    def _unspent(self) -> float:
        return self._trading.unspent(self.budget, self._upper - self._lower)

    def _risks(self, samples: Samples, corrections: Sequence[Floats | None] | None = None) -> list[Risk]:
        """Each of `terms` on its own scenarios."""
        book = self.portfolio
        for scenarios in (scenarios_of(samples, stress) for stress in {None, *(term.stress for term in self.terms)}):
            if scenarios.matrix.shape[1] != len(book) or scenarios.ids not in (None, book.ids):
                raise InputError("The scenarios' positions are not the portfolio's, in its order. Match them by id.")
        pairs = zip(self.terms, corrections or [None] * len(self.terms), strict=True)
        return [Risk(term, scenarios_of(samples, term.stress), correction) for term, correction in pairs]

    def _all_rules(self, risks: Sequence[Risk] = ()) -> list[Rule]:
        """The linear rules, and the limits on those of `risks` that have one."""
        book = self.portfolio
        limits = [totals.risk_rule(risk, book.today) for risk in risks if risk.term.max is not None]
        return [*totals.budget_rules(book, self.budget, self._unspent), *self._floor, *self._rules, *limits]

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
        free = self._copy(trading=replace(self.mandate.trading, lot=None, min_trade=None, max_trades=None))
        free._trading = self._trading.without()
        return free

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
        notes = Notes(assumptions=(f"Objective: {aim}.",)) + self.limit_notes()
        if self._goal.least and not self._floor:
            reason = "there is no return data" if self.expected_returns is None else "nothing is held today"
            said = f"There is no floor on the return{f', as {reason}' if self.mandate.min_return is None else ''}."
            idle = "Trading costs count only against the return, so with no floor they deter no trade."
            notes += Notes(assumptions=(said,), warnings=(idle,) if self._trading.costs.any() else ())
        return notes

    def limit_notes(self, *, tradable: bool = True) -> Notes:
        """The part of `notes` that is about the limits."""
        if not tradable:
            return self.without_trade_rules().limit_notes()
        clauses = [rule.words for rule in self._all_rules()]
        clauses += [term.words(term.max) for term in self.terms if isinstance(term.max, float)]
        said = [f"{capitalised(words)}." for words in clauses]
        if self.mandate.positions.min_multiple == "none":
            said.append("Bonds may be sold short without limit.")
        said += self._trading.remarks(self._unspent)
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
        if self._shortfall is not None:
            return self._shortfall.kind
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

    def _stated(
        self, samples: Samples, corrections: Sequence[Floats | None] | None, *, pilot: bool
    ) -> tuple[StatedRules, Problem]:
        risks, base = self._risks(samples, corrections), scenarios_of(samples)
        rules = self._all_rules(risks)
        if pilot and any(isinstance(term, CVaRTerm) and term.max is not None for term in self.terms):
            linear = StatedRules(self._all_rules(), self._trading)
            # Without a safest book the limits stay as they are, and the pilot's own solve says what is wrong.
            with suppress(InfeasibleError, UnboundedError):
                safest = solve(linear.problem(base, MinCVaR(self.alpha))).x
                rules = [totals.within_reach(r, safest) if isinstance(r.quantity, Risk) else r for r in rules]
        program = StatedRules(rules, self._trading)
        return program, program.problem(base, self._goal.stated(risks[: len(self._goal.terms)]))

    def problem(self, scenarios: Samples, *, tradable: bool = True, pilot: bool = False) -> Problem:
        """The mandate as an LP, or a MIP if it has rules on trades. `pilot` is as in `solve`."""
        self._refuse_shortfall()
        bound = self if tradable and not pilot else self.without_trade_rules()
        return bound._stated(scenarios, None, pilot=pilot)[1]

    def solve(
        self,
        scenarios: Samples,
        *,
        tradable: bool = True,
        pilot: bool = False,
        start: Floats | None = None,
        least_turnover: bool = False,
        time_limit: float | None = None,
        explain: bool = True,
        corrections: Sequence[Floats | None] | None = None,
    ) -> Solution:
        """The optimum. An unbounded mandate is explained in its own terms, and with `explain` an infeasible one too.

        Args:
            pilot: leaves out the rules on trades, and raises the limits on risk to what is within reach on these
                scenarios, so that noise in a small sample cannot make it infeasible. That takes one more solve.
            corrections: for each of `terms`, None or a vector c of shape (positions,); c @ x is added to its CVaR.
        """
        bound = self if tradable and not pilot else self.without_trade_rules()
        program, problem = bound._stated(scenarios, corrections, pilot=pilot)
        weights = self._trading.traded if least_turnover else None
        solver = solve if self._shortfall is None else self._shortfall.solve
        try:
            return solver(problem, start=start, least_turnover=weights, time_limit=time_limit)
        except ShortfallOutOfReach as error:
            if pilot:
                return error.least
            raise out_of_reach(program, error.least) from None
        except DiagnosedConflict as error:
            if not explain:
                raise
            raise conflict(program, error) from None
        except RayError as error:
            raise runaway(self.portfolio, error.ray, self._goal.least) from None

    def limits(
        self, solution: Solution, scenarios: Samples, *, corrections: Sequence[Floats | None] | None = None
    ) -> list[BindingLimit]:
        """The limits that bind at a solution of this mandate, the costliest first."""
        program = self.without_trade_rules()._stated(scenarios, corrections, pilot=False)[0]
        gains = program.gains(solution.prices, is_minimum=self._goal.least is not None)
        return binding_limits(gains, solution, self._goal.least, may_be_slack=self.has_trade_rules)

    def check(
        self,
        x: Floats,
        scenarios: Samples | None,
        *,
        tradable: bool = True,
        corrections: Sequence[Floats | None] | None = None,
    ) -> list[Breach]:
        """The limits that x breaks, worked out from the holdings alone. Limits on risk need scenarios."""
        if not tradable:
            return self.without_trade_rules().check(x, scenarios)
        x = _per_position(x, self.portfolio)
        rules = self._all_rules([] if scenarios is None else self._risks(scenarios, corrections))
        return [*(breach for rule in rules for breach in breaches(rule, x)), *trade_breaches(self._trading, x)]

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
