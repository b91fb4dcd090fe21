"""A mandate's dictionary as a cvxpy model in exposures, written from docs/mandates.md and sharing no code with it."""

import cvxpy as cp
import numpy as np
from mandate.books import ALPHA


def optimum(case, mandate):
    """The optimal objective in money, or None if there are no such holdings."""
    table = case.book.table
    total = table.exposure[table.kind != "cds"].sum()
    # Money is counted in today's totals, for the solver's sake.
    now = table.exposure.to_numpy() / total
    size = np.where(now != 0, np.abs(now), np.abs(now[(now != 0) & (table.kind != "cds")]).mean())
    invested, traded = (table.kind != "cds").to_numpy(), (table.kind != "cash").to_numpy()
    budget, new = mandate.get("budget", total) / total, cp.Variable(len(table))
    limits = [cp.sum(new[invested]) == budget, *_positions(table, mandate.get("positions", {}), new, now, size, budget)]

    def base(limit):
        weights = np.nan_to_num(now if limit["relative_to"] == "current" else table[limit["relative_to"]]) * invested
        return weights / weights.sum()

    for limit in mandate.get("groups", []):
        for rows in _groups(table, limit):
            weight = cp.sum(new[rows]) / budget - (base(limit)[rows].sum() if "relative_to" in limit else 0)
            limits += _between(weight, limit.get("min_weight"), limit.get("max_weight"))
    for limit in mandate.get("averages", []):
        values = table[limit["of"]].fillna(0).to_numpy() * invested
        average = values @ new / budget - (base(limit) @ values if "relative_to" in limit else 0)
        limits += _between(average, limit.get("min"), limit.get("max"))

    trading, trades = mandate.get("trading", {}), cp.abs(new - now)
    limits += _between(cp.sum(trades[traded]), None, trading.get("max_turnover"))
    rates = case.returns / total / size
    earned = rates @ new - np.nan_to_num(_each(table, trading.get("cost", 0.0))) * traded @ trades

    def cvar(alpha):
        threshold, losses = cp.Variable(), case.scenarios.losses / total / size @ new
        return threshold + case.scenarios.probabilities @ cp.pos(losses - threshold) / (1 - alpha)

    def shortfall(kind, level, gamma=2, beta=None):
        chances, losses = case.scenarios.probabilities, case.scenarios.losses / total / size @ new
        if kind == "exponential":
            return (cp.log_sum_exp(beta * total * losses + np.log(chances)) - np.log(level)) / (beta * total)
        value = cp.Variable()
        excess = cp.multiply(chances ** (1 / gamma), cp.pos(losses - value))
        limits.append(cp.norm(excess, gamma) <= (gamma * level) ** (1 / gamma) / total)
        return value

    objective = mandate.get("objective", "min-cvar")
    is_minimum = objective != "max-return"
    risk = shortfall(**mandate["shortfall"]) if "shortfall" in mandate else None
    limits += [risk <= mandate["max_shortfall"] / total] if "max_shortfall" in mandate else []
    floor = mandate.get("min_return", "current" if is_minimum else "none")
    if floor != "none":
        limits.append(earned >= budget * (rates @ now if floor == "current" else floor))
    by_default = [] if is_minimum or "max_shortfall" in mandate else [{"alpha": ALPHA, "max": case.todays_cvar(ALPHA)}]
    limits += [cvar(limit["alpha"]) <= limit["max"] / total for limit in mandate.get("cvar_limits", by_default)]
    least = risk if objective == "min-shortfall" else cvar(ALPHA)
    problem = cp.Problem(cp.Minimize(least) if is_minimum else cp.Maximize(earned), limits)
    problem.solve(cp.CLARABEL, tol_gap_abs=1e-11, tol_gap_rel=1e-11, tol_feas=1e-11)
    return None if problem.status.startswith("infeasible") else problem.value * total


def _each(table, setting):
    if setting in (None, "none"):
        return np.full(len(table), np.nan)
    return table[setting].to_numpy() if isinstance(setting, str) else np.full(len(table), setting)


def _between(value, least, most):
    return ([] if least is None else [value >= least]) + ([] if most is None else [value <= most])


def _positions(table, stated, new, now, size, budget):
    least, most, cap = (_each(table, stated.get(key)) for key in ("min_multiple", "max_multiple", "max_weight"))
    setting, limits = stated.get("min_multiple"), []
    for row, (name, kind) in enumerate(zip(table.id, table.kind, strict=True)):
        if name in stated.get("frozen", []):
            limits.append(new[row] == now[row])
            continue
        applies = isinstance(setting, str) or (now[row] > 0 if least[row] > 0 else kind == "bond")
        if applies and not np.isnan(least[row]):
            limits.append(new[row] >= least[row] * size[row])
        elif not (setting == "none" and kind == "bond"):
            limits.append(new[row] >= min(now[row], 0))
        if not np.isnan(most[row]):
            limits.append(new[row] <= most[row] * size[row])
        if not np.isnan(cap[row]) and kind != "cds":
            limits.append(new[row] <= cap[row] * budget)
    if (cover := stated.get("max_cover", 1)) != "none":
        for obligor in set(table.obligor[table.kind == "cds"]):
            hedges, bonds = (((table.obligor == obligor) & (table.kind == kind)).to_numpy() for kind in ("cds", "bond"))
            limits.append(cp.sum(new[hedges]) <= cover * cp.sum(new[bonds]))
    return limits


def _groups(table, limit):
    rows = table[table.kind != "cds"]
    for column, values in limit.get("where", {}).items():
        rows = rows[rows[column].isin(values)]
    for column, values in limit.get("except", {}).items():
        rows = rows[~rows[column].isin(values)]
    if "by" not in limit:
        return [rows.index.to_numpy()]
    return [group.index.to_numpy() for _, group in rows[rows.kind != "cash"].groupby(limit["by"])]
