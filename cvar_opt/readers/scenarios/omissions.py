"""Positions for which a scenario file has nothing.

A hedge is derived from its obligor's losses. Any other that is held would count as riskless, so it needs a reason.
"""

from collections import defaultdict

import numpy as np
import pandas as pd
from scipy import sparse
from scipy.special import pdtrc

from cvar_opt.common.arrays import Flags, Floats, Integers
from cvar_opt.common.notes import MOST_LISTED, listing
from cvar_opt.common.shares import SMALL_SHARE
from cvar_opt.portfolio.fields import is_negligible
from cvar_opt.portfolio.portfolio import Portfolio
from cvar_opt.readers.scenarios.losses import VALUE_SHIFT, default_losses, require_lgd
from cvar_opt.readers.scenarios.matching import Matching
from cvar_opt.readers.scenarios.outcomes import LONG, Outcomes, transposed
from cvar_opt.scenarios.block_store import BlockStore
from cvar_opt.spelling import flag
from cvar_opt.tables.streaming.sheet import compact, dense

# Absences that chance would give less often than this are not put down to it.
_UNLIKELY = 0.005
_FLAGGED = "its obligor's flag is 1"
_ANY_LOSS = "its obligor loses anything, since those losses are all like defaults"
_WORST_LOSS = "its obligor has its largest loss, which recurs and is taken for default"
_LARGE_LOSS = "its obligor loses at least half of its loss in default, which is taken for a default"


def check_omissions(outcomes: Outcomes, portfolio: Portfolio, is_present: Flags) -> None:
    """List the positions that are not present, or refuse them. Call it while the cells are as they were read.

    A hedge is left to its obligor's facilities, if one of them is present or held.
    """
    name = outcomes.name
    ids = np.array(portfolio.ids)
    is_held = portfolio.exposure != 0
    is_absent = portfolio.is_dealt & ~is_present & ~portfolio.hedges_on(portfolio.is_debt & (is_present | is_held))
    by_chance = np.zeros(len(portfolio), bool)
    if (is_absent & is_held).any() and _lists_only_losses(outcomes):
        by_chance = is_absent & is_held & portfolio.is_debt & _may_never_lose(portfolio, is_present, len(outcomes))
    unexplained = is_absent & is_held & ~by_chance

    if unexplained.any() and not is_negligible(unexplained, portfolio.exposure):
        absent = ids[unexplained].tolist()
        leaving_out = flag("exclude", {"id": absent}) if len(absent) <= MOST_LISTED else flag("exclude")
        problem = (
            f"{name} has nothing for {listing(absent)}, which the portfolio holds and which would count as riskless. "
            f"Export every holding's outcomes, or leave these out with {leaving_out}."
        )
        outcomes.confirm("no-losses", problem, "the absent holdings were simulated and never lost")
    outcomes.assume(f"{name} has nothing for these candidates, so it cannot measure them", ids[is_absent & ~is_held])
    outcomes.assume(f"{name} lists only losses, and has none for these holdings, as their PDs allow", ids[by_chance])
    outcomes.assume(f"{name} has nothing for these holdings, which add nothing to today's risk", ids[unexplained])


def _lists_only_losses(outcomes: Outcomes) -> bool:
    """Whether it is a long file in which the usual position has no row in most scenarios."""
    if outcomes.layout != LONG:
        return False
    columns = np.concatenate([sparse.csr_array(block).indices for block in outcomes.blocks])
    rows = np.bincount(columns, minlength=len(outcomes.labels))
    return bool(np.quantile(rows, 0.5, method="lower") < len(outcomes) / 2)


def _may_never_lose(portfolio: Portfolio, is_present: Flags, count: int) -> Flags:
    """The positions that may well have lost in none of `count` scenarios, shape (positions,).

    In a large book some obligors escape default against the odds. So those that are absent are counted, from the least
    likely upwards, and each count is held against the number that the PDs lead one to expect.
    """
    owners = portfolio.obligor_index
    pds: Floats = pd.Series(portfolio.numbers("pd")).groupby(owners).first().to_numpy()
    held = np.unique(owners[portfolio.is_debt & (portfolio.exposure != 0)])
    held = held[~np.isnan(pds[held])]
    held = held[np.argsort(-pds[held], kind="stable")]
    is_absent = ~np.isin(held, owners[portfolio.is_debt & is_present])
    chances = (1 - pds[held]) ** count
    as_unlikely = np.searchsorted(chances, chances, side="right") - 1
    surprise = pdtrc(np.cumsum(is_absent)[as_unlikely] - 1, np.cumsum(chances)[as_unlikely])
    escaped = held[is_absent & (surprise > _UNLIKELY)]
    return np.isin(owners, escaped) | (default_losses(portfolio) == 0)


