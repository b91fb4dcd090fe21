"""Signs that a portfolio is other than it seems: sums among its rows, several currencies, shorts with no sign."""

import re

import numpy as np

from cvar_opt.common.arrays import Floats, Integers
from cvar_opt.common.labels import header_key, is_missing, label_key, quoted
from cvar_opt.common.notes import Notes, listing
from cvar_opt.errors import InputError
from cvar_opt.readers.portfolio.columns import Column
from cvar_opt.readers.portfolio.derived_fields import is_bond, is_kind
from cvar_opt.readers.portfolio.field_values import Fields
from cvar_opt.readers.portfolio.headers import label_fields
from cvar_opt.readers.portfolio.kinds import lookalike_warnings
from cvar_opt.tables.numbers import is_number

_CURRENCY_HEADER = re.compile(r"(issue|local|security|market)?(currency|ccy|crncy|währung)(code)?")
_DIRECTION_HEADER = re.compile(r"side|direction|buysell|longshort|bs|ls|position|protection|payoffprofile")
_MARKET_VALUE = re.compile(r"^mv|market|mkt|fair")
_SHORT = re.compile(r"s|short|sell|sold|seller|written")
# Reports round a sum and its parts separately.
_ROUNDING = 1e-5


def doubts(fields: Fields) -> Notes:
    """What the user should check. Subtotals among the positions are an error, as they would count twice."""
    columns, exposure = fields.columns, fields.floats("exposure")
    unsized_hedges = is_kind(fields, "cds") & np.isnan(fields.floats("par"))
    warnings = [*_sums(columns, exposure)]
    for column in columns:
        header = header_key(column.header)
        if "exposure" in column.fields and is_number(column.header):
            warnings.append(
                f"{column.name}: this header is a number. If that row is a position, add a row of headers above it."
            )
        elif "exposure" in column.fields and _MARKET_VALUE.search(header) and unsized_hedges.any():
            warnings.append(
                f"{column.name}: the market value of a cds is taken as the protection bought, in "
                f"{listing(_row(columns[0], place) for place in np.flatnonzero(unsized_hedges))}. Give its notional "
                "in a par column."
            )
        elif _CURRENCY_HEADER.fullmatch(header):
            signs = sorted({cell.upper() for cell in set(column.cells) if not is_missing(cell)})
            if len(signs) > 1:
                warnings.append(f"{column.name} has {listing(signs)}. Amounts are added up as if in one currency.")
        elif _DIRECTION_HEADER.fullmatch(header) and "id" not in column.fields:
            short = np.array([bool(_SHORT.fullmatch(label_key(cell))) for cell in column.cells])
            if rows := [_row(column, place) for place in np.flatnonzero(short & (exposure > 0))]:
                warnings.append(
                    f"{column.name} marks {listing(rows)} as short or sold, but only the sign of the exposure counts. "
                    "Make it negative for a short bond or for protection sold."
                )
    return lookalike_warnings(columns, is_bond(fields)) + Notes(warnings=tuple(warnings))


def _row(column: Column, position: int | np.integer) -> str:
    return f"row {column.table.row_numbers[column.rows[position]]}"


def _sums(columns: list[Column], exposure: Floats) -> list[str]:
    """Rows that add up their neighbours without being labelled as totals, which the table's reader sets aside."""
    own, sizes = columns[0], np.nan_to_num(exposure)
    for column in (column for column in columns if column.table is own.table):
        gaps = np.flatnonzero(column.cells == "")
        sums = _group_sums(gaps, sizes)
        # Round lots add up by chance too, but hardly in rows with no id, or in most that leave a column blank.
        if not sums.size or (2 * sums.size < gaps.size and "id" not in label_fields(column.header)):
            continue
        problem = (
            f"{column.name} is blank in {listing(_row(own, place) for place in sums)}, where the exposure is the sum "
            f'of the rows above or below. Leave out such subtotals with --exclude "{column.label}=", or fill in '
            "the column."
        )
        # A tree may also hold funds and trusts, which have an id but are not debt.
        for other in (other for other in columns if "yield" in other.fields):
            quoted_rows = other.cells != ""
            if quoted_rows.any() and not quoted_rows[gaps].any() and (~quoted_rows).sum() > gaps.size:
                problem += (
                    f" That leaves {np.delete(sizes, gaps).sum():,.2f}. To keep only debt, give "
                    f'--exclude "{other.label}=" instead: the rows with a yield hold {sizes[quoted_rows].sum():,.2f}.'
                )
        if sums.size > 1:
            raise InputError(problem)
        return [problem]
    for place, rest in ((len(sizes) - 1, sizes[:-1]), (0, sizes[1:])):
        if len(sizes) > 4 and sizes[place] > 0 and np.isclose(sizes[place], rest.sum(), rtol=_ROUNDING, atol=0):
            label = quoted(next(filter(None, own.table.cells[own.rows[place]])))
            where = own.table.locate(own.rows[place])
            return [f"{where}: {label} equals the sum of the others. If it is a total, leave it out with --exclude."]
    return []


def _group_sums(gaps: Integers, sizes: Floats) -> Integers:
    """Those of the rows `gaps` whose size is the sum of the two or more rows up to the next gap, or the last."""
    edges = np.concatenate([[-1], gaps, [len(sizes)]])
    # Clipped, since figures that are out of range get their own message later.
    running = np.concatenate([[0], np.cumsum(np.clip(sizes, -1e100, 1e100))])
    between = np.where(np.diff(edges) > 2, running[edges[1:]] - running[edges[:-1] + 1], np.nan)
    above, below = (np.isclose(sums, sizes[gaps], rtol=_ROUNDING, atol=0) for sums in (between[:-1], between[1:]))
    return gaps[(above | below) & (sizes[gaps] != 0)]
