"""A worksheet that takes a table's body by whole columns.

xlsxwriter spends four microseconds on a cell, which was most of the time that a bank's files took. This overrides its
private parts, so raise its upper bound only when `tests/output/` passes.
"""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

from xlsxwriter.format import Format
from xlsxwriter.utility import xl_col_to_name
from xlsxwriter.worksheet import Worksheet


class BodyColumn(NamedTuple):
    """Cells below a header: text, numbers, or for a blank None, NaN, infinity or no text."""

    cells: Sequence[Any]
    text_style: Format
    number_style: Format


class TableSheet(Worksheet):
    """A sheet whose first row is written as usual, and the rest by `write_body`."""

    _body: Sequence[str] = ()

    def write_body(self, columns: Sequence[BodyColumn]) -> None:
        """The rows from the second on."""
        numbers = [str(row + 2) for row in range(len(columns[0].cells))]
        cells = [self._cells(xl_col_to_name(place), numbers, column) for place, column in enumerate(columns)]
        self._body = [f'<row r="{number}">{"".join(row)}</row>' for number, *row in zip(numbers, *cells, strict=True)]
        self._check_dimensions(len(numbers), 0)

    def _cells(self, letter: str, numbers: list[str], column: BodyColumn) -> list[str]:
        as_text = f'" s="{column.text_style._get_xf_index()}" t="s"><v>'
        as_number = f'" s="{column.number_style._get_xf_index()}"><v>'
        shared = self.str_table._get_shared_string_index
        written = []
        for number, cell in zip(numbers, column.cells, strict=True):
            if isinstance(cell, str):
                written.append(f'<c r="{letter}{number}{as_text}{shared(cell)}</v></c>' if cell else "")
            elif cell is not None and math.isfinite(cell):
                written.append(f'<c r="{letter}{number}{as_number}{cell:.16G}</v></c>')
            else:
                written.append("")
        return written

    def _write_rows(self) -> None:
        super()._write_rows()
        self.fh.writelines(self._body)
