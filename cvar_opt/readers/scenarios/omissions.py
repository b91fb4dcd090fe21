"""Positions for which a scenario file has nothing.

A hedge is derived from its obligor's losses. Any other that is held would count as riskless, so it needs a reason.
"""

import numpy as np
import pandas as pd
from scipy import sparse
from scipy.special import pdtrc

from cvar_opt.common.arrays import Flags, Floats
from cvar_opt.common.notes import MOST_LISTED, listing
from cvar_opt.portfolio.fields import is_negligible
from cvar_opt.portfolio.portfolio import Portfolio
from cvar_opt.readers.scenarios.losses import default_losses
from cvar_opt.readers.scenarios.outcomes import LONG, Outcomes
from cvar_opt.spelling import flag

# Absences that chance would give less often than this are not put down to it.
_UNLIKELY = 0.005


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
