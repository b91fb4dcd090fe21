"""Seeded random problems, and a cvxpy model of them that shares no code with the solver."""

from dataclasses import replace

import cvxpy as cp
import numpy as np
from scipy import sparse

from cvar_opt.lp.problem import Bounds, CVaRLimit, Linear, MaxReturn, MinCVaR, MinWorstCVaR, Problem
from cvar_opt.measures.tail import conditional_value_at_risk
from cvar_opt.scenarios.factored import FactoredMatrix
from cvar_opt.scenarios.scenario_set import ScenarioSet

LOSSES = ("defaults", "lattice", "market", "awkward")
RATIOS = ("equal", "mild", "wild", "resampled")


def draw_losses(rng, kind, count, positions):
    factor = rng.standard_normal((count, 1))
    if kind == "market":
        return factor * rng.uniform(0, 1, positions) + rng.standard_t(4, (count, positions)) - 0.05
    defaults = 0.5 * factor + rng.standard_normal((count, positions)) > rng.uniform(1, 2.2, positions)
    losses = defaults * (1.0 if kind == "lattice" else rng.lognormal(0, 0.7, positions))
    if kind == "awkward":
        losses[:, 0], losses[:, 1], losses[:, -1] = 0, losses[:, 2], -losses[:, 3]
    return sparse.csr_array(losses)


def draw_ratios(rng, kind, count):
    if kind == "wild":
        return np.where(rng.random(count) < 0.5, rng.lognormal(0, 1, count), 10 ** rng.uniform(-36, 4, count))
    ratios = {"equal": np.ones(count), "mild": rng.lognormal(0, 1, count), "resampled": rng.poisson(1, count)}
    return ratios[kind].astype(float)


def cvar(scenarios, x, alpha):
    return conditional_value_at_risk(scenarios.losses @ x, scenarios.probabilities, alpha)


