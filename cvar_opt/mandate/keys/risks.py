"""A mandate's objective, benchmark and limits on risk, as terms."""

from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from cvar_opt.common.arrays import Floats
from cvar_opt.common.labels import LabelIndex
from cvar_opt.mandate.columns import Columns
from cvar_opt.mandate.keys.totals import required_returns
from cvar_opt.mandate.keys.trading import BoundTrading
from cvar_opt.mandate.mandate import Mandate
from cvar_opt.mandate.solving.objectives import Goal, LeastCost, LeastRisk, MostReturn, MostReturnOnRisk
from cvar_opt.mandate.terms import CVaRTerm, RiskTerm, ShortfallTerm
from cvar_opt.mandate.values import suggestion
from cvar_opt.spelling import flag


def benchmark(mandate: Mandate, columns: Columns, budget: float) -> Floats | None:
    """The holding, in units of x, that has the benchmark's weights and the size of the budget."""
    if (name := mandate.risk_relative_to) is None:
        return None
    whose = "today's weights" if name == "current" else f"the weights in column {name!r}"
    columns.assume(f"Active CVaR is that of the holdings less {whose}, scaled to the size of those holdings.")
    return columns.base_weights("risk_relative_to", name) * budget / columns.portfolio.reference_exposure


def goal(
    mandate: Mandate,
    columns: Columns,
    cvar: CVaRTerm,
    stresses: Sequence[str],
    trading: BoundTrading,
    returns: Floats | None,
) -> Goal:
    """The objective. `cvar` is the one that is reported, and `returns` are money at x = 1, or None if unknown."""
    alpha = cvar.measure
    if mandate.objective.startswith("max-return"):
        returns = required_returns(returns, columns, "objective", 'use objective = "min-cvar"')
        net = trading.net_return(returns)
        if mandate.objective == "max-return":
            return MostReturn(alpha, (), net)
        passive = 0.0 if cvar.benchmark is None else float(returns @ cvar.benchmark)
        return MostReturnOnRisk(alpha, (cvar,), replace(net, offset=net.offset - passive), passive=passive)
    if mandate.objective == "min-cost":
        if not trading.has_costs:
            raise columns.error(
                "objective",
                "min-cost needs the cost of trading, and there is none. Set cost under [trading] to a rate or a "
                f"column, or take costs by rating and duration with {flag('assume')}.",
            )
        return LeastCost(alpha, (), trading.net_return(np.zeros(len(columns.portfolio))))
    if mandate.objective == "min-shortfall" and mandate.shortfall is not None:
        return LeastRisk(alpha, (ShortfallTerm(measure=mandate.shortfall),))
    if mandate.objective == "min-worst-cvar":
        _require_stresses(columns, "objective", "min-worst-cvar weighs stresses", stresses)
        return LeastRisk(alpha, (cvar, *(replace(cvar, stress=name) for name in stresses)))
    return LeastRisk(alpha, (cvar,))


def limited_terms(mandate: Mandate, columns: Columns, cvar: CVaRTerm, stresses: Sequence[str]) -> Iterator[RiskTerm]:
    """The limits on risk that the mandate states. `cvar` is the one that is reported."""
    for number, limit in enumerate(mandate.cvar_limits, start=1):
        key = f"cvar_limits[{number}]"
        stress = None if limit.stress is None else _stress(columns, f"{key}.stress", limit.stress, stresses)
        yield replace(cvar, measure=limit.alpha, stress=stress, max=limit.max, key=f"{key}.max")
    if mandate.shortfall is not None and mandate.max_shortfall is not None:
        yield ShortfallTerm(measure=mandate.shortfall, max=mandate.max_shortfall, key="max_shortfall")


def _stress(columns: Columns, key: str, name: str, stresses: Sequence[str]) -> str:
    _require_stresses(columns, key, f"it names the stress {name!r}", stresses)
    if (place := LabelIndex(stresses).place(name)) is None:
        raise columns.error(key, f"no stress is named {name!r}. {suggestion(name, stresses)}")
    return stresses[place]


def _require_stresses(columns: Columns, key: str, need: str, stresses: Sequence[str]) -> None:
    if not stresses:
        raise columns.error(key, f"{need}, and no stresses are given. Name a file of them with {flag('stresses')}.")
