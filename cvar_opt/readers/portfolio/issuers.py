"""Grouping bonds into issuers by their names and by the issuer's part of their CUSIPs and ISINs."""

import re
from collections import Counter, defaultdict
from collections.abc import Iterable, Iterator
from functools import lru_cache
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from cvar_opt.common.labels import ERROR_CELL, is_missing, quoted
from cvar_opt.common.notes import listing
from cvar_opt.readers.portfolio.derived_fields import is_kind
from cvar_opt.readers.portfolio.field_values import Fields
from cvar_opt.readers.portfolio.names import GROUP_WORDS, LEGAL_FORMS, issuer_code, issuer_name, words

# Mergers and new names leave a few names on one code. More than this, and the code is a serial number.
_MOST_NAMES_ON_A_CODE = 4
# Exports cut names to a fixed width, which leaves the first letters of an ending such as these.
_LEAST_CUT_WIDTH, _USUAL_CUT_WIDTH = 20, 30
_ENDINGS = (*LEGAL_FORMS, "company", "corporation", "limited", "finance", "holdings")
_MOST_LISTED = 100


class _Bond(NamedTuple):
    """What tells of a bond's issuer: its cleaned name, the issuer's part of its code, and its sector. Any may be ""."""

    name: str
    code: str
    sector: str


_Link = tuple[_Bond, _Bond]


def find_issuers(fields: Fields) -> None:
    """Give an obligor to each position that has none. Two obligors that the user named are never made one."""
    given, names, invested = fields.labels("obligor"), fields.labels("name"), ~is_kind(fields, "cash")
    if set(fields.sources.get("obligor", ())) & set(fields.sources.get(fields.headers.get("name", ""), ())):
        # One column names both the bond and its issuer, so it needs cleaning like any other name.
        given[:] = ""
    if (given != "")[invested].all():
        return
    from scipy.cluster.hierarchy import DisjointSet  # Slow to load, and most runs never come here.

    cleaned = {
        name: "" if is_missing(name) or ERROR_CELL.fullmatch(name) else issuer_name(name) for name in {*names, *given}
    }
    names = np.array([cleaned[name] or cleaned[owner] for name, owner in zip(names, given, strict=True)], dtype=object)
    bonds = list(map(_Bond, names, _codes(fields), fields.labels("sector")))
    rows = invested & np.array([bool(bond.name or bond.code) for bond in bonds])
    distinct = list(dict.fromkeys(bonds[row] for row in np.flatnonzero(rows)))
    groups, issuers, weak = DisjointSet(distinct), given.copy(), []
    for evidence, links in _links(distinct):
        for one, other in links:
            if groups.merge(one, other) and evidence:
                weak.append((one, other, evidence))
        # A bond goes to the user's obligor with which it is linked first, which is by the strongest evidence.
        named = {groups[bonds[row]]: given[row] for row in np.flatnonzero(rows & (given != ""))[::-1]}
        for row in np.flatnonzero(rows & (issuers == "")) if named else ():
            issuers[row] = named.get(groups[bonds[row]], "")
    counts = Counter(names)
    titles = {groups[next(iter(group))]: _title(group, counts) for group in groups.subsets()}
    for row in np.flatnonzero(rows & (issuers == "")):
        issuers[row] = titles[groups[bonds[row]]]
    found = rows & (given == "")
    how = f"Names and codes give {len(set(issuers[found])):,} issuers, which cvar-opt init writes out for review"
    fields.fill("obligor", found, issuers, how)
    affected = {groups[bonds[row]] for row in np.flatnonzero(found)}
    doubts = [
        f"{quoted(one.name or one.code)} with {quoted(other.name or other.code)} ({evidence})"
        for one, other, evidence in weak
        if groups[one] in affected
    ]
    if doubts:
        fields.assume(f"Joined as one issuer on weak evidence: {listing(doubts, _MOST_LISTED)}.")


