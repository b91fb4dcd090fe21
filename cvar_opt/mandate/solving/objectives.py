"""What a mandate seeks. Each objective names its risk terms, and states itself to the solver."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from typing import ClassVar, Concatenate

import numpy as np

from cvar_opt.common.arrays import Floats
from cvar_opt.common.shares import NEGLIGIBLE
from cvar_opt.errors import InputError, UnboundedError
from cvar_opt.lp.core.answer import MOST_ROUNDS, PROMISED_GAP, trial
from cvar_opt.lp.problem import Linear, MaxReturn, MinCVaR, MinWorstCVaR, Objective, RayError, Solution
from cvar_opt.lp.start.matching import few_exposures
from cvar_opt.lp.trades.mip import MIP_GAP
from cvar_opt.mandate.rules import Total
from cvar_opt.mandate.terms import CVaRTerm, Risk, RiskTerm

Solve = Callable[Concatenate[Objective, Floats | None, ...], Solution]
"""Gives the optimum of an objective, from holdings to start at, under the mandate's limits and any that follow."""
Estimate = Callable[[Objective, Floats | None], Floats | None]
"""Gives holdings near that optimum, or None."""


@dataclass(frozen=True, eq=False)
class Goal(ABC):
    """`terms` are the risks in the objective, and `alpha` the level of the CVaR that is reported.

    `passive` is the benchmark's return in money, where the goal counts only what is earned beyond it.
    """

    alpha: float
    terms: tuple[RiskTerm, ...]
    passive: float = field(default=0.0, kw_only=True)

    #: Whether it takes a series of problems, none of which has the goal's own optimum without the trade rules.
    is_iterative: ClassVar[bool] = False
    #: Whether its figure is made least, and not most.
    is_minimum: ClassVar[bool] = False

    @property
    @abstractmethod
    def figure(self) -> str:
        """What is made least or most, as "CVaR"."""

    @property
    def words(self) -> str:
        """As "least CVaR at 99.9%"."""
        return f"most {self.figure}"

    @property
    def benefit(self) -> str:
        """What a gain does, as "lower the CVaR"."""
        return f"{'lower' if self.is_minimum else 'raise'} the {self.figure}"

    def worth_of_return(self, solution: Solution) -> float:
        """What the objective gains from one more unit of money earned by the same holdings."""
        return 0.0

    @abstractmethod
    def stated(self, risks: Sequence[Risk]) -> Objective:
        """The LP's objective, given each of `terms` on its scenarios."""

    def optimum(self, risks: Sequence[Risk], solve: Solve, start: Floats | None) -> Solution:
        """The solution, with its objective and prices in the goal's own figure."""
        return solve(self.stated(risks), start)

    def estimate(self, risks: Sequence[Risk], estimate: Estimate, start: Floats | None) -> Floats | None:
        """Holdings near the optimum, or None if only a solve can tell."""
        return estimate(self.stated(risks), start)


class LeastRisk(Goal):
    """The least value of one term, or of the largest of several."""

    is_minimum = True

    @property
    def figure(self) -> str:
        return ("worst " if len(self.terms) > 1 else "") + self.terms[0].kind

    @property
    def words(self) -> str:
        stresses = ", ".join(term.stress for term in self.terms if term.stress is not None)
        under = f" under the worst of the model and the stresses {stresses}" if stresses else ""
        return f"least {self.terms[0].name}{under}"

    def stated(self, risks: Sequence[Risk]) -> Objective:
        if len(risks) > 1:
            return MinWorstCVaR([risk.minimised() for risk in risks])
        return risks[0].minimised() if isinstance(self.terms[0], CVaRTerm) else MinCVaR(self.alpha)


@dataclass(frozen=True, eq=False)
class MostReturn(Goal):
    """The most of the net return `earned`, in money."""

    earned: Total
    figure = "expected return"

    def worth_of_return(self, solution: Solution) -> float:
        return 1.0

    def stated(self, risks: Sequence[Risk]) -> Objective:
        costs = None if self.earned.traded is None else -self.earned.traded
        return MaxReturn(self.earned.held, costs=costs, alpha=self.alpha)

    def optimum(self, risks: Sequence[Risk], solve: Solve, start: Floats | None) -> Solution:
        return self._with_offset(super().optimum(risks, solve, start))

    def _with_offset(self, found: Solution) -> Solution:
        free = None if found.without_rules is None else self._with_offset(found.without_rules)
        offset = self.earned.offset
        return replace(found, objective=found.objective + offset, bound=found.bound + offset, without_rules=free)


