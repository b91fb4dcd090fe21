"""Giving each position its issuer, since one issuer's bonds default together."""

from collections import Counter

import numpy as np
import pandas as pd

from cvar_opt.common.arrays import Flags
from cvar_opt.common.confirm import is_confirmed, require_confirmation
from cvar_opt.common.labels import quoted
from cvar_opt.common.notes import Note
from cvar_opt.portfolio.fields import is_negligible
from cvar_opt.portfolio.ratings import NOT_RATED, rating_key
from cvar_opt.readers.portfolio import issuer_evidence, obligors
from cvar_opt.readers.portfolio.credit_doubts import bar, is_loan, rows_where
from cvar_opt.readers.portfolio.export import Instructions
from cvar_opt.readers.portfolio.field_values import Fields, as_text, is_bond, is_kind
from cvar_opt.readers.portfolio.issuer_links import Bond, join_bonds
from cvar_opt.readers.portfolio.names import issuer_name, stem
from cvar_opt.spelling import flag

# An obligor has one value of each.
_OF_THE_OBLIGOR = ("pd", "factor", "loading", "correlation")
# More names than the widest bond index has are a bank's clients, among whom names are alike by chance.
_MOST_BOND_ISSUERS = 5000


def group_issuers(fields: Fields, given: Instructions, *, settles_pds: bool) -> None:
    """Make the spellings of an obligor one, and find an obligor for each position that has none.

    `settles_pds` says that the user has a rule for an obligor with several PDs, so that those keep no rows apart.
    """
    invested = ~is_kind(fields, "cash")
    owners, how = _stated_owners(fields, is_chosen="obligor" in given.choices)
    is_found = invested & ((owners == "") | bool(how))
    names = issuer_evidence.issuer_names(fields) if is_found.any() else owners
    are_clients = bool(is_loan(fields)[invested].all()) or max(len(set(owners)), len(set(names))) > _MOST_BOND_ISSUERS
    figures = _figures(fields, settles_pds=settles_pds)
    if "pd" not in fields.values and (are_clients or not given.assumes):
        # The rating will give the PD, and no rule makes one of several.
        figures["rating"] = as_text(_rating_keys(fields)).where(is_bond(fields))
    issuers = _one_spelling_each(fields, owners, figures, are_clients=are_clients)
    if (issuers == "")[invested].any():
        issuers = _linked(fields, issuers, names, figures, are_clients=are_clients)
        issuers = _settle_blanks(fields, owners, issuers)
    issuers = _namesakes_apart(fields, issuers, is_found, figures, are_clients=are_clients)
    is_found &= issuers != ""
    if not issuers.any():
        issuer_evidence.refuse_unheaded_issuers(fields)
    is_shared = pd.Series(issuers).duplicated(keep=False).to_numpy()
    # Ids serve as obligors if they can, since other files may label the positions by them.
    is_needed = is_shared[is_found].any() or (given.assumes and is_found.any())
    if "obligor" not in fields.values and not is_needed:
        fields.assume("Each position is an obligor of its own.")
        return
    fields.values["obligor"] = as_text(issuers)
    count = len(set(issuers[is_found]))
    how = f"{how or 'Names and codes'} give {count:,} issuers, which cvar-opt init writes out for review"
    fields.fill("obligor", is_found, issuers, how)
    if not are_clients and (pairs := obligors.alike(filter(None, dict.fromkeys(issuers)))):
        remedy = "If two are one issuer, give them one name in an obligor column."
        fields.assume(Note("These are taken as different issuers, though they are alike", items=pairs, detail=remedy))


def _stated_owners(fields: Fields, *, is_chosen: bool) -> tuple[np.ndarray, str]:
    """The obligors that a column states, and where they come from if that is not the column of obligors."""
    owners = fields.labels("obligor")
    name_columns = fields.sources.get(fields.headers.get("name", ""), ())
    if not is_chosen and set(fields.sources.get("obligor", ())) & set(name_columns):
        # One column names both the bond and its issuer, so it needs cleaning like any other name.
        return np.full_like(owners, ""), ""
    if owners.any() or not (found := issuer_evidence.parties(fields)):
        return owners, ""
    return found[0], f"The cells of {quoted(found[1])}"


def _figures(fields: Fields, *, settles_pds: bool) -> pd.DataFrame:
    """What each bond's row states that its obligor can have only one of, NaN where blank."""
    names = [name for name in _OF_THE_OBLIGOR if name in fields.values and not (settles_pds and name == "pd")]
    bonds = pd.Series(is_bond(fields))
    return pd.DataFrame({name: fields.values[name].where(bonds) for name in names}, index=bonds.index)


def _rating_keys(fields: Fields) -> list[str]:
    return ["" if key == NOT_RATED else key for key in map(rating_key, fields.labels("rating"))]


def _one_spelling_each(fields: Fields, owners: np.ndarray, figures: pd.DataFrame, *, are_clients: bool) -> np.ndarray:
    """The owners with the spellings of one name made one, unless their rows state different figures."""
    kept = {name: name for name in owners if name}
    groups = obligors.spellings_of_one_name(kept, may_lack_form=not are_clients)
    first = {name: group[0] for group in groups for name in group}
    is_mixed = (figures.groupby(pd.Series(owners).map(first)).nunique() > 1).any(axis=1)
    mixed = set(is_mixed.index[is_mixed])
    kept |= {name: other for name, other in first.items() if other not in mixed}
    spelled, notes = obligors.respelled(owners, kept)
    fields.notes += notes
    return spelled


