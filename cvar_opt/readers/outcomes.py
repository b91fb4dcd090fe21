"""A scenario file's cells as scenarios × labels, whatever its layout."""

from dataclasses import dataclass, field

import numpy as np
from scipy import sparse

from cvar_opt.arrays import Flags, Floats, Integers
from cvar_opt.errors import InputError
from cvar_opt.loss_matrix import Block
from cvar_opt.notes import Notes, listing
from cvar_opt.readers.numbers import is_number
from cvar_opt.readers.scenario_headers import KnownIds, counts_up, is_summary, meaning
from cvar_opt.readers.sheet import Labels, Rows, Sheet, dense, stacked
from cvar_opt.readers.text import is_missing, quoted
from cvar_opt.scenario_format import format_version

SCENARIO_ROWS, POSITION_ROWS, LONG = LAYOUTS = ("scenario-rows", "position-rows", "long")


@dataclass
class Outcomes:
    """The figures of a scenario file, before it is known which labels are positions and what the cells mean.

    Attributes:
        labels: what each column of `blocks` is called; all "" if the file names none.
        blocks: the figures, a row per scenario.
        scenario_ids: one for each row, or None.
        row_numbers: each scenario's row in the file, where it has one.
        per_scenario: columns that are known not to be positions, such as batches, by their headers.
    """

    name: str
    layout: str
    labels: list[str]
    blocks: list[Block]
    scenario_ids: np.ndarray | None
    notes: Notes
    row_numbers: Integers | None = None
    per_scenario: dict[str, np.ndarray] = field(default_factory=dict)
    has_percentages: bool = False

    def __len__(self) -> int:
        return sum(block.shape[0] for block in self.blocks)

    def column(self, place: int) -> Floats:
        return np.concatenate([dense(block[:, [place]]).ravel() for block in self.blocks])

    def locate(self, scenario: int) -> str:
        if self.row_numbers is not None:
            return f"{self.name}, row {self.row_numbers[scenario]}"
        return f"{self.name}, scenario {scenario + 1 if self.scenario_ids is None else self.scenario_ids[scenario]}"

    def keep(self, kept: Flags) -> None:
        """Drop the other scenarios."""
        ends = np.cumsum([block.shape[0] for block in self.blocks])
        for place, rows in enumerate(np.split(kept, ends[:-1])):
            self.blocks[place] = self.blocks[place][rows] if not rows.all() else self.blocks[place]
        self.scenario_ids = None if self.scenario_ids is None else self.scenario_ids[kept]
        self.row_numbers = None if self.row_numbers is None else self.row_numbers[kept]
        self.per_scenario = {label: values[kept] for label, values in self.per_scenario.items()}


def read_outcomes(sheet: Sheet, known: KnownIds, layout: str | None, likelihood_label: str | None) -> Outcomes:
    """Read a sheet in `layout`, or in the one that its ids show. `likelihood_label` heads a column of likelihoods."""
    if format_version(sheet.sample[0, 0]) is not None:
        meanings, layout = ["scenario", *[None] * (len(sheet.header) - 1)], layout or SCENARIO_ROWS
    else:
        meanings = [known.meaning(label) if any(sheet.header) else None for label in sheet.header]
        meanings = [
            "likelihood" if label == likelihood_label else m for label, m in zip(sheet.header, meanings, strict=True)
        ]
    layout = layout or _layout_shown(sheet, meanings, known)
    reader = {SCENARIO_ROWS: _scenario_rows, POSITION_ROWS: _position_rows, LONG: _long}[layout]
    outcomes = reader(sheet, meanings, known)
    outcomes.notes = sheet.notes + outcomes.notes
    if outcomes.scenario_ids is not None:
        summaries = np.array([not label[-1:].isdigit() and is_summary(label) for label in outcomes.scenario_ids])
        if summaries.any() and not summaries.all():
            line = f"{sheet.name}: set aside as no scenarios: {listing(map(quoted, outcomes.scenario_ids[summaries]))}."
            outcomes.notes += Notes(reconciliation=(line,))
            outcomes.keep(~summaries)
    return outcomes


def _is_text(sheet: Sheet, column: int) -> bool:
    """Whether a column holds words rather than figures, a stray word among figures being a fault."""
    cells = [cell for cell in sheet.sample[:10, column] if not is_missing(cell)]
    return not any(map(is_number, cells))