@dataclass(frozen=True, eq=False)
class LeastCost(MostReturn):
    """The least cost of trading, in money. That is the most of a return `earned` which has nothing but costs."""

    figure = "cost of trading"
    is_minimum = True

    @property
    def words(self) -> str:
        return f"least {self.figure}"

    def optimum(self, risks: Sequence[Risk], solve: Solve, start: Floats | None) -> Solution:
        return _negated(super().optimum(risks, solve, start))


def _less(found: Solution, sure: float) -> Solution:
    """Without a `sure` loss that the objective's one CVaR had in every scenario."""
    first, *others = found.terms
    return replace(
        found,
        objective=found.objective - sure,
        bound=found.bound - sure,
        var=found.var - sure,
        cvar=found.cvar - sure,
        terms=(replace(first, var=first.var - sure, cvar=first.cvar - sure), *others),
        without_rules=None if found.without_rules is None else _less(found.without_rules, sure),
    )


def _negated(found: Solution) -> Solution:
    return replace(
        found,
        objective=0.0 - found.objective,
        bound=0.0 - found.bound,
        prices=tuple(-each for each in found.prices),
        list_prices=None if found.list_prices is None else tuple(-each for each in found.list_prices),
        without_rules=None if found.without_rules is None else _negated(found.without_rules),
    )


