"""Cutting delimited text into rows of cells, with the separator found from the text itself."""

import csv
import io
import re
from collections import Counter
from collections.abc import Iterator
from itertools import islice

from cvar_opt.common.labels import clean_field
from cvar_opt.errors import InputError
from cvar_opt.tables.numbers import is_number
from cvar_opt.tables.stored import MAX_CHARACTERS, SAMPLE_ROWS, check_lengths

# In order of preference: a comma inside a number is likelier than a semicolon inside a name.
SEPARATORS = ("\t", ";", "|", ",")
# For text of one column: a character that text does not contain.
NO_SEPARATOR = "\x1f"

_DECLARED = re.compile(r'"?sep=(.)"?[,;\t]*\s*$', re.IGNORECASE)
_DECIMAL_COMMA = re.compile(r"-?[0-9]+(,[0-9]+)?([eE][+-]?[0-9]+)?")
_BINARY = re.compile(r"[\x01-\x08\x0e-\x19]")
# Cleaning comes down to stripping in a row of ASCII with no NUL, apostrophe or equals sign.
_UNUSUAL = re.compile(r"[^\x01-\x26\x28-\x3c\x3e-\x7f]")
# Enough of a line to show its separator, and of a file to show that it is text.
_GLANCE = 2000


def find_separator(text: str, decimal: str | None = None) -> str:
    """The separator under which the first lines are most alike in width and richest in numbers."""
    lines = [line[1][:_GLANCE] for line in islice(re.finditer(r"([^\r\n]*+)(?:\r\n?|\n|$)", text), SAMPLE_ROWS)]
    if lines and (declared := _DECLARED.match(lines[0])):
        return declared[1]
    lines = [line for line in lines if line.strip()]
    lines = [line for line in lines if not line.startswith("#")] or lines
    # One column of decimal commas, under a header or by the user's word.
    has_header = bool(lines) and "," not in lines[0]
    figures = lines[1:] if has_header else lines
    if figures and (has_header or decimal == ",") and all(_DECIMAL_COMMA.fullmatch(line.strip()) for line in figures):
        return NO_SEPARATOR
    fits = {separator: _fit(lines, separator) for separator in SEPARATORS}
    best = max(fits, key=fits.__getitem__)
    if fits[best] <= 0.5 and _fit([line.strip() for line in lines], " ") > 1.2:
        return " "
    return best if fits[best] > 0.2 else NO_SEPARATOR


def _fit(lines: list[str], separator: str) -> float:
    unquoted = [re.sub(r'"[^"]*"', "0", line) for line in lines]
    rows = [line.split(None if separator == " " else separator) for line in unquoted]
    widths = Counter(len(row) for row in rows if len(row) > 1)
    if not widths:
        return 0.0
    cells = [cell.strip() for row in rows for cell in row[:30] if cell.strip()]
    # Rows cut short of their blank last cells count for something.
    alike = (max(widths.values()) + widths.total()) / (2 * len(rows))
    return alike * (1 + sum(map(is_number, cells)) / max(len(cells), 1))


def split_rows(text: str, separator: str, name: str) -> Iterator[tuple[int, list[str]]]:
    """Each row's line number, from 1, and its cleaned cells."""
    start = text[:_GLANCE]
    if len(_BINARY.findall(start)) > 0.02 * len(start) + 2:
        raise InputError(f"{name} is not a table of text. Give it as CSV, xlsx or Parquet.")
    if start.lstrip()[:5].lower().startswith(("<?xml", "<html", "<!doc", "<tabl", '{"', "{\n", "[{", "[\n")):
        raise InputError(f"{name} holds HTML, XML or JSON, not a table. Save it as CSV or xlsx.")
    reader = csv.reader(io.StringIO(text, newline=""), delimiter=separator, skipinitialspace=True)
    line = 1
    # With one object for a text that recurs, the later passes down a column stay in the processor's cache.
    seen: dict[str, str] = {}
    try:
        for row in reader:
            if reader.line_num > line and _swallowed_rows(row, separator):
                raise InputError(f'{name}, row {line}: a quotation mark (") is not closed. Close it or remove it.')
            whole = "".join(row)
            if len(whole) > MAX_CHARACTERS:
                check_lengths(name, line, row)
            if not (line == 1 and _DECLARED.match(separator.join(row))):
                cells = list(map(clean_field if _UNUSUAL.search(whole) else str.strip, row))
                yield line, list(map(seen.setdefault, cells, cells))
            line = reader.line_num + 1
    except csv.Error as error:
        raise InputError(f'{name}, row {line}: {error}. Look for a quotation mark (") that is not closed.') from error


def _swallowed_rows(row: list[str], separator: str) -> bool:
    """Whether a cell that runs over several lines holds rows of the table, not a line break in a name."""
    for cell in row:
        lines = cell.splitlines()
        numbers = sum(is_number(piece.strip()) for line in lines[1:] for piece in line.split(separator)[:50])
        if numbers and (separator == NO_SEPARATOR or cell.count(separator) >= max(len(row) - 1, 1)):
            return True
    return False
