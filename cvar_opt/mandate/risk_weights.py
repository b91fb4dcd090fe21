"""Each position's risk weight by the IRB formula, as it stands and where protection covers it."""

from collections.abc import Callable

import numpy as np

from cvar_opt.common.arrays import Floats, Integers
from cvar_opt.common.hazard import pds_over
from cvar_opt.common.labels import header_words
from cvar_opt.market.basel import FULL_WEIGHT, irb_risk_weight
from cvar_opt.portfolio.maturities import years_left
from cvar_opt.portfolio.portfolio import Portfolio

# That of a sound bank or insurer under the standardised approach.
UNNAMED_SELLER_WEIGHT = 0.2

Covered = Callable[[Integers, Integers], Floats]
"""From loans (l,) and hedges (h,), the figure of each loan's part that each hedge covers, shape (l, h)."""


def is_risk_weight(column: str) -> bool:
    """Whether a column of this name holds risk weights."""
    return header_words(column) in ("riskweight", "rw")


def is_in_percent(weights: Floats) -> bool:
    """Whether the user's risk weights are percentages: as fractions most would be above the highest there is."""
    given = weights[weights > 0]
    return bool(given.size and np.median(given) > FULL_WEIGHT)


def _yearly_pds(book: Portfolio) -> Floats:
    """By obligor, whatever the horizon; NaN where there is none."""
    kept = book.obligor_numbers("yearly_pd")
    return np.where(np.isnan(kept), pds_over(book.obligor_numbers("pd"), 1 / book.horizon), kept)


def risk_weights(book: Portfolio) -> Floats:
    """As fractions, shape (positions,): 0 where there is no credit risk, and NaN where the PD or the LGD is blank."""
    weights = irb_risk_weight(_yearly_pds(book)[book.obligor_index], book.numbers("lgd"), years_left(book))
    return np.where(book.has_credit & ~book.is_government, weights, 0.0)


def covered_risk_weights(book: Portfolio, per_unit: float) -> Covered:
    """The weight of a loan with its seller's PD, times `per_unit`. It is an error if a figure for that is blank."""
    sellers = book.seller_index
    pds = _yearly_pds(book)
    lgds = book.numbers("lgd")
    years = years_left(book)
    is_named = sellers >= 0
    needs = "the risk weight of a loan that a named seller covers needs"
    book.refuse(is_named & np.isnan(pds[sellers]), "seller", f"{needs} that seller's PD. Give it in the seller's row.")
    book.refuse(book.is_debt & book.of_same_obligor(is_named) & np.isnan(lgds), "lgd", f"{needs} its LGD. Fill it in.")

    def covered(loans: Integers, hedges: Integers) -> Floats:
        named = irb_risk_weight(pds[sellers[hedges]], lgds[loans, np.newaxis], years[loans, np.newaxis])
        return per_unit * np.where(is_named[hedges], named, UNNAMED_SELLER_WEIGHT)

    return covered
