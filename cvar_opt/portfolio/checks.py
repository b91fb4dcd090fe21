"""What must hold of every portfolio, and what its user should hear about. `Portfolio` runs these as it is built."""

from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from cvar_opt.common.arrays import Flags
from cvar_opt.common.notes import Notes, listing
from cvar_opt.errors import InputError
from cvar_opt.portfolio.fields import KINDS, PREFIXES, RATES, SIZES, STATE_AMOUNTS

if TYPE_CHECKING:
    from cvar_opt.portfolio.portfolio import Portfolio

_BETWEEN_0_AND_1 = ("pd", "lgd", "lgd_sd", "correlation", "probability_")
_OF_THE_OBLIGOR = ("pd", "rating", "correlation", "factor", "loading", "loading_", "probability_")
# Far above any currency's amounts, and far below where their squares overflow.
_LARGEST_FIGURE = 1e30


def _columns(book: "Portfolio", fields: tuple[str, ...]) -> list[str]:
    prefixes = tuple(field for field in fields if field in PREFIXES)
    return [name for name in book.table.columns if name in fields or name.startswith(prefixes)]


def _refuse(book: "Portfolio", wrong: Flags, field: str, problem: str) -> None:
    """Raise at the first wrong row. `{}` in `problem` stands for its value."""
    rows = np.flatnonzero(wrong)
    if rows.size:
        value = book.table[field].iloc[rows[0]]
        shown = repr(value) if isinstance(value, str) else f"{value:.10g}"
        others = f" {rows.size - 1:,} more rows have this fault." if rows.size > 1 else ""
        raise InputError(f"{book.locate(int(rows[0]), field)}: {problem.format(shown)}{others}")


def check_positions(book: "Portfolio") -> None:
    """Refuse blank or repeated ids, unknown kinds, and figures that are missing, infinite or out of range."""
    ids = book.table["id"]
    no_id = (
        "there is no id. If the row is a total or a heading, leave it out with --exclude id=. If it is a position, "
        "fill its id in, or number the rows with --column id=@row."
    )
    _refuse(book, (ids == "").to_numpy(), "id", no_id)
    for row in np.flatnonzero(ids.duplicated())[:1]:
        raise InputError(
            f"{book.locate(int(row), 'id')}: the id {book.ids[row]!r} is repeated from "
            f"{book.locate(book.ids.index(book.ids[row]), 'id')}. Give each position its own, choose another column "
            "with --column id=HEADER, or number the rows with --column id=@row."
        )
    if "kind" in book.table:
        _refuse(book, ~book.table["kind"].isin(KINDS).to_numpy(), "kind", "the kind is {}. Give bond, cash or cds.")
    for field in _columns(book, (*SIZES, *RATES, *PREFIXES)):
        _refuse(book, np.abs(book.numbers(field)) > _LARGEST_FIGURE, field, "{} is too large a number. Correct it.")
    for field in _columns(book, _BETWEEN_0_AND_1):
        values = book.numbers(field)
        problem = f"{field} is {{}}, outside 0 to 1. Correct it"
        _refuse(book, values < 0, field, f"{problem}.")
        _refuse(book, values > 1, field, f"{problem}, or give the column's scale with --unit {field}=percent.")
    _check_sizes(book)


def _check_sizes(book: "Portfolio") -> None:
    exposure, reference = book.exposure, book.numbers("reference_exposure")
    _refuse(book, np.isnan(exposure), "exposure", "there is no exposure. Fill it in; 0 marks a candidate to buy.")
    _refuse(book, reference <= 0, "reference_exposure", "{} is not a size. Give a positive amount, or leave it blank.")
    unsized = (exposure == 0) & np.isnan(reference)
    if not exposure[~book.is_hedge].any():
        _refuse(book, unsized, "exposure", "no position is held. Give today's exposures, or a reference_exposure.")
    for field in _columns(book, STATE_AMOUNTS):
        problem = "this candidate has amounts in money. Give the size they refer to in a reference_exposure column."
        _refuse(book, unsized & (np.nan_to_num(book.numbers(field)) != 0), field, problem)
    if "par" in book.table:
        par, is_bond = book.numbers("par"), ~(book.is_cash | book.is_hedge)
        problem = "the par is {}, which does not go with the exposure in sign. Correct one of them."
        _refuse(book, is_bond & ~np.isnan(par) & (exposure != 0) & (np.sign(par) != np.sign(exposure)), "par", problem)
        _refuse(book, is_bond & (book.numbers("price") <= 0), "price", "the price is {}. Give it per 100 of par.")


