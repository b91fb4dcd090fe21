"""Finding a scenario file's layout from its labels, and reading the two that are matrices."""

import numpy as np

from cvar_opt.common.labels import quoted
from cvar_opt.common.notes import listing
from cvar_opt.common.shares import SMALL_SHARE
from cvar_opt.errors import InputError
from cvar_opt.readers.scenarios.headers import (
    KnownIds,
    Meanings,
    are_dates,
    counts_up,
    holds_dates,
    is_numbered_scenario,
    scenario_column,
    summary_rows,
)
from cvar_opt.readers.scenarios.long_layout import is_long, read_long
from cvar_opt.readers.scenarios.options import Options
from cvar_opt.readers.scenarios.outcomes import LONG, POSITION_ROWS, SCENARIO_ROWS, Outcomes, transposed, unclear_layout
from cvar_opt.scenarios.file_format import format_version
from cvar_opt.spelling import flag
from cvar_opt.tables.stored import SAMPLE_COLUMNS
from cvar_opt.tables.streaming.sheet import Body, Sheet, dense


def read_outcomes(sheet: Sheet, known: KnownIds, options: Options) -> Outcomes:
    """Read a sheet in the layout that was chosen, or in the one that its ids show."""
    meanings: Meanings = [None] * len(sheet.header)
    layout = options.layout
    if format_version(sheet.sample[0, 0]) is not None and not sheet.is_text(min(1, len(meanings) - 1)):
        meanings[0] = "scenario"
        layout = layout or SCENARIO_ROWS
    elif any(sheet.header):
        meanings = [
            "likelihood" if label == options.likelihood_header else known.meaning(label) for label in sheet.header
        ]
    chosen = options.places(sheet.name, sheet.header)
    for name, column in chosen.items():
        meanings[column] = name
    if len(chosen) > 1 or ("amount" in chosen and sheet.header[chosen["amount"]] not in known):
        layout = layout or LONG
    sheet.likelihoods = [column for column, name in enumerate(meanings) if name == "likelihood"]
    if not sheet.used:
        raise InputError(f"{sheet.name} starts with blank rows and has no header. Export it again.")
    if not (any(sheet.header) or known.given):
        _refuse_header_of_numbers(sheet)
    shown = layout or _layout_named(sheet, meanings, known)
    layout = shown or _layout_guessed(sheet, meanings, known)
    if layout == LONG:
        outcomes = read_long(sheet, meanings, known, chosen, options.values)
    elif chosen.keys() - {"scenario" if layout == SCENARIO_ROWS else "position"}:
        raise InputError(
            f"{flag('column', options.columns)} does not fit {sheet.name} in the {layout} layout. Drop it, or give "
            f"{flag('layout', LONG)}."
        )
    elif layout == SCENARIO_ROWS:
        outcomes = _scenario_rows(sheet, meanings, known, chosen.get("scenario", scenario_column(sheet, meanings)))
    else:
        outcomes = _position_rows(sheet, meanings, known, chosen.get("position"))
    outcomes.notes = sheet.notes
    outcomes.refuse_absurd_figures()
    _set_summaries_aside(outcomes)
    if shown is None:
        _refuse_doubtful_guess(outcomes, known)
    return outcomes


def _refuse_header_of_numbers(sheet: Sheet) -> None:
    """Ids such as 101, 102, 103 must not become the first scenario's losses."""

    def is_like_ids(row: np.ndarray) -> bool:
        return all(cell.isdigit() and cell.strip("0") for cell in row) and len(set(row)) == len(row)

    first = sheet.sample[0, :200]
    others = sheet.sample[1:, :200]
    if len(first) > 1 and len(others) > 3 and is_like_ids(first):
        recurs = (others == first).any(axis=0).mean() > 0.2
        if not (recurs or any(map(is_like_ids, others))):
            raise InputError(
                f"{sheet.name}: the first row, {listing(first, 3)}, may be the positions' ids or a scenario. Give a "
                "portfolio, or add a header that starts with a scenario column."
            )


def _layout_named(sheet: Sheet, meanings: Meanings, known: KnownIds) -> str | None:
    """The layout that the headers, or a column of repeated ids, leave no doubt about."""
    used = sheet.used
    across = known.share([sheet.header[column] for column in used[1:500] if meanings[column] is None])
    if across < 0.5 and is_long(sheet, meanings, known):
        return LONG
    if "scenario" in meanings:
        return SCENARIO_ROWS
    if "position" in meanings and (across < 1 or meanings[used[0]] == "position"):
        column = meanings.index("position")
        if sheet.is_text(column) or not sheet.repeats(column):
            return POSITION_ROWS
    return None


