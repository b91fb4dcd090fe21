"""Streaming the body of a large delimited text file."""

import csv
import re
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from itertools import islice

import numpy as np
import pyarrow as pa
from scipy import sparse

from cvar_opt.common.arrays import Floats, Integers
from cvar_opt.common.labels import ERROR_CELL, clean, clean_field, quoted
from cvar_opt.common.log import log
from cvar_opt.common.notes import Notes, listing
from cvar_opt.common.progress import task
from cvar_opt.common.text import Decoder
from cvar_opt.compute.threads import map_blocks
from cvar_opt.errors import InputError
from cvar_opt.spelling import flag
from cvar_opt.tables.numbers import (
    decimal_marks,
    is_number,
    not_a_number,
    other_mark_note,
    parse_numbers,
    proves_decimal,
)
from cvar_opt.tables.outline import TOTAL
from cvar_opt.tables.stored import SAMPLE_CELLS, damaged
from cvar_opt.tables.streaming.sheet import RowBlock, Sheet, check_shape, compact
from cvar_opt.tables.streaming.text_head import (
    CHUNK_BYTES,
    COMMENT,
    IsHeader,
    Opener,
    cells_used,
    check_idle_lines,
    line_chunks,
    read_head,
)
from cvar_opt.tables.streaming.tokens import IGNORED, LABEL, Tokens, tokenise

# More irregular rows than these are no notes, but a fault in the file.
_MOST_NOTES = 100
_NO_MARK = "\u0100"  # No byte is this, so every figure with a mark is handed on as text.
_SWAP_MARKS = str.maketrans(".,", ",.")
_SPREADSHEET_ERROR = re.compile(rf"({ERROR_CELL.pattern}|#{{2,}}(?=[,;\t]+-?[0-9]))(?=$|[,;\t|])")


