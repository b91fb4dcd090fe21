"""Giving each position its issuer, since one issuer's bonds default together."""

import re
from collections import Counter

import numpy as np
import pandas as pd

from cvar_opt.common.arrays import Flags, of_cells
from cvar_opt.common.confirm import is_confirmed
from cvar_opt.common.journal import Journal
from cvar_opt.common.labels import ERROR_CELL, is_missing, quoted, spaced
from cvar_opt.errors import InputError
from cvar_opt.portfolio.ratings import NOT_RATED, rating_key
from cvar_opt.readers.portfolio.export import Instructions
from cvar_opt.readers.portfolio.fields import Fields, as_text
from cvar_opt.readers.portfolio.headers import READABLE, ROW_NUMBERS, rank
from cvar_opt.readers.portfolio.issuer_links import Bond, join_bonds
from cvar_opt.readers.portfolio.kinds import is_loan
from cvar_opt.readers.portfolio.names import (
    alike,
    is_company,
    is_cusip,
    is_generic,
    issuer_code,
    issuer_name,
    one_spelling,
    respelled,
    spellings_of_one_name,
    stem,
    words,
)
from cvar_opt.spelling import flag
from cvar_opt.tables.stored import SAMPLE_ROWS

# An obligor has one value of each.
_OF_THE_OBLIGOR = ("pd", "factor", "loading", "correlation")
# More names than the widest bond index has are a bank's clients, among whom names are alike by chance.
_MOST_BOND_ISSUERS = 5000
_FILLER = "(name|nm|nom|no|nr|num|number|nummer|id|code|ref|reference|key|long|short|full|legal|of|the|de|l|ultimate)*"
_ISSUER = re.compile(
    rf"{_FILLER}(issuer|issuing(entity|co)|obligor|borrower|debtor|emittent(e|en)?|emetteur|emisor|schuldner"
    rf"|kreditnehmer|portfolioco|lei)(lei|ticker)?{_FILLER}"
)
# Each of these may also be the owner of the account, or the dealer.
_CLIENT = re.compile(rf"{_FILLER}(client|customer|cust|kunden?|cif|counterparty|cpty|parent|entity){_FILLER}")
# Firms that have another part in a position than that of its debtor.
_OTHER_ROLE = re.compile(
    r"fund|portfolio|account|manager|advis|custod|broker|dealer|agent|trustee|servic|seller|guarant|lender|branch"
    r"|exchange|source|counterparty|cpty|client|customer|parent|entity|group",
    re.IGNORECASE,
)
_LAST_NUMBER = re.compile(r" (\d+)$")
_YEAR = re.compile(r"20[2-9]\d")


def group_issuers(fields: Fields, given: Instructions, *, settles_pds: bool) -> None:
    """Make the spellings of an obligor one, and find an obligor for each position that has none.

    `settles_pds` says that the user has a rule for an obligor with several PDs, so that those keep no rows apart.
    """
    invested = fields.has_credit
    owners, how = _stated_owners(fields, is_chosen="obligor" in given.choices)
    is_found = invested & ((owners == "") | bool(how))
    names = _issuer_names(fields) if is_found.any() else owners
    are_clients = bool(is_loan(fields)[invested].all()) or max(len(set(owners)), len(set(names))) > _MOST_BOND_ISSUERS
    # What each bond's row states that its obligor can have only one of, NaN where blank.
    stated = [name for name in _OF_THE_OBLIGOR if name in fields.values and not (settles_pds and name == "pd")]
    figures = pd.DataFrame({name: fields.values[name].where(fields.is_debt) for name in stated}, range(len(fields)))
    if "pd" not in fields.values and (are_clients or not given.assumes):
        # The rating will give the PD, and no rule makes one of several.
        figures["rating"] = as_text(_rating_keys(fields)).where(fields.is_debt)
    issuers = _one_spelling_each(fields, owners, figures, are_clients=are_clients)
    if (issuers == "")[invested].any():
        issuers = _linked(fields, issuers, names, figures, are_clients=are_clients)
        issuers = _settle_blanks(fields, owners, issuers)
    issuers = _namesakes_apart(fields, issuers, is_found, figures, are_clients=are_clients)
    is_found &= issuers != ""
    if not issuers.any():
        _refuse_unheaded_issuers(fields)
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
    if not are_clients:
        remedy = "If two are one issuer, give them one name in an obligor column."
        pairs = alike(filter(None, dict.fromkeys(issuers)))
        fields.assume("These are taken as different issuers, though they are alike", pairs, detail=remedy)


