"""A square matrix of correlations, between factors or between obligors."""

from collections import Counter
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from cvar_opt.common.arrays import Flags, Floats
from cvar_opt.common.labels import clean, label_key, quoted
from cvar_opt.common.notes import Notes, listing
from cvar_opt.errors import InputError
from cvar_opt.portfolio.fields import LAST_PLACE
from cvar_opt.tables.numbers import is_number
from cvar_opt.tables.source import TableLike
from cvar_opt.tables.table import Table, read_table


class CorrelationMatrix(NamedTuple):
    frame: pd.DataFrame
    notes: Notes


def read_correlations(source: TableLike, *, role: str) -> CorrelationMatrix:
    """A symmetric matrix of fractions with a unit diagonal, and the same text labels on both axes.

    Rows and columns are matched by label; a matrix with none is labelled "1" to "n". Cells may be in percent, and one
    triangle may be blank. Whether the matrix is positive semidefinite is for the model to check.
    """
    if isinstance(source, pd.DataFrame) and _is_finished(source):
        frame = source.rename(index=clean, columns=clean)
        summary = f"the {role} DataFrame: {len(frame)} × {len(frame)} {role}."
        return CorrelationMatrix(frame, Notes(reconciliation=(summary,)))
    table, first_column, labels = _cut_out(read_table(source, role=role, raw=True))
    columns = _columns_in_row_order(table, first_column, labels)
    written = np.column_stack([table.numbers(column) for column in columns])
    matrix, assumptions = _completed(written, table, columns)
    if not table.has_header and first_column == 0:
        assumptions.append(f"{table.name} has no labels, so its rows and columns are numbered 1 to {len(labels)}.")
    summary = f"{table.name}: {len(labels)} × {len(labels)} {role}."
    notes = table.notes + Notes(reconciliation=(summary,), assumptions=tuple(assumptions))
    return CorrelationMatrix(pd.DataFrame(matrix, index=labels, columns=labels), notes)


def _is_finished(frame: pd.DataFrame) -> bool:
    """Whether a frame needs no reading, as that of `DataFrame.corr` does not. Going through text is slow."""
    labels = [label_key(label) for label in frame.index if isinstance(label, str)]
    if not (frame.index.equals(frame.columns) and all(labels) and 0 < len(set(labels)) == len(frame)):
        return False
    if not (frame.dtypes == np.float64).all():
        return False
    matrix = frame.to_numpy()
    return bool((np.diag(matrix) == 1).all() and (np.abs(matrix) <= 1).all() and (matrix == matrix.T).all())


def _cut_out(grid: Table) -> tuple[Table, int, list[str]]:
    """The matrix's rows under its header if it has one, its first column of figures, and the rows' labels."""
    is_figure = np.vectorize(is_number, otypes=[bool])(grid.cells)
    rows = np.flatnonzero(is_figure.any(axis=1))
    if not rows.size:
        raise InputError(f"{grid.name} holds no numbers. Give a square matrix of correlations.")
    used = np.flatnonzero((grid.cells[rows] != "").any(axis=0))
    corner = int(used[0])
    first = int(rows[0])
    numbered_header = not is_figure[first, corner] and is_figure[rows[1:], corner].any()
    # Labels that are numbers give themselves away by counting past 1 where the diagonal begins.
    counts = [label_key(cell) for cell in grid.cells[first, used[-len(rows) + 1 :]]] if len(rows) > 2 else []
    counting = counts in ([str(n + start) for n in range(len(counts) or 1)] for start in (0, 1))
    header = None
    # A row of three correlations may end in 0, 1 too.
    if numbered_header or (counting and (counts != ["0", "1"] or len(used) == 2)):
        header = first
        rows = rows[1:]
    elif first > 0 and 2 * np.count_nonzero(grid.cells[first - 1]) > len(used):
        header = first - 1
    table = grid.take(rows, header=header)
    width = int(used[-1]) + 1 - corner
    # Blanks in the first column are an upper triangle's.
    has_labels = ((grid.cells[rows, corner] != "") & ~is_figure[rows, corner]).any() or width == len(rows) + 1
    if width - has_labels != len(rows):
        raise InputError(
            f"{grid.name} has {len(rows)} rows and {width - has_labels} columns of numbers. A matrix of correlations "
            "is square, with its diagonal: add what is missing, and remove any other figures."
        )
    if has_labels and table.header[corner] and not table.header[-1]:
        # R's write.table leaves out the corner's cell.
        table = replace(table, header=("", *table.header[:-1]))
    if has_labels:
        labels = list(table.cells[:, corner])
    else:
        labels = [str(n + 1) for n in range(width)] if header is None else list(table.header[corner : corner + width])
    repeated = [quoted(label) for label, count in Counter(map(label_key, labels)).items() if count > 1 or not label]
    if repeated:
        raise InputError(f"{grid.name}: the label {listing(repeated)} is blank or repeated. Give each row its own.")
    return table, corner + has_labels, [str(label) for label in labels]


def _columns_in_row_order(table: Table, first_column: int, labels: list[str]) -> list[int]:
    columns = list(range(first_column, first_column + len(labels)))
    if not table.has_header:
        return columns
    by_label = {label_key(table.header[column]): column for column in columns}
    for row, label in enumerate(labels):
        if label_key(label) not in by_label:
            spare = [quoted(table.header[by_label[key]]) for key in sorted(by_label.keys() - map(label_key, labels))]
            raise InputError(
                f"{table.locate(row)}: no column is headed {quoted(label)}, and no row is labelled "
                f"{listing(spare) or 'like the repeated column'}. Give rows and columns the same labels."
            )
    return [by_label[label_key(label)] for label in labels]


def _completed(written: Floats, table: Table, columns: list[int]) -> tuple[Floats, list[str]]:
    """The whole matrix in fractions, checked, and what was assumed to get it."""

    def refuse(wrong: np.ndarray, problem: str) -> None:
        if wrong.any():
            row, column = np.argwhere(wrong)[0]
            text = problem.format(here=written[row, column], mirror=written[column, row])
            raise InputError(f"{table.locate(row, columns[column])}: {text}")

    def is_off(gaps: Floats) -> Flags:
        """Beyond what the printing of percentages to two places, or of fractions to four, explains."""
        return np.abs(gaps).round(6) > LAST_PLACE / 100

    assumptions = []
    if np.allclose(np.diag(written), 100):
        written = written / 100
        assumptions.append(f"{table.name} is in percent, since its diagonal is 100.")
    upper = np.triu(np.ones(written.shape, dtype=bool), 1)
    for triangle in (upper, upper.T):
        if not np.nan_to_num(written[triangle]).any() and np.nan_to_num(written.T[triangle]).any():
            written = np.where(triangle, written.T, written)
            assumptions.append(f"{table.name} has one triangle filled, which was mirrored.")
    matrix = np.where(np.isnan(written), written.T, written)
    refuse(np.isnan(matrix), "there is no correlation here or across the diagonal. Fill it in.")
    refuse(
        np.diag(is_off(np.diag(matrix) - 1)),
        "the diagonal is {here:g}, not 1. Give correlations, not covariances, in the same order down and across.",
    )
    refuse(np.abs(written) > 1 + 1e-9, "{here:g} is not between -1 and 1. Correct it, or add % if it is in percent.")
    refuse(
        is_off(matrix - matrix.T),
        "{here:g} differs from {mirror:g} across the diagonal. Make the matrix symmetric, or fill one triangle only.",
    )
    matrix = np.clip((matrix + matrix.T) / 2, -1, 1)
    np.fill_diagonal(matrix, 1)
    return matrix, assumptions
