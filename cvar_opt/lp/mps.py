"""The whole LP as an MPS file, for other solvers."""

import os

import highspy

from cvar_opt.common.staging import staged_file
from cvar_opt.errors import InputError
from cvar_opt.lp.core.answer import NoHoldings
from cvar_opt.lp.core.highs import Deadline, Highs, accepted, interruptible
from cvar_opt.lp.core.program import scaled
from cvar_opt.lp.core.relaxation import every_scenario, relaxation
from cvar_opt.lp.core.statement import checked
from cvar_opt.lp.core.units import Units
from cvar_opt.lp.exact.working_set import WorkingSet
from cvar_opt.lp.problem import Problem
from cvar_opt.lp.trades.model import TradeModel


def write_mps(problem: Problem, path: str | os.PathLike[str]) -> None:
    """Write the LP on every scenario, in the problem's own units, as a minimisation (of minus the return, if need be).

    Position i holds column `x<i>`, less column `sell<i>` where trades count. Each benchmark, and then the objective
    `MinWorstCVaR`, add one position after the problem's own. `TradeRules` add integer columns.
    """
    program = scaled(checked(problem), Units(holding=1.0, loss=1.0))
    groups, factor = every_scenario(program), abs(program.objective_unit)
    lp = relaxation(program, groups, factor)
    if program.statement.rules is not None:
        try:
            model = TradeModel.of(program).bounded(WorkingSet(program, groups), Deadline())
        except NoHoldings:
            raise InputError("The limits conflict, so the trades have no range. Give the positions Bounds.") from None
        lp = model.added_to(relaxation(model.relaxed, groups, factor))
    columns = [f"x{i}" for i in range(program.positions)] + [f"sell{i}" for i in program.split]
    rows = [f"linear{i}" for i in range(len(program.row_lower))]
    for k, each in enumerate(groups):
        columns += [f"var{k}", *(f"excess{k}_{j}" for j in range(len(each.masses)))]
        rows += [f"cvar{k}", *(f"loss{k}_{j}" for j in range(len(each.masses)))]
    if program.terms and program.loss_map is not None:
        columns += [f"exposure{k}" for k in range(program.loss_map.shape[0])]
        rows += [f"map{k}" for k in range(program.loss_map.shape[0])]
    columns += [f"integer{i}" for i in range(len(lp.cost) - len(columns))]
    rows += [f"rule{i}" for i in range(len(lp.row_lower) - len(rows))]
    solver = Highs(lp).solver
    for number, name in enumerate(columns):
        accepted(solver.passColName(number, name), "a name")
    for number, name in enumerate(rows):
        accepted(solver.passRowName(number, name), "a name")
    with staged_file(path) as staged:
        # HiGHS chooses the format by the suffix.
        written = staged.with_name("model.mps")
        if interruptible(lambda: solver.writeModel(str(written))) == highspy.HighsStatus.kError:
            raise OSError("HiGHS could not write the file")
        written.replace(staged)
