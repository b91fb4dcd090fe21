"""A mandate's dictionary as a cvxpy model in exposures, written from docs/mandates.md and sharing no code with it."""

from statistics import NormalDist

import cvxpy as cp
import numpy as np
from mandate.books import ALPHA
from mandate.books import cvar as plain_cvar

FACTORS = {"A": 120, "BBB": 360, "BB": 1350, "B": 2720}
# The WARFs that read as a rating: the midpoints between Moody's factors.
RATING_RANGES = {"BBB-": (485, 775), "BB+": (775, 1145), "BB": (1145, 1558)}
HEDGES = {"kind": ["cds"]}
SETTINGS = {"solver": cp.CLARABEL, "tol_gap_abs": 1e-11, "tol_gap_rel": 1e-11, "tol_feas": 1e-11}


def optimum(case, mandate):
    """The optimal objective, in money or as a ratio, or None if there are no such holdings."""
    table = case.book.table
    invested, traded = table.kind.isin(["bond", "cash"]).to_numpy(), (table.kind != "cash").to_numpy()
    total = table.exposure[invested].sum()
    # Money is counted in today's totals, for the solver's sake.
    now = table.exposure.to_numpy() / total
    size = np.where(now != 0, np.abs(now), np.abs(now[(now != 0) & invested]).mean())
    budget, new = mandate.get("budget", total + mandate.get("cash_flow", 0)) / total, cp.Variable(len(table))
    limits = [cp.sum(new[invested]) == budget, *_positions(table, mandate.get("positions", {}), new, now, size, budget)]
    breaches = []

    def base(column):
        """The exposures of today's book or of a benchmark, at the size of the budget."""
        exposures = now if column == "current" else np.nan_to_num(table[column]) * invested
        return budget * exposures / exposures[invested].sum()

    def limit_sum(limit, rows, least, most, in_money=False):
        values = _values(table, limit.get("of"))
        origin = base(limit["relative_to"]) if "relative_to" in limit else 0 * now
        origin = now if in_money and limit.get("relative_to") == "current" else origin
        unit = 1 / total if in_money else budget
        sized_by = table.kind == "cds" if (table.kind[rows] == "cds").all() else invested
        for sign, bound in ((-1, least), (1, most)):
            if bound is None:
                continue
            figure = values[rows] @ (new - origin)[rows]
            if limit.get("net_of_hedges"):
                saved, rules = _saving(table, limit, rows, new, now, size, is_capped=sign > 0)
                limits.extend(rules)
                at_origin, rules = _saving(table, limit, rows, cp.Constant(origin), now, size, is_capped=sign > 0)
                figure = figure - saved + (_solved(cp.Maximize(at_origin), rules) if origin.any() else 0)
            excess = sign * (figure - bound * unit) / budget
            if limit.get("soft"):
                breaches.append(cp.pos(excess) / np.abs(values[sized_by]).mean())
            else:
                limits.append(excess / np.abs(values).max() <= 0)

    for limit in mandate.get("groups", []):
        for rows in _groups(table, limit):
            for suffix in ("", "_weight", "_amount"):
                limit_sum(limit, rows, limit.get("min" + suffix), limit.get("max" + suffix), suffix == "_amount")
    for limit in mandate.get("averages", []):
        least, most = limit.get("min"), limit.get("max")
        if limit["of"] == "rating":
            least, most = least and RATING_RANGES[least][0] * (1 + 2e-6), most and RATING_RANGES[most][1]
        limit_sum(limit, *_groups(table, limit), least, most)

    trading = mandate.get("trading", {})
    limits += [excess <= 0 for excess in _excesses(cp.norm1((new - now)[traded]), None, trading.get("max_turnover"))]
    rates = case.returns / total / size
    buying, selling = (
        np.nan_to_num(_each(table, trading.get(key, trading.get("cost", 0.0)))) * traded
        for key in ("buy_cost", "sell_cost")
    )
    costs = buying @ cp.pos(new - now) + selling @ cp.pos(now - new)
    earned = rates @ new - costs
    benchmark = base(mandate["risk_relative_to"]) if "risk_relative_to" in mandate else 0 * now

    def cvar(alpha, stress=None):
        scenarios, threshold = case.samples[stress], cp.Variable()
        losses = scenarios.losses / total / size @ (new - benchmark)
        return threshold + scenarios.probabilities @ cp.pos(losses - threshold) / (1 - alpha)

    def shortfall(kind, level, gamma=2, beta=None):
        chances, losses = case.scenarios.probabilities, case.scenarios.losses / total / size @ new
        if kind == "exponential":
            return (cp.log_sum_exp(beta * total * losses + np.log(chances)) - np.log(level)) / (beta * total)
        value = cp.Variable()
        excess = cp.multiply(chances ** (1 / gamma), cp.pos(losses - value))
        limits.append(cp.norm(excess, gamma) <= (gamma * level) ** (1 / gamma) / total)
        return value

    objective = mandate.get("objective", "min-cvar")
    is_minimum = objective.startswith("min")
    risk = shortfall(**mandate["shortfall"]) if "shortfall" in mandate else None
    limits += [risk <= mandate["max_shortfall"] / total] if "max_shortfall" in mandate else []
    floor = mandate.get("min_return", "current" if is_minimum else "none")
    if objective == "min-cost" and "min_return" not in mandate:
        limits.append(rates @ new >= budget * rates @ now)
    elif floor != "none":
        limits.append(earned >= budget * (rates @ now if floor == "current" else floor))
    by_default = []
    todays_risk = plain_cvar(case.scenarios, (budget * now - benchmark) / size, ALPHA)
    if objective == "max-return" and "max_shortfall" not in mandate:
        by_default = [{"alpha": ALPHA, "max": todays_risk}]
    if objective == "min-cost":
        limits.append(cvar(ALPHA) <= todays_risk / total)
    for limit in mandate.get("cvar_limits", by_default):
        limits.append(cvar(limit["alpha"], limit.get("stress")) <= limit["max"] / total)

    if breaches:
        least = _solved(cp.Minimize(sum(breaches)), limits)
        if least is None:
            return None
        limits.append(sum(breaches) <= least + 1e-11)
    if objective == "max-return-on-cvar":
        return _best_ratio(earned - rates @ benchmark, cvar(ALPHA), limits)
    if objective == "min-worst-cvar":
        risk = cp.maximum(*(cvar(ALPHA, stress) for stress in case.samples))
    elif objective == "min-cost":
        risk = costs
    elif objective != "min-shortfall":
        risk = cvar(ALPHA)
    value = _solved(cp.Minimize(risk) if is_minimum else cp.Maximize(earned), limits)
    return None if value is None else value * total


