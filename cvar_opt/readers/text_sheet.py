"""Streaming a large delimited text file."""

import codecs
import csv
import io
import re
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager
from itertools import islice
from typing import BinaryIO, NamedTuple

import numpy as np
import pyarrow as pa
from scipy import sparse

from cvar_opt.arrays import Floats
from cvar_opt.errors import InputError, LimitError
from cvar_opt.notes import Notes, listing
from cvar_opt.progress import task
from cvar_opt.readers.delimited import find_separator, split_rows
from cvar_opt.readers.numbers import decimal_evidence, is_number, parse_numbers
from cvar_opt.readers.outline import TOTAL, find_header, is_units_row
from cvar_opt.readers.sheet import SAMPLE_ROWS, Labels, Rows, Sheet, compact
from cvar_opt.readers.source import LEGACY_NOTICE, decode, wide_encoding
from cvar_opt.readers.text import clean_field, quoted
from cvar_opt.readers.tokens import IGNORED, LABEL, Texts, Tokens, tokenise
from cvar_opt.threads import map_blocks

CHUNK_BYTES = 4 << 20
MAX_LINE_BYTES = 256 << 20
_HEAD_BYTES = 1 << 20
_HEAD_LINES = 4
# Enough of a row to tell a header from data.
_GLANCE = 40
_MOST_NOTES = 100
_SWAP_MARKS = str.maketrans(".,", ",.")

IsHeader = Callable[[list[str]], bool]


class _Chunk(NamedTuple):
    """A chunk of text after the work that threads can share. `figures` is None if some cell needs a closer look."""

    text: bytes
    tokens: Tokens
    figures: Floats | None


def _arrow(texts: Texts) -> pa.Array:
    buffers = [None, pa.py_buffer(texts.offsets), pa.py_buffer(texts.characters)]
    return pa.Array.from_buffers(pa.binary(), len(texts.offsets) - 1, buffers)


