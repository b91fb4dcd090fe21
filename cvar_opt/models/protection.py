"""What is true of credit protection alone: it follows the bonds that it covers, and it may end before they do."""

import numpy as np
import pandas as pd

from cvar_opt.common.arrays import Flags, Floats
from cvar_opt.portfolio.portfolio import Portfolio

# Standard contracts end on 20 December, and one that does covers a calendar year.
LEAST_COVER = 0.95


def lapsing_hedges(portfolio: Portfolio, years: Floats, horizon: float) -> Flags:
    """The hedges that count as none over `horizon` years, given each position's `years` left.

    Protection that ends early misses the later defaults, and those fill the tail as if there were no hedge. One that
    lasts as long as its bonds is rolled over with them, as is everything that has a year to run.
    """
    index = portfolio.obligor_index
    last_bond = np.full(len(portfolio.obligors), -np.inf)
    np.maximum.at(last_bond, index[portfolio.is_debt], np.nan_to_num(years[portfolio.is_debt], nan=np.inf))
    ends_early = (years < LEAST_COVER * min(horizon, 1)) & (years < last_bond[index])
    return portfolio.is_hedge & ((years <= 0) | (ends_early & (portfolio.exposure >= 0)))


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
    """A changed `lgd` (positions,). A hedge pays what bonds lose, so it follows the mean change in its obligor's."""
    before = portfolio.numbers("lgd")
    rise = np.nan_to_num(portfolio.mean_of_bonds(lgd - before, portfolio.reference_par))
    return np.where(portfolio.is_hedge & (rise != 0), before + rise, lgd).clip(0, 1)
