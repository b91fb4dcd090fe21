"""The CVaRs of a problem, and the one loss matrix on which the solver sees them all.

The solver knows only CVaRs of losses @ x that differ in their weights. So the terms' scenarios are stacked, and each
term weighs its own rows alone. A benchmark is one more position, held short at a fixed size. Adding a sure loss to
every scenario adds it to the CVaR: that states a correction, and the largest of several CVaRs is the least holding of
one more position, a sure gain, that brings them all down to zero.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from numbers import Real
from typing import NamedTuple

import numpy as np
from scipy import sparse

from cvar_opt.common.arrays import Floats, Integers
from cvar_opt.common.checks import check_alpha
from cvar_opt.errors import InputError
from cvar_opt.lp.core.inputs import Axis
from cvar_opt.lp.core.tails import weighted_tail
from cvar_opt.lp.problem import CVaRLimit, MinCVaR
from cvar_opt.measures.tail import Tail, check_tail_mass, tail
from cvar_opt.scenarios.factored import FactoredMatrix
from cvar_opt.scenarios.loss_matrix import Block, LossMatrix, ReorderedMatrix
from cvar_opt.scenarios.scenario_set import ScenarioSet


@dataclass(frozen=True, eq=False)
class RiskTerm:
    """CVaR_alpha(matrix @ a) + correction @ a for a = x − benchmark, in the user's units and positions.

    `first` is the row of the stack at which its scenarios begin.
    """

    matrix: LossMatrix
    probabilities: Floats
    alpha: float
    benchmark: Floats
    correction: Floats
    first: int = 0

    @property
    def rows(self) -> slice:
        return slice(self.first, self.first + len(self.probabilities))

    @property
    def weights(self) -> Floats:
        """The largest share of the tail that each scenario can take: its probability over 1 − alpha."""
        # None can take more than the whole tail, so a cap above one changes no CVaR and keeps the numbers tame.
        weights = np.minimum(self.probabilities / (1 - self.alpha), 2.0)
        # Probabilities that add up to the tail but for rounding must not leave the program unbounded.
        weights *= max(1.0, (1 + 1e-14) / weights.sum())
        return weights

    def losses(self, x: Floats) -> Floats:
        return self.matrix.times(x - self.benchmark)

    def tail(self, x: Floats) -> Tail:
        """VaR and CVaR, without the correction."""
        return tail(self.losses(x), self.probabilities, self.alpha)

    def value(self, x: Floats) -> float:
        return weighted_tail(self.losses(x), self.weights).cvar + float(self.correction @ (x - self.benchmark))

    def typical_loss(self, amounts: Floats) -> float:
        """The size of the tail loss of holdings that are about as large as `amounts`."""
        # Uneven amounts, so that a hedge does not cancel its bond and make the losses look tiny.
        uneven = 0.5 + (np.arange(1, len(amounts) + 1) * 0.6180339887) % 1
        return weighted_tail(np.abs(self.matrix.times(amounts * uneven)), self.weights).cvar


def risk_term(name: str, given: MinCVaR | CVaRLimit, own: ScenarioSet, positions: Axis) -> RiskTerm:
    """The term that an objective or a limit states, in a problem whose scenarios are `own`."""
    scenarios = own if given.scenarios is None else checked_scenarios(given.scenarios)
    if not isinstance(given.alpha, Real):
        raise InputError(f"alpha is {given.alpha!r}. Give a confidence level as a number, such as 0.999.")
    check_tail_mass(float(scenarios.probabilities.sum()), check_alpha(given.alpha))
    matrix = scenarios.matrix
    order = positions.order(f"{name}.scenarios", scenarios.ids)
    if matrix.shape[1] != positions.count:
        raise InputError(
            f"{name}.scenarios has {matrix.shape[1]:,} positions. Give it the problem's {positions.count:,}."
        )
    return RiskTerm(
        matrix if order is None else ReorderedMatrix(matrix, order),
        scenarios.probabilities,
        float(given.alpha),
        positions.vector(f"{name}.benchmark", 0.0 if given.benchmark is None else given.benchmark),
        positions.vector(f"{name}.correction", 0.0 if given.correction is None else given.correction),
    )


def checked_scenarios(scenarios: ScenarioSet) -> ScenarioSet:
    """The scenarios, if they can tell the CVaR of any holdings."""
    if not isinstance(scenarios, ScenarioSet):
        raise InputError(f"The scenarios are a {type(scenarios).__name__}. Wrap the losses in ScenarioSet(losses).")
    if not scenarios.is_complete:
        raise InputError(
            f"These {len(scenarios):,} scenarios are only the tail of {scenarios.total_scenarios:,}. They can measure "
            "today's holdings, but other holdings lose most in scenarios that were left out. Optimize on all of them."
        )
    return scenarios


class Stack(NamedTuple):
    """Terms on one matrix, whose positions are the user's, then the benchmarks, then the sure gain if there is one.

    Attributes:
        scenarios: only their matrix and ids count, as each term has its own weights.
        benchmarks: the fixed holding of each benchmark.
        sure_gain: the money that one unit of the last position gains, or 0 if there is no such position.
    """

    scenarios: ScenarioSet
    terms: list[RiskTerm]
    benchmarks: Floats
    sure_gain: float


def stacked(own: ScenarioSet, terms: Sequence[RiskTerm], worst: int) -> Stack:
    """The stack of these terms, of which the first `worst` are those whose largest is minimised."""
    if not worst and all(t.matrix is own.matrix and not (t.benchmark.any() or t.correction.any()) for t in terms):
        return Stack(own, list(terms), np.empty(0), 0.0)
    count = own.matrix.shape[1]
    benchmarks = list({term.benchmark.tobytes(): term.benchmark for term in terms if term.benchmark.any()}.values())
    sizes = np.array([np.abs(benchmark).sum() for benchmark in benchmarks])
    sure_gain = (max(term.typical_loss(np.ones(count)) for term in terms[:worst]) or 1.0) if worst else 0.0
    width = count + len(benchmarks) + bool(worst)
    maps: list[sparse.csr_array] = []

    def place(loss_map: sparse.csr_array) -> int:
        """The first of these outcomes. Scenarios with the same map share them, which keeps the LP narrow."""
        same = (k for k, each in enumerate(maps) if each.shape == loss_map.shape and not (each != loss_map).nnz)
        if (number := next(same, len(maps))) == len(maps):
            maps.append(loss_map)
        return sum(each.shape[0] for each in maps[:number])

    parts: dict[_Part, int] = {}
    placed = []
    for number, term in enumerate(terms):
        shorts = [-b / size * np.array_equal(b, term.benchmark) for b, size in zip(benchmarks, sizes, strict=True)]
        others = sparse.csr_array(np.reshape(shorts + [np.zeros(count)] * bool(worst), (-1, count)).T)
        active = sparse.hstack([sparse.eye_array(count), others], format="csr")
        outcomes, loss_map = term.matrix.factored()
        sure = term.correction @ active
        sure[-1] -= sure_gain * (number < worst)
        part = _Part(
            outcomes,
            place(active if loss_map is None else loss_map @ active),
            place(sparse.csr_array([sure])) if sure.any() else None,
        )
        placed.append(replace(term, first=parts.setdefault(part, sum(each.outcomes.shape[0] for each in parts))))
    loss_map = sparse.vstack(maps, format="csr")
    outcomes = part.outcomes if len(parts) == len(maps) == 1 else _StackedOutcomes(list(parts), loss_map.shape[0])
    # The added names begin with a character that no file's id has.
    ids = own.ids and (*own.ids, *(f"\0{number}" for number in range(width - count)))
    return Stack(ScenarioSet(FactoredMatrix(outcomes, loss_map), ids=ids), placed, sizes, sure_gain)


class _Part(NamedTuple):
    """Some rows of the stack: their outcomes, the column at which those begin, and a column of ones if any."""

    outcomes: LossMatrix
    first: int
    ones: int | None

    @property
    def columns(self) -> slice:
        return slice(self.first, self.first + self.outcomes.shape[1])


class _StackedOutcomes(LossMatrix):
    def __init__(self, parts: list[_Part], width: int) -> None:
        self._parts = parts
        self._starts = np.cumsum([0] + [part.outcomes.shape[0] for part in parts])
        self.shape = (int(self._starts[-1]), width)

    def times(self, holdings: Floats) -> Floats:
        return np.concatenate(
            [
                part.outcomes.times(holdings[part.columns]) + (0.0 if part.ones is None else holdings[part.ones])
                for part in self._parts
            ]
        )

    def weighted_sums(self, weights: Floats) -> Floats:
        sums = np.zeros(self.shape[1])
        for part, own in zip(self._parts, np.split(weights, self._starts[1:-1]), strict=True):
            if own.any():
                sums[part.columns] += part.outcomes.weighted_sums(own)
                if part.ones is not None:
                    sums[part.ones] += own.sum()
        return sums

    def rows(self, index: Integers) -> Block:
        owners = np.searchsorted(self._starts, index, side="right") - 1
        blocks = [self._rows_of(k, index[owners == k] - self._starts[k]) for k in np.unique(owners)]
        if len(blocks) == 1:
            return blocks[0]
        joined = sparse.vstack([sparse.csr_array((0, self.shape[1])), *map(sparse.csr_array, blocks)], format="csr")
        return joined[np.argsort(np.argsort(owners, kind="stable"))]

    def _rows_of(self, number: int, index: Integers) -> Block:
        part = self._parts[number]
        shape = (len(index), self.shape[1])
        rows = part.outcomes.rows(index)
        if isinstance(rows, np.ndarray):
            block = np.zeros(shape)
            block[:, part.columns] = rows
            if part.ones is not None:
                block[:, part.ones] = 1.0
            return block
        rows = sparse.csr_array((rows.data, rows.indices + part.first, rows.indptr), shape)
        if part.ones is None:
            return rows
        each = np.arange(len(index) + 1, dtype=rows.indices.dtype)
        return rows + sparse.csr_array((np.ones(len(index)), np.full_like(each[1:], part.ones), each), shape)