class TextSheet(Sheet):
    """Delimited text, read from `opener` once for its head and once in full.

    `is_header` says whether a first row that looks like data, such as 1, 2, 3, is a header all the same.
    """

    def __init__(
        self,
        name: str,
        opener: Callable[[], AbstractContextManager[BinaryIO]],
        notes: Notes,
        *,
        is_header: IsHeader,
        decimal: str | None,
        size: int | None = None,
    ) -> None:
        self.name, self.notes, self._opener, self._size = name, notes, opener, size
        head = self._head()
        self._separator = find_separator("\n".join(line[:2000] for line in re.split(r"\r\n?|\n", head, maxsplit=200)))
        if not self._separator.isascii():
            raise InputError(f"{name} is separated by {self._separator!r}. Use commas, semicolons or tabs.")
        rows = self._first_rows(head, is_header)
        self._first_line = rows[0][0]
        width = len(self.header)
        self.sample = np.array([(row + [""] * width)[:width] for _, row in rows], dtype=object)
        self._decimal = decimal or self._decimal_shown()

    def _head(self) -> str:
        """The first whole lines: a megabyte of them, or more if they are long."""
        head = b""
        for chunk in self._chunks(_HEAD_BYTES):
            head += chunk
            lines = [line for line in head.splitlines()[:100_000] if line.strip() and not line.startswith(b"#")]
            if len(lines) >= _HEAD_LINES or len(head) > MAX_LINE_BYTES // 8:
                break
        text, legacy = decode(head)
        if legacy:
            self.notes += Notes(assumptions=(LEGACY_NOTICE.format(name=self.name),))
        return text

    def _chunks(self, size: int) -> Iterator[bytes]:
        """The file as whole lines, in an encoding in which ASCII is itself."""
        with self._opener() as stream:
            piece = stream.read(size)
            wide = wide_encoding(piece)
            decoder = codecs.getincrementaldecoder(wide)("replace") if wide else None
            piece, rest = piece.removeprefix(codecs.BOM_UTF8), b""
            while piece:
                text = rest + (decoder.decode(piece).encode() if decoder else piece)
                # A final CR may be half of a CRLF.
                cut = (text.rfind(b"\n") + 1) or (text.rfind(b"\r", 0, -1) + 1)
                if cut:
                    yield text[:cut]
                rest = text[cut:]
                if len(rest) > MAX_LINE_BYTES:
                    raise LimitError(f"{self.name} has a line over {MAX_LINE_BYTES >> 20} MB. Use a row per scenario.")
                piece = stream.read(max(size, len(rest)))
            if rest:
                yield rest

    def _first_rows(self, head: str, is_header: IsHeader) -> list[tuple[int, list[str]]]:
        """Set the header, and return the first rows of data with their line numbers."""
        # A comment may hold an odd quotation mark, which must not open a field.
        head = re.sub(r'(?m)^#.*"', lambda comment: comment[0].replace('"', ""), head)
        filled = (entry for entry in split_rows(head, self._separator, self.name) if any(entry[1]))
        comments, rows = [], []
        for entry in filled:
            (comments if entry[1][0].startswith(("#", "`")) else rows).append(entry)
            if len(rows) == SAMPLE_ROWS:
                break
        if not rows:
            raise InputError(f"{self.name} is empty. Export it again.")
        glance = [(row[:_GLANCE] + [""] * _GLANCE)[:_GLANCE] for _, row in rows]
        outline = find_header(np.array(glance, dtype=object), np.array([line for line, _ in rows]), expected=False)
        first = max(outline.aside, default=-1) + 1
        titles = [f"row {line}" for line, _ in rows[:first]]
        header: list[str] = []
        if outline.header is not None or is_header(rows[first][1]):
            header, first = rows[first][1], first + 1
            if first < len(rows) and is_units_row(np.array(rows[first][1][:_GLANCE])):
                titles, first = [*titles, f"row {rows[first][0]}"], first + 1
        rows = rows[first:]
        if not rows:
            raise InputError(f"{self.name} has a header but no rows of data. Export it again.")
        width = Counter(_used(row) for _, row in rows).most_common(1)[0][0]
        above = [row for line, row in comments if line == rows[0][0] - 1 and _used(row) == width > 1]
        if not header and above:  # As numpy.savetxt writes a header.
            header = [above[0][0].lstrip("# ") or "#", *above[0][1:]]
        header = header[: _used(header)]
        self.header = tuple(header or [""] * width)
        if titles:
            self.notes += Notes(reconciliation=(f"{self.name}: set aside as titles or units: {listing(titles)}.",))
        return rows

    def _decimal_shown(self) -> str | None:
        """The decimal mark that the first rows prove, or None if they leave it open."""
        marked = (cell for cell in self.sample.ravel() if "." in cell or "," in cell)
        cells = [cell for cell in islice(marked, 5000) if is_number(cell)]
        proven = decimal_evidence(cells)
        if len(proven) == 1:
            return proven.pop()
        if cells and not proven and self._separator == ";":
            raise InputError(
                f"{self.name}: {quoted(cells[0])} may have a decimal mark or a thousands mark. Say which mark is the "
                "decimal one with --decimal point or --decimal comma."
            )
        return "." if proven or self._separator == "," else None

    def _body(self) -> Iterator[bytes]:
        skipped = self._first_line - 1
        for chunk in self._chunks(CHUNK_BYTES):
            ends = [line.end() for line in islice(re.finditer(rb"\r\n?|\n", chunk), skipped)] if skipped else [0]
            skipped -= len(ends) if skipped else 0
            if not skipped and ends[-1] < len(chunk):
                yield chunk[ends[-1] :]

    def _parts(self, labels: Sequence[int], figures: Sequence[int]) -> Iterator[Rows]:
        roles = np.full(len(self.header), IGNORED, np.int32)
        roles[list(labels)], roles[list(figures)] = LABEL, np.arange(len(figures))

        def convert(text: bytes) -> _Chunk:
            tokens = tokenise(text, self._separator, self._decimal or ".", roles)
            try:
                values = np.array(_arrow(tokens.figures).cast(pa.float64()))
            except pa.ArrowInvalid:
                return _Chunk(text, tokens, None)
            return _Chunk(text, tokens, values if np.isfinite(values).all() else None)

        line, set_aside = self._first_line, []
        with task(f"Reading {self.name}", self._size) as advance:
            for chunk in map_blocks(convert, self._body()):
                tokens = chunk.tokens
                for offset, start, end in tokens.odd.tolist():
                    set_aside.append(self._note_or_fault(line + offset, chunk.text[start:end], figures, len(set_aside)))
                numbers = line + tokens.lines.astype(np.int64)
                values, marked = (
                    (chunk.figures, False) if chunk.figures is not None else self._dressed(tokens, numbers, figures)
                )
                block = sparse.csr_array(
                    (values, tokens.columns, tokens.row_starts), shape=(len(numbers), len(figures))
                )
                texts = _arrow(tokens.labels)
                columns = [texts.take(np.arange(sorted(labels).index(c), len(texts), len(labels))) for c in labels]
                yield Rows([compact(block)], [_labels(column) for column in columns], numbers, marked)
                line += tokens.line_count
                advance(len(chunk.text))
        if set_aside:
            self.notes += Notes(reconciliation=(f"{self.name}: set aside as notes or totals: {listing(set_aside)}.",))

    def _dressed(self, tokens: Tokens, numbers: np.ndarray, figures: Sequence[int]) -> tuple[Floats, bool]:
        """Figures with thousands marks, signs of currency or percent, and whether any is a percentage."""
        cells = [_text(piece) for piece in _arrow(tokens.figures).to_pylist()]
        parsed = parse_numbers(cells, decimal=self._decimal and ".", usual="")
        for place in np.flatnonzero(np.isnan(parsed.written))[:1]:
            row = np.searchsorted(tokens.row_starts, place, side="right") - 1
            cell = cells[place].translate(_SWAP_MARKS) if self._decimal == "," else cells[place]
            fault = parsed.faults.get(int(place), "is not a number. Fill it in, with 0 for nothing")
            if is_number(cell) and self._decimal:
                fault = "is too large, or has another decimal mark than the first rows. Correct it"
            raise InputError(f"{self.locate(numbers[row], figures[tokens.columns[place]])}: {quoted(cell)} {fault}.")
        return parsed.values, bool(parsed.is_marked.any())

    def _note_or_fault(self, line: int, text: bytes, figures: Sequence[int], earlier: int) -> str:
        """Describe an irregular row that is only a note or a total, and refuse any other."""
        try:
            row = [clean_field(cell) for cell in next(csv.reader([_text(text)], delimiter=self._separator))]
        except csv.Error:
            row = []
        words = [cell for cell in row if cell]
        is_note = 0 < len(words) <= 2 and not any(map(is_number, words)) and (" " in words[0] or ":" in words[0])
        if (is_note or any(map(TOTAL.fullmatch, words[:1] + words[-1:]))) and earlier < _MOST_NOTES:
            return f"row {line} ({quoted(words[0], 30)})"
        blank = [column for column in figures if column < len(row) and not row[column]]
        if blank and len(row) >= len(self.header):
            raise InputError(f"{self.locate(line, blank[0])}: the cell is blank. Fill it in, with 0 for nothing.")
        raise InputError(
            f"{self.name}, row {line} has {_used(row)} cells where {len(self.header)} are expected. If the file is cut "
            "off, export it again; otherwise look for a stray separator or quotation mark."
        )


def _used(row: list[str]) -> int:
    """The number of cells up to the last that is filled."""
    return next((len(row) - back for back, cell in enumerate(reversed(row)) if cell), 0)


def _text(piece: bytes) -> str:
    try:
        return piece.decode().strip()
    except UnicodeDecodeError:
        return piece.decode("cp1252", errors="replace").strip()


def _labels(column: pa.Array) -> Labels:
    coded = column.dictionary_encode()
    return Labels(np.array(coded.indices), [clean_field(_text(name)) for name in coded.dictionary.to_pylist()])


def as_text(cells: np.ndarray, row_numbers: np.ndarray) -> bytes:
    """A grid of text cells as CSV, each row on the line of its number, so that messages point to the right row."""
    out, line = io.StringIO(), 1
    writer = csv.writer(out, lineterminator="\n")
    for number, row in zip(row_numbers, cells, strict=True):
        out.write("\n" * (number - line))
        writer.writerow(" ".join(cell.splitlines()) for cell in row)
        line = number + 1
    return out.getvalue().encode()
