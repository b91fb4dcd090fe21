"""Pricing: which positions are in the working set of the next step, and which stay on their bounds."""

import numpy as np

from cvar_opt.common.arrays import Flags, Floats
from cvar_opt.lp.core.program import Program


def reduced_costs(program: Program, row_duals: Floats, gradient: Floats) -> Floats:
    """Of each column, where the terms together have this `gradient` in x."""
    return program.cost + program.per_column(gradient) - program.transposed @ row_duals


def attraction(program: Program, columns: Floats, costs: Floats) -> Floats:
    """How hard the reduced `costs` draw each position off its bound. Negative where they hold it, inf if it is free."""
    drawn = np.where(columns <= program.lower, -costs, np.where(columns >= program.upper, costs, np.inf))
    drawn[program.lower == program.upper] = -np.inf
    of_positions = drawn[: program.positions]
    of_positions[program.split] = np.maximum(of_positions[program.split], drawn[program.positions :])
    return of_positions


def free_positions(program: Program, columns: Floats) -> Flags:
    """Those on no bound."""
    return attraction(program, columns, np.zeros(len(columns))) > 0


def movable_positions(program: Program) -> Flags:
    """Those that their bounds do not fix."""
    return attraction(program, program.lower, np.zeros(len(program.lower))) == 0
