"""The exact method: solve a relaxation in HiGHS, judge its answer on all scenarios, refine, and solve again warm."""

from collections.abc import Callable, Sequence
from copy import copy
from dataclasses import replace
from itertools import pairwise

import numpy as np

from cvar_opt.common.arrays import Floats, Integers
from cvar_opt.common.deadline import current_deadline
from cvar_opt.common.work import current_work, within_work
from cvar_opt.errors import SolverError
from cvar_opt.lp.core.answer import (
    AIMED_GAP,
    PROMISED_GAP,
    Answer,
    NoHoldings,
    NoOptimum,
    Point,
    limit_prices,
    user_holdings,
)
from cvar_opt.lp.core.highs import AT_LOWER, AT_UPPER, BASIC, TOLERANCE, Basis, Highs, LinearProgram, Status, Vertex
from cvar_opt.lp.core.program import Program
from cvar_opt.lp.core.relaxation import COST_FACTOR, Groups, relaxation, scenario_duals, term_starts
from cvar_opt.lp.exact.partition import Partition
from cvar_opt.lp.exact.tie_break import newly_split, with_ties_broken

# A change in the scaled objective that is only rounding. A direction of unit size must gain more to count as a ray.
NEGLIGIBLE = 1e-10
# The share of `usual_work` that HiGHS may spend among optima that all attain the bound (benchmark `mandates`).
_PATIENCE = 0.25


