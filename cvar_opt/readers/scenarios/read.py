"""Importing another system's scenarios, or those that `simulate` wrote, as a `ScenarioSet`."""

import os
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from cvar_opt.common.arrays import Integers
from cvar_opt.common.labels import header_key, quoted
from cvar_opt.common.notes import Notes, listing
from cvar_opt.common.text import use_dialect
from cvar_opt.errors import InputError
from cvar_opt.portfolio.portfolio import Portfolio
from cvar_opt.readers.scenarios.headers import KnownIds
from cvar_opt.readers.scenarios.ids import check_distinct
from cvar_opt.readers.scenarios.layouts import read_outcomes
from cvar_opt.readers.scenarios.likelihoods import KINDS, read_likelihoods
from cvar_opt.readers.scenarios.losses import VALUES, reference_values, to_losses, unit_scales
from cvar_opt.readers.scenarios.npz import is_npz, read_npz
from cvar_opt.readers.scenarios.outcomes import LAYOUTS, Outcomes
from cvar_opt.readers.scenarios.own_files import expected_losses_beside, is_own
from cvar_opt.readers.scenarios.plausibility import plausibility_warnings
from cvar_opt.readers.scenarios.pooling import pool
from cvar_opt.readers.scenarios.positions import position_columns, select
from cvar_opt.readers.scenarios.weights import likelihood_column, likelihood_source, weigh
from cvar_opt.scenarios.scenario_set import ScenarioSet
from cvar_opt.tables.numbers import PARTS
from cvar_opt.tables.source import File, Source, exists
from cvar_opt.tables.streaming.frame_sheet import open_sheet

_VALUES_BY_HEADER = {"loss": "loss", "losses": "loss", "pnl": "pnl", "pl": "pnl", "horizonvalue": "value"}
MAX_RUNS = 100
NO_LIKELIHOODS = "@none"


@dataclass(frozen=True)
class _Options:
    """The arguments of `read_scenarios` that apply to every run. `parts` of the cells' unit make a return of one."""

    portfolio: Portfolio | None
    values: str | None
    reference: str | None
    likelihood_kind: str | None
    total_scenarios: int | None
    layout: str | None
    portfolio_only: bool
    parts: float


def read_scenarios(
    source: Source | Sequence[Source],
    *,
    portfolio: Portfolio | None = None,
    values: str | None = None,
    reference: str | None = None,
    likelihoods: Source | ArrayLike | Sequence[Source | ArrayLike | None] | None = None,
    likelihood_kind: str | None = None,
    total_scenarios: int | None = None,
    layout: str | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    units: Mapping[str, str] | None = None,
    portfolio_only: bool = False,
) -> ScenarioSet:
    """Read each position's outcome per scenario from a CSV, Parquet, npz or xlsx file, or a DataFrame.

    The result holds losses in money at x = 1, with ids, in the order of `portfolio` if one is given.

    Args:
        source: a path or a DataFrame, or a list of them to pool independent runs of one book.
        portfolio: positions match it by id. Without it, a `return` column is a position of exposure 1.
        values: "loss", "pnl" or "value" (at the horizon), in money, or "return", a fraction of exposure. Required
            unless the file came from `simulate`.
        reference: what a "value" is measured from: "exposure" (the default), "expected" or a portfolio column.
        likelihoods: a file, DataFrame or array of them, shape (scenarios,), or the header of their column in `source`.
            A column with a usual header is found unaided, and so is the file that `simulate` wrote beside its
            scenarios. With a list of runs, a list with one for each, and None for a run that needs none.
        likelihood_kind: "ratio" (the default), "log-ratio" or "probability".
        total_scenarios: the number drawn, if the file holds only the tail.
        layout: "scenario-rows", "position-rows" or "long"; by default the ids show it.
        decimal: "point" or "comma", for files in which 1,234 could mean either.
        encoding: the text encoding of the files that are not Unicode, such as "cp1250". By default it is Windows-1252.
        units: `{"return": "percent"}` or `{"return": "bp"}`, where returns with no % sign are not fractions.
        portfolio_only: read just the portfolio's positions, and set the file's others aside.
    """
    parts = _return_parts(units or {}, values)
    options = _Options(portfolio, values, reference, likelihood_kind, total_scenarios, layout, portfolio_only, parts)
    _check(options)
    sources, given = _runs(source, likelihoods)
    with use_dialect(encoding=encoding, decimal=decimal):
        runs = [_read_run(run, weights, options) for run, weights in zip(sources, given, strict=True)]
    if len(runs) == 1:
        return runs[0]
    names = [f"run {n}" if isinstance(run, pd.DataFrame) else os.fspath(run) for n, run in enumerate(sources, 1)]
    return pool(runs, names, portfolio.today if portfolio else None)


