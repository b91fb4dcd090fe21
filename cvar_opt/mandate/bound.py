"""A mandate bound to one book. Given scenarios, it states the problem, solves it and checks the answer."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any, Self

import numpy as np

from cvar_opt.common.arrays import Floats
from cvar_opt.common.checks import check_alpha
from cvar_opt.common.journal import assumption, warning
from cvar_opt.common.notes import Note, Notes
from cvar_opt.errors import InputError
from cvar_opt.lp.core.costs import usual_work
from cvar_opt.lp.problem import Solution
from cvar_opt.mandate.bound_limits import BoundLimits
from cvar_opt.mandate.findings import BindingLimit, Breach, breaches
from cvar_opt.mandate.keys import doubts, risks, totals
from cvar_opt.mandate.keys.positions import NO_SHORTS
from cvar_opt.mandate.keys.segments import MOVE_TOGETHER, segment_rules
from cvar_opt.mandate.mandate import Mandate
from cvar_opt.mandate.rules import Rule, cvar_name
from cvar_opt.mandate.solving.bounded import bounded_solve
from cvar_opt.mandate.solving.objectives import LeastCost
from cvar_opt.mandate.solving.program import MandateProgram
from cvar_opt.mandate.solving.stated_rules import StatedRules
from cvar_opt.mandate.statement import LimitStatus, reach_status, rule_statuses, trade_breaches, trade_statuses
from cvar_opt.mandate.terms import Correction, CVaRTerm, Risk, RiskTerm, Samples, ShortfallTerm, scenarios_of
from cvar_opt.mandate.units import capitalised
from cvar_opt.portfolio.portfolio import Portfolio

Corrections = Sequence[Correction] | None


class BoundMandate(BoundLimits):
    """A mandate's limits on one portfolio, with its objective, its floor on the return and its limits on risk.

    Args:
        alpha: the level of the CVaR that is minimised or reported.
        expected_returns: money at x = 1, shape (positions,), or None where there is no return data.
        stresses: the names of the stresses that the mandate may refer to.
        doubted: by id, why a position is not to be bought.
        stops_at_match: whether holdings that match the benchmark end the search, with no proof that none do better.

    Attributes:
        terms: every risk that is minimised or limited, the objective's first.
        levels: alpha, then every other level at which a CVaR is limited under the base model.
    """

    terms: tuple[RiskTerm, ...]
    _stated_terms: tuple[RiskTerm, ...]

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
        self.alpha = check_alpha(alpha)
        self.expected_returns = None if expected_returns is None else _per_position(expected_returns, portfolio)
        super().__init__(mandate, portfolio, doubted or {})
        self._rules += segment_rules(mandate.positions, self._columns, self._trading, self._lower, self._upper)
        self._stresses = tuple(stresses)
        self._stops_at_match = stops_at_match
        levels = (limit.alpha for limit in mandate.cvar_limits if limit.stress is None)
        self.levels = tuple(dict.fromkeys([self.alpha, *levels]))
        self._aim()
        if not self.terms or self.seeks_least_cost:
            # The most return, with no stated limit on risk, is sought under today's CVaR. The least cost always is.
            todays = replace(self.reported, max="current", is_todays=True, key="cvar_limits.max")
            self.terms = self._stated_terms = (*self.terms, todays)

    @property
    def seeks_least_cost(self) -> bool:
        """Whether the objective is the cost of trading."""
        return isinstance(self._goal, LeastCost)

    def _aim(self) -> None:
        """Set what differs along a frontier: the objective, the terms and the floor."""
        stated = (self.mandate, self._columns, self.reported, self._stresses)
        self._goal = risks.goal(*stated, self._trading, self.expected_returns)
        self.terms = self._stated_terms = (*self._goal.terms, *risks.limited_terms(*stated))
        # Trading pro rata keeps today's return before costs, so the default mandate of least cost can always be met.
        is_gross = self.seeks_least_cost and self.mandate.min_return is None
        trading = self._trading.before_costs() if is_gross else self._trading
        self._floor = totals.floor_rules(
            self.mandate, self._columns, trading, self.budget, self.expected_returns, self._goal.is_minimum
        )
        if is_gross:
            self._floor = [replace(rule, words=f"{rule.words} before costs") for rule in self._floor]

    def _risks(self, samples: Samples | None, corrections: Corrections = None) -> list[Risk]:
        """Each of `terms` on its own scenarios, if there are any."""
        if samples is None:
            return []
        book = self.portfolio
        for scenarios in (scenarios_of(samples, stress) for stress in {None, *(term.stress for term in self.terms)}):
            if scenarios.matrix.shape[1] != len(book) or scenarios.ids not in (None, book.ids):
                raise InputError("The scenarios' positions are not the portfolio's, in its order. Match them by id.")
        if corrections is None:
            return [Risk(term, scenarios_of(samples, term.stress)) for term in self.terms]
        pairs = zip(self.terms, corrections, strict=True)
        return [Risk(term, scenarios_of(samples, term.stress), *correction) for term, correction in pairs]

    def rules(self, on_scenarios: Sequence[Risk] = ()) -> list[Rule]:
        """The linear rules, and the limits on those of these risks that have one."""
        budget = totals.budget_rules(self.portfolio, self.budget, self._unspent, self.mandate.cash_flow)
        limits = [totals.risk_rule(risk, self.pro_rata) for risk in on_scenarios if risk.term.max is not None]
        return [*budget, *self._floor, *self._rules, *limits]

    def _varied(self, objective: str, min_return: float | str) -> Self:
        if self.mandate.shortfall is not None:
            raise self._columns.error("shortfall", "only `optimize` takes shortfall risk. Leave it out here.")
        varied = self._with(mandate=replace(self.mandate, objective=objective, min_return=min_return))
        varied._aim()
        return varied

    def usual_work(self, scenarios: Samples) -> float:
        """What a refinement of the answer may spend, by `within_work`: about a plain job's work for each term."""
        return sum(usual_work(scenarios_of(scenarios, term.stress).matrix) for term in self.terms or [self.reported])

    def pinned(self, scenarios: Samples) -> Self:
        """The same, with each limit at today's risk fixed at its figure on these scenarios."""
        terms = (replace(t, max=t.limit(self.pro_rata, scenarios)) if t.is_todays else t for t in self.terms)
        return self._with(terms=tuple(terms))

    def tightened(self, excesses: Floats, books: Sequence[Floats], scenarios: Samples) -> Self:
        """The same, with each limit on risk lower by what unseen scenarios exceed it by, for each of `terms`.

        A limit that the optima `books` leave slack on these scenarios first comes down to them.
        """

        def lowered(term: RiskTerm, excess: float) -> RiskTerm:
            if excess <= 0:
                return term
            slack = term.limit(self.pro_rata, scenarios) - np.mean([term.risk(x, scenarios) for x in books])
            return term.lowered(float(excess + max(slack, 0)))

        return self._with(terms=tuple(map(lowered, self.terms, excesses)))

    def untightened(self) -> Self:
        """The same, with the limits on risk that the mandate states."""
        return self._with(terms=self._stated_terms)

    def sized_to(self, x: Floats) -> Self:
        """The same, for measuring holdings x of another size than the budget: risk is set against books of theirs."""
        benchmark = self.benchmark_for(x)
        terms = tuple(replace(term, benchmark=benchmark) for term in self.terms)
        pro_rata = self._today_at(float(self.portfolio.budget_used @ x))
        return self._with(benchmark=benchmark, pro_rata=pro_rata, terms=terms)

    @property
    def reported(self) -> CVaRTerm:
        """The CVaR that a result quotes, whatever the objective."""
        return CVaRTerm(measure=self.alpha, benchmark=self.benchmark)

    def with_floor(self, rate: float | None) -> Self:
        """The same limits, for least CVaR at a net return of at least `rate` on the budget, or with no floor."""
        return self._varied("min-cvar", "none" if rate is None else rate)

    def most_return(self) -> Self:
        """The same limits, for the most return, with no floor and no CVaR limit but those that the mandate states."""
        return self._varied("max-return", "none")

    @property
    def notes(self) -> Notes:
        """The mandate in words, and what binding it to this book had to assume."""
        aim = self._goal.words
        if any(term.is_todays for term in self.terms):
            aim += f", with the {self.terms[-1].name} no higher than today's"
            if self.budget != self.portfolio.total_exposure:
                aim += " for each unit of money"
        notes = Notes(assumptions=(f"Objective: {aim}.",)) + self.limit_notes()
        if self._goal.is_minimum and not self._floor:
            reason = "there is no return data" if self.expected_returns is None else "nothing is held today"
            said = f"There is no floor on the return{f', as {reason}' if self.mandate.min_return is None else ''}."
            notes += assumption(said)
            if self._trading.has_costs and not self.seeks_least_cost:
                notes += warning("Trading costs count only against the return, so with no floor they deter no trade.")
        return notes

    def limit_notes(self) -> Notes:
        """The part of `notes` that is about the limits."""
        clauses = [rule.words for rule in self.rules() if rule.key not in (doubts.DOUBTED, doubts.REACH)]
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
        may_be_long = book.is_dealt & (np.maximum(self._upper, book.today) > 0)
        may_be_short = book.is_dealt & (np.minimum(self._lower, book.today) < 0)
        for kind, rows in (
            ("the hedge", may_be_long & (book.credit_sign <= 0)),
            ("a short position in", may_be_short & (book.credit_sign >= 0)),
        ):
            if rows.any():
                return f"{kind} {book.ids[int(np.argmax(rows))]}"
        if self.benchmark is not None:
            return "risk against a benchmark"
        if self.mandate.shortfall is not None:
            return ShortfallTerm.kind
        lowest = min(self.levels)
        return f"the limit on the {cvar_name(lowest)}" if lowest < self.alpha else None

    def net_return(self, x: Floats) -> float | None:
        """The expected return of x less its costs, in money; None with no return data."""
        return None if self.expected_returns is None else float(self.expected_returns @ x) - self.costs(x)

    def demerit(self, x: Floats, risks: Sequence[float]) -> float:
        """The objective as a figure to be made least, for holdings x whose own terms have these `risks`."""
        if self.seeks_least_cost:
            return self.costs(x)
        if self._goal.is_minimum:
            return max(risks)
        earned = (self.net_return(x) or 0.0) - self._goal.passive
        if not risks:
            return -earned
        return -earned / risks[0] if risks[0] > 0 else 0.0

    def _program(self, samples: Samples, corrections: Corrections) -> MandateProgram:
        on_scenarios = self._risks(samples, corrections)
        rules = StatedRules(self.rules(on_scenarios), self._trading)
        return MandateProgram(
            rules, self._goal, on_scenarios, scenarios_of(samples), stops_at_match=self._stops_at_match
        )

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
            pilot: leaves out the trade rules, and eases soft limits and those on risk to what is within reach on
                these scenarios, so that noise in a small sample cannot make it infeasible.
            corrections: for each of `terms`, what the solver adds to it.
            least_turnover: whether ties between optima go to the least turnover.
            options: `explain`, `may_settle`, and those of `lp.solve.solve`, such as `start`.
        """
        program = (self.without_trade_rules() if pilot else self)._program(scenarios, corrections)
        weights = self._trading.traded if least_turnover else None
        program = program.lenient() if pilot else program
        return bounded_solve(program, self.usual_work(scenarios), least_turnover=weights, **options)

    def estimate(
        self,
        scenarios: Samples,
        *,
        start: Floats | None,
        pilot: bool = False,
        corrections: Corrections = None,
        most: Floats | None = None,
    ) -> Floats | None:
        """Holdings near the optimum without trade rules, at `most` these if that can be; None if only a solve can tell.

        Soft limits count as hard ones, so only a `pilot` has an estimate where they must be broken.
        """
        if self.mandate.shortfall is not None:
            return None
        program = self.without_trade_rules()._program(scenarios, corrections)
        return (program.lenient() if pilot else program).estimate(start, most)

    def limits(
        self,
        solution: Solution,
        scenarios: Samples,
        *,
        corrections: Corrections = None,
        stand_in: tuple[Samples, Corrections] | None = None,
        its_optimum: Solution | None = None,
    ) -> list[BindingLimit]:
        """The limits that bind at a solution, the costliest first. Their steps are tried on any `stand_in`."""
        other = None if stand_in is None else self._program(*stand_in)
        return self._program(scenarios, corrections).binding_limits(solution, other, its_optimum)

    def check(self, x: Floats, scenarios: Samples | None, *, corrections: Corrections = None) -> list[Breach]:
        """The hard limits that x breaks, worked out from the holdings alone. Limits on risk need scenarios."""
        x = _per_position(x, self.portfolio)
        rules = self.rules(self._risks(scenarios, corrections))
        found = [breach for rule in rules if not rule.is_soft for breach in breaches(rule, x)]
        return [*found, *trade_breaches(self._trading, x)]

    def statement(self, x: Floats, scenarios: Samples | None) -> list[LimitStatus]:
        """Every limit, with its figure today and for x. Limits on risk need scenarios."""
        today = self.portfolio.today
        found = []
        for rule in self.rules(self._risks(scenarios)):
            # A rule with no figure to state, such as the ban on shorts, is no line of a committee's table.
            if rule.key in (NO_SHORTS, doubts.REACH):
                continue
            for status in rule_statuses(rule, x, self._trading, self.budget):
                if isinstance(risk := rule.quantity, Risk) and status.before is not None:
                    term = replace(risk.term, benchmark=self.benchmark_for(today))
                    status = replace(status, before=term.risk(today, {term.stress: risk.scenarios}))
                if not (rule.key == MOVE_TOGETHER and status.is_met):
                    found.append(status)
        found += trade_statuses(self._trading, x)
        if self.reach is not None and self.reach < np.inf:
            found.append(reach_status(self.reach, doubts.largest_move(self.portfolio, self.pro_rata, x)))
        return found


def _per_position(values: Floats, portfolio: Portfolio) -> Floats:
    array = np.asarray(values, dtype=float)
    if array.shape != (len(portfolio),) or not np.isfinite(array).all():
        raise InputError(f"Holdings and returns need a finite number for each of the {len(portfolio):,} positions.")
    return array
