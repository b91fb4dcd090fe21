"""An index's holdings export as a column of weights, with the bonds that are not held as candidates to buy."""

from dataclasses import replace
from functools import cache

import numpy as np
import pandas as pd

from cvar_opt.common.arrays import Integers
from cvar_opt.common.journal import Journal, of_a_part
from cvar_opt.common.labels import header_key, is_missing, label_key, matching_columns
from cvar_opt.common.notes import listing
from cvar_opt.errors import InputError
from cvar_opt.portfolio.fields import LARGEST_FIGURE, SIZES, STATE_AMOUNTS
from cvar_opt.readers.portfolio.columns import Column, best_column
from cvar_opt.readers.portfolio.export import Instructions, joined_columns, read_export
from cvar_opt.readers.portfolio.fields import Fields, as_text
from cvar_opt.readers.portfolio.filters import Filter
from cvar_opt.readers.portfolio.headers import NO_COLUMN, READABLE, TERMS, Fit, rank
from cvar_opt.readers.portfolio.names import one_spelling
from cvar_opt.spelling import flag
from cvar_opt.tables.table import Table

WEIGHTS = "benchmark"


def add_benchmark(fields: Fields, table: Table, given: Instructions) -> None:
    """Add the column `benchmark` and a row for each bond of the index that the portfolio does not hold."""
    if any(header_key(name) == WEIGHTS for name in fields.values):
        raise InputError(f"The portfolio has a column {WEIGHTS} already. Rename it, or drop {flag('benchmark')}.")
    ours, theirs = _shared_ids(fields, table)
    index = read_export(table, _for_index(table, given, fields, theirs))
    sizes = index.floats("exposure")
    ids = index.labels("id")
    unsized = index.is_debt & ~((sizes >= 0) & (sizes < LARGEST_FIGURE))
    index.refuse(unsized, "exposure", "an index's holding needs a size of 0 or more. Give one.")
    members = np.flatnonzero(index.is_debt & (sizes > 0))
    if not members.size:
        raise InputError(f"{table.name} has no bond with a weight. Export the index's holdings again.")
    is_repeated = np.isin(np.arange(len(ids)), members[pd.Series(ids[members]).map(label_key).duplicated()])
    index.refuse(is_repeated, "id", "this id is repeated. List each bond once.")
    weights = sizes[members] / sizes[members].sum()
    place_of = {label_key(cell): place for place, cell in enumerate(ours) if not is_missing(cell)}
    places = np.array([place_of.get(label_key(id_), -1) for id_ in ids[members]])
    held = len(ours)
    is_new = places < 0
    places[is_new] = held + np.arange(is_new.sum())
    budget = np.nansum(fields.floats("exposure")[fields.in_budget])
    if budget <= 0:
        raise InputError(f"{flag('benchmark')} is scaled to the portfolio's net exposure, which is not above 0.")

    source = np.full(held + is_new.sum(), -1)
    source[places] = members
    fields.notes += of_a_part(index.notes, "In the benchmark", fields.notes)
    _merge(fields, index, source, held)
    column = np.bincount(places, weights, len(source))
    fields.values[WEIGHTS] = pd.Series(column)
    _size_candidates(fields, column[held:] * budget, sizes[members[is_new]], held)
    key = "name, coupon and maturity" if theirs == TERMS else table.column_name(table.column(theirs))
    summary = (
        f"{table.name}: a benchmark of {len(members):,} bonds, matched on {key}. "
        f"{(~is_new).sum():,} are held, with {weights[~is_new].sum():.1%} of its weight. {is_new.sum():,} are "
        "candidates, whose multiples refer to their weight in it times the portfolio's exposure."
    )
    if others := len(sizes) - len(members):
        summary += f" Cash, hedges and rows of no weight are left out: {others:,}."
    fields.reconcile(summary)
    if fields.as_of and index.as_of and fields.as_of != index.as_of:
        fields.warn(f"The portfolio is as of {fields.as_of}, but {table.name} as of {index.as_of}.")


def _shared_ids(fields: Fields, table: Table) -> tuple[np.ndarray, str]:
    """The portfolio's ids and the choice of the index's that have the most values in common."""
    if fields.id_origin == TERMS:
        return fields.labels("id"), TERMS

    @cache
    def keys(column: Column | int) -> set[str]:
        cells = column.cells if isinstance(column, Column) else table.cells[:, column]
        return {label_key(cell) for cell in set(cells) if not is_missing(cell)}

    # Ids proper, ISINs, CUSIPs and SEDOLs rank before FIGIs. Several bonds may share a name, which ranks after.
    last_code = rank("FIGI", "id") or Fit()
    ours = [
        column
        for column in sorted(fields.columns, key=lambda column: "id" not in column.fields)
        if "id" in column.fields or Fit() < (rank(column.header, "id") or Fit()) <= last_code
    ]
    theirs = [at for at, header in enumerate(table.header) if rank(header, "id") is not None]
    theirs += [at for column in ours for at in matching_columns(column.label, table.header)]
    counts = {(column, at): len(keys(column) & keys(at)) for column in ours for at in theirs}
    if not any(counts.values()):
        raise InputError(
            f"{table.name} shares no id with the portfolio, whose ids begin {listing(fields.labels('id')[:3])}. Give "
            "both files a column of the same identifiers, headed ISIN or id."
        )
    column, place = max(counts, key=counts.__getitem__)
    return column.cells, str(table.column_numbers[place])


