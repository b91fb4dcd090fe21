"""The part of a program that a narrowed model leaves open, and its optimum with the rules relaxed.

A tradable list turns on a few dozen positions out of thousands. The others are folded into the offset of the losses, so
each of the search's many solves is that of a small book.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import sparse

from cvar_opt.common.arrays import Floats
from cvar_opt.lp.core.answer import Answer, NoHoldings
from cvar_opt.lp.core.inputs import Axis
from cvar_opt.lp.core.program import Program, scaled
from cvar_opt.lp.core.statement import Statement
from cvar_opt.lp.exact.working_set import WorkingSet
from cvar_opt.lp.start.curvature import position_curvatures
from cvar_opt.lp.trades.model import DUST, ROW_TOLERANCE, Switch, TradeModel
from cvar_opt.scenarios.factored import FactoredMatrix
from cvar_opt.scenarios.loss_matrix import LossMatrix, MemoryMatrix, row_chunks, stack
from cvar_opt.scenarios.scenario_set import ScenarioSet

Begin = Callable[[Program, Floats | None, Floats | None], WorkingSet]
"""Gives a program's first working set, from holdings near its optimum in the user's units and weights on turnover."""

# Up to this many cells, zeros included, the open positions' losses are copied out of the whole matrix: 240 MB.
_MOST_CELLS = 30_000_000
# Sparse losses of so many scenarios are quicker to solve on as they are than to copy.
_MANY_SCENARIOS = 10_000


class Part:
    """The open positions of `whole` as a model of their own. Raises `NoHoldings` if the fixed ones break a limit.

    Its statement numbers its limits and scenarios as the whole does, so prices and duals carry over.
    """

    def __init__(self, whole: TradeModel) -> None:
        if whole.is_empty:
            raise NoHoldings
        self.whole = whole
        is_open = whole.is_open.copy()
        # A program needs a holding, even a fixed one.
        if not is_open[whole.program.statement.is_holding].any():
            is_open[0] = True
        self._kept = np.flatnonzero(is_open)
        self._fixed: Floats = np.where(is_open, 0.0, whole.least)
        switches = tuple(
            Switch(
                self.of(switch.anchor),
                self.of(switch.smallest),
                self.of(switch.counted),
                switch.most - np.count_nonzero(switch.sides(self._fixed)[switch.counted & ~is_open]),
                self.of(switch.applies),
            )
            for switch in whole.switches
        )
        program = scaled(self._statement(), whole.program.units)
        self.model = TradeModel(program, self.of(whole.lot), switches, self.of(whole.least), self.of(whole.most))

    def of(self, values: np.ndarray) -> np.ndarray:
        """The open positions' values, and a zero for the constant."""
        return np.pad(values[self._kept], (0, 1))

    def lifted(self, trades: Floats) -> Floats:
        """The whole book's trades, given the part's."""
        lifted = self._fixed.copy()
        lifted[self._kept] = trades[:-1]
        return lifted

    def start(self, trades: Floats) -> Floats:
        """The part's holdings, in the user's units, that are nearest to these trades of the whole book."""
        near = np.clip(self.of(trades), self.model.least, self.model.most)
        return self.model.program.statement.today + near * self.whole.program.units.holding

    def _statement(self) -> Statement:
        program = self.whole.program
        kept = self._kept
        whole = program.statement
        unit = program.units.holding
        held = whole.today + self._fixed * unit
        traded = np.abs(self._fixed) * unit
        held[kept] = 0
        chosen = sparse.eye_array(len(held), format="csr")[:, kept]
        chosen.resize((len(held), len(kept) + 1))
        matrix = whole.matrix @ chosen
        per_trade = whole.per_trade @ chosen
        lower = whole.lower.copy()
        upper = whole.upper.copy()
        rows = whole.row_limits
        for limits in (lower, upper):
            limits[rows] -= whole.matrix @ held + whole.per_trade @ traded
        is_used = np.diff(matrix.indptr) + np.diff(per_trade.indptr) > 0
        if (np.maximum(lower[rows], -upper[rows]) > ROW_TOLERANCE * program.row_units)[~is_used].any():
            raise NoHoldings
        holdings = kept[whole.is_holding[kept]]
        constant = sparse.csr_array(held[:, np.newaxis] / unit)
        losses = FactoredMatrix(whole.scenarios.matrix, sparse.hstack([chosen[:, :-1], constant], format="csr"))
        return replace(
            whole,
            positions=Axis(len(holdings)),
            auxiliary_units=whole.auxiliary_units[np.isin(np.flatnonzero(whole.is_auxiliary), kept)],
            scenarios=ScenarioSet(_compact(losses), likelihood_ratios=whole.scenarios.likelihood_ratios),
            level=self.of(whole.level),
            returns=np.append(whole.returns[kept], (whole.returns @ held - whole.costs @ traded) / unit),
            costs=self.of(whole.costs),
            today=np.append(whole.today[kept], unit),
            floor=np.append(whole.floor[kept], unit),
            ceiling=np.append(whole.ceiling[kept], unit),
            lower=lower,
            upper=upper,
            bound_limits=whole.bound_limits[:, holdings],
            row_limits=rows[is_used],
            matrix=matrix[is_used],
            per_trade=per_trade[is_used],
            rules=None,
        )


