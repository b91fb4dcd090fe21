"""A proposed book, as the multiples x of the portfolio's reference exposures."""

import os
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from cvar_opt.common.arrays import Floats
from cvar_opt.common.labels import LabelIndex
from cvar_opt.common.notes import Notes, listing
from cvar_opt.errors import InputError
from cvar_opt.portfolio.portfolio import Portfolio
from cvar_opt.readers.holdings import read_holdings


def as_holdings(holdings: Any, portfolio: Portfolio) -> tuple[Floats, Notes]:
    """x from None (today), an array of multiples, exposures by id, or a table or file such as `trades.csv`."""
    if isinstance(holdings, str | os.PathLike | pd.DataFrame):
        proposal = read_holdings(holdings, portfolio)
        return from_exposures(proposal.exposures, portfolio, proposal.notes)
    if holdings is None:
        return portfolio.today, Notes()
    if isinstance(holdings, Mapping | pd.Series):
        spelled = LabelIndex(portfolio.ids).spelled
        return from_exposures(pd.Series(holdings, dtype=float).rename(str).rename(spelled), portfolio, Notes())
    multiples = np.asarray(holdings, dtype=float)
    if multiples.shape != (len(portfolio),) or not np.isfinite(multiples).all():
        raise InputError(
            f"holdings needs a finite multiple for each of the {len(portfolio):,} positions, or exposures by id."
        )
    return multiples, Notes()


def from_exposures(exposures: pd.Series, portfolio: Portfolio, notes: Notes) -> tuple[Floats, Notes]:
    """x from money by id, with the `notes` of the file that gave it."""
    place = next((file.path for file in notes.inputs), "holdings")
    known = exposures.index.isin(portfolio.ids)
    for wrong, remedy in (
        (exposures.index[~known], "not in the portfolio. Add each there, as a candidate with exposure 0"),
        (exposures.index[exposures.index.duplicated()], "given twice. Keep one row for each"),
        (exposures.index[~np.isfinite(exposures.to_numpy())], "no exposure. Give a number for each"),
        (
            [label for label, x in zip(portfolio.ids, portfolio.today, strict=True) if x and label not in exposures],
            "held today but missing here. Give each its exposure, 0 if it is sold",
        ),
    ):
        if len(wrong):
            raise InputError(f"{place}: {listing(wrong)}: {remedy}.")
    return exposures.reindex(portfolio.ids, fill_value=0.0).to_numpy() / portfolio.reference_exposure, notes
