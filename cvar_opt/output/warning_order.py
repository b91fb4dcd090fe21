"""Warnings for a reader in a hurry: the gravest first, and each cut to its point."""

import re
from collections.abc import Iterable
from itertools import accumulate

# First what makes the figures themselves doubtful, then what concerns the answer. Remarks on the data follow.
_GRAVEST_FIRST = (
    re.compile(r"not validated|disagree|effective scenarios|\btails?\b|unseen scenarios|error bars?|tolerance", re.I),
    re.compile(r"the answer|time limit|\bmandate|\blimits?\b|\bbreak|holdings are|model charges|average.rating", re.I),
)
_LONGEST_LEAD, _LONG_LIST, _CUT_LIST = 200, 500, 250
# A full stop in a name ("Corp. of") or a figure is followed by no capitalised word.
_SENTENCE = re.compile(r".+?(?:(?<=[a-z\d)%'])\. (?=[A-Z][a-z ])|$)", re.DOTALL)
# An item ends at a comma that is outside quotes and brackets.
_ITEM = re.compile(r"""(?:(?<!\w)'[^']*'|"[^"]*"|\([^()]*\)|[^,]|,(?! ))+(?:, )?""")


def ranked(warnings: Iterable[str]) -> list[str]:
    """The gravest first, and otherwise in their order."""
    return sorted(warnings, key=lambda warning: [not kind.search(warning) for kind in _GRAVEST_FIRST])


def folded(sentences: str) -> tuple[str, str]:
    """The point and the rest. The point is the first sentence or, if that is long, as much of its list as fits."""
    first = len(_SENTENCE.findall(sentences)[0].rstrip()) if sentences else 0
    if first > _LONGEST_LEAD:
        ends = [end - 1 for end in accumulate(map(len, _ITEM.findall(sentences))) if end <= _LONGEST_LEAD]
        first = max(ends, default=max(sentences.rfind(" ", 0, _LONGEST_LEAD), _LONGEST_LEAD // 2))
    return sentences[:first], sentences[first:]


def shortened(sentences: str) -> str:
    """With each long list cut after its first items, and the sentences around it whole."""

    def cut(sentence: re.Match[str]) -> str:
        items = _ITEM.findall(sentence[0]) if len(sentence[0]) > _LONG_LIST else []
        kept = max(sum(end <= _CUT_LIST for end in accumulate(map(len, items))), 1)
        if len(items) < kept + 3:
            return sentence[0]
        unlisted = re.search(r" and ([\d,]+) more", items[-1])
        count = len(items) - kept + (int(unlisted[1].replace(",", "")) if unlisted else 0)
        stop = ". " if sentence[0].endswith(" ") else "."
        return f"{''.join(items[:kept])[:-2]} and {count:,} more (--json lists {'more' if unlisted else 'all'}){stop}"

    return _SENTENCE.sub(cut, sentences)