def _for_index(table: Table, given: Instructions, fields: Fields, ids: str) -> Instructions:
    """Those of the user's instructions that have a meaning for the index's table too."""
    headers = [*table.header, *(header for side in given.sides for header in side.table.header)]
    choices = {
        field: label for field, label in given.choices.items() if label == NO_COLUMN or matching_columns(label, headers)
    }
    given = replace(given, choices=choices | {"id": ids}, for_index=True)
    columns = joined_columns(table, given, Journal())[0]
    if not any({"exposure", "par"} & set(column.fields) for column in columns if column.table is table):
        if (weights := best_column(columns[: len(table.header)], "weight")) is None:
            raise InputError(f"{table.name} has no column for the index's weights. Head one Weight or Market Value.")
        given = replace(given, choices={**given.choices, "exposure": weights.label, "par": NO_COLUMN})

    def applying(conditions: Filter) -> Filter:
        known = [name for column in columns for name in (column.header, *column.fields)]
        return {label: values for label, values in conditions.items() if matching_columns(str(label), known)}

    # Another provider's column may be in another unit.
    same = {(field, column.header) for column in fields.columns for field in column.fields}
    shared = {field for column in columns for field in column.fields if (field, column.header) in same}
    units = {field: unit for field, unit in given.units.items() if field in shared}
    return replace(given, units=units, where=applying(given.where), exclude=applying(given.exclude))


def _merge(fields: Fields, index: Fields, source: Integers, held: int) -> None:
    """Lengthen every column to the rows `source` of the index, -1 for none. Held bonds take only what they lack."""
    is_new = np.arange(len(source)) >= held
    positions = pd.RangeIndex(len(source))
    ours = {header_key(name): name for name in reversed(fields.values)}
    renamed = {
        theirs: fields.headers.get(field, theirs) for field, theirs in index.headers.items() if theirs not in READABLE
    }
    fields.values = {name: values.reindex(positions) for name, values in fields.values.items()}
    fields.assumed = {name: np.append(rows, np.zeros(is_new.sum(), bool)) for name, rows in fields.assumed.items()}
    filled = []
    for theirs, values in index.values.items():
        name = theirs if theirs in READABLE else renamed.get(theirs) or ours.get(header_key(theirs), theirs)
        is_size = any(rank(name, size) is not None for size in ("exposure", "par", "reference_exposure", "weight"))
        if is_size or (name in READABLE and theirs not in READABLE):
            continue
        values = values.reindex(source).set_axis(positions)
        old = fields.values.get(name, values.mask(np.ones(len(values), bool)))
        if name == "maturity" and old.dtype != values.dtype:
            fields.assume(f"{index.sources[name][0].name} is not used, as one file gives dates and the other years.")
            continue
        is_own = name in (*SIZES, "kind") or name.startswith(STATE_AMOUNTS)
        taken = (old.isna() & values.notna()).to_numpy() & (is_new | (not is_own))
        merged = (old if old.dtype == values.dtype else old.astype(object)).mask(taken, values)
        fields.values[name] = merged if old.dtype == values.dtype else merged.infer_objects()
        if name in index.assumed:
            fields.assumed[name] = fields.assumed.get(name, False) | (taken & index.assumed[name][source])
        if taken[:held].any() and (name in READABLE or theirs in renamed):
            filled.append(f"{name} ({taken[:held].sum():,})")
    # These mark how a yield was read, and have no column.
    for name in index.assumed.keys() - index.values.keys():
        fields.assumed[name] = fields.assumed.get(name, False) | (is_new & index.assumed[name][source])
    fields.headers = {field: renamed.get(theirs, theirs) for field, theirs in index.headers.items()} | fields.headers
    fields.assume("Held bonds take from the benchmark's file what the portfolio lacks", filled)
    if "obligor" in fields.values:
        fields.values["obligor"] = as_text(one_spelling(fields.labels("obligor"), fields))
    new_ids = set(fields.labels("id")[held:])
    fields.outliers |= {id_: reason for id_, reason in index.outliers.items() if id_ in new_ids}
    own_place = fields.locate
    fields.locate = lambda row, field: own_place(row, field) if row < held else index.locate(int(source[row]), field)


def _size_candidates(fields: Fields, references: np.ndarray, in_index: np.ndarray, held: int) -> None:
    """Nothing is held of a candidate, and its amounts in money shrink from the index's holding to its reference."""
    for name in (name for name in fields.values if name.startswith(STATE_AMOUNTS)):
        fields.values[name] *= np.append(np.ones(held), references / in_index)
    for name in {"exposure", "par"} & set(fields.values):
        fields.values[name] = fields.values[name].where(fields.values[name].index < held, 0.0)
    fields.values["reference_exposure"] = pd.Series(np.append(fields.floats("reference_exposure")[:held], references))
