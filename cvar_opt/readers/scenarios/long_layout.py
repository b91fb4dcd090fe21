"""The long layout: a row for each scenario and position."""

import numpy as np
from scipy import sparse

from cvar_opt.common.arrays import Floats, Integers
from cvar_opt.common.labels import header_words, quoted
from cvar_opt.common.notes import listing
from cvar_opt.compute.memory import require_memory
from cvar_opt.errors import InputError
from cvar_opt.readers.scenarios.headers import KnownIds, Meanings, is_numbered_scenario, scenario_column, stated_values
from cvar_opt.readers.scenarios.outcomes import LONG, SCENARIO_ROWS, Outcomes
from cvar_opt.scenarios.block_store import BlockStore
from cvar_opt.spelling import flag
from cvar_opt.tables.numbers import is_number
from cvar_opt.tables.streaming.sheet import Body, Labels, Sheet, dense

# A wider file is taken for a matrix, unless its headers name both the scenario and the position.
_MOST_COLUMNS = 12


def is_long(sheet: Sheet, meanings: Meanings, known: KnownIds) -> bool:
    """Whether the headers, or a column of repeated ids, show the long layout."""

    def names_positions(column: int) -> bool:
        return known.share(sheet.cells(column)) > 0.5 or sheet.is_text(column)

    used = sheet.used
    if len(used) > _MOST_COLUMNS:
        scenario = scenario_column(sheet, meanings)
        named = [column for column in used if meanings[column] == "position" and names_positions(column)]
        return scenario is not None and any(sheet.repeats(scenario) or sheet.repeats(column) for column in named)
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


def _columns(
    sheet: Sheet, meanings: Meanings, known: KnownIds, chosen: dict[str, int], values: str
) -> tuple[int, int, int]:
    """The columns of scenario, position and amount: as chosen, by header, by the ids, then in that order."""
    scenario = chosen.get("scenario", scenario_column(sheet, meanings))
    free = [column for column in sheet.used if meanings[column] in (None, "position", "id")]
    amounts = [column for column, name in enumerate(meanings) if name in ("amount", "total")]
    if not amounts and free and meanings[free[-1]] is None and not sheet.is_text(free[-1]):
        amounts = [free.pop()]

    def fitness(column: int) -> tuple[tuple[float, int], bool, bool, bool]:
        is_second = column == free[min(1, len(free) - 1)]
        return known.fit(sheet.cells(column)), meanings[column] == "position", sheet.is_text(column), is_second

    position = chosen.get("position", max(free, key=fitness, default=None))
    others = [column for column in free if column != position]
    if scenario is None and others:
        scenario = others.pop(0)
    amounts += [column for column in others if meanings[column] is None and not sheet.is_text(column)]
    if scenario is None or position is None or not amounts:
        fields = flag("column", {"scenario": "HEADER", "position": "HEADER", values: "HEADER"})
        raise InputError(
            f"{sheet.name}: the long layout needs one column each for scenario, position and amount. Head them so, "
            f"or choose them with {fields}. The columns are {listing(map(sheet.column_name, sheet.used), 8)}."
        )
    if "amount" in chosen:
        return scenario, position, chosen["amount"]
    return scenario, position, _amount_meant(sheet, meanings, sorted(amounts), values)


def _amount_meant(sheet: Sheet, meanings: Meanings, figures: list[int], values: str) -> int:
    """The only column of figures, or the only one that is headed just as `values` or, with no rival, as amounts."""
    of_kind = [column for column in figures if stated_values(sheet.header[column]) == values]
    plain = [column for column in of_kind if meanings[column] == "amount"]
    general = [column for column in figures if header_words(sheet.header[column]) in (values, "amount")]
    meant = plain or (figures if of_kind else general) or figures
    if len(meant) == 1:
        return meant[0]
    example = flag("column", {values: sheet.header[meant[0]] or str(meant[0] + 1)})
    raise InputError(
        f"{sheet.name} has several columns of figures: {listing(map(sheet.column_name, figures), 12)}. Choose the one "
        f"to read, as with {example}."
    )


