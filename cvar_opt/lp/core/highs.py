"""HiGHS behind arrays, with every return code checked and Ctrl-C honoured."""

import threading
from collections.abc import Callable
from concurrent.futures import Future, wait
from dataclasses import dataclass
from typing import Any, NamedTuple, TypeVar, cast

import highspy
import numpy as np
from scipy import sparse

from cvar_opt.common.arrays import Flags, Floats, Integers
from cvar_opt.common.deadline import Deadline, current_deadline, stop_if_called_off
from cvar_opt.common.work import OutOfWork, current_work
from cvar_opt.compute.pool import REACTION_SECONDS
from cvar_opt.errors import SolverError
from cvar_opt.lp.core.costs import pivot_work, setup_work

Value = TypeVar("Value")
Status = highspy.HighsModelStatus
AT_LOWER = int(highspy.HighsBasisStatus.kLower)
BASIC = int(highspy.HighsBasisStatus.kBasic)
AT_UPPER = int(highspy.HighsBasisStatus.kUpper)
AT_ZERO = int(highspy.HighsBasisStatus.kZero)
_STATUSES = np.array([highspy.HighsBasisStatus(code) for code in range(4)], dtype=object)

# The tolerance on scaled rows and reduced costs.
TOLERANCE = 1e-9
# Its simplex method is serial, and more threads would let a MIP's answer depend on their number.
OPTIONS = {"threads": 1, "small_matrix_value": 1e-12}
LP_OPTIONS = {"presolve": "off", "primal_feasibility_tolerance": TOLERANCE, "dual_feasibility_tolerance": TOLERANCE}
# A model with fewer cells than this is solved in a blink, and is not worth a thread.
_QUICK_CELLS = 20_000
_VERDICTS = (
    *(Status.kOptimal, Status.kInfeasible, Status.kUnbounded, Status.kUnboundedOrInfeasible),
    *(Status.kTimeLimit, Status.kSolutionLimit),
)


@dataclass(frozen=True, eq=False)
class LinearProgram:
    """Minimise cost @ z + offset with lower ≤ z ≤ upper and row_lower ≤ matrix @ z ≤ row_upper."""

    cost: Floats
    offset: float
    lower: Floats
    upper: Floats
    matrix: sparse.csr_array
    row_lower: Floats
    row_upper: Floats
    is_integer: Flags | None = None


class Basis(NamedTuple):
    """AT_LOWER, BASIC, AT_UPPER or AT_ZERO for each column and row."""

    columns: Integers
    rows: Integers


class Vertex(NamedTuple):
    """An optimum. Duals are d(objective)/d(bound)."""

    objective: float
    values: Floats
    reduced_costs: Floats
    row_duals: Floats