def _stated_owners(fields: Fields, *, is_chosen: bool) -> tuple[np.ndarray, str]:
    """The obligors that a column states, and where they come from if that is not the column of obligors."""
    owners = fields.labels("obligor")
    name_columns = fields.sources.get(fields.headers.get("name", ""), ())
    if not is_chosen and set(fields.sources.get("obligor", ())) & set(name_columns):
        # One column names both the bond and its issuer, so it needs cleaning like any other name.
        return np.full_like(owners, ""), ""
    if owners.any() or not (found := _parties(fields)):
        return owners, ""
    return found[0], f"The cells of {quoted(found[1])}"


def _rating_keys(fields: Fields) -> list[str]:
    return ["" if key == NOT_RATED else key for key in map(rating_key, fields.labels("rating"))]


def _one_spelling_each(fields: Fields, owners: np.ndarray, figures: pd.DataFrame, *, are_clients: bool) -> np.ndarray:
    """The owners with the spellings of one name made one, unless their rows state different figures."""
    kept = {name: name for name in owners if name}
    groups = spellings_of_one_name(kept, may_lack_form=not are_clients)
    first = {name: group[0] for group in groups for name in group}
    is_mixed = (figures.groupby(pd.Series(owners).map(first)).nunique() > 1).any(axis=1)
    mixed = set(is_mixed.index[is_mixed])
    kept |= {name: other for name, other in first.items() if other not in mixed}
    return respelled(owners, kept, fields)


