"""What a hedge takes from the bonds of its obligor, and for how long it covers them."""

import difflib
import re

import numpy as np
import pandas as pd

from cvar_opt.common.arrays import Floats, of_cells
from cvar_opt.common.confirm import require_confirmation
from cvar_opt.common.journal import assumption
from cvar_opt.common.labels import is_missing, label_key, quoted
from cvar_opt.common.notes import Notes
from cvar_opt.portfolio.fields import OF_THE_OBLIGOR, columns_among, is_negligible
from cvar_opt.portfolio.maturities import DAYS_PER_YEAR, years_left
from cvar_opt.portfolio.positions import Positions
from cvar_opt.spelling import flag

# One wrong letter in five.
_ALIKE = 0.8


def cover(book: Positions) -> Floats:
    """The share of the horizon for which each hedge pays, (positions,); 1 for other positions.

    One that lasts as long as its obligor's bonds is rolled over with them. Terms that are a day apart count as equal.
    """
    if not book.is_hedge.any():
        return np.ones(len(book))
    years = years_left(book)
    last_bond = np.full(len(book.obligors), np.nan)
    np.fmax.at(last_bond, book.obligor_index[book.is_debt], np.nan_to_num(years[book.is_debt], nan=np.inf))
    needed = np.fmin(last_bond[book.obligor_index], book.horizon)
    ends_early = book.is_hedge & ((years <= 0) | (years < needed - 1 / DAYS_PER_YEAR))
    return np.where(ends_early, np.maximum(years, 0) / book.horizon, 1.0)


def tie_to_bonds(book: Positions) -> Notes:
    """Give each hedge its obligor's PD, rating and dependence, and the LGD of its bonds if it has none."""
    if not book.is_hedge.any():
        return _unused_sellers(book)
    if "obligor" not in book.table:
        remedy = f"Add one, or choose it with {flag('column', {'obligor': 'HEADER'})}."
        problem = f"a cds pays when its obligor defaults, but no column names the obligor. {remedy}"
        book.refuse(book.is_hedge, "kind", problem)
    notes = _bare_hedge_notes(book)
    for field in columns_among(book.table.columns, OF_THE_OBLIGOR):
        notes += _take_from_bonds(book, field)
    return notes + _fill_lgds(book) + _settle_sellers(book)


def _settle_sellers(book: Positions) -> Notes:
    """A row that only names a seller is never held, so it is given the figures that a model asks of every bond."""
    rows = book.names_seller
    for field, filler in {"lgd": 1.0, "duration": 0.0}.items():
        if rows.any() and field in book.table:
            figures = book.numbers(field)
            book.table[field] = np.where(rows & np.isnan(figures), filler, figures)
    is_safe = book.is_hedge & (book.exposure >= 0) & (book.seller_index < 0)
    return book.assumption(is_safe, "These hedges name no seller, so theirs never fails") + _unused_sellers(book)


def _unused_sellers(book: Positions) -> Notes:
    if not book.has("seller"):
        return Notes()
    is_unused = ~of_cells(is_missing, book.labels("seller"), bool) & (book.seller_index < 0)
    point = "Only protection that is bought has a seller, so the one named beside these does not count"
    return book.assumption(is_unused, point, "Give a guarantee a row of its own, of kind cds.")


def _take_from_bonds(book: Positions, field: str) -> Notes:
    own = book.table[field]
    shared = own.where(book.is_debt).groupby(book.obligor_index).transform("first").where(book.is_hedge)
    agree = np.isclose(own, shared, rtol=1e-9, atol=0) if own.dtype == float else own == shared
    rows = np.flatnonzero(own.notna() & shared.notna() & ~agree)
    clashes = [f"{book.ids[row]} ({_shown(shared[row])}, not {_shown(own[row])})" for row in rows]
    book.table[field] = own.where(shared.isna(), shared)
    return assumption(f"An obligor has one {field}, so a cds takes that of its bonds", clashes)


def _shown(value: object) -> str:
    return f"{value:.4g}" if isinstance(value, float) else str(value)


def _lgd_of_bonds(book: Positions, lgd: Floats) -> Floats:
    """The mean `lgd` of the bonds of each position's obligor: by the par held, or by the candidates' if none is."""
    of_held = book.mean_of_bonds(np.where(book.today != 0, lgd, np.nan), book.reference_par * np.abs(book.today))
    return np.where(np.isnan(of_held), book.mean_of_bonds(lgd, book.reference_par), of_held)


