"""One key for each credit rating, however an agency or a user spells it."""

import re
from collections.abc import Container
from functools import lru_cache

import numpy as np

from cvar_opt.common.arrays import Flags, of_cells
from cvar_opt.common.labels import label_key

DEFAULT = "D"
NOT_RATED = "NR"
SOVEREIGN = "SOV"
INVESTMENT_GRADES = ("AAA", "AA", "A", "BBB")
NOTCHES = (
    "AAA",
    *(grade + notch for grade in ("AA", "A", "BBB", "BB", "B", "CCC") for notch in ("+", "", "-")),
    *("CC", "C"),
)
# Moody's rating factors. Their mean, weighted by exposure, is a portfolio's WARF.
_FACTORS = (1, 10, 20, 40, 70, 120, 180, 260, 360, 610, 940, 1350, 1766, 2220, 2720, 3490, 4770, 6500, 8070, 1e4, 1e4)
RATING_FACTORS = {**dict(zip(NOTCHES, map(float, _FACTORS), strict=True)), DEFAULT: 1e4, SOVEREIGN: 1.0}

_MOODYS_LETTERS = {"BAA": "BBB", "BA": "BB", "CAA": "CCC", "CA": "CC"}
_NOTCHES = {"1": "+", "2": "", "3": "-", "+": "+", "-": "-", "": ""}
_RATING = re.compile(r"(AAA|AA|A|BBB|BB|B|CCC|CC|C|BAA|BA|CAA|CA)([123+-]?)")
# Agencies that rate on one country's scale, and the marks by which the global ones show such a rating.
_NATIONAL = re.compile(
    r"^\[?(?:CRISIL|ICRA|CARE|BWR|ACUITE|IVR|IND)\b\]?(?: RATINGS)?[ -]*"
    r"|^(?:BR|MX|TW|CN|ZA|RU|ID|IL|KZ|TR|AR|RA|TH|NG|UY)(?=[ABC]{1,3}[+-]?$)|(?<=[ABC123+-])(?:\.[A-Z]{2}$"
    r"| ?\((?:IND|BRA|MEX|CHN|TWN|ZAF|THA|IDN|TUR|COL|CL|ARG|KAZ|RUS?|LKA|NGA|PER|KOR|VIE|UZB|UKR|KEN|PAN|URY)\))"
)
# None of these changes a rating: an agency's name, a remark in brackets, a footnote or other mark, a short-term
# rating after a slash, and whatever follows the first word of an outlook or a watch.
_QUALIFIERS = re.compile(
    r"^(?:S&P|FITCH|MOODY'?S|DBRS|KBRA|JCR|R&I|SCOPE)\b[ :-]*|[(\[](?!HIGH|LOW|[HL+-][)\]])[^()\[\]]*[)\]]"
    r"|/?\*[+-]?|[#^†‡↑↓]|(?<=[ABC123+-])(?: ?(?:SF|U|PI)|P|E|-PD)$|/(?:A-|[FP]-?)[123]\+?$"
    r"|[ /,;]+(?:STA(?:BLE|BIL)?|POS(?:ITIVE?)?|NEG(?:ATIVE?)?|DEVELOPING|EVOLVING|OUTLOOK|(?:CREDIT|RATING|ON)? ?WATCH"
    r"|(?:ON |UNDER )?REVIEW|RUR|[RC]W[NPD]|CE|SO)\b.*"
)
_SPELLED_NOTCHES = re.compile(r"(?<=[ABC])\(?(?:(H|HIGH|PLUS|\+)|L|LOW|MINUS|-)\)?$")
_SYNONYMS = {
    **dict.fromkeys(("D", "DEF", "DEFAULT", "DEFAULTED", "SD", "RD"), DEFAULT),
    **dict.fromkeys(("NR", "N.R.", "N/R", "WR", "WD", "NOTRATED", "UNRATED", "WITHDRAWN"), NOT_RATED),
    **dict.fromkeys(("SOV", "SOVEREIGN", "GOV", "GOVT", "GOVERNMENT", "TSY", "TREASURY", "UST"), SOVEREIGN),
    **dict.fromkeys(("CCC/C", "CCC-C", "CCC/CC", "CCCTOC", "CAA-C", "CAA/C", "CAA_C"), "CCC"),
    **dict.fromkeys(("CA-C", "CA/C", "CA_C"), "CC"),
}
_SHORT_TERM = re.compile(r"[AFP]-?(1\+?|[23])\+?")
_NO_LONG_TERM_RATING = re.compile(rf"{_SHORT_TERM.pattern}|{NOT_RATED}|NP|N/?A|-*")
_SEPARATOR = re.compile(r"(?<!\bN)/|[,;|]")
# S&P and Fitch write B and C for short-term ratings too. No two agencies differ as widely as these pairs would.
_LONG_AND_SHORT = ("BB+/B", "B-/C", "CCC+/C", "CCC-/C", "CC/C")
# These may be either a long-term and a short-term rating, or the ratings of two agencies.
AMBIGUOUS_PAIRS = ("BB/B", "BB-/B", "B+/B")


