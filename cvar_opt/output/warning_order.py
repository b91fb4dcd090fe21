"""Warnings for a reader in a hurry: the gravest first, and each cut to its point."""

import re
from collections.abc import Iterable

# First what makes the figures themselves doubtful, then what concerns the answer. Remarks on the data follow.
_GRAVEST_FIRST = (
    re.compile(r"not validated|disagree|effective scenarios|\btails?\b|unseen scenarios|error bars?|tolerance", re.I),
    re.compile(r"the answer|time limit|\bmandate|\blimits?\b|\bbreak|holdings are|model charges|average.rating", re.I),
)
_LONGEST_LEAD = 170
# A full stop in a name ("Corp. of") or a figure is followed by no capitalised word.
_END_OF_POINT = re.compile(r"(?<=[a-z\d)%'])\. (?=[A-Z][a-z ])|(?<=[^:]{40}): ")


def ranked(warnings: Iterable[str]) -> list[str]:
    """The gravest first, and otherwise in their order."""
    return sorted(warnings, key=lambda warning: [not kind.search(warning) for kind in _GRAVEST_FIRST])


def folded(sentences: str) -> tuple[str, str]:
    """The point, which ends before a list or a second sentence, and the rest."""
    end = _END_OF_POINT.search(sentences, 0, _LONGEST_LEAD)
    if end:
        return sentences[: end.start() + 1], sentences[end.start() + 1 :]
    if len(sentences) <= _LONGEST_LEAD + 30:
        return sentences, ""
    cut = max(sentences.rfind(" ", 0, _LONGEST_LEAD), _LONGEST_LEAD // 2)
    return sentences[:cut], sentences[cut:]
