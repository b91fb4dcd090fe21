"""The compiled pass over delimited text that finds its labels and its figures other than zero.

Most cells of a scenario file are 0. Skipping them here is what makes reading fast and keeps its memory near that of the
non-zero cells. A decimal of up to 15 digits is a whole number over a power of ten, both exact as floats, so one
division rounds it correctly (Clinger 1990). Other figures are handed on as text.
"""

import sys
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from cvar_opt.common.arrays import Floats, Integers
from cvar_opt.compute.compile import kernel

# The roles of the fields that are no figures. A figure's role is its column, from 0.
IGNORED = -1
LABEL = -2

_LF, _CR, _TAB, _SPACE, _QUOTE, _HASH, _BACKTICK = b'\n\r\t "#`'
_ZERO, _NINE, _POINT, _COMMA, _MINUS = b"09.,-"
# An unsigned index spares the test for a negative one, which takes a third of the time.
_u = np.uintp
_EXACT_DIGITS = sys.float_info.dig
_POWERS_OF_TEN = np.array([float(10**power) for power in range(_EXACT_DIGITS + 1)])


class Tokens(NamedTuple):
    """The regular rows of a chunk of text. Lines are counted from 0.

    Attributes:
        figures: the figures row by row, plain zeros left out. NaN stands for each of `others`.
        others: the figures that are not short plain decimals, as text with a decimal point.
        columns, row_starts: their places, as the indices and index pointer of a CSR matrix.
        labels: the label cells, row by row.
        lines: each row's line.
        odd: the line, start and end of each comment, and each row with too few or too many cells or a blank figure.
        line_count: the lines in the chunk.
    """

    figures: Floats
    others: pa.Array
    columns: Integers
    row_starts: Integers
    labels: pa.Array
    lines: Integers
    odd: Integers
    line_count: int


def tokenise(chunk: bytes, separator: str, decimal: str, roles: Integers) -> Tokens:
    """Cut whole lines of text. `roles` gives each field's column among the figures, or IGNORED or LABEL."""
    text = np.frombuffer(chunk if chunk.endswith((b"\n", b"\r")) else chunk + b"\n", np.uint8)
    # Sized for the worst case. Pages that are never written cost nothing.
    most = len(text) // 2 + 2
    others, labels = ((np.empty(len(text), np.uint8), np.empty(count, np.int32)) for count in (most, 2 * most))
    columns, row_starts, lines, odd = (np.empty(count, np.int32) for count in (most, most, most, 3 * most))
    figures = np.empty(most)
    rows, other_count, odd_count, line_count = _scan(
        text, ord(separator), ord(decimal), roles, figures, *others, columns, row_starts, *labels, lines, odd
    )
    count = row_starts[rows]
    return Tokens(
        figures[:count].copy(),
        _texts(*others, other_count),
        columns[:count].copy(),
        row_starts[: rows + 1].copy(),
        _texts(*labels, rows * int(np.count_nonzero(roles == LABEL))),
        lines[:rows].copy(),
        odd[: 3 * odd_count].reshape(-1, 3),
        line_count,
    )


def _texts(characters: Integers, offsets: Integers, count: int) -> pa.Array:
    """Pieces of text end to end: piece k is `characters[offsets[k]:offsets[k + 1]]`."""
    return pa.Array.from_buffers(pa.binary(), count, [None, pa.py_buffer(offsets), pa.py_buffer(characters)])