def tie_hedges_to_bonds(book: "Portfolio") -> Notes:
    """Give each hedge its obligor's PD, rating and dependence, and the LGD of its bonds, reporting any clash."""
    hedges = np.flatnonzero(book.is_hedge)
    if not hedges.size:
        return Notes()
    if "obligor" not in book.table:
        raise InputError(
            f"{book.locate(int(hedges[0]), 'kind')}: a cds pays when its obligor defaults, but no column names the "
            "obligor. Add one, or choose it with --column obligor=HEADER."
        )
    is_bond = ~(book.is_hedge | book.is_cash)
    bonds, owners = book.table[is_bond], book.obligor_index[hedges]
    by_obligor = bonds.groupby(book.obligor_index[is_bond])
    of_bonds = {field: by_obligor[field].first() for field in _columns(book, _OF_THE_OBLIGOR)}
    assumptions, warnings = [], []
    if "lgd" in book.table:
        of_bonds["lgd"] = _bond_lgd(book, is_bond)
        mixed = by_obligor["lgd"].nunique().reindex(np.unique(owners)).loc[lambda counts: counts > 1]
        if len(mixed):
            names = listing(book.obligors[owner] for owner in mixed.index)
            assumptions.append(f"The bonds of {names} differ in LGD. Protection pays their mean, weighted by par.")
    for field, by_owner in of_bonds.items():
        shared, own = by_owner.reindex(owners).set_axis(hedges), book.table[field].iloc[hedges]
        agree = np.isclose(own, shared, rtol=1e-9, atol=0) if shared.dtype == float else own == shared
        clashes = [
            f"{book.ids[row]} ({_shown(shared[row])}, not {_shown(own[row])})"
            for row in hedges[(own.notna() & shared.notna() & ~agree).to_numpy()]
        ]
        if clashes:
            warnings.append(f"A cds takes the {field} of its obligor's bonds, in place of its own: {listing(clashes)}.")
        book.table[field] = shared.reindex(book.table.index).fillna(book.table[field])
    bare = [book.ids[row] for row in hedges[~np.isin(owners, book.obligor_index[is_bond])]]
    if bare:
        warnings.append(f"No bond has the obligor of the cds {listing(bare)}. If one should, spell the names alike.")
    return Notes(assumptions=tuple(assumptions), warnings=tuple(warnings))


def _shown(value: object) -> str:
    return f"{value:.4g}" if isinstance(value, float) else str(value)


def _bond_lgd(book: "Portfolio", is_bond: Flags) -> pd.Series:
    """Each obligor's LGD by its number: the mean over its bonds by par held, or over its candidates if none is."""
    known = is_bond & ~np.isnan(book.numbers("lgd"))
    owners, lgd, par = book.obligor_index[known], book.numbers("lgd")[known], book.reference_par[known]
    held = par * np.abs(book.today[known])
    weights = np.where(np.bincount(owners, held, minlength=1)[owners] > 0, held, par)
    sums = pd.DataFrame({"weighted": weights * lgd, "weights": weights}).groupby(owners).sum()
    bounds = pd.Series(lgd).groupby(owners)
    # Clipped so that bonds with one LGD give exactly that figure.
    return (sums["weighted"] / sums["weights"]).clip(bounds.min(), bounds.max())


def remarks(book: "Portfolio") -> Notes:
    """Positions that are allowed, but that the optimizer will treat in a way the user may not expect."""
    is_bond = ~(book.is_hedge | book.is_cash)
    pd_, lgd = book.numbers("pd"), book.numbers("lgd")
    gains = book.reference_exposure < (1 - lgd) * book.reference_par * (1 - 1e-9)
    sized_by_mean = (book.exposure == 0) & np.isnan(book.numbers("reference_exposure"))

    def sentences(*cases: tuple[Flags, str]) -> tuple[str, ...]:
        return tuple(text.format(listing(np.array(book.ids)[rows])) for rows, text in cases if rows.any())

    return Notes(
        assumptions=sentences(
            (sized_by_mean, "Candidates to buy, whose multiples refer to the mean held exposure: {}."),
            (is_bond & (book.exposure < 0), "Short positions, held today at a negative multiple: {}."),
            (book.is_hedge & (book.exposure < 0), "Protection sold, since the exposure is negative: {}."),
        ),
        warnings=sentences(
            (
                is_bond & (pd_ == 0) & ~book.is_assumed("pd"),
                "The PD is 0 for {}, which the optimizer will treat as riskless. Set a floor with --pd-floor 0.0003.",
            ),
            (is_bond & (pd_ == 1) & ~book.is_assumed("pd"), "The PD is 100% for {}, which counts as a sure default."),
            (is_bond & (lgd == 0), "The LGD is 0 for {}, which the optimizer will treat as riskless."),
            (is_bond & gains, "Recovery on par exceeds the market value of {}, so a default is a gain. Check the LGD."),
            (
                book.is_cash & (pd_ > 0),
                "Cash never loses, so the PD of {} is ignored. Make it a bond to count its risk.",
            ),
        ),
    )
