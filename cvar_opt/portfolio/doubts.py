"""Bonds whose own figures are in doubt. They count in the risk and may be sold, but are not bought."""

import numpy as np

from cvar_opt.common.arrays import Flags, Floats
from cvar_opt.common.journal import warning
from cvar_opt.common.notes import Kind, Notes
from cvar_opt.portfolio.maturities import doubt_matured
from cvar_opt.portfolio.positions import Positions
from cvar_opt.portfolio.ratings import RATING_FACTORS, rating_key
from cvar_opt.spelling import flag

# Below this, every agency's tables show defaults.
_LOWEST_RISKLESS_RATING = "AA-"


def judge(book: Positions) -> None:
    """Add to the book's `outliers` and notes what its maturities, PDs and LGDs show."""
    doubt_matured(book)
    pds = book.numbers("pd")
    lgds = book.numbers("lgd")
    book.doubt(book.is_debt & (pds == 1), "its PD is 100%, so it counts as a sure default")
    # Only an LGD of the user's own can give this, since an assumed recovery is bounded.
    gains = book.reference_exposure < (1 - lgds) * book.reference_par * (1 - 1e-9)
    book.doubt(book.is_debt & gains, "its recovery on par exceeds its market value, so a default counts as a gain")
    judge_zero_pds(book, (pds == 0) & ~book.is_assumed("pd"), f"Set a floor with {flag('pd-floor', 0.0003)}.")
    _judge_riskless(book, lgds == 0, "LGD", "")


def judge_zero_pds(book: Positions, rows: Flags, remedy: str) -> None:
    """Doubt those of `rows` (positions,), whose PD is 0, that are rated or paid as if it were not."""
    if not rows.any():
        return
    is_rated_lower = rating_gaps(book) > 0
    book.doubt(rows & book.is_debt & is_rated_lower, f"its PD is 0, but it is rated below {_LOWEST_RISKLESS_RATING}")
    _judge_riskless(book, rows, "PD", remedy)


def rating_gaps(book: Positions) -> Floats:
    """By how much each rating's factor exceeds that of the lowest that may pass for riskless; NaN where unrated."""
    factors = np.array([RATING_FACTORS.get(rating_key(rating), np.nan) for rating in book.labels("rating")])
    return factors - RATING_FACTORS[_LOWEST_RISKLESS_RATING]


def _judge_riskless(book: Positions, rows: Flags, figure: str, remedy: str) -> None:
    """A 0 is often a blank in disguise. A bond that is truly safe earns less than most of those that are not."""
    if not rows.any():
        return
    rows = rows & book.is_debt & ~book.is_government
    earned = _earnings(book)
    risky = book.is_debt & (book.numbers("pd") > 0) & (book.numbers("lgd") != 0) & ~np.isnan(earned)
    if risky.any():
        is_paid_for_risk = earned >= np.median(earned[risky])
        book.doubt(rows & is_paid_for_risk, f"its {figure} is 0, but it earns as much as the bonds that bear risk")
    trusted = [id_ for id_ in np.array(book.ids)[rows] if id_ not in book.outliers]
    book.notes += warning(
        f"These bonds count as free of default risk, since their {figure} is 0", trusted, detail=remedy
    )


def _earnings(book: Positions) -> Floats:
    """The measure of return that the user gave for most bonds, (positions,)."""
    fields = ("spread", "yield", "expected_return")
    given = [np.where(book.is_assumed(field), np.nan, book.numbers(field)) for field in fields]
    return max(given, key=lambda rates: np.count_nonzero(np.nan_to_num(rates[book.is_debt])))


def purchases(book: Positions, x: Floats) -> Notes:
    """See `Portfolio.outliers_bought`."""
    bought = (x - book.today) * book.reference_exposure
    doubted = np.array([id_ in book.outliers for id_ in book.ids]) & (bought > 1e-6 * book.reference_exposure)
    rows = sorted(np.flatnonzero(doubted), key=lambda row: -bought[row])
    names = np.where(book.labels("name") != "", book.labels("name"), book.labels("obligor"))
    shown = (
        f"{f'{book.ids[row]} {names[row]}'.strip()} (buys {bought[row]:,.0f}; {book.outliers[book.ids[row]]})"
        for row in rows
    )
    point = "The answer buys positions whose own figures are in doubt"
    return warning(point, shown, detail="Check them before trading.", kind=Kind.ANSWER)
