"""A statement scaled to order one and made linear in its columns z. HiGHS gives wrong answers on small numbers.

There is one column per position, and a second for each position whose trade |x − today| counts somewhere. The first
is then today's holding plus purchases, the second is sales, and x is their difference.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import sparse

from cvar_opt.common.arrays import Flags, Floats, Integers
from cvar_opt.common.work import current_work
from cvar_opt.lp.core.costs import pass_work, usual_work
from cvar_opt.lp.core.highs import TOLERANCE
from cvar_opt.lp.core.risk_terms import CheckedCVaR
from cvar_opt.lp.core.statement import Statement
from cvar_opt.lp.core.units import Units, first_units
from cvar_opt.scenarios.loss_matrix import LossMatrix

# The gap is relative to the objective, or to this share of its unit where the objective is nearer zero.
GAP_FLOOR = 1e-3


class Term(NamedTuple):
    """One CVaR, with a weight for every scenario of the stack. It is minimised if `limit` is None.

    `limit_index` is the number of its limit in the statement, or −1 for a term of the objective. Where the largest of
    several is minimised, each is limited to zero, net of the stack's level.
    """

    weights: Floats
    limit: float | None
    limit_index: int

    def breach(self, cvar: float) -> float:
        """The share of its limit by which this CVaR is too high. One that is minimised is never low enough."""
        return np.inf if self.limit is None else (cvar - self.limit) / max(abs(self.limit), GAP_FLOOR)


@dataclass(frozen=True, eq=False)
class Program:
    """Minimise cost @ z + offset, plus the objective's term if any, within column bounds, rows and CVaR limits.

    The user's objective is this one times `objective_unit`, which is negative for a return.
    """

    statement: Statement
    units: Units
    objective_unit: float
    row_units: Floats
    split: Integers
    cost: Floats
    offset: float
    lower: Floats
    upper: Floats
    matrix: sparse.csr_array
    row_lower: Floats
    row_upper: Floats
    terms: tuple[Term, ...]

    @property
    def positions(self) -> int:
        return len(self.statement.today)

    @property
    def today(self) -> Floats:
        return self.statement.today / self.units.holding

    @property
    def loss_factor(self) -> float:
        """What turns a cell of the loss matrix into a scaled one."""
        return self.units.holding / self.units.loss

    @property
    def outcomes(self) -> LossMatrix:
        """The losses are `outcomes` @ `loss_map`."""
        return self._factored[0]

    @property
    def loss_map(self) -> sparse.csr_array | None:
        """Shape (outcomes, positions), or None where each position is an outcome."""
        return self._factored[1]

    @cached_property
    def _factored(self) -> tuple[LossMatrix, sparse.csr_array | None]:
        return self.statement.scenarios.matrix.factored()

    @property
    def usual_work(self) -> float:
        return usual_work(self.statement.scenarios.matrix, max(len(self.terms), 1))

    @property
    def is_contradictory(self) -> bool:
        """Whether some lower limit exceeds its own upper one."""
        return bool((self.lower > self.upper).any() or (self.row_lower > self.row_upper).any())

    @cached_property
    def magnitudes(self) -> sparse.csr_array:
        return abs(self.matrix)

    @cached_property
    def can_bind(self) -> Flags:
        """The rows that some z within the bounds would break. Most of a bank's groups are far below their cap."""
        rising = self.matrix.maximum(0)
        falling = self.matrix.minimum(0)
        least = rising @ self.lower + falling @ self.upper
        most = rising @ self.upper + falling @ self.lower
        return (least < self.row_lower) | (most > self.row_upper)

    @cached_property
    def transposed(self) -> sparse.csc_array:
        return self.matrix.T

    def holdings(self, columns: Floats) -> Floats:
        """The scaled x of z."""
        x = columns[: self.positions].copy()
        x[self.split] -= columns[self.positions :]
        return x

    def columns(self, holdings: Floats) -> Floats:
        """The z of a scaled x, with no position both bought and sold."""
        sales = np.maximum(self.today - holdings, 0)[self.split]
        columns = np.concatenate([holdings, sales])
        columns[self.split] += sales
        return columns

    def per_column(self, per_position: Floats) -> Floats:
        """A linear function of x as one of z."""
        return np.concatenate([per_position, -per_position[self.split]])

    def losses(self, columns: Floats) -> Floats:
        """The scaled loss in every scenario."""
        current_work().spend(pass_work(self.statement.scenarios.matrix))
        return self.statement.scenarios.matrix.times(self.holdings(columns) * self.loss_factor)

    def admits(self, columns: Floats) -> bool:
        """Whether z meets the bounds and the rows as closely as HiGHS would."""
        values = np.concatenate([columns, self.matrix @ columns])
        lower = np.r_[self.lower, self.row_lower]
        upper = np.r_[self.upper, self.row_upper]
        return bool(np.all((lower - TOLERANCE <= values) & (values <= upper + TOLERANCE)))

    def within(self, low: Floats, high: Floats) -> "Program":
        """The program with these bounds on the scaled x in place of its own."""
        lower, upper = _column_bounds(low, high, self.today, self.split)
        return replace(self, lower=lower, upper=upper)

    def with_cost(self, cost: Floats) -> "Program":
        """The program's limits under a linear objective. Its terms are the last of this one's."""
        return replace(self, cost=cost, offset=0.0, terms=tuple(t for t in self.terms if t.limit_index >= 0))

    def holdings_matrix(self, width: int) -> sparse.csr_array:
        """The matrix that gives x from the `width` columns of an LP that begin with z."""
        identity = sparse.eye_array(self.positions, format="csr")
        matrix = sparse.hstack([identity, -identity[:, self.split]], format="csr")
        matrix.resize((self.positions, width))
        return matrix

    def recession(self) -> "Program":
        """The program over directions of at most unit size in which z can move for ever."""
        return replace(
            self,
            offset=0.0,
            lower=np.where(np.isfinite(self.lower), 0.0, -1.0),
            upper=np.where(np.isfinite(self.upper), 0.0, 1.0),
            row_lower=np.where(np.isfinite(self.row_lower), 0.0, -np.inf),
            row_upper=np.where(np.isfinite(self.row_upper), 0.0, np.inf),
            terms=tuple(term if term.limit is None else term._replace(limit=0.0) for term in self.terms),
        )


