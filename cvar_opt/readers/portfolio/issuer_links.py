"""Joining bonds into issuers by their names and by the issuer's part of their CUSIPs and ISINs."""

from collections import defaultdict
from collections.abc import Iterable, Iterator
from itertools import pairwise
from typing import NamedTuple

from cvar_opt.common.labels import quoted
from cvar_opt.readers.portfolio.names import GROUP_WORDS, is_generic, spelling, stem

# Mergers and new names leave a few names on one code. More than this, and the code is a serial number.
_MOST_NAMES_ON_A_CODE = 4
# No export cuts names shorter than this.
_LEAST_CUT_WIDTH = 20


class Bond(NamedTuple):
    """What tells of a bond's issuer. Any text may be "".

    Attributes:
        name: its name without what tells it from its issuer's other bonds.
        code: the issuer's part of its CUSIP or ISIN.
        owner: the obligor that the user gave it.
        traits: what its row states of its issuer, such as the PD and the rating.
    """

    name: str
    code: str
    sector: str
    owner: str
    traits: tuple[str, ...]


_Link = tuple[Bond, Bond]


def join_bonds(bonds: list[Bond], *, on_weak_evidence: bool) -> tuple[dict[Bond, list[Bond]], list[str]]:
    """All the bonds of each bond's issuer, and the joins that rest on weak evidence.

    Two owners are never joined, and weak evidence yields to a difference in sector or in any trait.
    """
    groups = {bond: [bond] for bond in bonds}
    # What any bond of a group states, under the group's first bond: the owner, and then the sector and each trait.
    stated = {bond: [{text} - {""} for text in (bond.owner, bond.sector, *bond.traits)] for bond in bonds}
    weak = []
    for evidence, links in _links(bonds):
        if evidence and not on_weak_evidence:
            break
        for one, other in links:
            larger, smaller = sorted((groups[one], groups[other]), key=len, reverse=True)
            sides = list(zip(stated[larger[0]], stated[smaller[0]], strict=True))
            clashes = [bool(ours and theirs) and ours.isdisjoint(theirs) for ours, theirs in sides]
            if larger is smaller or clashes[0] or (evidence and any(clashes)):
                continue
            for ours, theirs in sides:
                ours |= theirs
            larger += smaller
            groups |= dict.fromkeys(smaller, larger)
            if evidence and not (one.owner and other.owner):
                weak.append(f"{quoted(one.name or one.code)} with {quoted(other.name or other.code)} ({evidence})")
    return groups, weak


def _sharing(bonds: list[Bond], keys: Iterable[object]) -> Iterator[_Link]:
    first: dict[object, Bond] = {}
    return ((first.setdefault(key, bond), bond) for bond, key in zip(bonds, keys, strict=True) if key)


def _links(bonds: list[Bond]) -> Iterator[tuple[str, Iterable[_Link]]]:
    """Pairs of bonds of one issuer, the surest first. Weak evidence has a description."""
    named = [bond for bond in bonds if bond.name]
    yield "", _sharing(bonds, (bond.owner for bond in bonds))
    yield "", _sharing(named, (spelling(bond.name) for bond in named))
    openings = defaultdict(set)
    for bond in bonds:
        if bond.code:
            openings[bond.code].add(stem(bond.name)[:2])
    coded = [bond for bond in bonds if bond.code and len(openings[bond.code]) <= _MOST_NAMES_ON_A_CODE]
    yield "", _sharing(coded, ((bond.code, stem(bond.name)[:2]) for bond in coded))
    yield "the same issuer code", _sharing(coded, (bond.code for bond in coded))
    # Firm AB and Firm AG are counted off by letters, and have no legal form.
    named = [bond for bond in named if not is_generic(stem(bond.name))]
    yield "another legal form", _sharing(named, ((spelling(" ".join(stem(bond.name))), bond.sector) for bond in named))
    yield "a name cut short", _cut_short(named)
    yield "one name extends the other", _extending(named)


def _cut_short(bonds: list[Bond]) -> Iterator[_Link]:
    """A long name that stops within a word of another."""
    for short, long in pairwise(sorted(bonds, key=lambda bond: bond.name.casefold())):
        width = len(short.name)
        is_cut = width >= _LEAST_CUT_WIDTH and long.name[width - 1 : width + 1].isalpha()
        if is_cut and short.sector == long.sector and long.name.casefold().startswith(short.name.casefold()):
            yield short, long


def _extending(bonds: list[Bond]) -> Iterator[_Link]:
    """A name in the same sector that begins with another: Morgan Stanley Private Bank, or Unilever Capital.

    One word is too little, unless only words such as "Finance" follow: Southern is not Southern California Edison.
    Nor is National Bank the National Bank of Canada.
    """
    by_stem = {(stem(bond.name), bond.sector): bond for bond in reversed(bonds)}
    for bond in bonds:
        whole = stem(bond.name)
        for length in range(1, len(whole)):
            parent = by_stem.get((whole[:length], bond.sector))
            rest = whole[length:]
            if parent and (GROUP_WORDS.issuperset(rest) or (length > 1 and rest[0] != "of" and rest[0].isalpha())):
                yield parent, bond
