"""Columns that hold no field, but look as if the user meant them to: sides, loadings, PDs and LGDs."""

import re
from collections.abc import Container
from typing import NoReturn

import numpy as np

from cvar_opt.common.arrays import Flags
from cvar_opt.common.journal import Journal
from cvar_opt.common.labels import is_missing, spaced
from cvar_opt.common.notes import listing
from cvar_opt.common.shares import SMALL_SHARE
from cvar_opt.errors import InputError
from cvar_opt.portfolio.fields import LAST_PLACE
from cvar_opt.readers.portfolio.columns import Column
from cvar_opt.readers.portfolio.fields import Fields
from cvar_opt.readers.portfolio.headers import NO_COLUMN
from cvar_opt.spelling import flag

_LOADING = re.compile(r"^(alpha|beta|factor)( ?\d+| \w+)$|\bloadings?\b")
_NO_LOADING = re.compile(r"weight$|\b(cost|bench\w*|index|limit|cap|score|share|m(in|ax)|ccf|rw)\b")
_CREDIT_WORDS = {"pd": r"\bpd\b|\bpd\d|default prob|prob\w* (of )?default", "lgd": r"\blgd\b|\brecovery\b"}
_SIDE = re.compile(r"(protection )?(long|buy|buyer|bought|(?P<short>short|sell|seller|sold))( protection)?")
_NO_SIDE = re.compile(r"term|tenor|matur|durat|horizon|bucket|rating|recommend|view|analyst|opinion|signal")
_ANOTHER_FIGURE = re.compile(r"stress|downturn|life|cumul|prior|prev|limit|max|\b(sd|std|vol)|([2-9]|1\d) ?y")


def check_unused(fields: Fields, chosen: Container[str], filled: Container[str], journal: Journal) -> None:
    """Refuse to pass over such columns.

    Args:
        chosen: the fields whose column the user has chosen, or has left unread.
        filled: the fields that an assumption would fill in place of the user's own figures.
    """
    spare = fields.spare
    for column in spare:
        if "side" not in chosen and _may_be_sides(column, fields.amounts > 0):
            _ask_column(column, "side", "side", "so its short rows would count as long")
    plain = [column for column in spare if not _ANOTHER_FIGURE.search(spaced(column.header))]
    for field, words in _CREDIT_WORDS.items():
        if field not in filled or field in chosen or field in fields.values:
            continue
        for column in plain:
            if re.search(words, spaced(column.header)) and _figures(column).size:
                held = "recovery" if "recovery" in spaced(column.header) else field
                _ask_column(column, held, field, "which would be assumed in its place")
    if any(name == "correlation" or name.startswith("loading") for name in fields.values):
        return
    used = {column.table for column in set(fields.columns) - set(spare)}
    loadings = [column for column in spare if _may_be_loadings(column, is_table_used=column.table in used)]
    if not loadings:
        return
    choices = {f"loading_{re.split('[_ ]', column.label)[-1]}": column.label for column in loadings}
    if len(choices) < len(loadings):
        choices = {f"loading_{column.label}": column.label for column in loadings}
    journal.confirm(
        "no-loadings",
        f"{loadings[0].table.name}: no model would use {listing(column.label for column in loadings)}, which look like "
        f"factor loadings. If they are, give {flag('column', choices)}, and {flag('factor-correlation')} unless the "
        "factors are independent.",
        meaning="these columns serve only limits and reports",
    )


def _ask_column(column: Column, held: str, field: str, consequence: str) -> NoReturn:
    raise InputError(
        f"{column.name} is not read as the {field}, {consequence}. Use the column with "
        f"{flag('column', {held: column.label})}, or do without it with {flag('column', {field: NO_COLUMN})}."
    )


def _may_be_sides(column: Column, is_positive: Flags) -> bool:
    """Nothing but words for a side, and a short one beside a positive amount. A term may be long or short too."""
    words = (cell for cell in column.cells if not is_missing(cell))
    if _NO_SIDE.search(spaced(column.header)) or not all(_SIDE.fullmatch(spaced(word)) for word in words):
        return False
    return any((found := _SIDE.fullmatch(spaced(cell))) and found["short"] for cell in set(column.cells[is_positive]))


def _figures(column: Column) -> np.ndarray:
    figures = column.numbers.values
    return figures[np.isfinite(figures) & (figures != 0)]


def _may_be_loadings(column: Column, *, is_table_used: bool) -> bool:
    """Figures within ±1, under such a header or in a table that gives nothing else. Weights add up to 1."""
    heading = spaced(column.header)
    is_named = bool(_LOADING.search(heading))
    if not is_named and (is_table_used or _NO_LOADING.search(heading)):
        return False
    figures = _figures(column)
    sizes = np.abs(figures)
    if not sizes.size or sizes.max() > 1 or sizes.min() == 1:
        return False
    # Smaller loadings would hardly move the figures. Costs and weights are smaller.
    return is_named or bool(np.median(sizes) >= SMALL_SHARE and abs(figures.sum() - 1) > LAST_PLACE)