def _linked(
    fields: Fields, owners: np.ndarray, names: np.ndarray, figures: pd.DataFrame, *, are_clients: bool
) -> np.ndarray:
    """The owners, with each blank filled that a name or a code speaks for."""
    codes = issuer_evidence.issuer_codes(fields, names)
    if not (names.any() or any(codes)):
        return owners
    stated = [column.astype(str).where(column.notna(), "") for _, column in figures.items()]
    traits = zip(_rating_keys(fields), *stated, strict=True)
    bonds = list(map(Bond, names, codes, fields.labels("sector"), owners, traits))
    rows = np.flatnonzero(~is_kind(fields, "cash") & np.array([any((b.name, b.code, b.owner)) for b in bonds]))
    distinct = dict.fromkeys(bonds[row] for row in rows)
    # A bond may bear its issuer's name, where the bonds that have the issuer beside them bear others.
    distinct |= dict.fromkeys(bond._replace(name=issuer_name(bond.owner)) for bond in list(distinct) if bond.owner)
    groups, weak = join_bonds(list(distinct), on_weak_evidence=not are_clients)
    if weak:
        fields.assume(Note("Joined as one issuer on weak evidence", items=weak))
    counts = Counter(names)
    titles = {bond: _title(group, counts) for bond, group in groups.items() if bond is group[0]}
    issuers = owners.copy()
    issuers[rows] = [titles[groups[bonds[row]][0]] for row in rows]
    return issuers


def _title(group: list[Bond], counts: Counter[str]) -> str:
    """The user's name; else the one with the fewest words, which is mostly the parent's, and then the commonest."""
    best = min(group, key=lambda bond: (not bond.owner, not bond.name, len(stem(bond.name)), -counts[bond.name], bond))
    return best.owner or best.name or f"Issuer {best.code}"


def _settle_blanks(fields: Fields, owners: np.ndarray, issuers: np.ndarray) -> np.ndarray:
    """Where others have an obligor, a blank may repeat the cell above, as in a report, or be an issuer of its own."""
    bonds = is_bond(fields)
    is_stated = bonds & (owners != "")
    if not is_stated.any():
        return issuers
    blank = bonds & (issuers == "")
    named = owners[is_stated]
    is_own_column = any(column.table is fields.columns[0].table for column in fields.sources.get("obligor", ()))
    unplaced = bonds & (fields.sizes > 0) & ~rows_where(issuers, set(named).__contains__)
    if is_own_column and is_stated[bonds.argmax()] and len(set(named)) == len(named) <= unplaced.sum():
        # Each is named once, above the rest of its bonds, whose own names may be too cryptic to show that.
        blank |= unplaced
    # An obligor has one PD, so a row whose PD no other has stands alone.
    pds = pd.Series(fields.floats("pd"))
    blank &= (pds.duplicated(keep=False) | pds.isna().any()).to_numpy()
    if not blank.any():
        return issuers
    if is_confirmed("issuer-above"):
        fields.assume("As confirmed, a row with no obligor has that of the row above.")
        above = as_text(np.where(is_stated, issuers, "")).ffill()
        return np.where(bonds & ~is_stated & above.notna(), above, issuers)
    if is_negligible(blank, fields.sizes) and not is_confirmed("own-issuer"):
        bar(fields, blank, lambda _: "its issuer is not known")
        return issuers
    fields.notes += require_confirmation(
        "own-issuer",
        f"{fields.locate(int(blank.argmax()), 'obligor')}: no obligor is given ({fields.extent(blank)}), and one "
        "issuer's bonds default together. Name it in every row. If a blank stands for the obligor above it, give "
        f"{flag('confirm', 'issuer-above')}.",
        meaning="the rows with no obligor are not bonds of the issuers that are named",
    )
    return issuers


def _namesakes_apart(
    fields: Fields, issuers: np.ndarray, is_found: Flags, figures: pd.DataFrame, *, are_clients: bool
) -> np.ndarray:
    """Clients of one name with different PDs are different people. For a bond issuer, the model asks which counts."""
    # A number is no name, and does not repeat by chance.
    by_name = is_found & rows_where(issuers, lambda name: name and not any(map(str.isdigit, name)))
    if figures.empty or not by_name.any():
        return issuers
    filled = figures.where(figures.notna(), figures.groupby(issuers).transform("first"))
    variants = filled.groupby([issuers, *(column for _, column in filled.items())], dropna=False, sort=False).ngroup()
    places = variants.groupby(issuers).rank(method="dense").to_numpy(dtype=int)
    others = by_name & (places > 1)
    if not others.any() or not (are_clients or is_negligible(others, fields.sizes)):
        return issuers
    point = "Positions that share one of these names but differ in PD, rating or dependence are different obligors"
    remedy = f"If they are one, name the column of obligors with {flag('column', {'obligor': 'HEADER'})}."
    fields.assume(Note(point, items=dict.fromkeys(issuers[others]), detail=remedy))
    return np.where(others, [f"{name} ({place})" for name, place in zip(issuers, places, strict=True)], issuers)
