"""A large delimited text file in chunks of lines, and its start: its separator, its header and its first rows."""

import re
from collections import Counter
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager
from itertools import islice
from typing import BinaryIO, NamedTuple

import numpy as np

from cvar_opt.common.text import Decoder
from cvar_opt.errors import InputError, LimitError
from cvar_opt.tables.delimited import find_separator, split_rows
from cvar_opt.tables.numbers import is_number
from cvar_opt.tables.outline import find_header, is_units_row
from cvar_opt.tables.stored import MAX_BYTES, MAX_LINES, SAMPLE_COLUMNS, SAMPLE_ROWS
from cvar_opt.tables.streaming.sheet import check_shape

# Small enough to stay in a core's cache while it is cut up.
CHUNK_BYTES = 1 << 20
# As the tokeniser has it: #12 is an id, and the backticks are those of a table pasted from Markdown.
COMMENT = re.compile(r"#(?![0-9])|```")
# A header, its units and two rows of data, however long they are.
HEAD_LINES = 4

Opener = Callable[[], AbstractContextManager[BinaryIO]]
IsHeader = Callable[[list[str]], bool]
_Row = tuple[int, list[str]]


class Head(NamedTuple):
    """`header`, `units` and `sample` are a `Sheet`'s. The body starts on `first_line`, counted from 1."""

    separator: str
    header: tuple[str, ...]
    units: tuple[str, ...]
    sample: np.ndarray
    first_line: int
    lines_aside: list[int]


def line_chunks(opener: Opener, decoder: Decoder, size: int) -> Iterator[bytes]:
    """The file in chunks of whole lines, as UTF-8."""
    rest = b""
    with opener() as stream:
        # Up to the end of a line, so that the piece which shows the encoding does not end within a character.
        pieces = iter(lambda: stream.read(max(size, len(rest))) + stream.readline(size), b"")
        for piece in decoder.as_utf8(pieces):
            text = rest + piece
            # A final CR may be half of a CRLF.
            if cut := (text.rfind(b"\n") + 1) or (text.rfind(b"\r", 0, -1) + 1):
                yield text[:cut]
            if len(rest := text[cut:]) > MAX_BYTES:
                raise LimitError(f"{decoder.name} has a line over {MAX_BYTES >> 20} MB. Use a row per scenario.")
    # Old Windows programs end a file with Ctrl-Z.
    if rest := rest.removesuffix(b"\x1a"):
        yield rest


def read_head(name: str, chunks: Callable[[int], Iterator[bytes]], is_header: IsHeader, decimal: str | None) -> Head:
    """`is_header` says whether a first row that looks like data, such as 1, 2, 3, is a header all the same."""
    text = _first_lines(name, chunks(CHUNK_BYTES))
    # A comment may hold an odd quotation mark, which must not open a field.
    text = re.sub(r'(?m)^#[^\r\n]*"', lambda comment: comment[0].replace('"', ""), text)
    separator = find_separator(text, decimal)
    if not separator.isascii():
        raise InputError(f"{name} is separated by {separator!r}. Use commas, semicolons or tabs.")
    check_shape(name, 0, text.count(separator) // (max(text.count("\n"), text.count("\r")) + 1))
    comments: list[_Row] = []
    rows: list[_Row] = []
    for entry in split_rows(text, separator, name):
        if any(entry[1]):
            (comments if COMMENT.match(entry[1][0]) else rows).append(entry)
        if len(rows) == SAMPLE_ROWS:
            break
    if not rows:
        raise InputError(f"{name} is empty, or holds only # comments. Export it again.")

    glance = _cells(rows, SAMPLE_COLUMNS)
    outline = find_header(glance, np.array([line for line, _ in rows]), expected=False)
    first = max(outline.aside, default=-1) + 1
    has_header = outline.header is not None or is_header(rows[first][1])
    if first and not has_header and _lacks_only_a_first_cell(rows[first - 1][1], rows[first][1]):
        first -= 1
        has_header = True
    aside = rows[:first]
    header = []
    units = []
    if has_header:
        header = rows[first][1]
        first += 1
        if first < len(rows) and is_units_row(glance[first]):
            aside.append(rows[first])
            units = rows[first][1]
            first += 1
    if first == len(rows):
        raise InputError(f"{name} has a header but no rows of data. Export it again.")
    _refuse_data_as_titles(name, aside, rows[first][1])
    last_above = rows[first - 1][0] if first else 0
    first_line = min(line for line, _ in (*comments, rows[first]) if line > last_above)

    rows = rows[first:]
    width = Counter(cells_used(row) for _, row in rows).most_common(1)[0][0]
    # numpy.savetxt writes its header as a comment.
    above = dict(comments).get(rows[0][0] - 1, [])
    if not header and cells_used(above) == width > 1 and _is_commented_header(above, is_header):
        header = [above[0].lstrip("# ") or "#", *above[1:]]
        first_line = rows[0][0]
    header = header[: cells_used(header)] or [""] * width
    sample = _cells(rows, len(header))
    return Head(separator, tuple(header), tuple(units), sample, first_line, [line for line, _ in aside])


def _cells(rows: list[_Row], width: int) -> np.ndarray:
    return np.array([row[:width] + [""] * (width - len(row)) for _, row in rows], dtype=object)


def cells_used(row: list[str]) -> int:
    """The number of cells up to the last that is filled."""
    return next((len(row) - back for back, cell in enumerate(reversed(row)) if cell), 0)


def _first_lines(name: str, chunks: Iterator[bytes]) -> str:
    """The first whole lines: a chunk of them, or more if they are long."""
    head = bytearray()
    count = 0
    lines = 0
    for chunk in chunks:
        head += chunk
        count += len(list(islice(re.finditer(rb"(?:^|[\r\n])[ \t]*[^#\s]", chunk), HEAD_LINES)))
        check_idle_lines(name, (lines := lines + max(chunk.count(b"\n"), chunk.count(b"\r"))) - count)
        if count >= HEAD_LINES or len(head) > MAX_BYTES:
            break
    return head.decode()


def check_idle_lines(name: str, count: int) -> None:
    """Refuse a file that is padded with blank lines or comments, which gzip packs a thousand to one."""
    if count > MAX_LINES:
        raise LimitError(f"{name} has more than the limit of {MAX_LINES:,} blank lines and comments. Remove them.")


def _lacks_only_a_first_cell(row: list[str], data: list[str]) -> bool:
    """As the header that pandas writes over a narrow table with an unnamed index."""
    return cells_used(row) == cells_used(data) and all(row[1 : cells_used(row)])


def _is_commented_header(row: list[str], is_header: IsHeader) -> bool:
    return not is_number(row[1]) or is_header([row[0].lstrip("# "), *row[1:]])


def _refuse_data_as_titles(name: str, aside: list[_Row], data: list[str]) -> None:
    """A row of words among the first rows of figures must not pass for a header, with the figures as its titles."""
    for line, row in aside:
        cells = [cell for cell in row[:SAMPLE_COLUMNS] if cell]
        if cells_used(row) == cells_used(data) and all(map(is_number, cells)):
            raise InputError(
                f"{name}, row {line} holds figures, but stands above a row of words. Remove one of the two."
            )