@kernel
def _scan(
    text: Integers,
    separator: int,
    decimal: int,
    roles: Integers,
    figures: Floats,
    other_text: Integers,
    other_offsets: Integers,
    columns: Integers,
    row_starts: Integers,
    label_text: Integers,
    label_offsets: Integers,
    lines: Integers,
    odd: Integers,
) -> tuple[int, int, int, int]:
    # One function, since passing arrays to a helper would count their references for every cell.
    at = line = rows = odd_count = figure_count = other_count = label_count = 0
    other_offsets[0] = label_offsets[0] = row_starts[0] = 0
    width = len(roles)
    while at < len(text):
        line_start = at
        first_label = label_count
        first_other = other_count
        # #12 is an id.
        is_comment = (text[_u(at)] == _HASH and not _ZERO <= text[_u(at + 1)] <= _NINE) or text[_u(at)] == _BACKTICK
        field = 0
        regular = not is_comment
        filled = is_comment
        while not is_comment:
            while text[_u(at)] == _ZERO and text[_u(at + 1)] == separator and field < width and roles[_u(field)] >= 0:
                at += 2
                field += 1
                filled = True
            while text[_u(at)] == _SPACE or (text[_u(at)] == _TAB and separator != _TAB):
                at += 1
            role = roles[_u(field)] if field < width else IGNORED
            start = at

            is_plain = False
            if role >= 0:
                at += text[_u(at)] == _MINUS
                whole = 0
                digits = -at
                places = 0
                while _ZERO <= text[_u(at)] <= _NINE:
                    whole = 10 * whole + (text[_u(at)] - _ZERO)
                    at += 1
                digits += at
                if text[_u(at)] == decimal and decimal != separator:
                    at += 1
                    while _ZERO <= text[_u(at)] <= _NINE:
                        whole = 10 * whole + (text[_u(at)] - _ZERO)
                        at += 1
                        places += 1
                is_plain = 0 < digits + places <= _EXACT_DIGITS and (
                    text[_u(at)] == separator or text[_u(at)] == _LF or text[_u(at)] == _CR
                )
                if is_plain and whole != 0:
                    signed = -whole if text[_u(start)] == _MINUS else whole
                    figures[_u(figure_count)] = signed / _POWERS_OF_TEN[places]
                    columns[_u(figure_count)] = role
                    figure_count += 1
                filled |= is_plain

            if not is_plain:
                is_quoted = text[_u(start)] == _QUOTE
                in_quotes = False
                while text[_u(at)] != _LF and text[_u(at)] != _CR and (in_quotes or text[_u(at)] != separator):
                    in_quotes ^= is_quoted and text[_u(at)] == _QUOTE
                    at += 1
                end = at
                while end > start and (text[end - 1] == _SPACE or text[end - 1] == _TAB):
                    end -= 1
                if is_quoted:
                    regular = regular and not in_quotes and text[end - 1] == _QUOTE
                    start += 1
                    end = max(end - 1, start)
                filled |= end > start
                if role == LABEL:
                    to = np.int64(label_offsets[label_count])
                    while start < end:
                        label_text[_u(to)] = text[_u(start)]
                        to += 1
                        start += 2 if is_quoted and text[_u(start)] == _QUOTE else 1
                    label_count += 1
                    label_offsets[label_count] = to
                elif role >= 0 and end > start:
                    to = np.int64(other_offsets[other_count])
                    for place in range(start, end):
                        is_swapped = decimal == _COMMA and (text[place] == _COMMA or text[place] == _POINT)
                        other_text[to + place - start] = _COMMA + _POINT - text[place] if is_swapped else text[place]
                    figures[_u(figure_count)] = np.nan
                    columns[_u(figure_count)] = role
                    figure_count += 1
                    other_count += 1
                    other_offsets[other_count] = to + end - start
                elif role >= 0 or (field >= width and end > start):
                    regular = False
            field += 1
            if text[_u(at)] != separator:
                break
            at += 1
        while text[_u(at)] != _LF and text[_u(at)] != _CR:
            at += 1
        if filled and regular and field >= width:
            lines[rows] = line
            rows += 1
            row_starts[rows] = figure_count
        else:
            figure_count = row_starts[rows]
            label_count = first_label
            other_count = first_other
            if filled:
                odd[3 * odd_count] = line
                odd[3 * odd_count + 1] = line_start
                odd[3 * odd_count + 2] = at
                odd_count += 1
        at += 2 if text[_u(at)] == _CR and at + 1 < len(text) and text[_u(at + 1)] == _LF else 1
        line += 1
    return rows, other_count, odd_count, line