def _linked(
    fields: Fields, owners: np.ndarray, names: np.ndarray, figures: pd.DataFrame, *, are_clients: bool
) -> np.ndarray:
    """The owners, with each blank filled that a name or a code speaks for."""
    codes = _issuer_codes(fields, names)
    if not (names.any() or any(codes)):
        return owners
    stated = [column.astype(str).where(column.notna(), "") for _, column in figures.items()]
    traits = zip(_rating_keys(fields), *stated, strict=True)
    bonds = list(map(Bond, names, codes, fields.labels("sector"), owners, traits))
    rows = np.flatnonzero(fields.has_credit & np.array([any((b.name, b.code, b.owner)) for b in bonds]))
    distinct = dict.fromkeys(bonds[row] for row in rows)
    # A bond may bear its issuer's name, where the bonds that have the issuer beside them bear others.
    distinct |= dict.fromkeys(bond._replace(name=issuer_name(bond.owner)) for bond in list(distinct) if bond.owner)
    groups, weak = join_bonds(list(distinct), on_weak_evidence=not are_clients)
    fields.assume("Joined as one issuer on weak evidence", items=weak)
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
    bonds = fields.is_debt
    is_stated = bonds & (owners != "")
    if not is_stated.any():
        return issuers
    blank = bonds & (issuers == "")
    named = owners[is_stated]
    is_own_column = any(column.table is fields.columns[0].table for column in fields.sources.get("obligor", ()))
    unplaced = bonds & (fields.sizes > 0) & ~of_cells(set(named).__contains__, issuers, bool)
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
    if not (fields.matter(blank) or is_confirmed("own-issuer")):
        fields.bar(blank, lambda _: "its issuer is not known")
        return issuers
    fields.confirm(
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
    by_name = is_found & of_cells(lambda name: name and not any(map(str.isdigit, name)), issuers, bool)
    if figures.empty or not by_name.any():
        return issuers
    filled = figures.where(figures.notna(), figures.groupby(issuers).transform("first"))
    variants = filled.groupby([issuers, *(column for _, column in filled.items())], dropna=False, sort=False).ngroup()
    places = variants.groupby(issuers).rank(method="dense").to_numpy(dtype=int)
    others = by_name & (places > 1)
    if not others.any() or (fields.matter(others) and not are_clients):
        return issuers
    point = "Positions that share one of these names but differ in PD, rating or dependence are different obligors"
    remedy = f"If they are one, name the column of obligors with {flag('column', {'obligor': 'HEADER'})}."
    fields.assume(point, items=dict.fromkeys(issuers[others]), detail=remedy)
    return np.where(others, [f"{name} ({place})" for name, place in zip(issuers, places, strict=True)], issuers)


def _kept_headers(fields: Fields) -> list[str]:
    """The columns that hold no field. One that would be the obligor's is among them only at the user's wish."""
    return [header for header in fields.values if header not in READABLE and rank(header, "obligor") is None]


def _cells(fields: Fields, header: str) -> np.ndarray:
    return of_cells(lambda cell: "" if is_missing(cell) or ERROR_CELL.fullmatch(cell) else cell, fields.labels(header))


def _parties(fields: Fields) -> tuple[np.ndarray, str] | None:
    """The cells and header of a column such as NAME_ISSUER or Client No, which is the obligor's in all but name."""
    names = len(set(fields.labels("name")))
    # There are few owners and dealers for many bonds, but about as many clients as clients' names.
    for pattern, fewest in ((_ISSUER, 1), (_CLIENT, max(2, names / 2))):
        fitting = [header for header in _kept_headers(fields) if pattern.fullmatch("".join(words(spaced(header))))]
        # A client's number tells namesakes apart.
        for header in sorted(fitting, key=lambda header: header == fields.headers.get("name")):
            cells = one_spelling(_cells(fields, header), Journal())
            if len(set(cells) - {""}) >= fewest:
                return cells, header
    return None


def _issuer_names(fields: Fields) -> np.ndarray:
    """Each position's name without what tells it from its issuer's other bonds; "" where it names no issuer."""
    if "name" in fields.headers:
        names = _cells(fields, "name")
    elif _holds_companies(fields.labels("id")):
        names = fields.labels("id")
    else:
        return np.full(len(fields), "", dtype=object)
    bare = {name: issuer_name(name) for name in set(names) - {""}}
    # Alder 2030 and Alder 2035 are maturities, unless other numbers show that the names are counted off.
    if all(_YEAR.fullmatch(found[1]) for name in bare.values() if (found := _LAST_NUMBER.search(name))):
        bare = {name: _LAST_NUMBER.sub("", plain) for name, plain in bare.items()}
    telling = {name: plain for name, plain in bare.items() if not is_generic(words(plain))}
    return np.array([telling.get(name, "") for name in names], dtype=object)


def _holds_companies(cells: np.ndarray) -> bool:
    sample = list(dict.fromkeys(cells))[:SAMPLE_ROWS]
    return 3 * sum(map(is_company, sample)) > len(sample)


def _refuse_unheaded_issuers(fields: Fields) -> None:
    """Where nothing else tells of issuers, a column in which companies repeat may hold them, or may not."""
    for header in _kept_headers(fields):
        if _OTHER_ROLE.search(header) or fields.values[header].dtype != object or header not in fields.sources:
            continue
        cells = _cells(fields, header)
        if not _holds_companies(cells):
            continue
        counts = Counter(words(issuer_name(cell)) for cell in cells if cell)
        if 1 < len(counts) < counts.total():
            column = fields.sources[header][0]
            raise InputError(
                f"{column.name}: no obligor is given, but companies' names repeat here. One "
                f"issuer's bonds default together. If these are the issuers, give "
                f"{flag('column', {'obligor': column.label})}. If each position has an issuer of its own, give "
                f"{flag('column', {'obligor': ROW_NUMBERS})}."
            )


def _issuer_codes(fields: Fields, names: np.ndarray) -> list[str]:
    """The issuer's part of each position's code, or "". An ISIN counts first, since spreadsheets spoil some CUSIPs."""
    headers = [header for word in ("isin", "cusip") for header in fields.values if word in header.casefold()]
    codes = [""] * len(names)
    for header in (*headers, "id"):
        cells = fields.labels(header)
        headed = [header, *(column.header for column in fields.sources.get(header, ()))]
        if any("cusip" in text.casefold() for text in headed):
            whole = _whole_cusips(cells, names)
        else:
            # Under another header, digits alone may be any account number, and so may what begins with letters.
            whole = [cell if not cell.isdigit() and (len(cell) == 12 or cell[:3].isdigit()) else "" for cell in cells]
        codes = [code or issuer_code(cell) for code, cell in zip(codes, whole, strict=True)]
    return codes


def _whole_cusips(cells: np.ndarray, names: np.ndarray) -> list[str]:
    """CUSIPs at their full length: spreadsheets drop the leading zeros of some, and databases the check digits of all.

    With no check digit a code may be the user's own, so it counts only where there is no name.
    """
    numbers = [cell for cell in cells if cell.isdecimal() and 5 < len(cell) < 9]
    has_short_codes = any(len(cell) == 8 and not cell.isdecimal() for cell in cells)
    has_whole_codes = any(len(cell) == 9 for cell in cells)
    if has_whole_codes or (not has_short_codes and all(is_cusip(cell.zfill(9)) for cell in numbers)):
        padded = {cell: cell.zfill(9) for cell in numbers if is_cusip(cell.zfill(9))}
        return [padded.get(cell, cell) for cell in map(str, cells)]
    return [f"{cell}0" if len(cell) == 8 and not name else cell for cell, name in zip(cells, names, strict=True)]
