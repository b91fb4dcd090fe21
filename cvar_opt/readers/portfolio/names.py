"""What a bond's name and its CUSIP or ISIN say of its issuer."""

import re
import unicodedata

_BOND_WORDS = (
    r"[eg]?mtn|144-?a|reg ?s|frn|ncd|perp(etual)?|sr|senior|sub(ordinated)?|unsec(ured)?|notes?"
    r"|(fxd?|fix(ed)?)([ /-](to[ -])?(fxd?|fix(ed)?|frn|flt|float(ing)?))*"
)
# What exports add to an issuer's name: a coupon before it, or after it with all that follows; footnote marks; tags;
# "The"; words on the kind of bond, in brackets or at the end.
_NOISE = re.compile(
    rf"^[\d.,]+ ?% |\s(\d+[.,]\d+|\d+ ?%|\d+/\d+|\d \d/\d).*|[*#^@†~]|</?\w+>|^the |/the\b|\( ?(the|{_BOND_WORDS}) ?\)",
    re.IGNORECASE,
)
_SUFFIXES = re.compile(rf"( ({_BOND_WORDS})){{0,6}}[ (,-]*$", re.IGNORECASE)
_SHORT_FORMS = {"incorporated": "inc", "corporation": "corp", "company": "co", "limited": "ltd", "private": "pvt"}
_LEGAL_FORMS = "inc corp co ltd pvt llc lp llp plc ag sa nv bv se spa gmbh na pte pty dac sarl asa ab oyj kk ulc and"
LEGAL_FORMS = frozenset(_LEGAL_FORMS.split())
# What a company adds to its own name for its parent or for an arm that borrows on its behalf.
_GROUP_WORDS = "holding holdings group finance financial financing funding capital credit intl international us usa"
GROUP_WORDS = frozenset(_GROUP_WORDS.split())
# The issuer's part of a CUSIP, and of the ISINs of the countries that number their securities by issuer.
_CODES = re.compile(r"(?:US|CA)?(\w\d\d\w{3})\w\w\d\d?|(IN\w{5})\w{4}\d|(JP3\d{5})\w{3}\d")
_LONGEST_NAME = 200


def issuer_name(name: str) -> str:
    """A bond's name without what tells it from its issuer's other bonds: "ALDER INC (FX-FRN) MTN" gives "ALDER INC"."""
    bare = " ".join(_NOISE.sub(" ", " ".join(name[:_LONGEST_NAME].split())).split())
    return _SUFFIXES.sub("", bare, count=1) or name


def words(name: str) -> tuple[str, ...]:
    """A name's words in small letters without accents or punctuation, with legal forms in their short spellings."""
    plain = name.casefold()
    if not plain.isascii():
        plain = "".join(c for c in unicodedata.normalize("NFKD", plain) if not unicodedata.combining(c))
    found = re.findall(r"[^\W_]+", plain.replace(".", "").replace("'", "").replace("&", " and "))
    return tuple(_SHORT_FORMS.get(word, word) for word in found) or (name,)


def is_company(name: str) -> bool:
    """Whether a name ends in a legal form, such as Inc or plc."""
    parts = words(issuer_name(name))
    return len(parts) > 1 and parts[-1] in LEGAL_FORMS


def issuer_code(cell: str, header: str) -> str:
    """The issuer's part of a CUSIP or ISIN, or "". Nine digits alone may be any account number, unless headed so."""
    is_cusip = "cusip" in header.casefold()
    # A spreadsheet drops the leading zeros of a CUSIP that is all digits.
    code = cell.zfill(9) if is_cusip and cell.isdigit() and len(cell) > 5 else cell.upper()
    found = _CODES.fullmatch(code) if len(code) == 12 or (len(code) == 9 and (is_cusip or code[:3].isdigit())) else None
    return found[found.lastindex or 0] if found and (is_cusip or not code.isdigit()) else ""
