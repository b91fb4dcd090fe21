"""The long layout: a row for each scenario and position."""

import numpy as np
from scipy import sparse

from cvar_opt.common.arrays import Floats, Integers
from cvar_opt.common.labels import quoted
from cvar_opt.common.notes import listing
from cvar_opt.compute.memory import require_memory
from cvar_opt.errors import InputError
from cvar_opt.readers.scenarios.headers import KnownIds, Meanings, is_numbered_scenario, scenario_column
from cvar_opt.readers.scenarios.outcomes import LONG, Outcomes
from cvar_opt.scenarios.block_store import BlockStore
from cvar_opt.tables.streaming.sheet import Labels, Rows, Sheet, dense

_MOST_COLUMNS = 12


def is_long(sheet: Sheet, meanings: Meanings, known: KnownIds) -> bool:
    """Whether the headers, or a column of repeated ids, show the long layout."""

    def names_positions(column: int) -> bool:
        return known.share(sheet.cells(column)) > 0.5 or sheet.is_text(column)

    used = sheet.used
    if len(used) > _MOST_COLUMNS:
        return False
    repeated = [column for column in used[:2] if sheet.repeats(column)]
    if "scenario" in meanings:
        named = [column for column in used if meanings[column] == "position"]
        ids = named or [column for column in used[1:] if meanings[column] in ("id", None) and names_positions(column)]
        scenarios_repeat = all(sheet.repeats(c) for c in used if meanings[c] == "scenario")
        is_known = any(known.share(sheet.cells(column)) == 1 and sheet.is_text(column) for column in ids)
        if ids and (is_known or ("amount" in meanings and (named or len(used) == 3))):
            return True
        return bool(ids) and scenarios_repeat and len(used) > 2
    if len(used) != 3 or not repeated or sheet.is_text(used[2]):
        return False
    if all(sheet.header[column].isdigit() or is_numbered_scenario(sheet.header[column]) for column in used[1:]):
        return False  # Two scenarios, in one of which some positions happen to lose the same.
    if known.given:
        return any(known.share(sheet.cells(column)) == 1 for column in used[:2])
    return sheet.is_text(used[1]) or (sheet.is_text(used[0]) and used[0] in repeated)


def _columns(sheet: Sheet, meanings: Meanings, known: KnownIds) -> tuple[int, int, int]:
    """The columns of scenario, position and amount: by header, then by the ids, then in that order."""
    scenario = scenario_column(sheet, meanings)
    free = [column for column in sheet.used if meanings[column] in (None, "position", "id")]
    amounts = [column for column, name in enumerate(meanings) if name == "amount"]
    if not amounts and free and meanings[free[-1]] is None and not sheet.is_text(free[-1]):
        amounts = [free.pop()]

    def fitness(column: int) -> tuple[float, bool, bool, bool]:
        is_named, is_worded = meanings[column] == "position", sheet.is_text(column)
        return known.share(sheet.cells(column)), is_named, is_worded, column == free[min(1, len(free) - 1)]

    position = max(free, key=fitness, default=None)
    others = [column for column in free if column != position]
    if scenario is None and others:
        scenario = others.pop(0)
    rivals = [c for c in others if meanings[c] is None and "amount" not in meanings and not sheet.is_text(c)]
    if scenario is None or position is None or len(amounts) != 1 or rivals:
        raise InputError(
            f"{sheet.name}: the long layout needs one column each for scenario, position and amount. Head them so, "
            f"and remove other amounts. The columns are {listing(map(sheet.column_name, range(len(meanings))), 8)}."
        )
    return scenario, position, amounts[0]


def read_long(sheet: Sheet, meanings: Meanings, known: KnownIds) -> Outcomes:
    """Columns of likelihoods and batches come along, and must be the same on all of a scenario's rows."""
    scenario, position, amount = _columns(sheet, meanings, known)
    extras = [column for column, name in enumerate(meanings) if name in ("likelihood", "batch")]
    figures = sorted([amount, *extras])
    rows = sheet.read([scenario, position], figures)
    sheet.refuse_bare_percentages(rows, amount)
    require_memory(20 * len(rows.numbers), f"Sorting the rows of {sheet.name}", "Export a row per scenario.")
    scenarios, positions = rows.labels[0], _in_order(rows.labels.pop(), known)
    first_rows = _first_rows(scenarios.codes)
    per_scenario = {}
    for column in extras:
        cells = _figures(rows, figures.index(column))
        per_scenario[sheet.header[column]] = cells[first_rows]
        for row in np.flatnonzero(cells[first_rows][scenarios.codes] != cells)[:1]:
            raise InputError(
                f"{sheet.locate(rows.numbers[row], column)} differs from row "
                f"{rows.numbers[first_rows[scenarios.codes[row]]]} of the same scenario. Give each scenario one."
            )
    amounts = _figures(rows, figures.index(amount))
    rows.blocks = BlockStore()  # Frees them.
    # Zeros stay stored: a horizon value of 0 is not an absent pair.
    shape = (len(scenarios.names), len(positions.names))
    matrix = sparse.csr_array((amounts, (scenarios.codes, positions.codes)), shape=shape)
    del amounts
    if matrix.nnz < len(rows.numbers):
        _refuse_repeated_pair(sheet, rows, scenarios, positions)
    return Outcomes(
        sheet.name,
        LONG,
        positions.names,
        BlockStore([matrix]),
        np.array(scenarios.names, dtype=object),
        sheet.set_aside([c for c in sheet.used if c not in (scenario, position, *figures)]),
        rows.numbers[first_rows],
        per_scenario,
        rows.has_percentages,
        sheet.header[amount],
    )


def _in_order(positions: Labels, known: KnownIds) -> Labels:
    """Coded in the portfolio's order, which spares the matrix a later copy."""
    if not known.given:
        return positions
    order = np.argsort([-1 if (place := known.place(name)) is None else place for name in positions.names])
    return Labels(np.argsort(order).astype(np.int32)[positions.codes], [positions.names[place] for place in order])


def _figures(rows: Rows, place: int) -> Floats:
    return np.concatenate([dense(block)[:, place] for block in rows.blocks])


def _first_rows(codes: Integers) -> Integers:
    """Where each code first stands. Codes are given in order of appearance, so that is where their maximum rises."""
    highest = np.maximum.accumulate(codes)
    return np.flatnonzero(np.r_[True, highest[1:] > highest[:-1]])


def _refuse_repeated_pair(sheet: Sheet, rows: Rows, scenarios: Labels, positions: Labels) -> None:
    pairs = scenarios.codes.astype(np.int64) * len(positions.names) + positions.codes
    order = np.argsort(pairs, kind="stable")
    place = int(np.argmax(np.diff(pairs[order]) == 0))
    first, second = order[place], order[place + 1]
    raise InputError(
        f"{sheet.name}, row {rows.numbers[second]}: scenario {quoted(scenarios.names[scenarios.codes[first]])} and "
        f"position {quoted(positions.names[positions.codes[first]])} are repeated from row {rows.numbers[first]}. "
        "Give each pair once, or give --layout scenario-rows if each row is a whole scenario."
    )
