"""From a scenario file's labelled cells to losses per unit of each position's holding."""

from collections import Counter

import numpy as np
from scipy import sparse

from cvar_opt.arrays import Flags, Floats, Integers
from cvar_opt.errors import InputError
from cvar_opt.loss_matrix import Block
from cvar_opt.notes import Notes, listing
from cvar_opt.portfolio import Portfolio
from cvar_opt.readers.outcomes import LONG, Outcomes
from cvar_opt.readers.scenario_headers import KnownIds
from cvar_opt.readers.sheet import compact, dense, stacked
from cvar_opt.readers.text import header_key, quoted, suggestion

VALUES = ("loss", "pnl", "value", "return")
# Below this many effective scenarios a weighted mean is mostly noise.
_LEAST_EFFECTIVE_SCENARIOS = 100
_TOTAL_SAMPLE = 500


def position_columns(
    outcomes: Outcomes, portfolio: Portfolio | None, known: KnownIds, reserved: set[int], own: bool
) -> tuple[tuple[str, ...], Integers, Notes]:
    """The positions' ids, and for each its column among the outcomes, or -1 if it has none and loses nothing.

    `reserved` columns are known not to be positions. In a file of our `own`, all the others are.
    """
    name, labels = outcomes.name, outcomes.labels
    named = any(labels)
    aside = [c for c, label in enumerate(labels) if not own and named and known.meaning(label) in ("total", "batch")]
    columns = [column for column in range(len(labels)) if column not in reserved and column not in aside]
    lone_total = len(columns) == 1 and not own and outcomes.layout != LONG and labels[columns[0]] not in known
    if not columns or lone_total:
        raise InputError(
            f"{name} holds only the portfolio's total in each scenario, which cannot show what another portfolio "
            "would lose. Export the outcome of each position, or give --layout if that is what the file holds."
        )
    repeated = [
        label for label, count in Counter(labels[c] for c in columns).items() if named and (count > 1 or not label)
    ]
    if repeated:
        raise InputError(f"{name}: the position {listing(map(quoted, repeated))} is blank or repeated. Give each once.")
    if portfolio is None:
        aside += [] if own else _sum_of_the_others(outcomes, columns)
        columns = [column for column in columns if column not in aside]
        ids = tuple(labels[column] or str(number) for number, column in enumerate(columns, 1))
        places, notes = np.array(columns), Notes()
    else:
        ids = portfolio.ids
        places, notes = _matched(outcomes, portfolio, known, columns)
    line = f"{name}: set aside as no positions: {listing(quoted(labels[column]) for column in aside)}."
    return ids, places, notes + Notes(reconciliation=(line,) if aside else ())


def _sum_of_the_others(outcomes: Outcomes, columns: list[int]) -> list[int]:
    """A total under an unknown name gives itself away by being half the sum of all the columns."""
    cells = dense(outcomes.blocks[0][:_TOTAL_SAMPLE])[:, columns]
    telling = cells[np.count_nonzero(cells, axis=1) > 2]
    if len(telling) < 3:
        return []
    gaps = np.abs(2 * telling - telling.sum(axis=1, keepdims=True))
    return [columns[c] for c in np.flatnonzero((gaps <= 1e-4 * np.abs(telling).sum(axis=1, keepdims=True)).all(axis=0))]


def _matched(outcomes: Outcomes, portfolio: Portfolio, known: KnownIds, columns: list[int]) -> tuple[Integers, Notes]:
    name, labels = outcomes.name, outcomes.labels
    if not any(labels):
        raise InputError(
            f"{name} does not name its positions, which match the portfolio by id and never by order. Add a header "
            "of ids or, with a row per position, a first column of them (in an npz file, an array called ids)."
        )
    places = np.full(len(portfolio), -1)
    for column in columns:
        place = known.place(labels[column])
        if place is not None and places[place] >= 0:
            raise InputError(f"{name}: the position {quoted(portfolio.ids[place])} is repeated. Give each once.")
        if place is not None:
            places[place] = column
    strangers = [labels[column] for column in columns if labels[column] not in known]
    absent = [portfolio.ids[place] for place in np.flatnonzero((places < 0) & ~portfolio.is_cash)]
    if strangers or (absent and outcomes.layout != LONG):
        sides = [
            f"The portfolio has no position {listing(map(quoted, strangers))}." * bool(strangers),
            f"The file has nothing for {listing(map(quoted, absent))}." * bool(absent),
        ]
        raise InputError(
            f"{name}: the ids do not match the portfolio's. {' '.join(filter(None, sides))} Choose the portfolio's id "
            "column with --column id=HEADER, leave positions out with --exclude, remove what is no position from the "
            f"file, or give --layout if it is not {outcomes.layout}."
        )
    never = f"{name} never mentions {listing(absent, 10)}, which the optimizer will treat as riskless."
    return places, Notes(warnings=(never,) if absent else ())


