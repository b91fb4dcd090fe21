"""What a bond's name and its CUSIP or ISIN say of its issuer, and which names are spellings of one."""

import html
import re
import unicodedata
from collections import defaultdict
from collections.abc import Iterable
from functools import lru_cache

import numpy as np

from cvar_opt.common.journal import Journal
from cvar_opt.common.labels import is_missing, label_key, quoted

_BOND_WORDS = (
    r"[eg]?mtn|144-?a|reg ?s|frn|ncd|perp(etual)?|sr|senior|sub(ordinated)?|unsec(ured)?|notes?"
    r"|(fxd?|fix(ed)?)([ /-](to[ -])?(fxd?|fix(ed)?|frn|flt|float(ing)?))*"
)
# What exports add to an issuer's name: a coupon before it, or after it with all that follows; footnote marks; tags;
# "The"; words on the kind of bond, in brackets or at the end.
_NOISE = re.compile(
    r"^[\d.,]+ ?% |\s(\d+[.,]\d+|\d+ ?%|\d+/\d+|\d \d/\d|due \d).*|[*#^@†~]|</?\w+>|^the |/the\b"
    rf"|\( ?(the|{_BOND_WORDS}) ?\)",
    re.IGNORECASE,
)
_SUFFIXES = re.compile(rf"( ({_BOND_WORDS})){{0,6}}[ (,-]*$", re.IGNORECASE)
_SHORT_FORMS = {"incorporated": "inc", "corporation": "corp", "company": "co", "limited": "ltd", "private": "pvt"}
_LEGAL_FORMS = "inc corp co ltd pvt llc lp llp plc ag sa nv bv se spa gmbh na pte pty dac sarl asa ab oyj kk ulc and"
LEGAL_FORMS = frozenset(_LEGAL_FORMS.split())
# What a company adds to its own name for its parent or for an arm that borrows on its behalf.
_GROUP_WORDS = "holding holdings group finance financial financing funding capital credit intl international us usa"
GROUP_WORDS = frozenset(_GROUP_WORDS.split())
# Exports cut names to a fixed width, which leaves the first letters of an ending such as these.
_USUAL_CUT_WIDTH = 30
_ENDINGS = (*LEGAL_FORMS, "company", "corporation", "limited", "finance", "holdings")
_STATE_TITLE = re.compile(
    r"\(?\b((fed(eral|erative)?|democratic|socialist|people'?s|arab|islamic|united|oriental|hashemite|plurinational) )*"
    r"(republic|kingdom|state|emirate|sultanate|commonwealth|principality|government|govt) of( the)?\b\)?"
    r"|\(gov[ernmt]*(\)|$)| (government|govt)( (international )?bonds?)?$",
    re.IGNORECASE,
)
# A name made of these alone says what a position is, and not who owes it.
_INSTRUMENT_WORDS = frozenset(
    """bond bonds note notes loan loans facility position asset security instrument holding deal trade item row debt
    credit term revolver revolving rcf tl tla tlb overdraft mortgage guarantee lease line bridge bullet corporate
    commercial paper deposit senior junior subordinated secured unsecured fixed floating rate zero coupon callable
    covered convertible private personal consumer retail business sme auto car home working capital investment grade
    high yield cds protection hedge candidate new other various unknown confidential undisclosed no y yr year
    anleihe darlehen kredit obligation pret""".split()  # noqa: SIM905
)
# These name someone only with a number or a letter, as Client 17 does.
_PARTY_WORDS = frozenset(
    {"name", "issuer", "obligor", "borrower", "client", "customer", "counterparty", "firm", "co", "individual"}
)
# The issuer's part of a CUSIP, and of the ISINs of the countries that number their securities by issuer.
_CODES = re.compile(r"(?:US|CA)?(\w\d\d\w{3})\w\w\d\d?|(IN\w{5})\w{4}\d|(JP3\d{5})\w{3}\d")
# CUSIP leaves these issuer numbers to each user's own securities.
_USERS_OWN = re.compile(r"99\d\w{3}|\w{3}99\w")
# The patterns take quadratic time on longer texts, which are no names.
_LONGEST_NAME = 200
# Shorter names differ by one letter without being the same.
_LEAST_LETTERS_FOR_A_SLIP = 9


@lru_cache(1 << 16)
def issuer_name(name: str) -> str:
    """A bond's name without what tells it from its issuer's other bonds: "ALDER INC (FX-FRN) MTN" gives "ALDER INC"."""
    bare = " ".join(_NOISE.sub(" ", " ".join(html.unescape(name[:_LONGEST_NAME]).split())).split())
    return _SUFFIXES.sub("", bare, count=1) or name


@lru_cache(1 << 16)
def words(name: str) -> tuple[str, ...]:
    """A name's words in small letters without accents or punctuation, with legal forms in their short spellings."""
    plain = name.casefold()
    if not plain.isascii():
        plain = "".join(c for c in unicodedata.normalize("NFKD", plain) if not unicodedata.combining(c))
    found = re.findall(r"[^\W_]+", re.sub(r"'|(?<!\d)\.", "", plain).replace("&", " and "))
    return tuple(_SHORT_FORMS.get(word, word) for word in found) or (name,)


def is_company(name: str) -> bool:
    """Whether a name ends in a legal form, such as Inc or plc."""
    parts = words(issuer_name(name))
    return len(parts) > 1 and parts[-1] in LEGAL_FORMS


