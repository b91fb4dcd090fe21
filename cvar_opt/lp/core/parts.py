"""Each part of a `Problem` as checked arrays, or an `InputError` that names what is wrong with it."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from cvar_opt.common.arrays import Flags, Floats, sums_by
from cvar_opt.common.checks import check_count
from cvar_opt.errors import InputError
from cvar_opt.lp.core.inputs import Axis, power_of_two
from cvar_opt.lp.core.risk_terms import CheckedCVaR, checked_cvar
from cvar_opt.lp.problem import Auxiliary, Linear, MaxReturn, MinWorstCVaR, TradeRules
from cvar_opt.scenarios.scenario_set import ScenarioSet


@dataclass(frozen=True, eq=False)
class Rules:
    """`TradeRules` with one value per position. `constraint` is their place among the problem's constraints."""

    constraint: int
    lot: Floats
    min_trade: Floats
    max_trades: int | None
    min_holding: Floats
    max_holdings: int | None
    uncounted: Flags

    @property
    def restricts(self) -> bool:
        has_sizes = self.lot.any() or self.min_trade.any() or self.min_holding.any()
        return bool(has_sizes or self.max_trades is not None or self.max_holdings is not None)


def checked_objective(objective: Any, own: ScenarioSet, positions: Axis) -> tuple[list[CheckedCVaR], Floats, Floats]:
    """Its risks, returns and costs."""
    name = type(objective).__name__
    nothing = np.zeros(positions.count)
    if isinstance(objective, MinWorstCVaR):
        terms = objective.terms
        if not terms:
            raise InputError("MinWorstCVaR takes a list of one or more MinCVaR, such as [MinCVaR(0.99, scenarios=s)].")
        if len(terms) == 1:
            return checked_objective(terms[0], own, positions)
        if any(term.costs is not None for term in terms):
            raise InputError("The terms of MinWorstCVaR take no costs. Limit the costs by a Linear with per_trade.")
        risks = [checked_cvar(f"{name}.terms[{k}]", term, own, positions) for k, term in enumerate(terms)]
        return risks, nothing, nothing
    costs = positions.sizes(f"{name}.costs", 0.0 if objective.costs is None else objective.costs)
    if isinstance(objective, MaxReturn):
        return [], positions.vector(f"{name}.returns", objective.returns), costs
    # As a cost, the correction of a single term leaves its scenarios as they are.
    risk = checked_cvar(name, objective, own, positions)
    return [replace(risk, correction=nothing)], -risk.correction, costs


def checked_auxiliary(given: Auxiliary | None) -> tuple[Axis, Floats, Floats, Floats]:
    """The variables, their lower and upper bounds, and their costs."""
    given = Auxiliary(0) if given is None else given
    axis = Axis(check_count("auxiliary.count", given.count, 0), noun="auxiliary variables")
    lower, upper = axis.sides("auxiliary", given.lower, given.upper)
    if (lower > upper).any():
        raise InputError(f"auxiliary.lower[{np.argmax(lower > upper)}] is above its upper bound. Lower it.")
    return axis, lower, upper, axis.vector("auxiliary.cost", given.cost)


def auxiliary_units(matrix: sparse.csr_array, holdings: int, count: int) -> Floats:
    """The unit in which each auxiliary variable weighs about as much in its rows as the largest holding does."""
    if not count:
        return np.empty(0)
    largest = abs(matrix[:, :holdings]).max(axis=1).toarray().ravel()
    cells = matrix[largest > 0][:, holdings:].tocoo()
    logs = np.log(largest[largest > 0][cells.row] / np.abs(cells.data))
    return power_of_two(np.exp(sums_by(cells.col, logs, count) / np.maximum(np.bincount(cells.col, None, count), 1)))


def checked_linear(
    name: str, linear: Linear, positions: Axis, auxiliary: Axis
) -> tuple[sparse.csr_array, sparse.csr_array, Floats, Floats]:
    matrix = positions.matrix(f"{name}.matrix", linear.matrix)
    rows = Axis.of_rows(f"{name}.matrix", linear.matrix, matrix.shape[0])
    if rows.labels is None:
        rows = Axis.of_rows(f"{name}.per_trade", linear.per_trade, matrix.shape[0])

    def beside(key: str, axis: Axis) -> sparse.csr_array:
        """More cells of the same rows."""
        shape = (rows.count, axis.count)
        if (given := getattr(linear, key)) is None:
            return sparse.csr_array(shape)
        cells = axis.matrix(f"{name}.{key}", given)
        if isinstance(given, pd.DataFrame) and (order := rows.order(f"{name}.{key}", given.index)) is not None:
            cells = cells[order]
        if cells.shape != shape:
            raise InputError(f"{name}.{key} has shape {cells.shape}. Give it the rows of the matrix, {shape}.")
        return cells

    per_trade = beside("per_trade", positions)
    if auxiliary.count or linear.per_auxiliary is not None:
        matrix = sparse.hstack([matrix, beside("per_auxiliary", auxiliary)], format="csr")
    lower, upper = rows.sides(name, linear.lower, linear.upper)
    of_cell = np.repeat(np.arange(rows.count), np.diff(per_trade.indptr))
    concave = np.isfinite(np.where(per_trade.data > 0, lower[of_cell], upper[of_cell]))
    if concave.any():
        raise InputError(
            f"Row {of_cell[concave][0]} of {name} is not convex: trading more would help to meet it. per_trade terms "
            "must be at least 0 under an upper limit and at most 0 over a lower one."
        )
    return matrix, per_trade, lower, upper


def checked_rules(name: str, index: int, given: TradeRules, positions: Axis, added: tuple[int, int]) -> Rules | None:
    def size(key: str) -> Floats:
        return np.pad(positions.sizes(f"{name}.{key}", getattr(given, key)), added)

    def most(key: str) -> int | None:
        return None if getattr(given, key) is None else check_count(f"{name}.{key}", getattr(given, key), 0)

    uncounted = np.pad(positions.vector(f"{name}.uncounted", given.uncounted) != 0, added, constant_values=True)
    rules = Rules(
        index, size("lot"), size("min_trade"), most("max_trades"), size("min_holding"), most("max_holdings"), uncounted
    )
    return rules if rules.restricts else None