def _codes(fields: Fields) -> list[str]:
    """Each position's issuer code. An ISIN counts first, since spreadsheets take some CUSIPs for numbers."""
    headers = [header for word in ("isin", "cusip") for header in fields.values if word in header.casefold()]
    codes = [""] * len(fields.values["id"])
    for header in (*headers, "id"):
        codes = [code or issuer_code(cell, header) for code, cell in zip(codes, fields.labels(header), strict=True)]
    return codes


@lru_cache(1 << 14)
def _stem(name: str) -> tuple[str, ...]:
    """A name's words without remarks in brackets, co-issuers after a slash, and the legal forms at its end."""
    parts = list(words(re.sub(r"\([^)]*\)?| / .*", " ", name).strip() or name))
    if len(name) >= _USUAL_CUT_WIDTH and len(parts) > 2 and any(word.startswith(parts[-1]) for word in _ENDINGS):
        parts.pop()
    while len(parts) > 1 and parts[-1] in LEGAL_FORMS:
        parts.pop()
    return tuple(parts)


def _title(group: Iterable[_Bond], counts: Counter[str]) -> str:
    """The name with the fewest words, which is mostly the parent's, and among those the commonest."""
    return min(
        (not bond.name, len(_stem(bond.name)), -counts[bond.name], bond.name or f"Issuer {bond.code}") for bond in group
    )[-1]


def _sharing(bonds: list[_Bond], keys: Iterable[object]) -> Iterator[_Link]:
    first: dict[object, _Bond] = {}
    return ((first.setdefault(key, bond), bond) for bond, key in zip(bonds, keys, strict=True) if key)


def _links(bonds: list[_Bond]) -> Iterator[tuple[str, Iterable[_Link]]]:
    """Pairs of bonds of one issuer, the surest first. Weak evidence has a description."""
    stems = {name: _stem(name) for name in {bond.name for bond in bonds}}
    openings = defaultdict(set)
    for bond in bonds:
        openings[bond.code].add(stems[bond.name][:2])
    coded = [bond for bond in bonds if bond.code and len(openings[bond.code]) <= _MOST_NAMES_ON_A_CODE]
    named = [bond for bond in bonds if bond.name]
    yield "", _sharing(named, ("".join(words(bond.name)) for bond in named))
    yield "", _sharing(coded, ((bond.code, stems[bond.name][:2]) for bond in coded))
    yield "the same issuer code", _sharing(coded, (bond.code for bond in coded))
    yield "another legal form", _sharing(named, (("".join(stems[bond.name]), bond.sector) for bond in named))
    yield "a name cut short", _cut_short(named)
    yield "one name extends the other", _extending(named, stems)


def _cut_short(bonds: list[_Bond]) -> Iterator[_Link]:
    """A long name that stops within a word of another."""
    for short, long in pairwise(sorted(bonds, key=lambda bond: bond.name.casefold())):
        width = len(short.name)
        is_cut = width >= _LEAST_CUT_WIDTH and long.name[width - 1 : width + 1].isalpha()
        if is_cut and short.sector == long.sector and long.name.casefold().startswith(short.name.casefold()):
            yield short, long


def _extending(bonds: list[_Bond], stems: dict[str, tuple[str, ...]]) -> Iterator[_Link]:
    """A name in the same sector that begins with another: Morgan Stanley Private Bank, or Unilever Capital.

    One word is too little, unless only words such as "Finance" follow: Southern is not Southern California Edison.
    Nor is National Bank the National Bank of Canada.
    """
    by_stem = {(stems[bond.name], bond.sector): bond for bond in reversed(bonds)}
    for bond in bonds:
        stem = stems[bond.name]
        for length in range(1, len(stem)):
            parent, rest = by_stem.get((stem[:length], bond.sector)), stem[length:]
            if parent and (GROUP_WORDS.issuperset(rest) or (length > 1 and rest[0] != "of" and rest[0].isalpha())):
                yield parent, bond