@lru_cache(4096)
def rating_key(text: str) -> str:
    """The S&P spelling in capitals: Baa1 and bbb+ give BBB+, CCC/C gives CCC, Default gives D and WR gives NR.

    An outlook, a watch, an agency's name and marks such as (hyb) are dropped, and DBRS's BBB (high) gives BBB+.
    A split rating such as Baa1/BBB gives the lowest, and a short-term rating after a long-term one is dropped.
    A rating on any other scale, such as an internal grade 7, is returned in capitals, and so are `AMBIGUOUS_PAIRS`.
    """
    plain = re.sub("[−–‐]", "-", label_key(text).upper())
    bare = _bare(plain)
    compact = bare.replace(" ", "")
    if compact in _SYNONYMS:
        return _SYNONYMS[compact]
    if compact in AMBIGUOUS_PAIRS:
        return compact
    if compact in _LONG_AND_SHORT:
        return compact.partition("/")[0]
    if _SEPARATOR.search(compact):
        return _lowest(_parts(bare)) or plain
    rating = _RATING.fullmatch(_SPELLED_NOTCHES.sub(lambda notch: "+" if notch[1] else "-", compact))
    # On a national scale, A1 is a short-term rating and not Moody's A+.
    if not rating or (rating[2].isdigit() and re.match(r"\W?[A-Z]{3,}\W+A\d", plain) and is_national(text)):
        return plain
    return _MOODYS_LETTERS.get(rating[1], rating[1]) + _NOTCHES[rating[2]]


def _bare(text: str) -> str:
    return _QUALIFIERS.sub("", _NATIONAL.sub("", text[:60])).strip()


def _parts(text: str) -> list[str]:
    return [rating_key(part) for part in _SEPARATOR.split(text.upper())]


def _lowest(keys: list[str]) -> str | None:
    """The lowest of several agencies' ratings, or None if they are something else."""
    if not all(key in RATING_FACTORS or _NO_LONG_TERM_RATING.fullmatch(_bare(key)) for key in keys):
        return None
    unrated = NOT_RATED if NOT_RATED in keys else None
    from_lowest = (DEFAULT, *reversed(NOTCHES), SOVEREIGN)
    return next((key for key in from_lowest if key in keys), unrated)


def is_split(text: str) -> bool:
    """Whether this holds the long-term ratings of several agencies, as Baa1/BBB does and BBB/A-2 and BB+/B do not."""
    compact = text.upper().replace(" ", "")
    is_other = compact in (*_SYNONYMS, *_LONG_AND_SHORT, *AMBIGUOUS_PAIRS, "B-/B", "B/B")
    return not (is_other or has_short_term(text)) and sum(key in NOTCHES for key in _parts(text)) > 1


def has_short_term(text: str) -> bool:
    """Whether a short-term rating follows the long-term one, as in BBB/A-2 and BB+/B."""
    compact = text.upper().replace(" ", "")
    return compact in _LONG_AND_SHORT or re.search(r"/(A-|[FP]-?)[123]|/[A-Z]{4,}/[BC]$", compact) is not None


def is_national(text: str) -> bool:
    """Whether a rating ranks its issuer only within one country, as CRISIL AA, brAA+ and AA(mex) do."""
    return _NATIONAL.search(label_key(text).upper()[:60]) is not None


def long_term_notch(text: str) -> str | None:
    """One of `NOTCHES`, D or SOV for a rating, or None.

    A short-term rating gives the lowest notch that usually goes with it.
    """
    if (key := rating_key(text)) in RATING_FACTORS:
        return key
    short = _SHORT_TERM.fullmatch(_bare(key))
    return {"1+": "AA-", "1": "A", "2": "BBB", "3": "BBB-"}[short[1]] if short else None


def without_notch(key: str) -> str:
    """BBB for the keys BBB+ and BBB-; any other key as it is."""
    return key.rstrip("+-") if _RATING.fullmatch(key) else key


def match_rating(text: str, keys: Container[str]) -> str | None:
    """The one of `keys` (each a `rating_key`) that serves for this rating, or None.

    It is the rating itself, else the rating without its notch, else CCC for CC and C, which published tables pool.
    Where the result differs from `rating_key(text)`, tell the user.
    """
    key = rating_key(text)
    letters = without_notch(key)
    pooled = "CCC" if letters in ("CC", "C") else letters
    return next((choice for choice in (key, letters, pooled) if choice in keys), None)


def is_agency_rating(text: str) -> bool:
    """Whether this is a rating on S&P's or Moody's scale, default included."""
    key = rating_key(text)
    return key == DEFAULT or _RATING.fullmatch(key) is not None


def rating_of_factor(factor: float) -> str:
    """The notch whose rating factor is nearest to this mean of `RATING_FACTORS`."""
    return min(NOTCHES, key=lambda notch: abs(RATING_FACTORS[notch] - factor))


def have_grade(ratings: np.ndarray, grades: Container[str]) -> Flags:
    """Which of the `ratings`, in any spelling, have one of these letter grades."""
    return of_cells(lambda text: without_notch(rating_key(text)) in grades, ratings, bool)
