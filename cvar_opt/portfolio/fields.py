"""The canonical fields of a portfolio, by what they hold."""

from collections.abc import Iterable

import numpy as np
import pandas as pd

from cvar_opt.common.arrays import Flags, Floats
from cvar_opt.common.shares import NEGLIGIBLE_SHARE
from cvar_opt.spelling import flag

LABELS = ("id", "obligor", "rating", "kind", "factor", "seller")
SIZES = ("exposure", "reference_exposure", "par", "price")
RATES = ("pd", "lgd", "lgd_sd", "yield", "spread", "expected_return", "premium", "coupon", "correlation", "loading")
TERMS = ("duration", "frequency", "maturity")
# Each of these begins a family of columns, one for each factor or rating.
STATE_AMOUNTS = ("value_", "loss_")
PREFIXES = ("loading_", "probability_", *STATE_AMOUNTS)
FIELDS = (*LABELS, *SIZES, *RATES, *TERMS)
# How an obligor moves with the others. Each of these, in any row, decides how the whole book is modelled.
DEPENDENCE = ("correlation", "factor", "loading", "loading_", "probability_")
# An obligor has one value of each.
OF_THE_OBLIGOR = ("pd", "rating", *DEPENDENCE)
# These stay under the user's own headers, and `Portfolio.headers` says where.
DESCRIPTIONS = ("name", "sector", "seniority", "spread_duration")
# The column of the rates at which par was converted to the currency of the market values.
PAR_RATE = "par_exchange_rate"
# Far above any currency's amounts, and far below where their squares overflow.
LARGEST_FIGURE = 1e30
# Figures are often printed to two places. Each is then out by half of this, and shares may miss a sum of one by it.
LAST_PLACE = 0.01
# Calls, floating coupons, conventions and the slope of the curve move a yield less than this. More pays for credit.
YIELD_SLACK = 0.01
# Spreads are compared and moved in proportion to their level, so one of zero or less counts as this.
LEAST_SPREAD = 0.0005


def offer() -> str:
    """Ends the message for a missing PD, LGD or rating."""
    return f"Standard figures fill what is missing with {flag('assume', 'corporate-bonds')}."


def columns_among(columns: Iterable[str], fields: tuple[str, ...]) -> list[str]:
    """Those of `columns` that are one of `fields`, or of a family whose prefix is."""
    prefixes = tuple(field for field in fields if field in PREFIXES)
    return [name for name in columns if name in fields or name.startswith(prefixes)]


def is_negligible(rows: Flags, sizes: Floats) -> bool:
    """Whether these rows together are so small a part of the book that a fault in them should not stop it."""
    amounts = np.clip(np.abs(np.nan_to_num(sizes)), 0, 1e100)
    return bool(amounts[rows].sum() < NEGLIGIBLE_SHARE * amounts.sum())


def largest_currency(codes: np.ndarray, sizes: Floats) -> str:
    """The code with the most of `sizes`, both (positions,); "" if all are blank."""
    named = codes != ""
    return str(pd.Series(sizes[named]).groupby(codes[named]).sum().idxmax()) if named.any() else ""
