"""Refusing a scenario file whose header or cells, as they are written, are not what the user has called them."""

from collections.abc import Iterator

import numpy as np

from cvar_opt.common.arrays import Floats
from cvar_opt.common.confirm import require_confirmation
from cvar_opt.common.labels import quoted
from cvar_opt.common.notes import Notes
from cvar_opt.errors import InputError
from cvar_opt.portfolio.portfolio import Portfolio
from cvar_opt.readers.scenarios.headers import stated_values
from cvar_opt.readers.scenarios.outcomes import Outcomes
from cvar_opt.readers.scenarios.plausibility import confirm_values
from cvar_opt.spelling import flag

# What databases and public histories write for a missing figure.
_CODES = (-99.99, -999.9, -999.99, -9999.9, -9999.99, *(1.0 - 10**digits for digits in range(3, 10)))
_CODES_OF_RETURNS = {1: (-0.9999,), 100: (-99.0, -99.9)}
_NEAR = 0.02


def check_as_written(outcomes: Outcomes, portfolio: Portfolio | None, values: str, parts: float) -> Notes:
    """`outcomes` holds just the positions' columns. `parts` of the cells' unit make a return of one."""
    name = outcomes.name
    if outcomes.has_percentages and values != "return":
        raise InputError(f"{name} has cells in percent, which only returns can be. Give {flag('values', 'return')}.")
    if outcomes.has_percentages and parts != 1:
        raise InputError(f"{name} has cells that carry their own % or bp, and so need no {flag('unit')}. Drop it.")
    notes = _against_header(outcomes, values)
    if values == "default":
        remedy = f"is no default flag, which is 0 or 1. Correct it, or say what the cells are with {flag('values')}"
        outcomes.refuse_cells(lambda cells: (cells != 0) & (cells != 1), remedy)
        return notes
    # Only in a book of small amounts can every loss be 1.
    if portfolio is not None and np.median(portfolio.reference_exposure) > 10 and _are_flags(outcomes):
        problem = f"Every cell of {name} is 0 or 1. If 1 marks a default, give {flag('values', 'default')}."
        notes += confirm_values(problem, values)
    codes = _CODES + _CODES_OF_RETURNS.get(round(parts), ()) if values == "return" else _CODES
    return notes + _against_codes(outcomes, codes)


def _stored_cells(outcomes: Outcomes) -> Iterator[Floats]:
    return (block.ravel() if isinstance(block, np.ndarray) else block.data for block in outcomes.blocks)


def _are_flags(outcomes: Outcomes) -> bool:
    are_flags = all(((cells == 0) | (cells == 1)).all() for cells in _stored_cells(outcomes))
    return are_flags and any(cells.any() for cells in _stored_cells(outcomes))


def _against_header(outcomes: Outcomes, values: str) -> Notes:
    stated = stated_values(outcomes.amount_label)
    if stated in (None, values):
        return Notes()
    problem = (
        f"{outcomes.name}: the amounts are headed {quoted(outcomes.amount_label)} but would be read as {values}. Give "
        f"{flag('values', stated)}, or choose other amounts with {flag('column', {values: 'HEADER'})}."
    )
    return confirm_values(problem, values)


def _against_codes(outcomes: Outcomes, codes: tuple[float, ...]) -> Notes:
    """A real figure has others near it. A code for no data outnumbers them."""
    exact = np.zeros(len(codes), int)
    near = np.zeros(len(codes), int)
    for cells in _stored_cells(outcomes):
        low = np.sort(cells[cells < (1 - _NEAR) * max(codes)])
        exact += _count_within(low, codes, 1e-7)  # Single precision keeps seven digits.
        near += _count_within(low, codes, _NEAR)
    if not (2 * exact > near).any():
        return Notes()
    code = codes[np.argmax(2 * exact - near)]
    place = outcomes.first_cell(lambda cells: np.isclose(cells, code, rtol=1e-7, atol=0))
    problem = (
        f"{place} looks like a code for no data, and would count as an outcome. Drop the scenarios that hold it, or "
        f"leave their positions out with {flag('exclude')}."
    )
    return require_confirmation("nines", problem, meaning=f"{code:.10g} is a real figure")


def _count_within(ascending: Floats, codes: tuple[float, ...], share: float) -> np.ndarray:
    """How many of the cells lie within `share` of each of the negative `codes`."""
    first, end = np.searchsorted(ascending, np.outer([1 + share, 1 - share], codes))
    return end - first
