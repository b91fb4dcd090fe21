"""What is true of credit protection alone: it follows the bonds that it covers, and it may fail to pay."""

import numpy as np
import pandas as pd

from cvar_opt.common.arrays import Flags, Floats, Integers
from cvar_opt.common.notes import Notes
from cvar_opt.portfolio.hedges import lgd_of_bonds
from cvar_opt.portfolio.portfolio import Portfolio


def failing_notes(portfolio: Portfolio, hedges: Integers) -> Notes:
    """What a model assumes of the positions `hedges`, which may fail to pay."""
    rows = np.isin(np.arange(len(portfolio)), hedges)
    early = portfolio.assumption(
        rows & (portfolio.cover < 1),
        "Hedges that end before the horizon pay only on the defaults that come before they end",
        "Give one that will be renewed its later maturity.",
    )
    sold = rows & (portfolio.seller_index >= 0)
    return early + portfolio.assumption(sold, "Hedges pay nothing if their seller defaults within the horizon")


def after_sellers_default(portfolio: Portfolio, immediate: Floats, settled: Flags) -> tuple[Floats, Flags]:
    """A stress's `immediate` losses and `settled` positions, once the hedges of the sellers in default are void."""
    sellers = portfolio.seller_index
    is_void = (sellers >= 0) & portfolio.obligors_of(settled)[sellers]
    return np.where(is_void, np.maximum(immediate, 0), immediate), settled | is_void


def credit_spreads(portfolio: Portfolio) -> Floats:
    """Each position's `spread`, NaN where unknown. A hedge with none takes its `premium`, or its bonds' mean."""
    spreads = portfolio.numbers("spread")
    for stand_in in (portfolio.numbers("premium"), portfolio.mean_of_bonds(spreads, portfolio.reference_exposure)):
        spreads = np.where(np.isnan(spreads) & portfolio.is_hedge, stand_in, spreads)
    return spreads


def lgd_deviations(portfolio: Portfolio) -> Floats:
    """`lgd_sd`, where a hedge that has none takes that of its obligor's first bond with the same `lgd`."""
    deviations = portfolio.numbers("lgd_sd")
    of_bonds = pd.Series(np.where(portfolio.is_hedge, np.nan, deviations))
    alike = of_bonds.groupby([portfolio.obligor_index, portfolio.numbers("lgd").round(12)], dropna=False)
    return np.where(portfolio.is_hedge & np.isnan(deviations), alike.transform("first").to_numpy(), deviations)


def with_hedges_following(portfolio: Portfolio, lgd: Floats) -> Floats:
    """A changed `lgd` (positions,). A hedge that pays what its obligor's bonds lose follows their mean change.

    One with an LGD of its own does not: collateral that loses value adds nothing to what a CDS pays.
    """
    before = portfolio.numbers("lgd")
    rise = np.nan_to_num(lgd_of_bonds(portfolio, lgd - before))
    follows = portfolio.is_hedge & np.isclose(before, lgd_of_bonds(portfolio, before))
    return np.where(follows & (rise != 0), before + rise, lgd).clip(0, 1)
