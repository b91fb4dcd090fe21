"""The whole LP as an MPS file, for other solvers."""

import os
from collections.abc import Iterator
from math import inf

from cvar_opt.common.staging import staged_file
from cvar_opt.errors import InputError
from cvar_opt.lp.core.answer import NoHoldings
from cvar_opt.lp.core.highs import LinearProgram
from cvar_opt.lp.core.program import scaled
from cvar_opt.lp.core.relaxation import every_scenario, relaxation
from cvar_opt.lp.core.statement import checked
from cvar_opt.lp.core.units import Units
from cvar_opt.lp.exact.working_set import WorkingSet
from cvar_opt.lp.problem import Problem
from cvar_opt.lp.trades.integers import with_integers
from cvar_opt.lp.trades.model import TradeModel


def write_mps(problem: Problem, path: str | os.PathLike[str]) -> None:
    """Write the LP on every scenario, in the problem's own units, as a minimisation (of minus the return, if need be).

    Position i holds column `x<i>`, less column `sell<i>` where trades count. Further columns `x<i>` are the
    auxiliary variables (each scaled by a power of two), one that is fixed for any benchmarks and offsets, and the level
    of `MinWorstCVaR`. `TradeRules` add integer columns.

    Args:
        problem: as for `solve`.
        path: the file to write, in the free MPS format whatever its suffix.
    """
    program = scaled(checked(problem), Units(holding=1.0, loss=1.0))
    groups = every_scenario(program)
    factor = abs(program.objective_unit)
    lp = relaxation(program, groups, factor)
    if program.statement.rules is not None:
        try:
            model = TradeModel.of(program).bounded(WorkingSet(program, groups))
        except NoHoldings:
            raise InputError("The limits conflict, so the trades have no range. Give the positions Bounds.") from None
        lp = with_integers(model, relaxation(model.relaxed, groups, factor))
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
    if (lp.row_lower > lp.row_upper).any():
        raise InputError("A row of a Linear has a lower limit above its upper one, which MPS cannot state. Mend it.")
    # HiGHS's own writer cannot open a path such as Müller on Windows, where the temporary folder may have one too.
    with staged_file(path) as staged, staged.open("w", encoding="ascii") as file:
        file.writelines(_lines(lp, columns, rows))


def _lines(lp: LinearProgram, columns: list[str], rows: list[str]) -> Iterator[str]:
    """The free MPS format, with numbers that read back exactly."""
    sides = list(zip(rows, lp.row_lower.tolist(), lp.row_upper.tolist(), strict=True))
    yield "NAME cvar-opt\nROWS\n N objective\n"
    for row, low, high in sides:
        yield f" {'E' if low == high else 'L' if high < inf else 'G' if low > -inf else 'N'} {row}\n"
    yield "COLUMNS\n"
    matrix = lp.matrix.tocsc()
    for k, (column, cost) in enumerate(zip(columns, lp.cost.tolist(), strict=True)):
        is_integer = lp.is_integer is not None and lp.is_integer[k]
        cells = slice(*matrix.indptr[k : k + 2])
        if is_integer:
            yield f" begin{k} 'MARKER' 'INTORG'\n"
        yield f" {column} objective {cost}\n"
        for row, cell in zip(matrix.indices[cells].tolist(), matrix.data[cells].tolist(), strict=True):
            yield f" {column} {rows[row]} {cell}\n"
        if is_integer:
            yield f" end{k} 'MARKER' 'INTEND'\n"
    yield f"RHS\n side objective {0.0 - lp.offset}\n"
    yield from (f" side {row} {high if high < inf else low}\n" for row, low, high in sides if high < inf or low > -inf)
    yield "RANGES\n"
    yield from (f" range {row} {high - low}\n" for row, low, high in sides if -inf < low < high < inf)
    yield "BOUNDS\n"
    for column, low, high in zip(columns, lp.lower.tolist(), lp.upper.tolist(), strict=True):
        yield f" LO bound {column} {low}\n" if low > -inf else f" MI bound {column}\n"
        yield f" UP bound {column} {high}\n" if high < inf else f" PL bound {column}\n"
    yield "ENDATA\n"