def _runs(source: Any, likelihoods: Any) -> tuple[Sequence[Source], Sequence[Any]]:
    """Each run's scenarios, and each run's likelihoods or None."""
    if not isinstance(source, list | tuple):
        return [source], [likelihoods]
    if not 0 < len(source) <= MAX_RUNS:
        raise InputError(f"There are {len(source):,} runs to pool. Give from 1 to {MAX_RUNS}.")
    given = [None] * len(source) if likelihoods is None else likelihoods
    given = given if isinstance(given, list | tuple) else [given]
    if len(given) != len(source):
        raise InputError(
            f"There are {len(source)} runs of scenarios and {len(given)} of likelihoods. Give one for each run, in the "
            f"same order, and {NO_LIKELIHOODS} for a run that needs none."
        )
    return source, [None if isinstance(one, str) and one == NO_LIKELIHOODS else one for one in given]


def _read_run(source: Source, likelihoods: Source | ArrayLike | None, options: _Options) -> ScenarioSet:
    portfolio, known = options.portfolio, KnownIds(options.portfolio, options.portfolio_only)
    label = likelihoods if isinstance(likelihoods, str) and not exists(likelihoods.partition("#")[0]) else None
    outcomes = _read_outcomes(source, known, label, options)
    own, values = is_own(outcomes.name, outcomes.scenario_ids), options.values or "loss"
    outcomes.is_layout_certain = options.layout is not None or outcomes.is_dated
    if outcomes.scenario_ids is not None:
        check_distinct(outcomes.scenario_ids, outcomes.locate, outcomes.or_layout)

    inside, reserved = (None, set()) if own and label is None else likelihood_column(outcomes, known, label)
    ids, places, notes = position_columns(outcomes, portfolio, known, reserved, own, values)
    given = inside
    if label is None or inside is None:
        separate = likelihood_source(likelihoods, source, outcomes.name, own)
        given = inside if separate is None else read_likelihoods(separate)
    if inside is not None and given is not inside:
        notes += Notes(warnings=(f"{outcomes.name}: {quoted(inside.label)} is not used, as --likelihoods is given.",))
    weights = weigh(outcomes, known, given, given is inside, options.likelihood_kind, options.total_scenarios, own)

    expected, expected_notes = expected_losses_beside(source, outcomes, places)
    select(outcomes, places)
    scales, references = unit_scales(portfolio, values, places >= 0, own) / options.parts, None
    if values == "value" and portfolio is not None:
        references, reference_notes = reference_values(
            outcomes, portfolio, options.reference or "exposure", places >= 0, weights.ratios, weights.total
        )
        notes += reference_notes
    summary = f"{len(weights.ratios):,} scenarios of {len(ids):,} positions, as {values}, in {outcomes.layout} layout"
    notes = Notes(reconciliation=(f"{outcomes.name}: {summary}.",)) + outcomes.notes + weights.notes + notes
    scenarios = ScenarioSet(
        to_losses(outcomes, scales, references),
        likelihood_ratios=weights.ratios,
        ids=ids,
        batches=weights.batches,
        total_scenarios=weights.total,
        expected_losses=expected,
        omitted=_omitted(portfolio, places),
        notes=notes + expected_notes + _against_header(outcomes, values, options.parts),
    )
    if not (own and values == "loss"):
        scenarios.notes += plausibility_warnings(scenarios, portfolio, outcomes.name, values)
    return scenarios