def _compact(losses: FactoredMatrix) -> LossMatrix:
    count, positions = losses.shape
    outcomes = losses.inner.shape[1]
    is_light = count >= _MANY_SCENARIOS and sparse.issparse(losses.inner.rows(np.arange(1)))
    if is_light or positions > outcomes + 1 or count * positions > _MOST_CELLS:
        return losses
    return MemoryMatrix(stack([rows for _, rows in row_chunks(losses, np.arange(count))]))


@dataclass(frozen=True, eq=False)
class Relaxed:
    """The optimum of a model with no rule but its ranges.

    Attributes:
        trades: of the whole book.
        answer: for `solved`, which may be a part's program.
    """

    model: TradeModel
    trades: Floats
    answer: Answer
    solved: Program

    @property
    def objective(self) -> float:
        """In the unit of the model's program."""
        return self.answer.point.objective * self.solved.objective_unit / self.model.program.objective_unit

    @cached_property
    def _duals(self) -> list[Floats]:
        """For each CVaR, the scenarios' weights in the objective, per unit of the user's loss and objective."""
        scale = abs(self.solved.objective_unit) / self.solved.units.loss
        return [scale * duals for duals in self.answer.scenario_duals.values()]

    @cached_property
    def _slopes(self) -> tuple[Floats, Floats]:
        """The reduced costs of x and of |x − today|, in the user's units."""
        statement = self.model.program.statement
        prices = self.answer.prices[statement.row_limits] * np.sign(self.solved.objective_unit)
        of_risk = statement.scenarios.matrix.weighted_sums(np.sum(self._duals, axis=0)) if self._duals else 0.0
        return (
            of_risk - statement.returns - statement.matrix.T @ prices,
            statement.costs - statement.per_trade.T @ prices,
        )

    @cached_property
    def _curvature(self) -> Floats:
        """The second derivative in each x: the density at VaR times the variance of the position's loss there."""
        program = self.model.program
        curvature = np.zeros(program.positions)
        for term, duals in zip(self.solved.terms, self._duals, strict=True):
            curvature += duals.sum() * position_curvatures(program, term.weights, self.answer.point.losses)
        return curvature * program.units.loss / program.units.holding**2

    def loss_from(self, trades: Floats) -> Floats:
        """For each position, about how much worse the objective gets if it alone makes this trade instead."""
        unit = self.model.program.units.holding
        of_x, of_trade = self._slopes
        move = (trades - self.trades) * unit
        return of_x * move + of_trade * (np.abs(trades) - np.abs(self.trades)) * unit + self._curvature * move**2 / 2

    def best_moves(self, model: TradeModel) -> Floats:
        """For each position, about the most that the objective gains if it alone moves within the model's range."""
        unit = model.program.units.holding
        of_x, of_trade = self._slopes
        farthest = 2 * max(float(np.abs(self.trades).max()), 1.0)
        gains = []
        for side in (-1, 1):
            slope = of_x + of_trade * np.where(np.abs(self.trades) > DUST, np.sign(self.trades), side)
            step = np.minimum(np.maximum(-side * slope, 0) / np.maximum(self._curvature * unit, 1e-100), farthest)
            for switch in model.switches:
                step = np.where(switch.sides(self.trades) == 0, np.maximum(step, switch.smallest), step)
            gains.append(-self.loss_from(np.clip(self.trades + side * step, model.least, model.most)))
        return np.maximum(*gains)


def relaxed_optimum(model: TradeModel, near: Floats, begin: Begin, least_turnover: Floats | None) -> Relaxed:
    """The optimum within the model's ranges, sought from the trades `near`. Raises `NoHoldings` if there is none."""
    part = Part(model)
    program = part.model.relaxed
    weights = None if least_turnover is None else part.of(least_turnover)
    answer = begin(program, part.start(near), None).solve(weights)
    trades = np.clip(part.lifted(part.model.trades(answer.x)), model.least, model.most)
    return Relaxed(model, trades, answer, program)