def _first(meanings: list[str | None], *wanted: str) -> int | None:
    return next((meanings.index(name) for name in wanted if name in meanings), None)


def _layout_shown(sheet: Sheet, meanings: list[str | None], known: KnownIds) -> str:
    columns = [list(sheet.sample[:, column]) for column in range(min(len(sheet.header), 3))]
    across = [label for label, name in zip(sheet.header[1:500], meanings[1:], strict=False) if name is None]
    across_share = known.share(across)
    if (
        "scenario" in meanings
        and ("position" in meanings or ("amount" in meanings and "id" in meanings and any(sheet.header)))
        and len(meanings) <= 8
        and across_share < 0.5
    ):
        return LONG
    repeats = any(len(set(cells)) < len(cells) for cells in columns[:1])
    if len(meanings) == 3 and across_share < 0.5 and any(known.share(cells) == 1 for cells in columns[:2]):
        if repeats or known.share(columns[0]) < 1:
            return LONG
    if "scenario" in meanings:
        return SCENARIO_ROWS
    if ("position" in meanings and across_share < 1) or meanings[0] == "position":
        return POSITION_ROWS
    down = [cell for cell in columns[0] if known.meaning(cell) is None]
    if not known.given:
        numbered = all(meaning(label.rstrip("0123456789")) in ("scenario", "id") for label in across)
        return POSITION_ROWS if numbered and _is_text(sheet, 0) and not _counts_scenarios(down) else SCENARIO_ROWS
    down_share = known.share(down) if len(set(down)) == len(down) and sheet.header[0] not in known else 0
    if across_share == down_share == 1 and len(across) == len(down):
        raise InputError(
            f"{sheet.name}: both the header and the first column look like the portfolio's ids. Head the first column "
            "scenario or position, or give --layout scenario-rows or --layout position-rows."
        )
    return POSITION_ROWS if (down_share, len(down)) > (across_share, len(across)) and down_share else SCENARIO_ROWS


def _counts_scenarios(labels: list[str]) -> bool:
    return all(meaning(label.rstrip("0123456789")) == "scenario" for label in labels)


def _set_aside(sheet: Sheet, columns: list[int]) -> Notes:
    names = listing(sheet.column_name(column) for column in columns if sheet.header[column])
    return Notes(reconciliation=(f"{sheet.name}: columns set aside: {names}.",) if names else ())


def _scenario_rows(sheet: Sheet, meanings: list[str | None], known: KnownIds) -> Outcomes:
    first_is_position = sheet.header[0] in known or meanings[0] is not None
    filled = [column for column, name in enumerate(meanings) if name != "id" or sheet.sample[:, column].any()]
    candidates = [name if column in filled else None for column, name in enumerate(meanings)]
    ids = _first(candidates, "scenario", "id")
    if ids is None and not first_is_position and (_is_text(sheet, 0) or counts_up(list(sheet.sample[:, 0]))):
        ids = 0
    batch = _first(meanings, "batch")
    labels = [column for column in (ids, batch) if column is not None]
    others = [column for column in filled if column not in labels]
    unread = [
        column
        for column in others
        if (meanings[column] in ("scenario", "total") and sheet.header[column])
        or (meanings[column] == "id" and (sheet.header[column] or column == 0))
        or (
            sheet.header[column] not in known
            and sheet.header[column]
            and sheet.sample[:, column].any()
            and _is_text(sheet, column)
        )
    ]
    figures = sorted(set(others) - set(unread))
    rows = sheet.read(labels, figures)
    return Outcomes(
        sheet.name,
        SCENARIO_ROWS,
        [sheet.header[column] for column in figures],
        rows.blocks,
        None if ids is None else rows.labels[0].texts,
        _set_aside(sheet, unread),
        rows.numbers,
        {} if batch is None else {"batch": rows.labels[-1].texts},
        rows.has_percentages,
    )