def select(outcomes: Outcomes, places: Integers) -> None:
    """Keep the columns at `places`, in that order, with an empty one for each -1."""
    if np.array_equal(places, np.arange(len(outcomes.labels))):
        return
    target = np.full(len(outcomes.labels), -1, np.int32)
    target[places[places >= 0]] = np.flatnonzero(places >= 0)
    for index, block in enumerate(outcomes.blocks):
        if isinstance(block, np.ndarray):
            outcomes.blocks[index] = np.where(places >= 0, block[:, places], 0)
            continue
        kept = target[block.indices] >= 0
        pointer = np.concatenate([[0], np.cumsum(kept)])[block.indptr].astype(block.indptr.dtype)
        parts = (block.data[kept], target[block.indices[kept]], pointer)
        outcomes.blocks[index] = sparse.csr_array(parts, shape=(block.shape[0], len(places))).sorted_indices()


def unit_scales(portfolio: Portfolio | None, values: str, present: Flags, own: bool) -> Floats:
    """What to multiply each position's cells by for a loss at x = 1, after any reference is taken off."""
    sign = 1.0 if values == "loss" else -1.0
    if portfolio is None or (own and values != "return"):
        return np.full(len(present), sign)
    if values == "return":
        return -portfolio.reference_exposure
    unsized = np.isnan(portfolio.numbers("reference_exposure"))
    for row in np.flatnonzero(unsized & (portfolio.exposure == 0) & present)[:1]:
        raise InputError(
            f"{portfolio.locate(int(row), 'exposure')}: this candidate's scenario cells are in money. Give the size "
            "that they were computed for in a reference_exposure column."
        )
    return sign * _side(portfolio)


def _side(portfolio: Portfolio) -> Floats:
    """-1 where the cells are those of a short position as it is held, which is x = -1."""
    return np.where(np.isnan(portfolio.numbers("reference_exposure")) & (portfolio.exposure < 0), -1.0, 1.0)


def reference_values(
    outcomes: Outcomes, portfolio: Portfolio, reference: str, present: Flags, ratios: Floats, total: int
) -> tuple[Floats, Notes]:
    """The value from which each position's horizon value is measured."""
    if reference.casefold() == "expected":
        return _expected_values(outcomes, present, ratios, total)
    if reference.casefold() == "exposure":
        hedges = " A cds is measured from 0, since its exposure is a notional." * bool(portfolio.is_hedge.any())
        worth = np.where(portfolio.is_hedge, 0, _side(portfolio) * portfolio.reference_exposure)
        return worth * present, Notes(assumptions=(f"A loss is the exposure less the horizon value.{hedges}",))
    columns = [column for column in portfolio.table.columns if header_key(column) == header_key(reference)]
    if not columns:
        raise InputError(
            f"--reference {reference}: the portfolio has no such column.{suggestion(reference, portfolio.table.columns)} "
            "Give exposure, expected or a column of values."
        )
    worth = portfolio.require(columns[0], "Horizon values are measured from it.", present)
    return worth * present, Notes(assumptions=(f"A loss is {quoted(columns[0])} less the horizon value.",))


def _expected_values(outcomes: Outcomes, present: Flags, ratios: Floats, total: int) -> tuple[Floats, Notes]:
    effective = ratios.sum() ** 2 / (ratios @ ratios)
    is_weighted = effective < (1 - 1e-9) * len(ratios)
    reason = None
    if total > len(ratios):
        reason = "a file of tail scenarios has no mean"
    elif outcomes.layout == LONG and sum(block.size for block in outcomes.blocks) < len(ratios) * present.sum():
        reason = "the absent pairs have no value to average"
    elif is_weighted and effective < _LEAST_EFFECTIVE_SCENARIOS:
        reason = f"these weighted scenarios are worth only {effective:.0f} equally likely ones for a mean"
    if reason:
        raise InputError(
            f"--reference expected cannot be used with {outcomes.name}: {reason}. Put the source system's mean horizon "
            "values in a column of the portfolio and name it with --reference COLUMN."
        )
    # Divided by the sum of the ratios, so that a constant value is its own mean. The ratios themselves stay as they are.
    weights = np.split(ratios / ratios.sum(), np.cumsum([block.shape[0] for block in outcomes.blocks])[:-1])
    means = np.sum([block.T @ part for block, part in zip(outcomes.blocks, weights, strict=True)], axis=0)
    noisy = (
        f"The mean horizon values come from weighted scenarios worth {effective:,.0f} equally likely ones, and their "
        "error shifts every loss. The source system's own means are better: name their column with --reference."
    )
    assumption = "A loss is the mean horizon value less the horizon value, so the expected loss is about 0."
    return means, Notes(assumptions=(assumption,), warnings=(noisy,) if is_weighted else ())


def to_losses(outcomes: Outcomes, scales: Floats, references: Floats | None) -> Block:
    """(cell − reference) × scale, as one matrix. The outcomes' blocks are used up."""
    for index, block in enumerate(outcomes.blocks):
        if isinstance(block, sparse.csr_array) and (references is None or outcomes.layout == LONG):
            if references is not None:
                block.data -= references[block.indices]
            if (scales != 1).any():
                block.data *= scales[block.indices]
            block.eliminate_zeros()
        elif references is not None or (scales != 1).any():
            # Adding 0 turns -0 into 0.
            outcomes.blocks[index] = compact((dense(block) - (0 if references is None else references)) * scales + 0.0)
    return stacked(outcomes.blocks)
