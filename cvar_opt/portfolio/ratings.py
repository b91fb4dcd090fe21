"""One key for each credit rating, however an agency or a user spells it."""

import re
from collections.abc import Container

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
# Provisional, unsolicited and structured-finance marks, and a watch or outlook, do not change the rating.
_QUALIFIERS = re.compile(r"^\(P\)|(?<=.)(\(?(SF|U)\)?|/?\*[+-]?|\((STABLE|POSITIVE|NEGATIVE)\))$")
_SYNONYMS = {
    **dict.fromkeys(("D", "DEF", "DEFAULT", "DEFAULTED", "SD", "RD"), DEFAULT),
    **dict.fromkeys(("NR", "N.R.", "N/R", "WR", "WD", "NOTRATED", "UNRATED", "WITHDRAWN"), NOT_RATED),
    **dict.fromkeys(("SOV", "SOVEREIGN", "GOV", "GOVT", "GOVERNMENT", "TSY", "TREASURY", "UST"), SOVEREIGN),
    **dict.fromkeys(("CCC/C", "CCC-C", "CCC/CC", "CCCTOC", "CAA-C", "CAA/C", "CAA_C"), "CCC"),
    **dict.fromkeys(("CA-C", "CA/C", "CA_C"), "CC"),
}


def rating_key(text: str) -> str:
    """The S&P spelling in capitals: Baa1 and bbb+ give BBB+, CCC/C gives CCC, Default gives D and WR gives NR.

    A rating on any other scale, such as an internal grade 7, is returned in capitals.
    """
    plain = label_key(text).upper().replace("−", "-").replace("–", "-")
    compact = _QUALIFIERS.sub("", plain.replace(" ", ""))
    if compact in _SYNONYMS:
        return _SYNONYMS[compact]
    rating = _RATING.fullmatch(compact)
    return _MOODYS_LETTERS.get(rating[1], rating[1]) + _NOTCHES[rating[2]] if rating else plain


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
