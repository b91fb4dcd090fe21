"""A mandate's objective, benchmark and limits on risk, as terms."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

from cvar_opt.common.arrays import Floats
from cvar_opt.common.labels import label_key
from cvar_opt.mandate.columns import Columns
from cvar_opt.mandate.keys.totals import required_returns
from cvar_opt.mandate.keys.trading import BoundTrading
from cvar_opt.mandate.mandate import Mandate
from cvar_opt.mandate.solving.objectives import Goal, LeastRisk, MostReturn, MostReturnOnRisk
from cvar_opt.mandate.terms import CVaRTerm, RiskTerm, ShortfallTerm
from cvar_opt.mandate.values import suggestion
from cvar_opt.spelling import flag


def _no_stresses() -> str:
    return f"no stresses are given. Name a file of them with {flag('stresses')}."


def benchmark(mandate: Mandate, columns: Columns, budget: float) -> Floats | None:
    """The holding, in units of x, that has the benchmark's weights and the size of the budget."""
    if (name := mandate.risk_relative_to) is None:
        return None
    whose = "today's weights" if name == "current" else f"the weights in column {name!r}"
    columns.assume(f"Active CVaR is that of the holdings less {whose}, scaled to the size of those holdings.")
    return columns.base_weights("risk_relative_to", name) * budget / columns.portfolio.reference_exposure


@dataclass(frozen=True, eq=False)
class StatedRisks:
    """`alpha` is the objective's level, and `stresses` the names that the mandate may use."""

    mandate: Mandate
    columns: Columns
    alpha: float
    benchmark: Floats | None
    stresses: Sequence[str]

    def goal(self, trading: BoundTrading, returns: Floats | None) -> Goal:
        """The objective. `returns` are in money at x = 1, or None with no return data."""
        objective = self.mandate.objective
        alpha = self.alpha
        cvar = CVaRTerm(measure=alpha, benchmark=self.benchmark)
        if objective.startswith("max-return"):
            returns = required_returns(returns, self.columns, "objective", 'use objective = "min-cvar"')
            net = trading.net_return(returns)
            if objective == "max-return":
                return MostReturn(alpha, (), net)
            passive = 0.0 if self.benchmark is None else float(returns @ self.benchmark)
            return MostReturnOnRisk(alpha, (cvar,), replace(net, offset=net.offset - passive), passive=passive)
        if objective == "min-shortfall" and self.mandate.shortfall is not None:
            return LeastRisk(alpha, (ShortfallTerm(measure=self.mandate.shortfall),))
        if objective == "min-worst-cvar":
            if not self.stresses:
                raise self.columns.error("objective", f"min-worst-cvar weighs stresses, and {_no_stresses()}")
            return LeastRisk(alpha, (cvar, *(replace(cvar, stress=name) for name in self.stresses)))
        return LeastRisk(alpha, (cvar,))

    def limits(self, *, under_todays_cvar: bool) -> list[RiskTerm]:
        """The terms that are limited."""
        mandate = self.mandate
        terms: list[RiskTerm] = []
        for number, limit in enumerate(mandate.cvar_limits, start=1):
            key = f"cvar_limits[{number}]"
            stress = None if limit.stress is None else self._stress(f"{key}.stress", limit.stress)
            terms.append(
                CVaRTerm(measure=limit.alpha, stress=stress, benchmark=self.benchmark, max=limit.max, key=f"{key}.max")
            )
        if under_todays_cvar:
            terms.append(
                CVaRTerm(
                    measure=self.alpha, benchmark=self.benchmark, max="current", is_todays=True, key="cvar_limits.max"
                )
            )
        if mandate.shortfall is not None and mandate.max_shortfall is not None:
            terms.append(ShortfallTerm(measure=mandate.shortfall, max=mandate.max_shortfall, key="max_shortfall"))
        return terms

    def _stress(self, key: str, name: str) -> str:
        if not self.stresses:
            raise self.columns.error(key, f"it names the stress {name!r}, and {_no_stresses()}")
        alike = [known for known in self.stresses if label_key(known) == label_key(name)]
        if name not in alike and len(alike) != 1:
            raise self.columns.error(key, f"no stress is named {name!r}. {suggestion(name, self.stresses)}")
        return name if name in alike else alike[0]
