"""What the hedges that a scenario file lacks would pay, from the defaults that it shows."""

from collections import defaultdict

import numpy as np
from scipy import sparse

from cvar_opt.common.arrays import Flags, Floats, Integers
from cvar_opt.common.notes import listing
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
    cover = portfolio.cover
    facilities = portfolio.is_debt & matching.is_present
    is_lacking = portfolio.hedges_on(facilities) & ~matching.is_present
    as_given = matching.is_present & ((cover < 1) | (portfolio.seller_index >= 0))
    point = f"{outcomes.name} gives these hedges' own outcomes, so their maturities and sellers change no loss"
    outcomes.assume(point, np.array(portfolio.ids)[as_given])
    hedges = np.flatnonzero(is_lacking)
    if not hedges.size:
        return sparse.csr_array((len(outcomes), len(portfolio)))
    require_lgd(portfolio, is_lacking, f"{outcomes.name} has nothing for this cds, which pays LGD × notional")
    sellers = _shown_sellers(outcomes, portfolio, is_lacking, facilities)
    to_positions = matching.loss_map(np.ones(len(portfolio))) if are_flags else loss_map
    watched = np.union1d(owners[hedges], sellers[sellers >= 0])
    found = _default_years(outcomes, portfolio, watched, facilities, to_positions, are_flags=are_flags)

    paying = []
    by_point = defaultdict(list)
    for hedge in hedges:
        scenarios, rule = found[owners[hedge]]
        points = [f"{outcomes.name} has no column for these hedges. Each pays LGD × notional where {rule}"]
        if not scenarios.size:
            points = [f"{outcomes.name} shows no default of the obligors of these hedges, so it cannot measure them"]
        if cover[hedge] < 1:
            scenarios = scenarios[_default_times(scenarios) < cover[hedge]]
            points.append("Hedges that end before the horizon pay on that share of their obligors' defaults")
        if sellers[hedge] >= 0:
            scenarios = np.setdiff1d(scenarios, found[sellers[hedge]][0])
            points.append(f"Hedges pay nothing where {outcomes.name} shows their seller in default")
        paying.append(scenarios)
        for point in points:
            by_point[point].append(portfolio.ids[hedge])
    for point, ids in by_point.items():
        outcomes.assume(point, ids)
    columns = np.repeat(hedges, [len(scenarios) for scenarios in paying])
    payouts = default_losses(portfolio)[columns]
    return sparse.csr_array((payouts, (np.concatenate(paying), columns)), (len(outcomes), len(portfolio)))


def _shown_sellers(outcomes: Outcomes, portfolio: Portfolio, hedges: Flags, facilities: Flags) -> Integers:
    """The seller of each of `hedges` (positions,) if the file has outcomes for it, and otherwise −1.

    Nothing else tells in which scenarios a seller fails, and a draw of its own would miss that those are the worst.
    """
    sellers = np.where(hedges, portfolio.seller_index, -1)
    is_unseen = (sellers >= 0) & ~portfolio.obligors_of(facilities)[sellers]
    if is_unseen.any():
        names = listing(portfolio.obligors[seller] for seller in np.unique(sellers[is_unseen]))
        problem = (
            f"{outcomes.name} has nothing for the sellers {names}, so their protection would always pay. Export the "
            "outcomes of a position on each seller, or those of the hedges themselves."
        )
        outcomes.confirm("sound-sellers", problem, f"the sellers that {outcomes.name} lacks never default")
    return np.where(is_unseen, -1, sellers)


def _default_times(scenarios: Integers) -> Floats:
    """The shares of the horizon at which an obligor defaults in these scenarios.

    Steps of the golden ratio spread them evenly over any run of scenarios, however the file is sorted, with no seed.
    """
    steps = scenarios[:1].sum() + np.arange(len(scenarios))
    return (0.5 + steps * (np.sqrt(5) - 1) / 2) % 1


def _default_years(
    outcomes: Outcomes,
    portfolio: Portfolio,
    obligors: Integers,
    facilities: Flags,
    loss_map: sparse.csr_array,
    *,
    are_flags: bool,
) -> dict[int, tuple[Integers, str]]:
    """For each of `obligors`, the scenarios in which its `facilities` show a default, and how those are told."""
    owners = portfolio.obligor_index
    rows = np.flatnonzero(facilities)
    shape = (len(portfolio), len(portfolio.obligors))
    members = sparse.csr_array((np.ones(len(rows)), (rows, owners[rows])), shape)[:, obligors]
    # A facility with no LGD is given that of the protection on it.
    lgd = portfolio.numbers("lgd")
    hedge_lgd = portfolio.first_of_obligors(lgd, portfolio.hedges_on(facilities) & ~np.isnan(lgd), 0.0)
    on_default = default_losses(portfolio)
    claims = np.where(np.isnan(on_default), hedge_lgd[owners] * portfolio.reference_par, on_default) @ members

    to_obligors = loss_map @ members
    by_obligor = transposed(BlockStore(compact(block @ to_obligors) for block in outcomes.blocks))
    losses = (dense(block[[row]]).ravel() for block in by_obligor for row in range(block.shape[0]))
    return {
        obligor: (np.flatnonzero(loss), _FLAGGED) if are_flags else _defaults(loss, claim)
        for obligor, loss, claim in zip(obligors.tolist(), losses, claims, strict=True)
    }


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