def _solved(objective, limits):
    problem = cp.Problem(objective, limits)
    problem.solve(**SETTINGS)
    return None if problem.status.startswith("infeasible") else problem.value


def _best_ratio(earned, risk, limits):
    """Charnes and Cooper's change of variables, made on the matrices that cvxpy gives for the LP."""
    if _solved(cp.Minimize(0), limits) is None:
        return None
    both = cp.Variable(2, name="both")
    problem = cp.Problem(cp.Minimize(both[1] - both[0]), [*limits, both[0] <= earned, both[1] >= risk])
    data = problem.get_problem_data(cp.CLARABEL)[0]
    rows, scale, equalities = data["A"], cp.Variable(nonneg=True), data["dims"].zero
    z = cp.Variable(rows.shape[1])
    slack = data["b"] * scale - rows @ z
    scaled = [slack[:equalities] == 0, slack[equalities:] >= 0, z[np.argmax(data["c"])] == 1]
    return _solved(cp.Maximize(z[np.argmin(data["c"])]), scaled)


def _risk_weight(pd, lgd, years):
    normal, pd = NormalDist(), max(pd, 0.0005)
    low = (1 - np.exp(-50 * pd)) / (1 - np.exp(-50))
    r, b = 0.12 * low + 0.24 * (1 - low), (0.11852 - 0.05478 * np.log(pd)) ** 2
    unexpected = normal.cdf((normal.inv_cdf(pd) + r**0.5 * normal.inv_cdf(0.999)) / (1 - r) ** 0.5) - pd
    return 12.5 * lgd * unexpected * (1 + (min(max(years, 1), 5) - 2.5) * b) / (1 - 1.5 * b)


def _saving(table, limit, rows, held, now, size, is_capped):
    """What protection takes off these rows, as a choice of how much of each hedge covers each loan, and its rules."""
    values, saved, rules = _values(table, limit.get("of")), cp.Constant(0), []

    def covered(loan, hedge):
        if limit.get("of") != "risk_weight":
            return 0
        if not isinstance(table.seller[hedge], str):
            return 0.2
        seller_pd = table.pd[table.obligor == table.seller[hedge]].iloc[0]
        return _risk_weight(seller_pd, table.lgd[loan], table.maturity[loan])

    for obligor in sorted(set(table.obligor[table.kind == "cds"])):
        hedges, loans = (np.flatnonzero((table.obligor == obligor) & (table.kind == kind)) for kind in ("cds", "bond"))
        sizes = now if now[loans].any() else size
        alike = {}
        for loan in np.intersect1d(loans, rows):
            alike.setdefault(tuple(max(values[loan] - covered(loan, hedge), 0) for hedge in hedges), []).append(loan)
        for savings, members in alike.items():
            if not (share := sizes[members].sum() / sizes[loans].sum()) or not any(savings):
                continue
            if not is_capped:
                saved += share * np.array(savings) @ held[hedges]
                continue
            used, short = cp.Variable(len(hedges), nonneg=True), cp.Variable(nonneg=True)
            rules += [used <= share * held[hedges], cp.sum(used) - short <= cp.sum(held[np.array(members)])]
            saved += np.array(savings) @ used - max(savings) * short
    return saved, rules


