"""The optima of problems that differ a little from one that is solved, found from the basis that proved it.

Where the same basis stays optimal, which is where a dual price holds for the whole change, HiGHS makes no pivot.
"""

from typing import Any

from cvar_opt.common.log import log
from cvar_opt.compute.threads import use_threads
from cvar_opt.errors import InfeasibleError
from cvar_opt.lp.core.answer import NoHoldings, NoOptimum, solution
from cvar_opt.lp.core.highs import Basis, Highs, LinearProgram
from cvar_opt.lp.core.program import Program, scaled
from cvar_opt.lp.core.relaxation import term_starts
from cvar_opt.lp.core.statement import checked
from cvar_opt.lp.core.units import Units
from cvar_opt.lp.exact.partition import Partition
from cvar_opt.lp.exact.working_set import WorkingSet
from cvar_opt.lp.problem import Problem, Proof, RayError, Solution
from cvar_opt.lp.solve import solve


class Neighbours:
    """Solves problems near the one that this `proof` is of. Any other problem only takes longer."""

    def __init__(self, proof: Proof) -> None:
        self._proof = proof
        self._kept: dict[tuple[int, ...], tuple[LinearProgram, Highs]] = {}

    def solve(self, problem: Problem, **options: Any) -> Solution:
        """As `solve`, whose `options` serve for a problem of another shape."""
        with use_threads(None):
            program = scaled(checked(problem), Units(*self._proof.units))
            if (working := self._resumed(program)) is None:
                log.debug("A changed problem is solved afresh")
                return solve(problem, **options)
            try:
                return solution(program, working.solve())
            except NoHoldings:
                raise InfeasibleError("No holdings meet all the limits.") from None
            except NoOptimum:
                raise RayError("The objective improves without end.") from None

    def _resumed(self, program: Program) -> WorkingSet | None:
        proof = self._proof
        if [len(labels) for labels in proof.labels] != [len(term.weights) for term in program.terms]:
            return None
        terms = zip(program.terms, proof.labels, strict=True)
        groups = [Partition(program, term.weights, labels) for term, labels in terms]
        levels, limit_rows = term_starts(program, groups)
        exposures = 0 if program.loss_map is None or not groups else program.loss_map.shape[0]
        if (levels[-1] + exposures, limit_rows[-1] + exposures) != (len(proof.columns), len(proof.rows)):
            return None
        working = WorkingSet(program, groups, Basis(proof.columns, proof.rows))
        working.opened = self._opened
        return working

    def _opened(self, lp: LinearProgram, basis: Basis | None) -> Highs:
        """HiGHS keeps the factors of its basis while only bounds and costs change, and they are most of a solve."""
        known, highs = self._kept.get(lp.matrix.shape, (None, None))
        if known is None or highs is None or (known.matrix != lp.matrix).nnz:
            highs = Highs.started(lp, basis)
            if not self._kept:
                self._kept[lp.matrix.shape] = lp, highs
        else:
            highs.restate(lp)
        return highs
