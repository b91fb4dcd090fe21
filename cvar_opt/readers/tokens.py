"""The compiled pass over delimited text that finds its labels and its figures other than zero.

Most cells of a scenario file are 0. Skipping them here, and leaving the rest to Arrow's exact conversion, is what
makes reading fast and keeps its memory near that of the non-zero cells.
"""

from typing import NamedTuple

import numpy as np
import pyarrow as pa

from cvar_opt.arrays import Integers
from cvar_opt.kernels.compile import kernel

IGNORED, LABEL = -1, -2

_LF, _CR, _TAB, _SPACE, _QUOTE, _HASH, _BACKTICK = b'\n\r\t "#`'
_ZERO, _NINE, _POINT, _COMMA, _MINUS, _PLUS, _LOWER_E, _UPPER_E = b"09.,-+eE"


class Texts(NamedTuple):
    """Pieces of text end to end: piece k is `characters[offsets[k]:offsets[k + 1]]`."""

    characters: Integers
    offsets: Integers

    def to_arrow(self) -> pa.Array:
        buffers = [None, pa.py_buffer(self.offsets), pa.py_buffer(self.characters)]
        return pa.Array.from_buffers(pa.binary(), len(self.offsets) - 1, buffers)


class Tokens(NamedTuple):
    """The regular rows of a chunk of text. Lines are counted from 0.

    Attributes:
        figures: the non-zero figures, row by row, with a decimal point.
        columns, row_starts: their places, as the indices and index pointer of a CSR matrix.
        labels: the label cells, row by row.
        lines: each row's line.
        odd: the line, start and end of each comment, and each row with too few or too many cells or a blank figure.
        line_count: the lines in the chunk.
    """

    figures: Texts
    columns: Integers
    row_starts: Integers
    labels: Texts
    lines: Integers
    odd: Integers
    line_count: int


def tokenise(chunk: bytes, separator: str, decimal: str, roles: Integers) -> Tokens:
    """Cut whole lines of text. `roles` gives each field's column among the figures, or IGNORED or LABEL."""
    text = np.frombuffer(chunk + b"\n" * (not chunk.endswith((b"\n", b"\r"))), np.uint8)
    # Sized for the worst case. Pages that are never written cost nothing.
    figures, labels = (Texts(np.empty(len(text), np.uint8), np.empty(len(text) + 2, np.int32)) for _ in range(2))
    columns, row_starts, lines = (np.empty(len(text) // 2 + 2, np.int32) for _ in range(3))
    odd = np.empty((len(text) // 2 + 1, 3), np.int32)
    rows, odd_count, line_count = _scan(
        text, ord(separator), ord(decimal), roles, *figures, columns, row_starts, *labels, lines, odd
    )
    count = row_starts[rows]
    return Tokens(
        Texts(figures.characters, figures.offsets[: count + 1]),
        columns[:count].copy(),
        row_starts[: rows + 1].copy(),
        Texts(labels.characters, labels.offsets[: rows * np.count_nonzero(roles == LABEL) + 1]),
        lines[:rows].copy(),
        odd[:odd_count],
        line_count,
    )


@kernel
def _is_zero(text: Integers, start: int, end: int, decimal: int) -> bool:
    """Whether the text is 0, -0.00, 0.0e+00 or the like."""
    at = start + (text[start] == _MINUS)
    if at == end or text[at] != _ZERO:
        return False
    at += 1
    if at < end and text[at] == decimal:
        at += 1
    while at < end and text[at] == _ZERO:
        at += 1
    if at + 2 < end and (text[at] == _LOWER_E or text[at] == _UPPER_E) and text[at + 1] == _PLUS:
        at += 2
        while at < end and text[at] == _ZERO:
            at += 1
    return at == end


@kernel
def _scan(
    text: Integers,
    separator: int,
    decimal: int,
    roles: Integers,
    figure_text: Integers,
    figure_offsets: Integers,
    columns: Integers,
    row_starts: Integers,
    label_text: Integers,
    label_offsets: Integers,
    lines: Integers,
    odd: Integers,
) -> tuple[int, int, int]:
    at = line = rows = odd_count = figure_count = label_count = 0
    figure_offsets[0] = label_offsets[0] = row_starts[0] = 0
    width = len(roles)
    while at < len(text):
        line_start, first_label = at, label_count
        # #12 is an id.
        is_comment = (text[at] == _HASH and not _ZERO <= text[at + 1] <= _NINE) or text[at] == _BACKTICK
        field, regular, filled = 0, not is_comment, is_comment
        while not is_comment:
            # The common case first: a lone 0 in a column of figures.
            while text[at] == _ZERO and text[at + 1] == separator and field < width and roles[field] >= 0:
                at, field, filled = at + 2, field + 1, True
            while text[at] == _SPACE or (text[at] == _TAB and separator != _TAB):
                at += 1
            start, in_quotes = at, False
            is_quoted = text[at] == _QUOTE
            while text[at] != _LF and text[at] != _CR and (in_quotes or text[at] != separator):
                if is_quoted and text[at] == _QUOTE:
                    in_quotes = not in_quotes
                at += 1
            end = at
            while end > start and (text[end - 1] == _SPACE or text[end - 1] == _TAB):
                end -= 1
            if is_quoted:
                regular = regular and not in_quotes and text[end - 1] == _QUOTE
                start, end = start + 1, max(end - 1, start + 1)
            filled = filled or end > start
            if field >= width:
                regular = regular and end == start
            elif roles[field] == LABEL:
                to = label_offsets[label_count]
                while start < end:
                    label_text[to] = text[start]
                    to += 1
                    start += 2 if is_quoted and text[start] == _QUOTE else 1
                label_count += 1
                label_offsets[label_count] = to
            elif roles[field] >= 0 and end == start:
                regular = False
            elif roles[field] >= 0 and not _is_zero(text, start, end, decimal):
                to = figure_offsets[figure_count]
                for place in range(start, end):
                    character = text[place]
                    if decimal == _COMMA and character in (_COMMA, _POINT):
                        character = _COMMA + _POINT - character
                    figure_text[to] = character
                    to += 1
                columns[figure_count] = roles[field]
                figure_count += 1
                figure_offsets[figure_count] = to
            field += 1
            if text[at] != separator:
                break
            at += 1
        while text[at] != _LF and text[at] != _CR:
            at += 1
        if filled and regular and field >= width:
            lines[rows] = line
            rows += 1
            row_starts[rows] = figure_count
        else:
            figure_count, label_count = row_starts[rows], first_label
            if filled:
                odd[odd_count, 0], odd[odd_count, 1], odd[odd_count, 2] = line, line_start, at
                odd_count += 1
        at += 2 if text[at] == _CR and at + 1 < len(text) and text[at + 1] == _LF else 1
        line += 1
    return rows, odd_count, line