def _layout_guessed(sheet: Sheet, meanings: Meanings, known: KnownIds) -> str:
    first, *others = sheet.used
    across = [sheet.header[column] for column in others if meanings[column] is None]
    down = [cell for cell in sheet.cells(first) if known.meaning(cell) is None]
    if not known.given:
        is_numbered = all(not label or label.isdigit() or is_numbered_scenario(label) for label in across[:500])
        names_positions = sheet.is_text(first) and not (all(map(is_numbered_scenario, down)) or are_dates(down))
        is_numbered = is_numbered or are_dates(across[:500])
        return POSITION_ROWS if is_numbered and names_positions else SCENARIO_ROWS
    down_share = 0 if len(set(down)) < len(down) or sheet.header[first] in known else known.share(down)
    across_share = known.share(across[:: max(len(across) // 500, 1)])
    if down_share == across_share:  # Scenarios and positions are both numbered: a header of positions has them all.
        return POSITION_ROWS if down_share and len(across) < known.needed else SCENARIO_ROWS
    return POSITION_ROWS if down_share > across_share else SCENARIO_ROWS


def _refuse_doubtful_guess(outcomes: Outcomes, known: KnownIds) -> None:
    ids = outcomes.scenario_ids
    if known.given:
        if ids is not None and len(ids) >= known.needed and all(label in known for label in ids):
            raise unclear_layout(outcomes.name, "both its header and its first column hold the portfolio's ids")
    elif len(outcomes.labels) > len(outcomes) and (ids is None or not (is_numbered_scenario(ids[0]) or are_dates(ids))):
        raise unclear_layout(outcomes.name, "no label says what its rows are, and positions would outnumber scenarios")


def _set_summaries_aside(outcomes: Outcomes) -> None:
    if outcomes.scenario_ids is None:
        _refuse_row_of_sums(outcomes)
    elif (summaries := summary_rows(outcomes.scenario_ids)).any() and not summaries.all():
        outcomes.reconcile(f"{outcomes.name}: set aside as no scenarios", map(quoted, outcomes.scenario_ids[summaries]))
        outcomes.keep(~summaries)


def _refuse_row_of_sums(outcomes: Outcomes) -> None:
    """With no id to give it away, a last row of totals would be the worst scenario by far."""
    if len(outcomes) < 5:
        return
    last = dense(outcomes.blocks[-1][-1:]).ravel()
    sums = sum((block.sum(axis=0) for block in outcomes.blocks), np.zeros(len(last)))
    if np.count_nonzero(last) > 1 and np.abs(sums - 2 * last).sum() < 1e-4 * np.abs(last).sum():
        raise InputError(
            f"{outcomes.locate(len(outcomes) - 1)} is the sum of all the other scenarios. Remove it or, if it is a "
            "scenario, give the scenarios ids."
        )


def _read(sheet: Sheet, labels: list[int], figures: list[int], unread: list[int]) -> Body:
    rows = sheet.read(labels, figures)
    sheet.set_aside(unread)
    for column in figures[:SAMPLE_COLUMNS]:
        sheet.refuse_bare_percentages(column, by_header=False)
    return rows


def _scenario_rows(sheet: Sheet, meanings: Meanings, known: KnownIds, ids: int | None) -> Outcomes:
    used = sheet.used
    first = used[0]
    edges = dict.fromkeys((*used[:SAMPLE_COLUMNS], used[-1]))
    dates = [c for c in edges if meanings[c] in (None, "id") and sheet.header[c] not in known and holds_dates(sheet, c)]
    if ids is None:
        # A year and a month, or a valuation date, name no scenario alone.
        ids = next((c for c in dates if len(set(sheet.cells(c))) > (1 - SMALL_SHARE) * len(sheet.sample)), None)
    if ids is None:
        ids = next((c for c in used if meanings[c] == "id" and (sheet.header[c] or c == first)), None)
    may_be_ids = ids is None and meanings[first] in (None, "position") and sheet.header[first] not in known
    may_be_ids = may_be_ids and first not in dates
    if may_be_ids and (sheet.is_text(first) or counts_up(sheet.cells(first))):
        ids = first
    batch = meanings.index("batch") if "batch" in meanings else None
    labels = [column for column in (ids, batch) if column is not None]

    def is_no_position(column: int) -> bool:
        if column in dates:
            return True
        if not sheet.header[column]:
            return meanings[column] == "id" and column == first
        if meanings[column] in ("scenario", "total", "id"):
            return True
        if meanings[column] in ("likelihood", "count"):
            return False
        return known.is_unwanted(sheet.header[column]) or (sheet.header[column] not in known and sheet.is_text(column))

    unread = [column for column in used if column not in labels and is_no_position(column)]
    figures = sorted(set(used) - {*labels, *unread})
    if not figures:
        raise InputError(f"{sheet.name} has no column of figures for any position. Head each with its position's id.")
    rows = _read(sheet, labels, figures, unread)
    return Outcomes(
        sheet.name,
        SCENARIO_ROWS,
        [sheet.header[column] for column in figures],
        rows.blocks,
        None if ids is None else rows.labels[0].texts,
        rows.numbers,
        {} if batch is None else {"batch": rows.labels[-1].texts},
        sheet.has_percentages,
        is_dated=ids in dates,
    )


def _position_rows(sheet: Sheet, meanings: Meanings, known: KnownIds, ids: int | None) -> Outcomes:
    used = sheet.used
    edges = list(dict.fromkeys((*used[:SAMPLE_COLUMNS], used[-1])))
    named = [column for column in edges if meanings[column] in ("position", "id")]
    worded = [column for column in edges if sheet.is_text(column)]

    def fitness(column: int) -> tuple[tuple[float, int], bool, bool]:
        return known.fit(sheet.cells(column)), not sheet.repeats(column), bool(sheet.header[column])

    listed = used[:1] if known.share(sheet.cells(used[0])) > 0.5 else []
    if ids is None:
        ids = max([*named, *listed, *worded], key=fitness, default=None)
    unread = [c for c in edges if c != ids and (c in named or c in worded or meanings[c] == "total")]
    figures = [column for column in used if column != ids and column not in unread]
    if not figures:
        raise InputError(f"{sheet.name} has no column of figures. With a row per position, each scenario is a column.")
    rows = _read(sheet, [] if ids is None else [ids], figures, unread)
    return Outcomes(
        sheet.name,
        POSITION_ROWS,
        [""] * len(rows.numbers) if ids is None else list(rows.labels[0].texts),
        transposed(rows.blocks),
        np.array([sheet.header[column] for column in figures], dtype=object) if any(sheet.header) else None,
        has_percentages=sheet.has_percentages,
        label_header="" if ids is None else sheet.header[ids],
    )
