"""From a scenario file's labelled cells to losses per unit of each position's holding."""

import numpy as np
from scipy import sparse

from cvar_opt.common.arrays import Flags, Floats
from cvar_opt.common.labels import find_column, quoted, suggestion
from cvar_opt.common.notes import Notes
from cvar_opt.errors import InputError
from cvar_opt.portfolio.portfolio import Portfolio
from cvar_opt.readers.scenarios.outcomes import LONG, Outcomes
from cvar_opt.scenarios.loss_matrix import LossMatrix
from cvar_opt.tables.streaming.sheet import compact, dense

VALUES = ("loss", "pnl", "value", "return")
# Below this many effective scenarios a weighted mean is mostly noise.
_LEAST_EFFECTIVE_SCENARIOS = 100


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
    columns = [str(column) for column in portfolio.table.columns]
    if (found := find_column(reference, columns, f"--reference {reference}")) is None:
        raise InputError(
            f"--reference {reference}: the portfolio has no such column."
            f"{suggestion(reference, columns)} Give exposure, expected or a column of values."
        )
    worth = portfolio.require(columns[found], "Horizon values are measured from it.", present)
    return worth * present, Notes(assumptions=(f"A loss is {quoted(columns[found])} less the horizon value.",))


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
    # Divided by the sum of the ratios, so that a constant value is its own mean. The ratios stay as they are.
    weights = np.split(ratios / ratios.sum(), np.cumsum(outcomes.blocks.sizes)[:-1])
    means = np.sum([block.T @ part for block, part in zip(outcomes.blocks, weights, strict=True)], axis=0)
    noisy = (
        f"The mean horizon values come from weighted scenarios worth {effective:,.0f} equally likely ones, and their "
        "error shifts every loss. The source system's own means are better: name their column with --reference."
    )
    assumption = "A loss is the mean horizon value less the horizon value, so the expected loss is about 0."
    return means, Notes(assumptions=(assumption,), warnings=(noisy,) if is_weighted else ())


def to_losses(outcomes: Outcomes, scales: Floats, references: Floats | None) -> LossMatrix:
    """(cell − reference) × scale, as one matrix. The outcomes' blocks are used up."""
    if references is None and (scales == 1).all() and outcomes.layout != LONG:
        return outcomes.blocks.matrix()
    for index, block in enumerate(outcomes.blocks):
        if isinstance(block, sparse.csr_array) and (references is None or outcomes.layout == LONG):
            block = block if block.data.flags.writeable else block.copy()
            if references is not None:
                block.data -= references[block.indices]
            if (scales != 1).any():
                block.data *= scales[block.indices]
            block.eliminate_zeros()
            outcomes.blocks[index] = block
        else:
            # Adding 0 turns -0 into 0.
            outcomes.blocks[index] = compact((dense(block) - (0 if references is None else references)) * scales + 0.0)
    return outcomes.blocks.matrix()
