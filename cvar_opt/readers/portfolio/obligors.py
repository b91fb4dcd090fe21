"""Finding positions that belong to one issuer but would be modelled as independent, which understates the tail."""

import html
import re
from collections import Counter, defaultdict
from collections.abc import Iterable
from functools import cache
from itertools import chain

import numpy as np

from cvar_opt.common.arrays import Flags
from cvar_opt.common.labels import header_key, is_missing, label_key, quoted
from cvar_opt.common.notes import Notes, listing
from cvar_opt.readers.portfolio.columns import Column
from cvar_opt.readers.portfolio.headers import rank
from cvar_opt.readers.portfolio.names import GROUP_WORDS, LEGAL_FORMS, is_company, issuer_code, issuer_name, words
from cvar_opt.tables.numbers import is_number

# Headers of columns whose values repeat for another reason than a shared issuer.
_CATEGORY = re.compile(
    r"sector|industr|countr|region|locat|domicil|curr|ccy|type|class|categ|senior|rank|rating|grade|date|matur|exchange"
    r"|side|desk|book|(fund|portfolio)(?!.?company)|manager|segment|bucket|status|factor|freq|product|state\b|city"
    r"|branch|comment|note",
    re.IGNORECASE,
)
_WORDS = re.compile(r"[^\W\d]{2}\D*")
# Under these, a number or a code stands for the issuer as well as a name does.
_PARTY = re.compile(
    r"(ultimate)?(issuer|obligor|borrower|counterparty|cpty|customer|client|debtor|parent|entity|kunden?|lei|cif)"
    r"(no|nr|num(ber|mer)?|id|code|ref(erence)?|key|lei)?"
)
# Shorter names differ by one letter without being the same.
_SLIP_LENGTHS = (9, 80)
DANGER = "Bonds of one issuer default together, and treating them as independent understates CVaR."


def one_spelling(names: np.ndarray) -> tuple[np.ndarray, Notes]:
    """Obligors' names with those that differ only in letter case or spacing made one, and "" for none."""
    first: dict[str, str] = {}
    # NA can be a name, as NA can be an id.
    given = [name for name in dict.fromkeys(names) if name == "NA" or not is_missing(name)]
    spelling = {name: first.setdefault(label_key(name), name) for name in given}
    merged = [f"{quoted(name)} is {quoted(kept)}" for name, kept in spelling.items() if name != kept]
    notes = Notes(assumptions=(f"Obligors spelled in two ways are one: {listing(merged)}.",) if merged else ())
    return np.array([spelling.get(name, "") for name in names], dtype=object), notes


def _stem(name: str) -> str:
    parts = words(issuer_name(html.unescape(name)))
    return "".join([word for word in parts if word not in LEGAL_FORMS and word not in GROUP_WORDS] or parts)


def _halves(stem: str) -> set[str]:
    """The two ends of a name, cut as for its own length and as for one letter less."""
    long, short = (len(stem) - 1) // 2, (len(stem) - 2) // 2
    return {stem[:long], stem[:short], stem[-long:], stem[-short:]}


def _slips(stems: set[str]) -> set[tuple[str, str]]:
    """Pairs that one letter changed, dropped or swapped with the next makes equal, in time linear in the names."""
    pairs: set[tuple[str, str]] = set()
    # One slip leaves the first or the second half whole, which rules out most names at once.
    halves = {stem: _halves(stem) for stem in stems}
    shared = {half for half, count in Counter(chain.from_iterable(halves.values())).items() if count > 1}
    ordered = sorted(stem for stem, own in halves.items() if not shared.isdisjoint(own))
    for place in range(_SLIP_LENGTHS[1]):
        ordered = [stem for stem in ordered if len(stem) > place]
        first_without: dict[str, str] = {}
        for stem in ordered:
            head, tail = stem[:place], stem[place + 1 :]
            if (shorter := head + tail) in stems:
                pairs.add((shorter, stem))
            # The last letter tells "Fund A" from "Fund B".
            if tail and (other := first_without.setdefault(shorter, stem)) != stem:
                pairs.add((other, stem))
            if tail and tail[0] < stem[place] and (swapped := head + tail[0] + stem[place] + tail[1:]) in stems:
                pairs.add((swapped, stem))
    return pairs


def near_duplicates(names: Iterable[str]) -> Notes:
    """Names that differ only in punctuation, legal form or a slip of the keyboard."""
    by_stem = defaultdict(list)
    for name in dict.fromkeys(names):
        if name:
            by_stem[_stem(name)].append(name)
    groups = [group for group in by_stem.values() if len(group) > 1]
    lettered = {stem for stem in by_stem if _SLIP_LENGTHS[0] <= len(stem) <= _SLIP_LENGTHS[1] and stem.isalpha()}
    groups += [[by_stem[one][0], by_stem[other][0]] for one, other in sorted(_slips(lettered))]
    if not groups:
        return Notes()
    remedy = "Give those that are one issuer one name, in the file or in a table to --join."
    alike = listing((" and ".join(map(quoted, group[:8])) for group in groups), 10)
    return Notes(warnings=(f"These obligors have nearly the same name: {alike}. {DANGER} {remedy}",))


def shared_issuer_warnings(columns: list[Column], alone: Flags) -> Notes:
    """Repeats of a name, or of the issuer's part of a CUSIP or ISIN, among the positions that have no obligor."""
    for column in sorted(columns, key=lambda column: rank(column.header, "name") is None):
        cells = [cell for cell in column.cells[alone] if not is_missing(cell)]
        if _holds_names(column, cells):
            what, remedy = "names", f'If that column names the issuer, add --column "obligor={column.label}".'
            labels = list(map(cache(lambda cell: (_stem(cell), issuer_name(cell))), cells))
        elif "id" in column.fields or re.search("cusip|isin", column.header.casefold()):
            what, remedy = "issuer prefixes", "Add an obligor column, or --join a table that has one."
            labels = [(code, code) for cell in cells if (code := issuer_code(cell, column.header))]
        else:
            continue
        shown, counts = dict(reversed(labels)), Counter(key for key, _ in labels)
        if repeats := [f"{quoted(shown[key])} ({count} times)" for key, count in counts.most_common() if count > 1]:
            warning = f"{column.name}: no obligor is given, but {what} repeat: {listing(repeats)}. {DANGER} {remedy}"
            return Notes(warnings=(warning,))
    return Notes()


def _holds_names(column: Column, cells: list[str]) -> bool:
    """By the header or, under any other, by cells that end in a legal form or that are many different words."""
    if rank(column.header, "name") is not None or _PARTY.fullmatch(header_key(column.header)):
        return True
    if set(column.fields) - {"id"} or not cells or is_number(cells[0]):
        return False
    distinct = list(dict.fromkeys(cells))
    sample = distinct[:50]
    is_worded = 2 * sum(bool(_WORDS.fullmatch(issuer_name(cell))) for cell in sample) > len(sample)
    is_open = not (column.fields or _CATEGORY.search(column.header))
    is_varied = len(distinct) >= max(3, len(cells) / 12)
    return 3 * sum(map(is_company, sample)) > len(sample) or (is_worded and is_varied and is_open)
