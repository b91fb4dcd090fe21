"""Obligors' names as the user wrote them: which are spellings of one name, and which are only alike."""

import re
from collections import defaultdict
from collections.abc import Iterable

import numpy as np

from cvar_opt.common.labels import is_missing, label_key, quoted
from cvar_opt.common.notes import Note, Notes
from cvar_opt.readers.portfolio.names import GROUP_WORDS, LEGAL_FORMS, is_company, issuer_name, spelling, words

# Shorter names differ by one letter without being the same.
_LEAST_LETTERS_FOR_A_SLIP = 9


def one_spelling(names: np.ndarray) -> tuple[np.ndarray, Notes]:
    """Obligors' names with those that differ only in letter case or spacing made one, and "" for none."""
    first: dict[str, str] = {}
    # NA can be a name, as NA can be an id.
    given = [name for name in dict.fromkeys(names) if name == "NA" or not is_missing(name)]
    return respelled(names, {name: first.setdefault(label_key(name), name) for name in given})


def respelled(names: np.ndarray, kept: dict[str, str]) -> tuple[np.ndarray, Notes]:
    """Each name as `kept` spells it, or "" if that lacks it, and the assumption that says so."""
    merged = [f"{quoted(name)} is {quoted(other)}" for name, other in kept.items() if name != other]
    notes = Notes(assumptions=(Note("Obligors spelled in two ways are one", items=merged),) if merged else ())
    return np.array([kept.get(name, "") for name in names], dtype=object), notes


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