class WorkingSet:
    """A program with the groups of each term and, if known, a basis of their LP. Only a `Partition` is refined.

    A `candidate` is taken for the optimum as soon as a bound proves it. Where many optima tie, HiGHS may find risk
    hidden at corner after corner of their face. Once that has taken long, `inside` is asked for a candidate.
    """

    def __init__(self, program: Program, groups: Sequence[Groups], basis: Basis | None = None) -> None:
        self.program = program
        self.groups = groups
        self.basis = basis
        self.candidate: Point | None = None
        self.inside: Callable[[], Point | None] | None = None

    def solve(self, least_turnover: Floats | None = None, *, versus: float = np.nan) -> Answer:
        """The optimum on all scenarios. Raises `NoHoldings` or `NoOptimum` if there is none.

        With `versus` it may stop sooner, once its bound is above that value or its point is feasible and below it.
        """
        with within_work():
            return self._solved(least_turnover, versus)

    def _solved(self, least_turnover: Floats | None, versus: float) -> Answer:
        program = self.program
        if program.is_contradictory:
            raise NoHoldings
        width = len(program.cost)
        # It is of this program alone.
        inside, self.inside = self.inside, None
        patience = np.inf if inside is None else _PATIENCE * program.usual_work
        work = current_work()
        first = np.inf
        while True:
            lp, highs = self._solved_relaxation(versus)
            first = min(first, work.spent)
            if inside is not None and work.spent > first + patience:
                self.candidate = inside()
                inside = None
            vertex = highs.vertex()
            self.basis = highs.basis()
            bound = vertex.objective / COST_FACTOR
            if self.candidate is not None and self.candidate.error(bound) <= PROMISED_GAP:
                return self._answer(self.candidate, vertex)
            point = Point.at(program, vertex.values[:width])
            if bound > versus or (point.objective < versus and point.breaches.max(initial=0) <= AIMED_GAP):
                return self._answer(point, vertex)
            if point.error(bound) > AIMED_GAP and self.refine(point, vertex.values):
                continue
            if not point.error(bound) <= PROMISED_GAP:
                raise SolverError(
                    f"The answer could be proved only to a gap of {point.error(bound):.1e}. Look for limits or losses "
                    "that differ from the rest by many orders of magnitude."
                )
            answer = replace(self._answer(point, vertex), is_unique=self._is_unique(lp, vertex, self.basis))
            if least_turnover is None or answer.is_unique:
                return answer
            tilted = WorkingSet(program, [copy(each) for each in self.groups])
            tilted.basis = _with_sales(program, self.basis, answer.x, newly_split(program, least_turnover))
            with within_work(np.inf if inside is None else 2 * patience):
                least = with_ties_broken(program, answer, least_turnover, tilted._solve_instead)
            if least is not answer or inside is None:
                return least
            found = inside()
            return answer if found is None or found.error(bound) > PROMISED_GAP else self._answer(found, vertex)

    def _is_unique(self, lp: LinearProgram, vertex: Vertex, basis: Basis) -> bool:
        """Whether a price holds every column and row that is on a bound and could leave it.

        A group's prices are at most its mass, so they count as shares of that: a light scenario on VaR makes no tie.
        Nor does a group off VaR, whatever its price, as its excess can grow without moving anything else, nor
        any group of a limit that does not bind. Nor does buying and selling more of a position that is free already.
        """
        prices = np.abs(np.append(vertex.reduced_costs, vertex.row_duals))
        is_on_bound = np.concatenate(basis) != BASIC
        can_leave = np.append(lp.lower < lp.upper, lp.row_lower < lp.row_upper) & is_on_bound
        split = self.program.split
        sides = np.array([split, self.program.positions + np.arange(len(split))])
        can_leave[sides] &= is_on_bound[sides].all(axis=0)
        starts = term_starts(self.program, self.groups)
        for term, groups, level, limit_row in zip(self.program.terms, self.groups, *starts, strict=False):
            excess_and_row = np.add.outer([level + 1, len(lp.cost) + limit_row + 1], np.arange(len(groups.masses)))
            prices[excess_and_row] /= groups.masses.clip(TOLERANCE, 1)
            can_leave[excess_and_row] = can_leave[excess_and_row].all(axis=0)
            own = np.append(excess_and_row, [level, len(lp.cost) + limit_row])
            # A limit binds no holding if it has only as many bounds in force as it has variables of its own.
            if term.limit is not None and is_on_bound[own].sum() <= len(groups.masses) + 1:
                can_leave[own] = False
        return bool((prices[can_leave] > TOLERANCE).all())

    def _solve_instead(self, program: Program) -> Floats:
        """The optimal x of a program with other costs, from the present groups and basis."""
        self.program = program
        return self.solve().x

    def _solved_relaxation(self, versus: float) -> tuple[LinearProgram, Highs]:
        """The LP on the present groups at its optimum, once they are fine enough for it to have one."""
        for has_no_ray in (False, True):
            current_deadline().check()
            lp = relaxation(self.program, self.groups)
            highs = Highs(lp)
            if self.basis is not None:
                highs.start_from(self.basis)
            status = highs.run()
            if status == Status.kOptimal:
                return lp, highs
            if status == Status.kInfeasible or (status == Status.kUnboundedOrInfeasible and has_no_ray):
                raise NoHoldings
            if not has_no_ray:
                self._rule_out_rays(versus if np.isnan(versus) else -NEGLIGIBLE)
                self.basis = None
        raise SolverError("The problem is on the edge of being unbounded. Give the positions Bounds.")

    def _answer(self, point: Point, vertex: Vertex) -> Answer:
        """The point, with the bound and the prices of the vertex."""
        program = self.program
        row_duals = vertex.row_duals / COST_FACTOR
        limit_rows = term_starts(program, self.groups)[1]
        reduced_costs = vertex.reduced_costs[: len(program.cost)] / COST_FACTOR
        prices = limit_prices(program, reduced_costs, row_duals[: limit_rows[0]], row_duals[limit_rows[:-1]])
        of_groups = [-row_duals[first + 1 : end] for first, end in pairwise(limit_rows)]
        duals = scenario_duals(program, self.groups, of_groups)
        x = user_holdings(program, point.columns)
        return Answer(x, point, vertex.objective / COST_FACTOR, prices, scenario_duals=duals)

    def refine(self, point: Point, values: Floats) -> bool:
        """Split the groups that hide risk at `point`, given the LP's `values` there. Returns whether any did."""
        levels, limit_rows = term_starts(self.program, self.groups)
        most = max(2 * min(self.program.positions, self.program.outcomes.shape[1]), 200)
        is_refined = False
        # From the last term back, so that what is inserted in the basis moves nothing still to come.
        for k, (term, groups) in reversed(list(enumerate(zip(self.program.terms, self.groups, strict=True)))):
            if not isinstance(groups, Partition) or term.breach(point.cvars[k]) <= AIMED_GAP:
                continue
            parents = groups.split(point.losses - values[levels[k]], most)
            is_refined |= parents.size > 0
            if self.basis is not None:
                # A new group starts on its parent's side of VaR, which keeps the basis dual feasible.
                is_above = self.basis.columns[levels[k] + 1 + parents] == BASIC
                self.basis = Basis(
                    np.insert(self.basis.columns, levels[k + 1], np.where(is_above, BASIC, AT_LOWER)),
                    np.insert(self.basis.rows, limit_rows[k + 1], np.where(is_above, AT_UPPER, BASIC)),
                )
        return is_refined

    def with_cost(self, cost: Floats) -> "WorkingSet":
        """The same limits under a linear objective. The groups are shared, so this one's basis is given up."""
        program = self.program.with_cost(cost)
        self.basis = None
        return WorkingSet(program, self.groups[len(self.groups) - len(program.terms) :])

    def _rule_out_rays(self, versus: float) -> None:
        """Refine until the relaxation has no ray, or raise `NoOptimum` with one that holds on all scenarios."""
        # Any ray that gains will do, but all must be ruled out.
        steepest = WorkingSet(self.program.recession(), self.groups).solve(versus=versus).point
        if steepest.objective < -NEGLIGIBLE:
            self.with_cost(np.zeros_like(self.program.cost)).solve()
            raise NoOptimum(self.program.holdings(steepest.columns))


def _with_sales(program: Program, basis: Basis, x: Floats, added: Integers) -> Basis:
    """The basis at `x`, once the `added` positions have a column for sales.

    Those that are not basic start at today's holding, and HiGHS moves only those that their prices draw away.
    """
    columns = basis.columns.copy()
    is_basic = columns[added] == BASIC
    is_sold = (x < program.statement.today)[added]
    columns[added] = np.where(is_basic & ~is_sold, BASIC, AT_LOWER)
    return Basis(np.insert(columns, len(program.cost), np.where(is_basic & is_sold, BASIC, AT_LOWER)), basis.rows)