def scaled(statement: Statement, units: Units | None = None) -> Program:
    """The program of a statement. Passing the `units` of a similar one saves a pass over the scenarios."""
    units = units or first_units(statement)
    holding = units.holding
    today = statement.today / holding
    per_trade = statement.per_trade
    is_split = statement.costs > 0
    is_split[per_trade.indices] = True
    split = np.flatnonzero(is_split)

    low, high = statement.position_bounds
    lower, upper = _column_bounds(low / holding, high / holding, today, split)

    matrix = statement.matrix.copy()
    if split.size:
        matrix = sparse.hstack([matrix + per_trade, (per_trade - matrix)[:, split]], format="csr")
    row_of_cell = np.repeat(np.arange(matrix.shape[0]), np.diff(matrix.indptr))
    row_units = np.zeros(matrix.shape[0])
    np.maximum.at(row_units, row_of_cell, np.abs(matrix.data))
    row_lower = statement.lower[statement.row_limits]
    row_upper = statement.upper[statement.row_limits]
    # An empty row holds or fails by the sign of its limit alone, however small that is.
    breach = np.maximum(np.maximum(row_lower, -row_upper), 0)
    row_units = np.where(row_units > 0, row_units * holding, np.where(breach > 0, breach, 1.0))
    matrix.data *= (holding / row_units)[row_of_cell]
    shift = per_trade @ statement.today

    def weights(risk: CheckedCVaR) -> Floats:
        return np.pad(risk.weights, (risk.first, len(statement.scenarios) - risk.rows.stop))

    risks = statement.risks
    returns = statement.returns - statement.level if len(risks) > 1 else statement.returns
    costs = statement.costs
    terms = [Term(weights(risk), 0.0 if len(risks) > 1 else None, -1) for risk in risks] + [
        Term(weights(risk), statement.upper[index] / units.loss, index)
        for index, risk in statement.cvar_limits.items()
        if np.isfinite(statement.upper[index])
    ]
    total = units.loss / holding if risks else float(np.abs(returns).sum() + costs.sum()) or 1.0
    return Program(
        statement=statement,
        units=units,
        objective_unit=total * holding * (1 if risks else -1),
        row_units=row_units,
        split=split,
        cost=np.concatenate([costs - returns, (costs + returns)[split]]) / total,
        offset=-float(costs @ today) / total,
        lower=lower,
        upper=upper,
        matrix=matrix,
        row_lower=(row_lower + shift) / row_units,
        row_upper=(row_upper + shift) / row_units,
        terms=tuple(terms),
    )


def _column_bounds(low: Floats, high: Floats, today: Floats, split: Integers) -> tuple[Floats, Floats]:
    lower = np.concatenate([low, np.maximum(today - high, 0)[split]])
    upper = np.concatenate([high, np.maximum(today - low, 0)[split]])
    lower[split] = np.maximum(low, today)[split]
    upper[split] = np.maximum(high, today)[split]
    return lower, upper