def _may_be_weights(sheet: Sheet, scenario: int, column: int) -> bool:
    """Whether the first rows show one positive fraction for each scenario, on all of that scenario's rows."""
    cells = sheet.cells(column)
    if not all(map(is_number, cells)) or any(cell.startswith("-") for cell in cells) or all(map(str.isdigit, cells)):
        return False
    scenarios = sheet.cells(scenario)
    return len(set(cells)) > 1 and len(set(zip(scenarios, cells, strict=True))) == len(set(scenarios)) < len(cells)


def read_long(sheet: Sheet, meanings: Meanings, known: KnownIds, chosen: dict[str, int], values: str) -> Outcomes:
    """Columns of likelihoods and batches come along, and must be the same on all of a scenario's rows."""
    scenario, position, amount = _columns(sheet, meanings, known, chosen, values)
    extras = [column for column, name in enumerate(meanings) if name in ("likelihood", "batch")]
    figures = sorted([amount, *extras])
    rows = sheet.read([scenario, position], figures)
    sheet.refuse_bare_percentages(amount)
    require_memory(20 * len(rows.numbers), f"Sorting the rows of {sheet.name}", "Export a row per scenario.")
    scenarios = rows.labels[0]
    positions = _in_order(rows.labels.pop(), known)
    first_rows = _first_rows(scenarios.codes)
    per_scenario = {}
    for column in extras:
        cells = _figures(rows, figures.index(column))
        per_scenario[sheet.header[column]] = cells[first_rows]
        differs = cells[first_rows][scenarios.codes] != cells
        if differs.any():
            row = np.argmax(differs)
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
    unread = [column for column in sheet.used if column not in (scenario, position, *figures)]
    sheet.set_aside(unread)
    unknown = [column for column in unread if meanings[column] is None and not stated_values(sheet.header[column])]
    return Outcomes(
        sheet.name,
        LONG,
        positions.names,
        BlockStore([matrix]),
        np.array(scenarios.names, dtype=object),
        rows.numbers[first_rows],
        per_scenario,
        sheet.has_percentages,
        sheet.header[amount],
        sheet.header[position],
        tuple(sheet.header[column] for column in unknown if _may_be_weights(sheet, scenario, column)),
    )


def _in_order(positions: Labels, known: KnownIds) -> Labels:
    """Coded in the portfolio's order, which spares the matrix a later copy."""
    if not known.given:
        return positions
    order = np.argsort([-1 if (place := known.place(name)) is None else place for name in positions.names])
    return Labels(np.argsort(order).astype(np.int32)[positions.codes], [positions.names[place] for place in order])


def _figures(rows: Body, place: int) -> Floats:
    return np.concatenate([dense(block)[:, place] for block in rows.blocks])


def _first_rows(codes: Integers) -> Integers:
    """Where each code first stands. Codes are given in order of appearance, so that is where their maximum rises."""
    highest = np.maximum.accumulate(codes)
    return np.flatnonzero(np.r_[True, highest[1:] > highest[:-1]])


def _refuse_repeated_pair(sheet: Sheet, rows: Body, scenarios: Labels, positions: Labels) -> None:
    pairs = scenarios.codes.astype(np.int64) * len(positions.names) + positions.codes
    order = np.argsort(pairs, kind="stable")
    place = int(np.argmax(np.diff(pairs[order]) == 0))
    first, second = order[place : place + 2]
    raise InputError(
        f"{sheet.name}, row {rows.numbers[second]}: scenario {quoted(scenarios.names[scenarios.codes[first]])} and "
        f"position {quoted(positions.names[positions.codes[first]])} are repeated from row {rows.numbers[first]}. "
        f"Give each pair once, choose the positions' column with {flag('column', {'position': 'HEADER'})}, or give "
        f"{flag('layout', SCENARIO_ROWS)} if each row is a whole scenario."
    )