def _position_rows(sheet: Sheet, meanings: list[str | None], known: KnownIds) -> Outcomes:
    edges = dict.fromkeys((*range(min(len(meanings), 10)), len(meanings) - 1))
    named = [column for column in edges if meanings[column] in ("position", "id") and sheet.sample[:, column].any()]
    ids = max(named or [0], key=lambda column: known.share(list(sheet.sample[:, column])))
    if not (named or _is_text(sheet, 0) or known.share(list(sheet.sample[:, 0])) > 0.5):
        ids = -1
    unread = [
        column
        for column in edges
        if column != ids and (column in named or meanings[column] == "total" or _is_text(sheet, column))
    ]
    figures = [column for column in range(len(meanings)) if column != ids and column not in unread]
    rows = sheet.read([ids] if ids >= 0 else [], figures)
    return Outcomes(
        sheet.name,
        POSITION_ROWS,
        list(rows.labels[0].texts) if ids >= 0 else [""] * len(rows.numbers),
        [transposed(stacked(rows.blocks))],
        np.array([sheet.header[column] for column in figures], dtype=object) if any(sheet.header) else None,
        _set_aside(sheet, unread),
        has_percentages=rows.has_percentages,
    )


def transposed(matrix: Block) -> Block:
    return np.ascontiguousarray(matrix.T) if isinstance(matrix, np.ndarray) else sparse.csr_array(matrix.T)


def _long_columns(sheet: Sheet, meanings: list[str | None], known: KnownIds) -> tuple[int, int, int]:
    """The columns of scenario, position and amount: by header, then by the ids, then in that order."""
    scenario = _first(meanings, "scenario")
    free = [c for c, name in enumerate(meanings) if name in (None, "position", "id", "amount")]
    amounts = [c for c in free if meanings[c] == "amount"]
    amounts = amounts or [c for c in free if meanings[c] is None and not _is_text(sheet, c)][-1:]
    free = [column for column in free if column not in amounts]
    if len(amounts) != 1 or len(free) < 1 + (scenario is None):
        raise InputError(
            f"{sheet.name}: the long layout needs one column each for scenario, position and amount. Head them so, "
            f"and remove other amounts. The columns are {listing(map(sheet.column_name, range(len(meanings))), 8)}."
        )
    position = max(free, key=lambda c: (meanings[c] is not None, known.share(list(sheet.sample[:, c])), c == 1))
    return next(c for c in free if c != position) if scenario is None else scenario, position, amounts[0]


def _long(sheet: Sheet, meanings: list[str | None], known: KnownIds) -> Outcomes:
    scenario, position, amount = _long_columns(sheet, meanings, known)
    figures = sorted([amount, *(column for column, name in enumerate(meanings) if name in ("likelihood", "batch"))])
    rows = sheet.read([scenario, position], figures)
    scenarios, positions = rows.labels
    values = dense(stacked(rows.blocks))
    shape = (len(scenarios.names), len(positions.names))
    # Zeros stay stored: a horizon value of 0 is not an absent pair.
    matrix = sparse.csr_array((values[:, figures.index(amount)], (scenarios.codes, positions.codes)), shape=shape)
    if matrix.nnz < len(values):
        _refuse_repeated_pair(sheet, rows, scenarios, positions)
    _, first_rows = np.unique(scenarios.codes, return_index=True)
    per_scenario = {}
    for place, column in enumerate(figures):
        if column != amount:
            per_scenario[sheet.header[column]] = values[first_rows, place]
            for row in np.flatnonzero(values[first_rows, place][scenarios.codes] != values[:, place])[:1]:
                raise InputError(
                    f"{sheet.locate(rows.numbers[row], column)} differs from row "
                    f"{rows.numbers[first_rows[scenarios.codes[row]]]} of the same scenario. Give each scenario one."
                )
    unread = [column for column in range(len(meanings)) if column not in (scenario, position, *figures)]
    ids = np.array(scenarios.names, dtype=object)
    notes = _set_aside(sheet, unread)
    numbers = rows.numbers[first_rows]
    return Outcomes(
        sheet.name, LONG, positions.names, [matrix], ids, notes, numbers, per_scenario, rows.has_percentages
    )


def _refuse_repeated_pair(sheet: Sheet, rows: Rows, scenarios: Labels, positions: Labels) -> None:
    pairs = scenarios.codes.astype(np.int64) * len(positions.names) + positions.codes
    order = np.argsort(pairs, kind="stable")
    place = int(np.argmax(np.diff(pairs[order]) == 0))
    first, second = order[place], order[place + 1]
    raise InputError(
        f"{sheet.name}, row {rows.numbers[second]}: scenario {quoted(scenarios.names[scenarios.codes[first]])} and "
        f"position {quoted(positions.names[positions.codes[first]])} are repeated from row {rows.numbers[first]}. "
        "Give each pair once, or give --layout if the file is not in the long layout."
    )