class TextSheet(Sheet):
    """Delimited text, read once for its head and once in full. `size` is in bytes, for progress."""

    def __init__(
        self,
        name: str,
        opener: Opener,
        origin: Callable[[], Notes],
        is_header: IsHeader,
        decimal: str | None,
        size: int | None = None,
    ) -> None:
        super().__init__(name, origin)
        self._decoder = Decoder(name)
        self._chunks = partial(line_chunks, opener, self._decoder)
        head = read_head(name, self._chunks, is_header, decimal)
        self._separator, self.header, self.units, self.sample, self._first_line, aside = head
        if aside:
            self.reconcile(f"{name}: set aside as titles or units: {listing(f'row {line}' for line in aside)}.")
        self._size = size
        self._decimal = decimal
        self._currencies: set[str] = set()
        check_shape(name, 0, len(self.header))

    def _label(self, cell: bytes) -> str:
        return clean_field(cell.decode())

    def _body(self) -> Iterator[bytes]:
        skipped = self._first_line - 1
        for chunk in self._chunks(CHUNK_BYTES):
            start = 0
            for line_end in islice(re.finditer(rb"\r\n?|\n", chunk), skipped):
                start = line_end.end()
                skipped -= 1
            if not skipped and start < len(chunk):
                yield chunk[start:]

    def _parts(self, labels: Sequence[int], figures: Sequence[int]) -> Iterator[RowBlock]:
        roles = np.full(len(self.header), IGNORED, np.int32)
        roles[list(labels)] = LABEL
        roles[list(figures)] = np.arange(len(figures))
        decimal = self._decimal_shown(roles)

        def convert(text: bytes) -> tuple[bytes, Tokens, Floats | None, list[pa.DictionaryArray]]:
            tokens = tokenise(text, self._separator, decimal, roles)
            cells = tokens.labels
            columns = (cells.take(np.arange(sorted(labels).index(c), len(cells), len(labels))) for c in labels)
            return text, tokens, _long_figures(tokens), [column.dictionary_encode() for column in columns]

        line = self._first_line
        idle = 0
        set_aside: list[str] = []
        with task(f"Reading {self.name}", self._size) as advance:
            for text, tokens, values, texts in map_blocks(convert, self._body()):
                # A blank line after each row is only double spacing.
                check_idle_lines(self.name, idle := idle + max(tokens.line_count - 2 * len(tokens.lines), 0))
                for offset, start, end in tokens.odd.tolist():
                    set_aside += self._note_or_fault(
                        line + offset, text[start:end].decode().strip(" "), roles, len(set_aside)
                    )
                numbers = np.uint32(line) + tokens.lines.view(np.uint32)
                if values is None:
                    values = self._dressed_figures(tokens, numbers, figures, decimal)
                if values.size:
                    tokens.figures[np.isnan(tokens.figures)] = values
                shape = (len(numbers), len(figures))
                block = sparse.csr_array((tokens.figures, tokens.columns, tokens.row_starts), shape)
                if not values.all():  # Zeros written as 0.0e+00 or $0.
                    block.eliminate_zeros()
                    block = block.copy()
                yield RowBlock(compact(block), texts, numbers)
                line += tokens.line_count
                advance(len(text))
        self.notes = self._decoder.notes + self.notes
        self.reconcile(f"{self.name}: set aside as notes or totals", set_aside)

    def _marked_cells(self, roles: Integers) -> Iterator[list[str]]:
        """The figures that hold a point or a comma: those of the first rows, and then those of each chunk."""
        yield [cell for cell in self.sample[:, roles >= 0].flat if "." in cell or "," in cell]
        # Between commas, a decimal comma needs quotes and is too rare to be worth a second pass over the file.
        for text in islice(self._body(), 1 if self._separator == "," else None):
            if b"." in text or b"," in text:
                cells = tokenise(text, self._separator, _NO_MARK, roles).others.to_pylist()
                yield [cell.decode().strip(" ") for cell in cells if b"." in cell or b"," in cell]

    def _decimal_shown(self, roles: Integers) -> str:
        """The decimal mark that the figures prove. The first rows may be all zeros, so the search goes on past them."""
        cells: list[str] = []
        for marked in self._marked_cells(roles):
            cells += filter(is_number, marked[: SAMPLE_CELLS - len(cells)])
            if len(cells) >= SAMPLE_CELLS or any(map(proves_decimal, cells)):
                break
        if not cells:
            return self._decimal or "."
        marks = decimal_marks(cells, self._separator, self._decimal)
        doubt = f"{self.name}: {quoted(cells[0])} may have a decimal mark or a thousands mark"
        if not marks:
            either = f"{flag('decimal', 'point')} or {flag('decimal', 'comma')}"
            raise InputError(f"{doubt}. Say which mark is the decimal one with {either}.")
        if self._decimal not in (None, marks[0]):
            self.reconcile(other_mark_note(self.name))
        elif not (self._decimal or any(map(proves_decimal, cells)) or (self._separator == "," and "," not in cells[0])):
            self.assume(f"{doubt}. The point is taken as decimal; else give {flag('decimal', 'comma')}.")
        return marks[0]

    def _dressed_figures(self, tokens: Tokens, numbers: Integers, figures: Sequence[int], decimal: str) -> Floats:
        """Figures with thousands marks, or signs of currency or percent."""
        coded = tokens.others.dictionary_encode()
        cells = [clean(piece.decode()) for piece in coded.dictionary.to_pylist()]
        codes = np.asarray(coded.indices)
        parsed = parse_numbers([cell.removeprefix("'") for cell in cells], decimal=".")
        if np.isnan(parsed.written).any():
            other = np.argmax(np.isnan(parsed.written)[codes])
            place = np.flatnonzero(np.isnan(tokens.figures))[other]
            row = np.searchsorted(tokens.row_starts, place, side="right") - 1
            cell = cells[codes[other]].translate(_SWAP_MARKS) if decimal == "," else cells[codes[other]]
            fault = not_a_number(cell, self.remedy(figures[tokens.columns[place]]))
            if is_number(cell):
                mark = "point" if decimal == "." else "comma"
                fault = f"is too large, or does not fit the decimal {mark} in use. Correct it"
            raise InputError(f"{self.locate(numbers[row], figures[tokens.columns[place]])}: {quoted(cell)} {fault}.")
        self._currencies |= set(parsed.currencies) - {""}
        if len(self._currencies) > 1:
            raise InputError(f"{self.name} mixes {listing(sorted(self._currencies))}. Convert it to one currency.")
        self.has_percentages |= bool(parsed.is_marked.any())
        return parsed.values[codes]

    def _note_or_fault(self, line: int, text: str, roles: Integers, earlier: int) -> list[str]:
        """Pass over a comment, describe an irregular row that is only a note or a total, and refuse any other."""
        where = f"{self.name}, row {line}"
        with damaged(where, "a row of cells"):
            row = [clean_field(cell) for cell in next(csv.reader([text], delimiter=self._separator), [])]
        words = [cell for cell in row if cell]
        if error := _SPREADSHEET_ERROR.match(text):
            raise InputError(f"{where} starts with the spreadsheet error {error[0]}. Correct that cell.")
        if COMMENT.match(text.removeprefix('"')):
            others = [cell for cell, role in zip(row[1:], roles[1:], strict=False) if role >= 0]
            if len(row) == len(roles) and " " not in row[0] and others and all(map(is_number, others)):
                raise InputError(
                    f"{where} starts with # as a comment does, but holds figures. Remove it or, if {quoted(row[0])} is "
                    "an id, put that in quotes."
                )
            return []
        if text.count('"') % 2:
            raise InputError(f'{where}: a quotation mark (") is not closed on its line. Remove it or the line break.')
        is_total = any(map(TOTAL.fullmatch, words[:1] + words[-1:]))
        if (is_total or self._is_note(row, roles)) and earlier < _MOST_NOTES:
            return [f"row {line} ({quoted(words[0], 30)})"]
        blank = [column for column, cell in enumerate(row[: len(roles)]) if roles[column] >= 0 and not cell]
        if blank and len(row) >= len(roles):
            raise InputError(f"{self.locate(line, blank[0])}: the cell is blank. {self.remedy(blank[0])}.")
        raise InputError(
            f"{where} has {cells_used(row)} cells where {len(roles)} are expected. If the file is cut off, export it "
            "again; otherwise look for a stray separator or quotation mark."
        )

    def _is_note(self, row: list[str], roles: Integers) -> bool:
        """A phrase or two, but not the labels of a row whose figures are missing, such as "Scenario 7"."""
        filled = [column for column, cell in enumerate(row) if cell]
        if not 0 < len(filled) <= 2 or any(map(is_number, row)) or not re.search("[ :]", row[filled[0]]):
            return False
        if len(filled) == 2 and filled == list(np.flatnonzero(roles == LABEL)):
            return False
        stem = row[filled[0]].rstrip("0123456789")
        return sum(cell.rstrip("0123456789") == stem for cell in self.sample[:, :3].flat) < 2


def _long_figures(tokens: Tokens) -> Floats | None:
    """The figures that the tokeniser left as text, converted exactly; None if some cell needs a closer look."""
    try:
        values = np.array(tokens.others.cast(pa.float64()))
    except pa.ArrowInvalid as error:  # pyarrow has no way to ask but to try.
        log.debug("A block's figures are read one by one: %r", error)
        return None
    return values if np.isfinite(values).all() else None
