"""Columns for the hedges that a scenario file lacks. Each pays when its obligor's losses show a default."""

from collections import defaultdict

import numpy as np
from scipy import sparse

from cvar_opt.common.arrays import Flags, Floats, Integers
from cvar_opt.common.shares import SMALL_SHARE
from cvar_opt.portfolio.portfolio import Portfolio
from cvar_opt.readers.scenarios.losses import VALUE_SHIFT, default_losses, require_lgd
from cvar_opt.readers.scenarios.matching import Matching
from cvar_opt.readers.scenarios.outcomes import Outcomes, transposed
from cvar_opt.scenarios.block_store import BlockStore
from cvar_opt.tables.streaming.sheet import compact, dense

_FLAGGED = "its obligor's flag is 1"
_ANY_LOSS = "its obligor loses anything, since those losses are all like defaults"
_WORST_LOSS = "its obligor has its largest loss, which recurs and is taken for default"
_LARGE_LOSS = "its obligor loses at least half of its loss in default, which is taken for a default"


def derived_hedges(
    outcomes: Outcomes, portfolio: Portfolio, matching: Matching, loss_map: sparse.csr_array, *, are_flags: bool
) -> sparse.csr_array:
    """The losses at x = 1 of the hedges that have no column, scenarios × positions; empty for the other positions.

    The kept columns of `outcomes`, times `loss_map`, are the positions' losses, unless they `are_flags`.
    """
    owners = portfolio.obligor_index
    facilities = portfolio.is_debt & matching.is_present
    hedges = np.flatnonzero(portfolio.hedges_on(facilities) & ~matching.is_present)
    if not hedges.size:
        return sparse.csr_array((len(outcomes), len(portfolio)))
    require_lgd(portfolio, hedges, f"{outcomes.name} has nothing for this cds, which pays LGD × notional")
    on_default = default_losses(portfolio)
    hedged, hedge_owners = np.unique(owners[hedges], return_inverse=True)
    members = _members(owners, hedged, facilities)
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


def _members(owners: Integers, hedged: Integers, facilities: Flags) -> sparse.csr_array:
    """Positions × `hedged` obligors, with a 1 for each of an obligor's `facilities`."""
    rows = np.flatnonzero(facilities & np.isin(owners, hedged))
    places = (rows, np.searchsorted(hedged, owners[rows]))
    return sparse.csr_array((np.ones(len(rows)), places), (len(owners), len(hedged)))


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
