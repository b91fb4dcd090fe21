"""From a scenario file's labelled cells to losses per unit of each position's holding."""

import numpy as np
from scipy import sparse

from cvar_opt.common.arrays import Flags, Floats
from cvar_opt.common.labels import find_column, quoted, suggestion
from cvar_opt.common.notes import Kind, listing
from cvar_opt.common.shares import SMALL_SHARE
from cvar_opt.errors import InputError
from cvar_opt.portfolio.portfolio import Portfolio
from cvar_opt.readers.scenarios.matching import Matching
from cvar_opt.readers.scenarios.outcomes import LONG, Outcomes
from cvar_opt.readers.scenarios.weights import Weights
from cvar_opt.spelling import flag
from cvar_opt.tables.streaming.sheet import compact, dense

# Below this many effective scenarios a mean is mostly noise.
TELLING_SCENARIOS = 100
# A year's coupon and pull to par seldom move a bond's value by this share.
VALUE_SHIFT = 0.25


def default_losses(portfolio: Portfolio) -> Floats:
    """Money lost at x = 1 when the obligor defaults, negative for a hedge. NaN where there is no LGD."""
    return portfolio.loss_given(portfolio.numbers("lgd"))


def require_lgd(portfolio: Portfolio, rows: Flags, reason: str) -> None:
    """Refuse a blank LGD in one of these `rows`."""
    remedy = f"{reason}. Give one in an lgd or recovery column, or use {flag('lgd', 0.6)}, say."
    portfolio.require("lgd", remedy, rows)


def unit_scales(outcomes: Outcomes, portfolio: Portfolio | None, matching: Matching, values: str) -> Floats:
    """What to multiply each position's column by for its loss at x = 1, after any reference is taken off."""
    name = outcomes.name
    sign = 1.0 if values == "loss" else -1.0
    if portfolio is None:
        return np.full(len(matching.ids), sign)
    if values == "default":
        require_lgd(portfolio, matching.is_present, f"{name} says only who defaults")
        outcomes.assume(
            "A flag of 1 loses the position's loss in default: its exposure less the recovery that its LGD gives."
        )
        return default_losses(portfolio)
    multiples = _multiples(portfolio, matching, outcomes.is_own)
    shares = _shares(outcomes, portfolio, matching, multiples)
    if values == "return":
        return -shares * matching.totals(multiples * portfolio.reference_exposure)
    unsized = np.isnan(portfolio.numbers("reference_exposure")) & (portfolio.exposure == 0)
    unsized &= matching.is_present & (multiples != 0) & (not outcomes.is_own)
    problem = (
        "this candidate's scenario cells are in money. Give the size that they were computed for in a "
        "reference_exposure column."
    )
    portfolio.refuse(unsized, "exposure", problem)
    if matching.is_by_obligor and portfolio.left_out:
        problem = (
            f"{name} gives each obligor's amounts, and rows of the portfolio were left out, whose part would fall on "
            "the obligor's other facilities. Read the whole portfolio, or export by facility."
        )
        outcomes.confirm("obligors", problem, meaning="each obligor's amounts cover just the rows kept")
    return sign * shares


def _multiples(portfolio: Portfolio, matching: Matching, own: bool) -> Floats:
    """The x at which each position counts in its column. An obligor's covers candidates only if nothing is held."""
    is_held = portfolio.exposure != 0
    column_is_held = matching.totals(is_held.astype(float)) > 0
    return np.where(column_is_held & ~is_held, 0.0, 1.0 if own else _side(portfolio))