def _omitted(portfolio: Portfolio | None, places: Integers) -> list[str]:
    if portfolio is None:
        return []
    return [portfolio.ids[row] for row in np.flatnonzero((places < 0) & ~portfolio.is_cash)]


def unit_portfolio(scenarios: ScenarioSet) -> Portfolio:
    """The portfolio for returns imported without one: each position at exposure 1."""
    said = "No portfolio is given. The scenario file names the positions, and each has an exposure of 1."
    return Portfolio(pd.DataFrame({"id": scenarios.ids, "exposure": 1.0}), notes=Notes(assumptions=(said,)))


def _against_header(outcomes: Outcomes, values: str, parts: float) -> Notes:
    """Refuse percentages that are called money, and warn where the amounts' header says otherwise than `values`."""
    if outcomes.has_percentages and values != "return":
        raise InputError(f"{outcomes.name} has cells in percent, but a {values} is money. Give --values return.")
    if outcomes.has_percentages and parts != 1:
        raise InputError(f"{outcomes.name} has cells that carry their own % or bp, and so need no --unit. Drop it.")
    said = _VALUES_BY_HEADER.get(header_key(outcomes.amount_label), values)
    doubt = f"{outcomes.name}: the amounts are headed {quoted(outcomes.amount_label)} but read as {values}."
    return Notes(warnings=(f"{doubt} Check --values.",) if said != values else ())


def _return_parts(units: Mapping[str, str], values: str | None) -> float:
    """How many of the cells' unit make a return of one."""
    for field, unit in units.items():
        if field != "return" or values != "return" or unit not in PARTS:
            raise InputError(
                f"--unit {field}={unit} does not apply to these scenarios. Only returns, read with --values return, "
                f"have a unit: {listing(PARTS)}."
            )
    return PARTS[units.get("return", "fraction")]


def _check(options: _Options) -> None:
    portfolio, values = options.portfolio, options.values
    for name, words in (("values", VALUES), ("likelihood_kind", KINDS), ("layout", LAYOUTS)):
        if (word := getattr(options, name)) is not None and word not in words:
            raise InputError(f"--{name.replace('_', '-')} is {word!r}. Give one of {listing(words)}.")
    if portfolio is not None and not isinstance(portfolio, Portfolio):
        raise InputError(f"portfolio is a {type(portfolio).__name__}. Give what read_portfolio returns.")
    if options.portfolio_only and portfolio is None:
        raise InputError("--portfolio-only needs a portfolio. Give one, with an id and an exposure for each position.")
    if options.reference is not None and values != "value":
        raise InputError("--reference is not used, as it applies to horizon values. Give --values value, or drop it.")
    if values == "value" and portfolio is None:
        raise InputError(
            "Horizon values become losses only against today's. Give a portfolio file with an id and an exposure for "
            "each position."
        )


def _read_outcomes(source: Source, known: KnownIds, column_label: str | None, options: _Options) -> Outcomes:
    values, layout = options.values, options.layout
    file = None if isinstance(source, pd.DataFrame) else File.at(source, "scenarios")
    if file is not None and is_npz(file):
        _require_values(file.name, values)
        return read_npz(file, layout, column_label)
    sheet = open_sheet(source, role="scenarios", is_header=known.is_header)
    if options.parts != 1:
        sheet.units = ()  # The stated unit answers a row of them.
    if not is_own(sheet.name, sheet.sample[0]):
        _require_values(sheet.name, values)
    elif "likelihood_ratio" in sheet.header and "likelihood_ratio" not in known and column_label is None:
        raise InputError(
            f"{sheet.name} holds likelihoods. Give the scenarios to --scenarios and this file to --likelihoods or, if "
            "it holds both, give --likelihoods likelihood_ratio."
        )
    return read_outcomes(sheet, known, layout, column_label)


def _require_values(name: str, values: str | None) -> None:
    if values is None:
        raise InputError(
            f"{name} does not say what its cells are, and a wrong guess would turn losses into gains. Give --values "
            "loss (a loss is positive), pnl (a gain is positive), value (worth at the horizon) or return."
        )