def _values(table, name):
    if name is None:
        return np.ones(len(table))
    if name == "risk_weight":
        rows = table.itertuples()
        return np.array([_risk_weight(row.pd, row.lgd, row.maturity) if row.kind == "bond" else 0 for row in rows])
    if name in ("rating", "warf"):
        return table.rating.map(FACTORS).fillna(0).to_numpy(float)
    return (table.duration * table.spread if name == "dts" else table[name]).fillna(0).to_numpy()


def _each(table, setting):
    if setting in (None, "none"):
        return np.full(len(table), np.nan)
    return table[setting].to_numpy() if isinstance(setting, str) else np.full(len(table), setting)


def _excesses(value, least, most):
    return ([] if least is None else [least - value]) + ([] if most is None else [value - most])


def _positions(table, stated, new, now, size, budget):
    least, most, cap = (_each(table, stated.get(key)) for key in ("min_multiple", "max_multiple", "max_weight"))
    setting, limits = stated.get("min_multiple"), []
    for row, (name, kind) in enumerate(zip(table.id, table.kind, strict=True)):
        if name in stated.get("frozen", []):
            limits.append(new[row] == now[row])
            continue
        for key, sign in (("no_buy", 1), ("no_sell", -1)):
            where = {} if stated.get(key) == "all" else stated.get(key)
            if where is not None and kind != "cash" and all(table[column][row] in where[column] for column in where):
                limits.append(sign * (new[row] - now[row]) <= 0)
        applies = isinstance(setting, str) or (now[row] > 0 if least[row] > 0 else kind == "bond")
        if applies and not np.isnan(least[row]):
            limits.append(new[row] >= least[row] * size[row])
        elif not (setting == "none" and kind == "bond") and kind != "future":
            limits.append(new[row] >= min(now[row], 0))
        if not np.isnan(most[row]):
            limits.append((cp.abs(new[row]) if kind == "future" else new[row]) <= most[row] * size[row])
        if not np.isnan(cap[row]) and kind in ("bond", "cash"):
            limits.append(new[row] <= cap[row] * budget)
    if (cover := stated.get("max_cover", 1)) != "none":
        for obligor in set(table.obligor[table.kind == "cds"]):
            hedges, bonds = (((table.obligor == obligor) & (table.kind == kind)).to_numpy() for kind in ("cds", "bond"))
            beyond = 0 if "max_cover" in stated else max(now[hedges].sum() - now[bonds].sum(), 0)
            limits.append(cp.sum(new[hedges]) <= cover * cp.sum(new[bonds]) + beyond)
    if "move_together" in stated:
        limits += _moving_together(table, stated, new, now)
    return limits


def _moving_together(table, stated, new, now):
    def is_barred(key):
        where = {} if stated.get(key) == "all" else stated.get(key, {"id": []})
        return np.all([np.ones(len(table), bool), *(table[column].isin(where[column]) for column in where)], axis=0)

    is_fixed = table.id.isin(stated.get("frozen", [])) | (is_barred("no_buy") & is_barred("no_sell"))
    for _, segment in table[(table.kind == "bond") & (now != 0) & ~is_fixed].groupby(stated["move_together"]):
        rows = segment.index.to_numpy()
        yield new[rows] == cp.Variable() * now[rows]


def _groups(table, limit):
    is_about_hedges = limit.get("by") == "seller" or limit.get("of") == "premium" or limit.get("where") == HEDGES
    kinds = ["cds"] if is_about_hedges else ["bond", "cash", *(["future"] if limit.get("of") == "duration" else [])]
    rows = table[table.kind.isin(kinds)]
    for column, values in limit.get("where", {}).items():
        rows = rows[rows[column].isin(values)]
    for column, values in limit.get("except", {}).items():
        rows = rows[~rows[column].isin(values)]
    if "by" not in limit:
        return [rows.index.to_numpy()]
    has_group = rows.kind.isin(["bond", "cds"]) | (rows[limit["by"]].notna() & (limit["by"] != "obligor"))
    return [group.index.to_numpy() for _, group in rows[has_group].groupby(limit["by"], dropna=False)]
