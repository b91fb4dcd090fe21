"""Telling the bonds that are in default already."""

import numpy as np

from cvar_opt.common.arrays import Flags, Floats
from cvar_opt.portfolio.ratings import DEFAULT, INVESTMENT_GRADES, SOVEREIGN, have_grade
from cvar_opt.readers.portfolio.fields import Fields, as_text
from cvar_opt.readers.portfolio.kinds import is_loan
from cvar_opt.spelling import flag

# Per 100 of par. Below it, a bond that nobody quotes a yield for trades on its recovery.
_HIGHEST_PRICE = 50


def mark_defaulted(fields: Fields) -> None:
    """A bond priced under 50 is "defaulted" if it has no yield or is rated D, unless its own PD says otherwise."""
    prices = _prices(fields)
    is_cheap = fields.is_debt & (prices < _HIGHEST_PRICE) & ~(fields.floats("pd") < 1)
    if not is_cheap.any():
        return
    ratings = fields.labels("rating")
    is_sound = have_grade(ratings, (*INVESTMENT_GRADES, SOVEREIGN))
    rows = is_cheap & (have_grade(ratings, [DEFAULT]) | (_lacks_yield(fields) & ~is_sound))
    if not rows.any():
        return
    fields.values["kind"] = as_text(np.where(rows, "defaulted", fields.labels("kind")))
    fields.values["rating"] = as_text(np.where(rows, DEFAULT, ratings))
    ids = fields.labels("id")[rows]
    fields.outliers |= dict.fromkeys(ids, "it is in default")
    point = (
        f"Bonds priced under {_HIGHEST_PRICE} with no yield, or rated D, are in default. They are carried at their "
        f"market value, and earn nothing ({fields.extent(rows)})"
    )
    fields.assume(point, ids)


def warn_of_bad_loans(fields: Fields) -> None:
    """Loans in default with no price, which stand at their whole claim although most of it is provided for."""
    rows = fields.is_debt & is_loan(fields) & (fields.floats("pd") == 1) & np.isnan(_prices(fields))
    if fields.matter(rows):
        point = "These loans are in default, and their whole loss comes off this year's return and RAROC"
        detail = (
            "An optimizer would also take them as sold at their full exposure. For the performing book, leave them out "
            f"with {flag('exclude')}."
        )
        fields.warn(point, fields.labels("id")[rows], detail=detail)


def _prices(fields: Fields) -> Floats:
    exposure, par, price = map(fields.floats, ("exposure", "par", "price"))
    with np.errstate(all="ignore"):
        by_value = np.where(exposure * par > 0, 100 * exposure / par, np.nan)
    return np.where(price > 0, price, by_value)


def _lacks_yield(fields: Fields) -> Flags:
    """A blank, or the 0 that exports write for one, says something only where other bonds have a figure."""
    has_figure = np.any([np.nan_to_num(fields.floats(name)) != 0 for name in ("yield", "spread", "expected_return")], 0)
    return ~has_figure & has_figure[fields.is_debt].any()
