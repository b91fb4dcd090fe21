"""Telling a bank's facilities from securities, by what the file calls them."""

import re

import numpy as np

from cvar_opt.common.arrays import Flags, of_cells

_FACILITY = re.compile(
    r"loan|facilit|revolv|overdraft|guarantee|mortgage|leas(e|ing)|credit line|of credit|factoring|standby"
    r"|\b(rcf|(trade|project|asset|export|acquisition) finance)\b",
    re.IGNORECASE,
)
_SECURITY = re.compile(
    r"\b(bonds?|notes?|debentures?|bills?|frn|mtn|paper|securit(y|ies)|backed|obligations?|anleihen?)\b", re.IGNORECASE
)


def names_security(words: np.ndarray) -> Flags:
    """Which of the instrument types `words` are those of securities, as a guaranteed bond or a loan note is."""
    return of_cells(_SECURITY.search, words, bool)


def names_facility(words: np.ndarray) -> Flags:
    """Which of the instrument types `words` are those of a bank's usual products."""
    return of_cells(_FACILITY.search, words, bool) & ~names_security(words)