def derived_hedges(
    outcomes: Outcomes, portfolio: Portfolio, matching: Matching, loss_map: sparse.csr_array, *, are_flags: bool
) -> sparse.csr_array:
    """The losses at x = 1 of the hedges that have no column, scenarios × positions; empty for the other positions.

    The kept columns of `outcomes`, times `loss_map`, are the positions' losses, unless they `are_flags`.
    """
    owners = portfolio.obligor_index
    facilities = portfolio.is_debt & matching.is_present
    is_lacking = portfolio.hedges_on(facilities) & ~matching.is_present
    hedges = np.flatnonzero(is_lacking)
    if not hedges.size:
        return sparse.csr_array((len(outcomes), len(portfolio)))
    require_lgd(portfolio, is_lacking, f"{outcomes.name} has nothing for this cds, which pays LGD × notional")
    on_default = default_losses(portfolio)
    hedged, hedge_owners = np.unique(owners[hedges], return_inverse=True)
    rows = np.flatnonzero(facilities)
    shape = (len(portfolio), len(portfolio.obligors))
    members = sparse.csr_array((np.ones(len(rows)), (rows, owners[rows])), shape)[:, hedged]
    # A facility with no LGD is given that of the protection on it.
    hedge_lgd = np.zeros(len(portfolio.obligors))
    hedge_lgd[owners[hedges]] = portfolio.numbers("lgd")[hedges]
    claims = np.where(np.isnan(on_default), hedge_lgd[owners] * portfolio.reference_par, on_default) @ members

    to_obligors = (matching.loss_map(np.ones(len(portfolio))) if are_flags else loss_map) @ members
    by_obligor = transposed(BlockStore(compact(block @ to_obligors) for block in outcomes.blocks))
    losses = (dense(block[[row]]).ravel() for block in by_obligor for row in range(block.shape[0]))
    found = [
        (np.flatnonzero(loss), _FLAGGED) if are_flags else _defaults(loss, claim)
        for loss, claim in zip(losses, claims, strict=True)
    ]

    paying, rules = zip(*(found[owner] for owner in hedge_owners), strict=True)
    by_point = defaultdict(list)
    for hedge, scenarios, rule in zip(hedges, paying, rules, strict=True):
        if scenarios.size:
            point = f"{outcomes.name} has no column for these hedges. Each pays LGD × notional where {rule}"
        else:
            point = f"{outcomes.name} shows no default of the obligors of these hedges, so it cannot measure them"
        by_point[point].append(portfolio.ids[hedge])
    for point, ids in by_point.items():
        outcomes.assume(point, ids)
    columns = np.repeat(hedges, [len(scenarios) for scenarios in paying])
    return sparse.csr_array((on_default[columns], (np.concatenate(paying), columns)), (len(outcomes), len(portfolio)))


def _defaults(losses: Floats, claim: float) -> tuple[Integers, str]:
    """The scenarios in which an obligor with these losses defaults, and how they are told from the others.

    `claim` is what the portfolio says that its default loses.
    """
    if losses.min() == 0 and _are_all_defaults(losses[losses > 0], claim):
        return np.flatnonzero(losses), _ANY_LOSS
    worst = np.flatnonzero(np.isclose(losses, losses.max(), rtol=1e-6, atol=0))
    if len(worst) > 1 and abs(losses.max() - claim) < VALUE_SHIFT * claim:
        return worst, _WORST_LOSS
    return np.flatnonzero(losses > max(claim / 2, 0)), _LARGE_LOSS


def _are_all_defaults(losses: Floats, claim: float) -> bool:
    """Whether these positive losses are those of a fixed or random recovery, with no downgrades or market moves."""
    if not losses.size or np.median(losses) < SMALL_SHARE * claim:
        return False
    # A random recovery seldom gives one figure twice.
    least = np.count_nonzero(np.isclose(losses, losses.min(), rtol=1e-6, atol=0))
    is_downgrade = max(SMALL_SHARE * len(losses), 1) < least < len(losses) and losses.min() < (1 - VALUE_SHIFT) * claim
    return not is_downgrade