def _shares(outcomes: Outcomes, portfolio: Portfolio, matching: Matching, multiples: Floats) -> Floats:
    """Each position's loss at x = 1 for each unit that its column loses."""
    shared = matching.is_shared
    if not shared.any():
        return multiples
    name = outcomes.name
    basis = "exposure, as no LGD is given"
    claims = portfolio.reference_exposure
    if portfolio.has("lgd"):
        require_lgd(portfolio, shared, f"{name} is by obligor, whose facilities share its loss by their LGDs")
        basis = "loss in default"
        on_default = np.nan_to_num(default_losses(portfolio))
        claims = np.where(matching.totals(np.abs(multiples * on_default)) > 0, on_default, claims)
    totals = matching.totals(multiples * claims)
    # Where long and short facilities nearly cancel, sharing would magnify whatever else moves their sum.
    offsetting = shared & (np.abs(totals) < SMALL_SHARE * matching.totals(np.abs(multiples * claims)))
    if offsetting.any():
        raise InputError(
            f"{name} is by obligor, but {listing(np.array(matching.ids)[offsetting])} offset each other in default, so "
            "their obligor's figures do not show what each loses. Export the scenarios by position."
        )
    said = f"{name} is by obligor. Each one's loss, before any hedge, is shared among its facilities by their {basis}."
    outcomes.assume(said)
    return np.divide(claims, totals, out=multiples.copy(), where=shared)


def _side(portfolio: Portfolio) -> Floats:
    """-1 where the cells are those of a short position as it is held, which is x = -1."""
    return np.where(np.isnan(portfolio.numbers("reference_exposure")) & (portfolio.exposure < 0), -1.0, 1.0)


def reference_values(
    outcomes: Outcomes, portfolio: Portfolio, reference: str, matching: Matching, weights: Weights
) -> Floats:
    """The value from which each kept column's horizon values are measured."""
    if reference.casefold() == "expected":
        return _expected_values(outcomes, matching.columns >= 0, weights)
    is_counted = matching.is_present & (_multiples(portfolio, matching, own=False) != 0)
    if reference.casefold() == "exposure":
        worth: Floats = _side(portfolio) * portfolio.budget_used
        said = "A loss is the exposure less the horizon value."
        if not portfolio.in_budget[is_counted].all():
            said += " A cds is measured from 0, since its exposure is a notional."
    else:
        columns = [str(column) for column in portfolio.table.columns]
        option = flag("reference", reference)
        if (found := find_column(reference, columns, option)) is None:
            raise InputError(
                f"{option}: the portfolio has no such column.{suggestion(reference, columns)} Give exposure, expected "
                "or a column of values."
            )
        worth = portfolio.require(columns[found], "Horizon values are measured from it.", is_counted)
        said = f"A loss is {quoted(columns[found])} less the horizon value."
    outcomes.assume(said)
    return matching.sums(np.where(is_counted, worth, 0))


def _expected_values(outcomes: Outcomes, present: Flags, weights: Weights) -> Floats:
    ratios = weights.ratios
    effective = ratios.sum() ** 2 / (ratios @ ratios)
    is_weighted = effective < (1 - 1e-9) * len(ratios)
    reason = None
    if weights.total > len(ratios):
        reason = "a file of tail scenarios has no mean"
    elif outcomes.layout == LONG and sum(block.size for block in outcomes.blocks) < len(ratios) * present.sum():
        reason = "the absent pairs have no value to average"
    elif is_weighted and effective < TELLING_SCENARIOS:
        reason = f"these weighted scenarios are worth only {effective:.0f} equally likely ones for a mean"
    if reason:
        raise InputError(
            f"{flag('reference', 'expected')} cannot be used with {outcomes.name}: {reason}. Put the source system's "
            f"mean horizon values in a column of the portfolio and name it with {flag('reference', 'COLUMN')}."
        )
    outcomes.assume("A loss is the mean horizon value less the horizon value, so the expected loss is about 0.")
    if is_weighted:
        outcomes.warn(
            f"The mean horizon values come from weighted scenarios worth {effective:,.0f} equally likely ones, and "
            "their error shifts every loss by one amount.",
            detail=f"The source system's own means are better: name their column with {flag('reference')}.",
            kind=Kind.PRECISION,
        )
    # Divided by the sum of the ratios, so that a constant value is its own mean. The ratios stay as they are.
    shares = ratios / ratios.sum()
    return np.sum([block.T @ shares[rows] for rows, block in outcomes.parts()], axis=0)


def to_losses(outcomes: Outcomes, scales: Floats, references: Floats | None) -> None:
    """Turn each cell into (cell − reference) × scale, by its column."""
    if references is None and (scales == 1).all() and outcomes.layout != LONG:
        return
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
