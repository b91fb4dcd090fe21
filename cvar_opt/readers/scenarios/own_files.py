"""Recognising the scenarios that `simulate` wrote, and finding the files that it wrote with them."""

from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd

from cvar_opt.common.arrays import Floats, Integers
from cvar_opt.common.horizons import span_words
from cvar_opt.common.labels import quoted
from cvar_opt.common.notes import listing
from cvar_opt.common.text import use_dialect
from cvar_opt.errors import InputError
from cvar_opt.readers.scenarios.outcomes import Outcomes
from cvar_opt.scenarios.file_format import (
    EXPECTED_LOSSES_STEM,
    FORMAT_VERSION,
    LIKELIHOODS_STEM,
    figures_hash,
    format_version,
    hashes_in,
)
from cvar_opt.spelling import flag
from cvar_opt.tables.source import File, TableLike
from cvar_opt.tables.table import Table, read_table


class Spans(NamedTuple):
    """The years that the scenarios cover, and those that the portfolio's own PDs do. None is unknown."""

    horizon: float | None
    pd_horizon: float | None


def is_own(name: str, ids: np.ndarray | None) -> bool:
    """Whether `simulate` wrote these scenario ids."""
    version = None if ids is None else format_version(ids[0])
    if version is not None and version > FORMAT_VERSION:
        raise InputError(
            f"{name} is in format {version}, and this version reads up to {FORMAT_VERSION}. Upgrade cvar-opt."
        )
    return version is not None


def _files_beside(source: TableLike, stem: str) -> list[Path]:
    """The files called `stem` in the scenario file's folder, those of its own format first."""
    if isinstance(source, pd.DataFrame):
        return []
    path = File.at(source, "scenarios").path
    endings = dict.fromkeys(("".join(path.suffixes), ".csv", ".csv.gz", ".parquet"))
    return [beside for ending in endings if (beside := path.with_name(stem + ending)).is_file() and beside != path]


def likelihoods_beside(source: TableLike, name: str) -> str:
    """The likelihoods that were written with these scenarios. Their ids prove that they are the same run's."""
    if paths := _files_beside(source, LIKELIHOODS_STEM):
        return str(paths[0])
    raise InputError(
        f"{name} was written by simulate, whose scenarios need their likelihood ratios and batches. Give the file "
        f"written with it: {flag('likelihoods', 'likelihoods.csv')}."
    )


def stored_beside(source: TableLike, outcomes: Outcomes) -> Table | None:
    """The table of expected losses that was written with these scenarios; None if their ids promise none."""
    promised = "" if outcomes.scenario_ids is None else hashes_in(outcomes.scenario_ids[0])[1]
    if not promised:
        return None
    for path in _files_beside(source, EXPECTED_LOSSES_STEM):
        with use_dialect(decimal="point"):
            grid = read_table(path, role="expected losses", raw=True)
        table = grid.take(range(1, len(grid)), header=0)
        figures = table.numbers(table.column("expected_loss"), required=True)
        if figures_hash(figures + 0.0) == promised:
            return table
    raise InputError(
        f"{outcomes.name} was written with the model's expected losses, on which every expected return depends, but "
        f"that run's {EXPECTED_LOSSES_STEM} file is not beside it. Keep each run's files unedited in a folder of their "
        "own, and read them from there."
    )


def stored_expected_losses(stored: Table, outcomes: Outcomes, places: Integers) -> Floats:
    """The model's expected loss for each column at `places`, and 0 at a -1."""
    figures = stored.numbers(stored.column("expected_loss"))
    by_label = dict(zip(stored.cells[:, stored.column("position")], figures, strict=True))
    if lacking := [label for place in places[places >= 0] if (label := outcomes.labels[place]) not in by_label]:
        raise InputError(f"{stored.name} lacks {listing(map(quoted, lacking))}. Use the same ids in both files.")
    outcomes.notes += stored.notes
    outcomes.reconcile(f"{stored.name}: the model's expected losses.")
    return np.array([0.0 if place < 0 else by_label[outcomes.labels[place]] for place in places])


def with_stored_spans(given: Spans, stored: Table | None, outcomes: Outcomes) -> Spans:
    """The spans that the user has `given`, and for the rest those that are `stored` with the expected losses."""
    if stored is None:
        return given
    own = Spans._make(
        float(stored.numbers(stored.column(name), required=True)[0]) if name in stored.header else None
        for name in Spans._fields
    )
    if own.horizon and given.horizon and not np.isclose(own.horizon, given.horizon):
        raise InputError(
            f"{outcomes.name} spans {span_words(own.horizon)}, and {flag('horizon')} is {span_words(given.horizon)}. "
            "Leave it out, or simulate again over that horizon."
        )
    return Spans(own.horizon or given.horizon, given.pd_horizon or own.pd_horizon)