def random_problem(seed, positions=None, count=None):
    """A mixture of every kind of constraint, which today's holdings meet."""
    rng = np.random.default_rng(seed)
    n, count = positions or int(rng.integers(5, 25)), count or int(rng.integers(100, 900))
    losses = draw_losses(rng, LOSSES[seed % 4], count, n)
    scenarios = ScenarioSet(losses, likelihood_ratios=draw_ratios(rng, RATIOS[seed // 4 % 4], count))
    alpha = float(rng.choice([0.8, 0.95, 0.99, 1 - 0.3 / count]))
    today, size = rng.uniform(0.5, 1.5, n) * (rng.random(n) < 0.9), rng.lognormal(0, 0.5, n)
    returns, costs = size * rng.uniform(0.01, 0.08, n), size * rng.uniform(0, 0.01, n) * (rng.random(n) < 0.7)
    frozen = rng.random(n) < 0.1
    lower, upper = rng.choice([0.0, 0.0, -1.0]), rng.choice([np.inf, 1.6, 3.0])
    constraints = [
        Bounds(np.where(frozen, today, lower), np.where(frozen, today, upper)),
        Linear(size, size @ today, size @ today),
    ]
    if rng.random() < 0.7:
        net = -costs if rng.random() < 0.5 else None
        constraints.append(Linear(returns, returns @ today * rng.choice([0.5, 1.0]), per_trade=net))
    if rng.random() < 0.4:
        constraints.append(Linear(np.zeros(n), None, rng.uniform(0.05, 1) * size.sum(), per_trade=size))
    if rng.random() < 0.5:
        groups = sparse.csr_array((size, (rng.integers(0, n // 2, n), np.arange(n))), (n // 2, n))
        constraints.append(Linear(groups, 0.3 * (groups @ today), 1.4 * (groups @ today) + 0.1))
    for level in (0.9, 0.97):
        if rng.random() < 0.4:
            risk = cvar(scenarios, today, level)
            constraints.append(CVaRLimit(level, risk + abs(risk) * rng.choice([0.0, 0.05, 3.0])))
    objective = MinCVaR(alpha)
    if rng.random() < 0.4:
        objective = MaxReturn(returns, costs=costs if rng.random() < 0.5 else None, alpha=alpha)
        constraints.append(CVaRLimit(alpha, cvar(scenarios, today, alpha)))
    return Problem(scenarios, objective, constraints, today=today)


def random_mixture(seed, positions=None, count=None):
    """A `random_problem` whose CVaRs have their own scenarios, benchmarks and corrections. Half are factored."""
    rng = np.random.default_rng([seed, 1])
    problem = random_problem(seed, positions, count or int(rng.integers(60, 300)))
    today, n = problem.today, len(problem.today)
    loss_map = sparse.csr_array((rng.lognormal(0, 0.5, n), (rng.integers(0, n // 2 + 2, n), np.arange(n))))

    def drawn():
        size, is_factored = count or int(rng.integers(60, 300)), rng.random() < 0.5
        losses = draw_losses(rng, rng.choice(LOSSES[:3]), size, loss_map.shape[0] if is_factored else n)
        losses = FactoredMatrix(ScenarioSet(losses).matrix, loss_map) if is_factored else losses
        return ScenarioSet(losses, likelihood_ratios=draw_ratios(rng, rng.choice(RATIOS), size))

    problem = replace(problem, scenarios=drawn()) if seed % 2 == 0 else problem
    sets, benchmarks = [None, drawn(), drawn()], [None, rng.uniform(0, 2, n), rng.uniform(0, 2, n)]

    def parts():
        return {
            "alpha": float(rng.choice([0.8, 0.95])),
            "scenarios": sets[rng.integers(3)],
            "benchmark": benchmarks[rng.integers(3)],
            "correction": rng.normal(0, 0.1, n) if rng.random() < 0.4 else None,
        }

    constraints = [Bounds(-2, 4), *(part for part in problem.constraints if not isinstance(part, CVaRLimit))]
    for _ in range(rng.integers(seed % 3 == 2, 3)):
        limit = CVaRLimit(max=0.0, **parts())
        constraints.append(replace(limit, max=term_value(problem, limit, today) + rng.choice([0.01, 0.3])))
    objective = [
        MinWorstCVaR([MinCVaR(**parts()) for _ in range(rng.integers(2, 5))]),
        MinCVaR(**parts(), costs=rng.uniform(0, 0.1, n) if rng.random() < 0.5 else None),
        MaxReturn(rng.uniform(0, 0.1, n), alpha=0.9),
    ][seed % 3]
    return replace(problem, objective=objective, constraints=constraints)


def all_terms(problem):
    goal = problem.objective
    terms = goal.terms if isinstance(goal, MinWorstCVaR) else [goal] if isinstance(goal, MinCVaR) else []
    return [*terms, *(part for part in problem.constraints if isinstance(part, CVaRLimit))]


def term_losses(problem, term, x):
    """The losses of x against the term's benchmark, and their probabilities."""
    scenarios = term.scenarios or problem.scenarios
    return scenarios.losses @ (x if term.benchmark is None else x - term.benchmark), scenarios.probabilities


def term_value(problem, term, x, risk=conditional_value_at_risk):
    added = 0 if term.correction is None else term.correction @ (x if term.benchmark is None else x - term.benchmark)
    return risk(*term_losses(problem, term, x), term.alpha) + added


def in_units(problem, money, holding=1.0):
    """The same problem with `money` units to one of money and `holding` units to one of x."""
    rate = money / holding

    def times(value, factor):
        return None if value is None else value * factor

    def converted(part):
        if isinstance(part, Bounds):
            return Bounds(times(part.lower, holding), times(part.upper, holding))
        if isinstance(part, CVaRLimit):
            return CVaRLimit(part.alpha, part.max * money)
        if isinstance(part, MaxReturn):
            return replace(part, returns=part.returns * rate, costs=times(part.costs, rate))
        if isinstance(part, Linear):
            sides = times(part.lower, money), times(part.upper, money)
            return Linear(part.matrix * rate, *sides, per_trade=times(part.per_trade, rate))
        return part

    scenarios = ScenarioSet(problem.scenarios.losses * rate, likelihood_ratios=problem.scenarios.likelihood_ratios)
    constraints = [converted(part) for part in problem.constraints]
    return Problem(scenarios, converted(problem.objective), constraints, today=problem.today * holding)


def _model(problem, x, risk, size, largest):
    """The objective to minimise and each limit's excess, for numbers or cvxpy expressions alike."""
    n = problem.scenarios.matrix.shape[1]
    trades, excesses = size(x - (np.ones(n) if problem.today is None else problem.today)), []
    for part in problem.constraints:
        if isinstance(part, CVaRLimit):
            excesses.append(term_value(problem, part, x, risk) - part.max)
            continue
        values = x
        if isinstance(part, Linear):
            values = sparse.csr_array(part.matrix.reshape(-1, n)) @ x
            if part.per_trade is not None:
                values = values + part.per_trade.reshape(-1, n) @ trades
        for sign, limit in ((-1, part.lower), (1, part.upper)):
            limits = np.broadcast_to(np.inf if limit is None else limit, values.shape)
            if (given := np.flatnonzero(np.isfinite(limits))).size:
                excesses.append(sign * (values[given] - limits[given]))
    goal = problem.objective
    if isinstance(goal, MinWorstCVaR):
        return largest(*(term_value(problem, term, x, risk) for term in goal.terms)), excesses
    value = term_value(problem, goal, x, risk) if isinstance(goal, MinCVaR) else -(goal.returns @ x)
    return value + (0 if goal.costs is None else goal.costs @ trades), excesses


def judged(problem, x):
    """The objective at x, and the most by which x breaks a limit."""
    objective, excesses = _model(problem, x, conditional_value_at_risk, np.abs, max)
    sign = -1 if isinstance(problem.objective, MaxReturn) else 1
    return sign * objective, max((np.max(excess) for excess in excesses), default=0.0)


def stated(problem, x):
    """The objective to minimise and the constraints, on the cvxpy variable x."""

    def risk(losses, probabilities, alpha):
        level = cp.Variable()
        return level + probabilities / (1 - alpha) @ cp.pos(losses - level)

    objective, excesses = _model(problem, x, risk, cp.abs, cp.maximum)
    return objective, [excess <= 0 for excess in excesses]


def reference(problem, least_turnover=None):
    """The optimal objective by scipy (±inf if there is none), or else the least turnover among the optima."""
    x = cp.Variable(problem.scenarios.matrix.shape[1])

    def minimum(objective, limits):
        model = cp.Problem(cp.Minimize(objective), limits)
        tight = {"primal_feasibility_tolerance": 1e-10, "dual_feasibility_tolerance": 1e-10}
        with np.errstate(invalid="ignore"):
            return model.solve(solver=cp.SCIPY, scipy_options={"method": "highs-ds", **tight})

    objective, limits = stated(problem, x)
    best = minimum(objective, limits)
    if least_turnover is not None:
        return minimum(least_turnover @ cp.abs(x - problem.today), [*limits, objective <= best + 1e-11])
    return -best if isinstance(problem.objective, MaxReturn) else best