class Highs:
    """One model in HiGHS. `solver` is the highspy object, for changes to the model."""

    def __init__(self, lp: LinearProgram, **options: Any) -> None:
        self.solver = cast(Any, highspy.Highs())  # Its stubs lack methods that it has.
        self._is_mip = lp.is_integer is not None
        self._is_quick = lp.matrix.nnz < _QUICK_CELLS and not self._is_mip
        self.set(output_flag=False, **OPTIONS)
        if not self._is_mip:
            self.set(**LP_OPTIONS)
        self.set(**options)
        rows, columns = lp.matrix.shape
        matrix = lp.matrix
        self._pivot_work = pivot_work(rows, columns, matrix.nnz)
        current_work().spend(setup_work(matrix.nnz))
        integrality = np.zeros(columns, np.int32) if lp.is_integer is None else lp.is_integer.astype(np.int32)
        row_wise = 2
        minimise = 1
        accepted(
            self.solver.passModel(
                *(columns, rows, matrix.nnz, row_wise, minimise, lp.offset),
                *(lp.cost, lp.lower, lp.upper, lp.row_lower, lp.row_upper),
                *(matrix.indptr.astype(np.int32), matrix.indices.astype(np.int32), matrix.data, integrality),
            ),
            "the model",
        )

    def set(self, **options: Any) -> None:
        for name, value in options.items():
            accepted(self.solver.setOptionValue(name, value), f"the option {name}")

    def start_from(self, basis: Basis) -> None:
        """Begin the next run at this basis. A singular one is repaired by HiGHS.

        It may leave out the model's last columns together with the rows that define them.
        """
        basis = Basis(
            np.pad(basis.columns, (0, self.solver.getNumCol() - len(basis.columns)), constant_values=BASIC),
            np.pad(basis.rows, (0, self.solver.getNumRow() - len(basis.rows)), constant_values=AT_UPPER),
        )
        given = highspy.HighsBasis()
        given.col_status = _STATUSES[basis.columns].tolist()
        given.row_status = _STATUSES[basis.rows].tolist()
        # HiGHS factorises an "alien" basis twice, and for a dense one that is most of the solve.
        given.alien = int((basis.columns == BASIC).sum() + (basis.rows == BASIC).sum()) != len(basis.rows)
        given.valid = True
        accepted(self.solver.setBasis(given), "the basis")
        # Exact steepest-edge weights would take a solve for each row before the first pivot.
        self.set(simplex_dual_edge_weight_strategy=1)

    def run(self) -> Status:
        """Solve, to one of: optimal, infeasible, unbounded, either of those, or (for a MIP) out of time or nodes."""
        deadline = current_deadline()
        status = self._attempt(deadline)
        # Numerical trouble is usually tied to the basis or the algorithm.
        for options in ({"simplex_strategy": 4}, {"simplex_strategy": 1, "presolve": "on"}, {"solver": "ipm"}):
            if status not in _VERDICTS and not self._is_mip:
                self.solver.clearSolver()
                self.set(**options)
                # In such trouble a pivot mostly goes to factorising the basis again.
                self._pivot_work *= 2
                status = self._attempt(deadline)
        if status not in _VERDICTS:
            raise SolverError(
                f"HiGHS stopped with the status '{self.solver.modelStatusToString(status)}'. Look for limits or "
                "losses that differ from the rest by many orders of magnitude."
            )
        if status == Status.kTimeLimit and not self._is_mip:
            raise deadline.error()
        return status

    def vertex(self) -> Vertex:
        found = self.solver.getSolution()
        arrays = (np.array(part) for part in (found.col_value, found.col_dual, found.row_dual))
        return Vertex(self.solver.getObjectiveValue(), *arrays)

    def basis(self) -> Basis:
        found = self.solver.getBasis()
        return Basis(*(np.fromiter(map(int, part), int) for part in (found.col_status, found.row_status)))

    def _attempt(self, deadline: Deadline) -> Status:
        # HiGHS's clock runs on from one LP solve to the next.
        self.set(time_limit=deadline.remaining + (0.0 if self._is_mip else self.solver.getRunTime()))
        work = current_work()
        work.check()
        if not self._is_mip:
            self.set(simplex_iteration_limit=int(min(work.remaining / self._pivot_work + 1, 2**31 - 1)))
        if self._is_quick:
            # HiGHS keeps a pool for each calling thread, and refuses to run on one of another size.
            self.solver.resetGlobalScheduler(True)
            self.solver.run()
            self.solver.resetGlobalScheduler(True)
        else:
            self.solver.HandleUserInterrupt = True
            interruptible(self.solver.run, self.solver.cancelSolve)
            # The callback refers to the solver, and that cycle would keep its memory.
            self.solver.HandleUserInterrupt = False
        status = self.solver.getModelStatus()
        if not self._is_mip:
            work.spend(self._pivot_work * max(self.solver.getInfo().simplex_iteration_count, 1))
        if status == Status.kIterationLimit:
            work.spend(work.remaining)
            raise OutOfWork
        return status


def accepted(status: highspy.HighsStatus, what: str) -> None:
    """HiGHS reports failure by return code alone."""
    if status == highspy.HighsStatus.kError:
        raise SolverError(f"HiGHS rejected {what}. Look for limits or losses of an extreme size.")


def interruptible(work: Callable[[], Value], cancel: Callable[[], object] = lambda: None) -> Value:
    """Do `work` on another thread while this one waits, since Python hears Ctrl-C only between its own steps.

    Work that does not keep to the time limit by itself is given up soon after.
    """
    deadline = current_deadline()
    outcome: Future[Value] = Future()

    def attempt() -> None:
        try:
            outcome.set_result(work())
        except Exception as error:
            outcome.set_exception(error)

    try:
        # A daemon, so that work which cannot be cancelled does not keep the program from ending.
        threading.Thread(target=attempt, name="cvar-opt-solver", daemon=True).start()
        while not wait([outcome], 0.1).done:
            stop_if_called_off()
            # A solver that meets the time limit gets a moment to hand over its best answer.
            if deadline.overrun > REACTION_SECONDS:
                raise deadline.error()
    except BaseException:
        cancel()
        wait([outcome], 0.3)
        raise
    return outcome.result()