def _fill_lgds(book: Positions) -> Notes:
    if "lgd" not in book.table:
        return Notes()
    lgd = book.numbers("lgd")
    of_bonds = _lgd_of_bonds(book, lgd)
    # Nobody buys protection that pays nothing: exports write 0 for a blank.
    is_open = book.is_hedge & ~(lgd > 0) & ~np.isnan(of_bonds)
    book.table["lgd"] = np.where(is_open, of_bonds, lgd)
    counts = pd.Series(lgd).where(book.is_debt).groupby(book.obligor_index).transform("nunique").to_numpy()
    by_mean = "Where an obligor's bonds differ in LGD, protection pays their mean, weighted by par"
    differs = book.is_hedge & ~is_open & (np.abs(lgd - of_bonds) > 1e-9)
    by_own = "These hedges pay their own LGD, which is not that of their obligor's bonds"
    return book.assumption(is_open & (counts > 1), by_mean) + book.assumption(differs, by_own)


def _bare_hedge_notes(book: Positions) -> Notes:
    """Protection on an obligor with no bond is ordinary, unless its name may be a bond's obligor misspelt."""
    with_bonds = np.unique(book.obligor_index[book.is_debt])
    bare = book.is_hedge & ~book.of_same_obligor(book.is_debt)
    notes = book.assumption(bare, "These hedges cover no bond, since none has their obligor")
    if not bare.any() or is_negligible(bare, book.reference_exposure):
        return notes
    names = {_words(book.obligors[owner]): book.obligors[owner] for owner in with_bonds}
    for row in np.flatnonzero(bare).tolist():
        name = book.obligors[book.obligor_index[row]]
        own = _words(name)
        alike = next((names[words] for words in names if _are_alike(words, own)), None)
        if alike is not None:
            problem = (
                f"{book.locate(row, 'obligor')}: no bond has this hedge's obligor, {quoted(name)}, but one has "
                f"{quoted(alike)}. If they are one firm, spell them alike."
            )
            return notes + require_confirmation("bare-hedges", problem, meaning="such hedges cover no bond of the book")
    return notes


def _words(name: str) -> tuple[str, ...]:
    return tuple(re.findall(r"[^\W\d_]+|\d+", label_key(name)))


def _are_alike(one: tuple[str, ...], other: tuple[str, ...]) -> bool:
    """Whether one name opens the other, or they differ by a slip in one word that is no number or single letter."""
    # Slips are rare in a first letter, and that spares nearly all of the comparisons.
    if not (one and other) or one[0][0] != other[0][0]:
        return False
    differing = [pair for pair in zip(one, other, strict=False) if pair[0] != pair[1]]
    if len(differing) != 1:
        return not differing
    first, second = differing[0]
    return first.isalpha() and difflib.SequenceMatcher(None, first, second).ratio() >= _ALIKE


def credit_spreads(book: Positions) -> Floats:
    """Each position's `spread`, NaN where unknown. A hedge with none takes its `premium`, or its bonds' mean."""
    spreads = book.numbers("spread")
    for stand_in in (book.numbers("premium"), book.mean_of_bonds(spreads, book.reference_exposure)):
        spreads = np.where(np.isnan(spreads) & book.is_hedge, stand_in, spreads)
    return spreads


def lgd_deviations(book: Positions) -> Floats:
    """`lgd_sd`, where a hedge that has none takes that of its obligor's first bond with the same `lgd`."""
    deviations = book.numbers("lgd_sd")
    of_bonds = pd.Series(np.where(book.is_hedge, np.nan, deviations))
    alike = of_bonds.groupby([book.obligor_index, book.numbers("lgd").round(12)], dropna=False)
    return np.where(book.is_hedge & np.isnan(deviations), alike.transform("first").to_numpy(), deviations)


def with_hedges_following(book: Positions, lgd: Floats) -> Floats:
    """A changed `lgd` (positions,). A hedge that pays what its obligor's bonds lose follows their mean change.

    One with an LGD of its own does not: collateral that loses value adds nothing to what a CDS pays.
    """
    before = book.numbers("lgd")
    rise = np.nan_to_num(_lgd_of_bonds(book, lgd - before))
    follows = book.is_hedge & np.isclose(before, _lgd_of_bonds(book, before))
    return np.where(follows & (rise != 0), before + rise, lgd).clip(0, 1)


def with_hedges_placed(book: Positions, cells: np.ndarray) -> np.ndarray:
    """A hedge with a blank cell belongs with what it covers, where all its obligor's debt has one value."""
    of_debt = book.first_of_obligors(cells, book.is_debt, "")[book.obligor_index]
    is_split = book.of_same_obligor(book.is_debt & (cells != of_debt))
    return np.where(book.is_hedge & (cells == "") & ~is_split, of_debt, cells)
