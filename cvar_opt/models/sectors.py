"""Loadings from a `sector` column and two correlations: that within a sector, and that between sectors."""

from collections.abc import Sequence
from typing import TypeAlias

import numpy as np
import pandas as pd

from cvar_opt.common.arrays import Floats
from cvar_opt.common.journal import assumption
from cvar_opt.common.labels import label_key
from cvar_opt.common.notes import Notes
from cvar_opt.errors import InputError, LimitError
from cvar_opt.models.columns import assumed_for, spelled_alike
from cvar_opt.portfolio.portfolio import Portfolio
from cvar_opt.spelling import flag
from cvar_opt.tables.numbers import parse_number

SectorCorrelation: TypeAlias = Sequence[float] | str

# Each sector is a factor, and a sampler's search grows with their number.
MOST_SECTORS = 500
_OTHER_FACTORS = ("market", "rates", "spreads", "shock", "skew")


def within_and_between(given: SectorCorrelation) -> tuple[float, float]:
    """The two correlations, from a pair of numbers or from text such as "0.25,0.14"."""
    parts = given.split(",") if isinstance(given, str) else np.ravel(np.asarray(given, dtype=object))
    values = [parse_number(part) for part in parts[:3]]
    if len(values) != 2 or not 0 <= values[1] <= values[0] <= 1:
        raise InputError(
            f"{flag('sector-correlation')} is {given}. Give two asset correlations from 0 to 1, that within a sector "
            f"and then one no larger between sectors, as {flag('sector-correlation', (0.25, 0.14))}."
        )
    return values[0], values[1]


def obligor_sectors(portfolio: Portfolio) -> tuple[np.ndarray, Notes]:
    """Each obligor's sector, (obligors,): that of its largest bond with one. "" for none, for cash and governments."""
    labels = spelled_alike(portfolio, "sector")
    rows = np.flatnonzero((labels != "") & portfolio.has_credit & ~portfolio.is_government)
    rows = rows[np.lexsort((-np.abs(portfolio.exposure[rows]), ~portfolio.is_debt[rows]))]
    owners, firsts = np.unique(portfolio.obligor_index[rows], return_index=True)
    sectors = np.full(len(portfolio.obligors), "", dtype=object)
    sectors[owners] = labels[rows[firsts]]
    split = np.unique(portfolio.obligor_index[rows[labels[rows] != sectors[portfolio.obligor_index[rows]]]])
    point = "An obligor in several sectors counts in that of its largest bond"
    return sectors, assumption(point, (portfolio.obligors[obligor] for obligor in split))


def sector_loadings(portfolio: Portfolio, within: float, between: float) -> tuple[tuple[str, ...], Floats, Notes]:
    """The names of a market factor and of one for each sector, and the loadings (obligors, factors) on them."""
    sectors, notes = obligor_sectors(portfolio)
    names = [name for name in pd.unique(sectors) if name]
    remedy = f"with {flag('column', {'sector': 'HEADER'})}, or give one {flag('correlation')} for all."
    if not names:
        raise InputError(f"{flag('sector-correlation')} needs each obligor's sector. Name its column {remedy}")
    if len(names) > MOST_SECTORS:
        raise LimitError(
            f"There may be {MOST_SECTORS} sectors, and the portfolio has {len(names):,}. Name a coarser column {remedy}"
        )
    summary = f"The asset correlation is {within:g} within each of {len(names):,} sectors and {between:g} between them."
    blank = (sectors == "")[portfolio.obligor_index] & portfolio.has_credit & ~portfolio.is_government
    alone = assumed_for(portfolio, blank, f"With no sector, the correlation with every other obligor is {between:g}")
    notes = assumption(summary) + alone + notes
    names = names if within > between else []
    members = sectors[:, None] == np.array(names, dtype=object)
    loadings = np.column_stack([np.full(len(sectors), np.sqrt(between)), np.sqrt(within - between) * members])
    factor_names = (f"{name} (sector)" if label_key(name) in _OTHER_FACTORS else name for name in names)
    return ("market", *factor_names), loadings, notes
