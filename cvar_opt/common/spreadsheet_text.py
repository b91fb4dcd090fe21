"""Keeping users' text as text in CSV files that a spreadsheet will open."""

import csv
import re
from collections.abc import Iterable
from types import SimpleNamespace

# Excel takes the full-width signs too. Where it splits rows at semicolons, a cell also begins after each of those.
# Apostrophes already in front are guarded as well, so that `unguard` restores any text exactly.
_FORMULA = r"(?='*(?:\s*[=+\-@＝＋－＠]|[\t\r]))"
_BARE = re.compile(rf"(?:^|(?<=;)){_FORMULA}")
_GUARDED = re.compile(rf"(?:^|(?<=;))'{_FORMULA}")


def guard(text: str) -> str:
    """`text`, behind an apostrophe if a spreadsheet would otherwise run it as a formula."""
    return _BARE.sub("'", text)


def unguard(text: str) -> str:
    """The text that `guard` was given."""
    return _GUARDED.sub("", text)


def csv_bytes(rows: Iterable[Iterable[object]]) -> bytes:
    """Rows as UTF-8 CSV in which no text splits a row or runs as a formula. None is a blank.

    Excel needs a byte order mark to show accents. Plain ASCII gets none, since some readers keep it in the first cell.
    """
    lines: list[str] = []
    # With both characters as the line end, text that holds either is quoted.
    writer = csv.writer(SimpleNamespace(write=lines.append), lineterminator="\r\n")
    writer.writerows([guard(cell) if isinstance(cell, str) else cell for cell in row] for row in rows)
    text = "".join(f"{line[:-2]}\n" for line in lines)
    return text.encode("ascii" if text.isascii() else "utf-8-sig", "replace")
