"""Finding positions that belong to one issuer but would be modelled as independent, which understates the tail."""

import re
import unicodedata
from collections import Counter, defaultdict
from collections.abc import Iterable
from itertools import chain

import numpy as np

from cvar_opt.common.arrays import Flags
from cvar_opt.common.labels import header_key, is_missing, label_key, quoted
from cvar_opt.common.notes import Notes, listing
from cvar_opt.readers.portfolio.columns import Column

_LEGAL_FORMS = re.compile(
    r"\b(the|inc|incorporated|corp|corporation|co|company|ltd|limited|llc|lp|plc|ag|sa|nv|bv|se|spa|gmbh|holdings?|group"
    r"|finance|financial|funding|capital|credit|intl|international|mtn|144a|regs)\b"
)
_NAME_HEADER = re.compile(
    r"(security|bond|instrument|position|holding|short|client|customer)?(name|description|desc)|ticker"
    r"|security|bond|instrument|holding|client|customer"
)
# A coupon or maturity, and all after it: "FORD 4.25% 02/03/2027".
_TERMS = re.compile(r"\s+(\d+[.,]\d+|\d+\s*%|\d+/\d+|\d \d/\d).*")
_CUSIP = re.compile(r"(?:US|CA)?([0-9]{3}[0-9A-Z]{3})[0-9A-Z]{2}[0-9]{1,2}")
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
    plain = name.casefold()
    if not plain.isascii():
        plain = "".join(c for c in unicodedata.normalize("NFKD", plain) if not unicodedata.combining(c))
    return header_key(_LEGAL_FORMS.sub(" ", plain.replace(".", "").replace("&", "and"))) or header_key(plain) or name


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
    alike = listing((" and ".join(map(quoted, group[:3])) for group in groups), 10)
    return Notes(warnings=(f"These obligors have nearly the same name: {alike}. {DANGER} Spell each issuer one way.",))


def shared_issuer_warnings(columns: list[Column], alone: Flags) -> Notes:
    """Repeats of a name or of a CUSIP's issuer prefix among the positions that have no obligor."""
    for column in sorted(columns, key=lambda column: not _NAME_HEADER.fullmatch(header_key(column.header))):
        cells = (cell for cell in column.cells[alone] if not is_missing(cell))
        if _NAME_HEADER.fullmatch(header_key(column.header)):
            what, remedy = "names", f'If that column names the issuer, add --column "obligor={column.header}".'
            labels = [(_stem(name), name) for name in (_TERMS.sub("", cell) for cell in cells)]
        elif re.search("cusip|isin", column.header.casefold()) or "id" in column.fields:
            what, remedy = "CUSIP issuer prefixes", "Add an obligor column, or --join a table that has one."
            # Nine digits alone may be any account number.
            codes = [code for cell in cells if (code := _CUSIP.fullmatch(cell)) and len(cell) in (9, 12)]
            named = "cusip" in column.header.casefold()
            labels = [(code[1], code[1]) for code in codes if named or not code[0].isdigit()]
        else:
            continue
        groups = defaultdict(list)
        for key, label in labels:
            groups[key].append(label)
        repeats = sorted((group for group in groups.values() if len(group) > 1), key=len, reverse=True)
        if repeats:
            shown = listing(f"{quoted(group[0])} ({len(group)} times)" for group in repeats)
            return Notes(
                warnings=(f"{column.name}: no obligor is given, but {what} repeat: {shown}. {DANGER} {remedy}",)
            )
    return Notes()
