"""The exact method: solve a relaxation in HiGHS, judge its answer on all scenarios, refine, and solve again warm."""

from collections.abc import Sequence
from itertools import pairwise

import numpy as np

from cvar_opt.common.arrays import Floats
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
from cvar_opt.lp.core.highs import AT_LOWER, AT_UPPER, BASIC, Basis, Deadline, Highs, Status
from cvar_opt.lp.core.program import Program
from cvar_opt.lp.core.relaxation import COST_FACTOR, Groups, relaxation, scenario_duals, term_starts
from cvar_opt.lp.exact.partition import Partition
from cvar_opt.lp.exact.tie_break import least_turnover_optimum

# A direction of unit size must gain this much to count as a ray.
_RAY_GAIN = 1e-10


class WorkingSet:
    """A program with the groups of each term and, if known, a basis of their LP. Groups that are not a `Partition`
    are never refined. A `candidate` is taken for the optimum as soon as a bound proves it."""

    def __init__(self, program: Program, groups: Sequence[Groups], basis: Basis | None = None) -> None:
        self.program = program
        self.groups = groups
        self.basis = basis
        self.candidate: Point | None = None

    def solve(self, deadline: Deadline, least_turnover: Floats | None = None, *, versus: float = np.nan) -> Answer:
        """The optimum on all scenarios. Raises `NoHoldings` or `NoOptimum` if there is none.

        With `versus` it may stop sooner, once its bound is above that value or its point is feasible and below it.
        """
        program = self.program
        has_no_ray = False
        if program.is_contradictory:
            raise NoHoldings
        while True:
            deadline.check()
            lp = relaxation(program, self.groups)
            highs = Highs(lp)
            if self.basis is not None:
                highs.start_from(self.basis)
            status = highs.run(deadline)
            if status == Status.kInfeasible or (status == Status.kUnboundedOrInfeasible and has_no_ray):
                raise NoHoldings
            if status != Status.kOptimal:
                if has_no_ray:
                    raise SolverError("The problem is on the edge of being unbounded. Give the positions Bounds.")
                self._rule_out_rays(deadline, versus if np.isnan(versus) else -_RAY_GAIN)
                has_no_ray = True
                self.basis = None
                continue
            vertex = highs.vertex()
            self.basis = highs.basis()
            bound = vertex.objective / COST_FACTOR
            width = len(program.cost)
            point = Point.at(program, vertex.values[:width])
            if self.candidate is not None and self.candidate.error(bound) <= PROMISED_GAP:
                point = self.candidate
                least_turnover = None
            is_below = point.objective < versus and point.breaches.max(initial=0) <= AIMED_GAP
            is_decided = is_below or bound > versus
            is_open = not is_decided and point is not self.candidate and point.error(bound) > AIMED_GAP
            if is_open and self.refine(point, vertex.values):
                continue
            if not (is_decided or point.error(bound) <= PROMISED_GAP):
                raise SolverError(
                    f"The answer could be proved only to a gap of {point.error(bound):.1e}. Look for limits or losses "
                    "that differ from the rest by many orders of magnitude."
                )
            row_duals = vertex.row_duals / COST_FACTOR
            limit_rows = term_starts(program, self.groups)[1]
            reduced_costs = vertex.reduced_costs[:width] / COST_FACTOR
            prices = limit_prices(program, reduced_costs, row_duals[: limit_rows[0]], row_duals[limit_rows[:-1]])
            if least_turnover is not None:
                values = least_turnover_optimum(program, lp, highs, vertex, self.basis, least_turnover, deadline)
                if values is not None:
                    calmer = Point.at(program, values[:width])
                    if calmer.error(bound) > AIMED_GAP and self.refine(calmer, values):
                        continue
                    point = calmer if calmer.error(bound) <= PROMISED_GAP else point
            of_groups = [-row_duals[first + 1 : end] for first, end in pairwise(limit_rows)]
            duals = scenario_duals(program, self.groups, of_groups)
            return Answer(user_holdings(program, point.columns), point, bound, prices, scenario_duals=duals)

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

    def _rule_out_rays(self, deadline: Deadline, versus: float) -> None:
        """Refine until the relaxation has no ray, or raise `NoOptimum` with one that holds on all scenarios."""
        # Any ray that gains will do, but all must be ruled out.
        steepest = WorkingSet(self.program.recession(), self.groups).solve(deadline, versus=versus).point
        if steepest.objective < -_RAY_GAIN:
            self.with_cost(np.zeros_like(self.program.cost)).solve(deadline)
            raise NoOptimum(self.program.holdings(steepest.columns))