def spelling(name: str) -> str:
    """The same for names that differ only in case, accents, punctuation and spacing. 1-23 is not 12-3."""
    return re.sub(r"(?<!\d) | (?!\d)", "", " ".join(words(name)))


@lru_cache(1 << 16)
def stem(name: str) -> tuple[str, ...]:
    """A name's words without a state's title, remarks in brackets, co-issuers and the legal forms at its end."""
    if country := _country(name):
        return words(country)
    parts = list(words(re.sub(r"\([^)]*\)?| / .*", " ", name).strip() or name))
    # One letter may tell Trust A from Trust B.
    may_be_cut = len(name) >= _USUAL_CUT_WIDTH and len(parts) > 2 and len(parts[-1]) > 1
    if may_be_cut and any(word.startswith(parts[-1]) for word in _ENDINGS):
        parts.pop()
    while len(parts) > 1 and parts[-1] in LEGAL_FORMS:
        parts.pop()
    return tuple(parts)


def _country(name: str) -> str:
    """Ruritania for "Republic of Ruritania" and "RURITANIA (KINGDOM OF) A BONDS", but "" for its bank."""
    first, *later = (text.strip(" ,-") for text in _STATE_TITLE.sub("\n", name).split("\n"))
    last = next(filter(None, later), "")
    is_within_a_name = first and last and not name.removeprefix(first).lstrip().startswith("(")
    return "" if not later or is_within_a_name or is_company(name) else first or last


def is_generic(parts: tuple[str, ...]) -> bool:
    """Whether a name of these words tells of no issuer, as Bond 1, Term Loan B, 17 and Client do not."""
    worded = [word for word in parts if len(word) > 1 and not word[0].isdigit()]
    # 3M and 7-Eleven are firms.
    is_named = not worded and len(parts) == 1 and not parts[0].isdigit() and len(parts[0]) > 1
    return not is_named and (_INSTRUMENT_WORDS.issuperset(worded) or _PARTY_WORDS.issuperset(parts))


def issuer_code(code: str) -> str:
    """The issuer's part of a CUSIP or an ISIN, or "" if it has none."""
    found = _CODES.fullmatch(code.upper()) if len(code) in (9, 12) else None
    part = found[found.lastindex or 0] if found else ""
    return "" if _USERS_OWN.fullmatch(part) else part


def is_cusip(digits: str) -> bool:
    """Whether the last of nine digits is the check digit of the others."""
    weighted = (int(digit) * (1 + place % 2) for place, digit in enumerate(digits))
    return sum(value // 10 + value % 10 for value in weighted) % 10 == 0


def one_spelling(names: np.ndarray, journal: Journal) -> np.ndarray:
    """Obligors' names with those that differ only in letter case or spacing made one, and "" for none."""
    first: dict[str, str] = {}
    # NA can be a name, as NA can be an id.
    given = [name for name in dict.fromkeys(names) if name == "NA" or not is_missing(name)]
    return respelled(names, {name: first.setdefault(label_key(name), name) for name in given}, journal)


def respelled(names: np.ndarray, kept: dict[str, str], journal: Journal) -> np.ndarray:
    """Each name as `kept` spells it, or "" if that lacks it."""
    merged = [f"{quoted(name)} is {quoted(other)}" for name, other in kept.items() if name != other]
    journal.assume("Obligors spelled in two ways are one", merged)
    return np.array([kept.get(name, "") for name in names], dtype=object)


def spellings_of_one_name(names: Iterable[str], *, may_lack_form: bool) -> list[list[str]]:
    """Groups of names that differ only in punctuation or in what an export adds, such as MTN or a coupon.

    With `may_lack_form`, Alder Mills is also Alder Mills Inc, unless there is an Alder Mills plc too.
    """
    # The one figure at the end of Client 1.2 is no coupon.
    bare = {name: name if re.fullmatch(r"\D*[\d.,/]+", name) else issuer_name(name) for name in names}
    groups = defaultdict(list)
    for name, plain in bare.items():
        groups[spelling(plain)].append(name)
    forms = defaultdict(list)
    for key, group in groups.items():
        if may_lack_form and is_company(group[0]):
            forms[spelling(" ".join(words(bare[group[0]])[:-1]))].append(key)
    for formless, keys in forms.items():
        if len(keys) == 1 and formless in groups and keys[0] in groups:
            groups[keys[0]] += groups.pop(formless)
    # In codes, such as A-B and AB, every sign counts.
    return [group for group in groups.values() if len(group) > 1 and any(" " in name for name in group)]


def alike(names: Iterable[str]) -> list[str]:
    """Pairs of names that differ only in legal form, a word such as Finance, or one slip of the keyboard."""
    first: dict[str, str] = {}
    pairs = []
    for name in names:
        parts = words(issuer_name(name))
        letters = "".join(word for word in parts if word not in LEGAL_FORMS and word not in GROUP_WORDS)
        if not letters.isalpha():
            continue
        keys = [letters]
        if len(letters) >= _LEAST_LETTERS_FOR_A_SLIP:
            # A letter changed, dropped or swapped leaves both the same without one. The last tells Fund A from Fund B.
            keys += [letters[:place] + letters[place + 1 :] for place in range(len(letters) - 1)]
        others = dict.fromkeys(first.setdefault(key, name) for key in keys)
        pairs += [f"{quoted(other)} and {quoted(name)}" for other in others if other != name]
    return pairs