@dataclass(frozen=True, eq=False)
class MostReturnOnRisk(Goal):
    """The largest ratio of the net return `earned` to one CVaR, by Dinkelbach's iteration.

    Holdings beat a ratio of 1 / price exactly if CVaR − price × return is below zero, and that is an LP. Its optimum
    gives the next price.
    """

    earned: Total
    figure = "return on CVaR"
    is_iterative = True

    @property
    def words(self) -> str:
        return f"most {'' if self.terms[0].benchmark is None else 'active '}return per unit of {self.terms[0].name}"

    def worth_of_return(self, solution: Solution) -> float:
        return solution.objective / self._return(solution.x)

    def stated(self, risks: Sequence[Risk]) -> Objective:
        raise InputError("max-return-on-cvar takes several linear programs, so it has no single Problem.")

    def optimum(self, risks: Sequence[Risk], solve: Solve, start: Floats | None) -> Solution:
        (risk,) = risks
        self._refuse_riskless_return(risk, solve)
        price = self._price(risk, self.earned.today if start is None else start)
        best: Solution | None = None
        runaway: RayError | None = None
        for _ in range(MOST_ROUNDS):
            if not 0 < price < np.inf:
                start = self._richest(solve)
                price = self._checked(self._price(risk, start))
            try:
                found = self._at_price(risk, price, solve, start)
            except RayError as error:
                runaway = error
                price = self._price_along(risk, error) * (1 - 1e-6)
                continue
            reached = self._checked(self._price(risk, found.x))
            # A price that is a little off costs about the square of that, so no search is worth repeating for it.
            tolerance = PROMISED_GAP if found.without_rules is None else MIP_GAP ** (0.5 if found.stopped_early else 1)
            if best is not None and reached > price:
                return self._as_ratio(risk, replace(found, x=best.x), price)
            if abs(reached / price - 1) <= tolerance:
                return self._as_ratio(risk, found, price)
            if runaway is not None and reached > price:
                raise runaway
            best, start, price = (found, found.x, reached) if reached < np.inf else (None, None, reached)
        raise UnboundedError("The return on CVaR has no largest value. Limit the positions with max_multiple.")

    def estimate(self, risks: Sequence[Risk], estimate: Estimate, start: Floats | None) -> Floats | None:
        """One step of the iteration. Pilots and the steps of a correction follow one another, and so make the rest."""
        (risk,) = risks
        price = self._price(risk, self.earned.today if start is None else start)
        return estimate(self._priced(risk, price), start) if 0 < price < np.inf else None

    def _refuse_riskless_return(self, risk: Risk, solve: Solve) -> None:
        """Try the most return with no more exposure than the benchmark, which the iteration would be slow to reach."""
        benchmark = risk.term.benchmark
        if benchmark is not None and (exposures := few_exposures(risk.scenarios.matrix)) is not None:
            richest = partial(solve, MostReturn(self.alpha, (), self.earned).stated([]), None)
            if (found := trial(richest, Linear(exposures, None, exposures @ benchmark))) is not None:
                self._checked(self._price(risk, found.x))

    @property
    def _nothing(self) -> float:
        """A return or a CVaR up to this is zero but for rounding."""
        return NEGLIGIBLE * float(np.abs(self.earned.held).sum())

    def _return(self, x: Floats) -> float:
        return float(self.earned.measure(x)[0])

    def _price(self, risk: Risk, x: Floats) -> float:
        """CVaR per unit of return; infinite where there is no return."""
        earned = self._return(x)
        cvar = float(risk.measure(x)[0])
        if earned <= self._nothing:
            return np.inf
        return cvar / earned if cvar > self._nothing else 0.0

    def _price_along(self, risk: Risk, error: RayError) -> float:
        """The price that holdings tend to as they run away."""
        if error.ray is None:
            raise error
        price = self._price(risk, self.earned.today + 1e9 * error.ray)
        if not 0 < price < np.inf:
            raise error
        return price

    def _checked(self, price: float) -> float:
        if price <= 0:
            raise UnboundedError(
                "The return on CVaR has no largest value, since some holdings earn a return with no loss in the tail. "
                "Cap cash and other riskless positions, or set a min_return that they do not reach."
            )
        return price

    def _richest(self, solve: Solve) -> Floats:
        x = solve(MostReturn(self.alpha, (), self.earned).stated([]), None).x
        if self._return(x) <= self._nothing:
            beyond = "" if self.terms[0].benchmark is None else " above the benchmark's"
            raise InputError(
                f"No holdings within the mandate have a positive return{beyond}, so none has a best return on CVaR. "
                'Use objective = "min-cvar".'
            )
        return x

    def _priced(self, risk: Risk, price: float) -> MinCVaR:
        correction = (0.0 if risk.correction is None else risk.correction) - price * self.earned.held
        costs = None if self.earned.traded is None else -price * self.earned.traded
        return replace(risk.minimised(), correction=correction, costs=costs)

    def _at_price(self, risk: Risk, price: float, solve: Solve, start: Floats | None) -> Solution:
        """The LP's optimum tends to zero, where a relative gap asks for more digits than the ratio needs.

        So it is solved with a sure loss added, which is about as large as the CVaR.
        """
        sure = price * abs(self._return(self.earned.today if start is None else start))
        offset = sure if risk.offset is None else sure + risk.offset
        return _less(solve(replace(self._priced(risk, price), offset=offset), start), sure)

    def _as_ratio(self, risk: Risk, found: Solution, price: float) -> Solution:
        """A fall of one in the LP's objective raises the ratio by 1 / (price × CVaR), to first order."""
        cvar = float(risk.measure(found.x)[0])
        ratio = self._return(found.x) / cvar
        slope = -1 / (price * cvar)
        # The LP counts only the return on the active position, which lacks a constant.
        constant = self.earned.offset + float(self.earned.held @ (found.x - risk.term.position(found.x)))
        bound = max(ratio, 1 / price + slope * (found.bound - price * constant))
        # The first order holds only beside the optimum. A better list may have far less CVaR, and so gain far more.
        if found.stopped_early:
            bound = np.inf
        return replace(
            found,
            objective=ratio,
            bound=bound,
            gap=bound / ratio - 1,
            prices=tuple(slope * each for each in found.prices),
            terms=tuple(replace(term, multiplier=-slope * term.multiplier) for term in found.terms),
            list_prices=None if found.list_prices is None else tuple(slope * each for each in found.list_prices),
        )
