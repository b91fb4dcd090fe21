"""Importing another system's scenarios, or those that `simulate` wrote, as a `ScenarioSet`."""

import os
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy import sparse

from cvar_opt.common.arrays import Floats
from cvar_opt.common.confirm import confirming
from cvar_opt.common.horizons import Span, read_span
from cvar_opt.common.journal import assumption
from cvar_opt.common.labels import quoted
from cvar_opt.common.log import stage
from cvar_opt.common.notes import Notes
from cvar_opt.common.text import use_dialect
from cvar_opt.errors import InputError
from cvar_opt.portfolio.horizon import for_scenarios
from cvar_opt.portfolio.portfolio import Portfolio
from cvar_opt.readers.scenarios.headers import KnownIds
from cvar_opt.readers.scenarios.ids import check_distinct
from cvar_opt.readers.scenarios.layouts import read_outcomes
from cvar_opt.readers.scenarios.likelihoods import read_likelihoods
from cvar_opt.readers.scenarios.losses import reference_values, to_losses, unit_scales
from cvar_opt.readers.scenarios.matching import Matching, match_positions, select
from cvar_opt.readers.scenarios.npz import is_npz, read_npz
from cvar_opt.readers.scenarios.omissions import check_omissions
from cvar_opt.readers.scenarios.options import Options, check_options, chosen_columns, return_parts
from cvar_opt.readers.scenarios.outcomes import Outcomes
from cvar_opt.readers.scenarios.own_files import Spans, is_own, stored_beside, stored_expected_losses, with_stored_spans
from cvar_opt.readers.scenarios.payouts import derived_hedges
from cvar_opt.readers.scenarios.plausibility import check_as_written, check_behaviour
from cvar_opt.readers.scenarios.pooling import pool
from cvar_opt.readers.scenarios.weights import Weights, likelihood_column, likelihood_source, weigh
from cvar_opt.scenarios.factored import FactoredMatrix, merge_proportional_columns
from cvar_opt.scenarios.file_format import is_for_optimizer
from cvar_opt.scenarios.scenario_set import ScenarioSet
from cvar_opt.spelling import flag
from cvar_opt.tables.source import File, TableLike, exists
from cvar_opt.tables.streaming.frame_sheet import open_sheet
from cvar_opt.tables.streaming.sheet import compact, dense

# Each pair of runs is compared.
MAX_RUNS = 100
NO_LIKELIHOODS = "@none"


def read_scenarios(
    source: TableLike | Sequence[TableLike],
    *,
    portfolio: Portfolio | None = None,
    values: str | None = None,
    reference: str | None = None,
    likelihoods: TableLike | ArrayLike | Sequence[TableLike | ArrayLike | None] | None = None,
    likelihood_kind: str | None = None,
    total_scenarios: int | None = None,
    layout: str | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    units: Mapping[str, str] | None = None,
    columns: Mapping[str, str] | None = None,
    portfolio_only: bool = False,
    horizon: Span | None = None,
    pd_horizon: Span | None = None,
    confirm: str | Iterable[str] | None = None,
) -> ScenarioSet:
    """Read each position's outcome per scenario from a CSV, Parquet, npz or xlsx file, or a DataFrame.

    The result holds losses in money at x = 1, with ids, in the order of `portfolio` if one is given. A hedge
    that the file lacks is derived from its obligor's losses. Other positions that it lacks are listed in `omitted`.

    Args:
        source: a path or a DataFrame, or a list of them to pool independent runs of one book.
        portfolio: positions match it by id, or by obligor. Without it, a `return` column is a position of exposure 1.
        values: "loss", "pnl" or "value" (at the horizon), in money; "return", a fraction of exposure; or "default",
            a flag of 0 or 1. Required unless the file came from `simulate`.
        reference: what a "value" is measured from: "exposure" (the default), "expected" or a portfolio column.
        likelihoods: a file, DataFrame or array of them, shape (scenarios,), or the header of their column in `source`.
            A column with a usual header is found unaided, and so is the file that `simulate` wrote beside its
            scenarios. With a list of runs, a list with one for each, and None for a run that needs none.
        likelihood_kind: "ratio" (the default), "log-ratio", "probability" or "inverse-ratio".
        total_scenarios: the number drawn, if the file holds only the tail.
        layout: "scenario-rows", "position-rows" or "long"; by default the ids show it.
        decimal: "point" or "comma", for files in which 1,234 could mean either.
        encoding: the text encoding of the files that are not Unicode, such as "cp1250". By default it is Windows-1252.
        units: `{"return": "percent"}` or `{"return": "bp"}`, where returns with no % sign are not fractions.
        columns: the header of the file's column for "scenario", for "position" and for the figures, as in
            `{"loss": "Net loss"}`. The figures' key is "loss" or the word given as `values`.
        portfolio_only: read just the portfolio's positions, and set the file's others aside.
        horizon: the span of the scenarios, as "1m" or in years. Those that `simulate` wrote remember theirs.
        pd_horizon: the span of the portfolio's own PDs, needed beside a horizon other than a year.
        confirm: the readings that a refusal has offered, and that are meant.
    """
    parts = return_parts(units or {}, values)
    chosen = chosen_columns(columns or {}, values or "loss")
    options = Options(
        portfolio, values, reference, likelihood_kind, total_scenarios, layout, portfolio_only, parts, chosen
    )
    check_options(options)
    spans = Spans(read_span("horizon", horizon), read_span("pd-horizon", pd_horizon))
    sources, given = _runs(source, likelihoods)
    with stage("Reading the scenarios"), use_dialect(encoding=encoding, decimal=decimal), confirming(confirm):
        runs = [_read_run(run, weights, options, spans) for run, weights in zip(sources, given, strict=True)]
        if len(runs) == 1:
            return runs[0]
        names = [f"run {n}" if isinstance(run, pd.DataFrame) else os.fspath(run) for n, run in enumerate(sources, 1)]
        return pool(runs, names, portfolio.today if portfolio else None)


def _runs(source: Any, likelihoods: Any) -> tuple[Sequence[TableLike], Sequence[Any]]:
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


def _read_run(
    source: TableLike, likelihoods: TableLike | ArrayLike | None, options: Options, spans: Spans
) -> ScenarioSet:
    portfolio = options.portfolio
    known = KnownIds(portfolio, options.portfolio_only)
    label = likelihoods if isinstance(likelihoods, str) and not exists(likelihoods.partition("#")[0]) else None
    outcomes = _read_outcomes(source, known, replace(options, likelihood_header=label))
    name = outcomes.name
    outcomes.is_own = is_own(name, outcomes.scenario_ids)
    stored = stored_beside(source, outcomes)
    spans = with_stored_spans(spans, stored, outcomes)
    if portfolio is not None:
        portfolio = for_scenarios(portfolio, *spans)
        options = replace(options, portfolio=portfolio)
    outcomes.is_layout_certain = options.layout is not None or outcomes.is_dated
    if outcomes.scenario_ids is not None:
        check_distinct(outcomes.scenario_ids, outcomes.locate, outcomes.or_layout)

    inside, reserved = (None, set()) if outcomes.is_own and label is None else likelihood_column(outcomes, known, label)
    matching = match_positions(outcomes, options, known, reserved)
    given = inside
    if label is None or inside is None:
        separate = likelihood_source(likelihoods, source, outcomes)
        given = inside if separate is None else read_likelihoods(separate)
    if inside is not None and given is not inside:
        outcomes.assume(f"{name}: {quoted(inside.label)} is not used, as {flag('likelihoods')} is given.")
    weights = weigh(outcomes, known, given, given is inside, options)
    if portfolio is not None:
        check_omissions(outcomes, portfolio, matching.is_present)
    expected = None if stored is None else stored_expected_losses(stored, outcomes, matching.columns)

    select(outcomes, matching.columns)
    is_trusted = outcomes.is_own and options.values == "loss"
    if not is_trusted:
        check_as_written(outcomes, options)
    scenarios = _as_scenarios(outcomes, matching, weights, expected, options)
    scenarios.horizon, scenarios.pd_horizon = spans
    if not is_trusted:
        check_behaviour(scenarios, outcomes, options)
    size = f"{len(scenarios):,} scenarios of {len(matching.ids):,} positions"
    summary = f"{name}: {size}, as {options.values}, in {outcomes.layout} layout."
    scenarios.notes = Notes(reconciliation=(summary,)) + outcomes.notes + scenarios.notes
    return scenarios


def unit_portfolio(scenarios: ScenarioSet) -> Portfolio:
    """The portfolio for returns imported without one: each position at exposure 1."""
    said = "No portfolio is given. The scenario file names the positions, and each has an exposure of 1."
    return Portfolio(pd.DataFrame({"id": scenarios.ids, "exposure": 1.0}), notes=assumption(said))


def _read_outcomes(source: TableLike, known: KnownIds, options: Options) -> Outcomes:
    values = options.stated_values
    file = None if isinstance(source, pd.DataFrame) else File.at(source, "scenarios")
    if file is not None and is_npz(file):
        _require_values(file.name, values)
        return read_npz(file, options)
    sheet = open_sheet(source, role="scenarios", is_header=known.is_header, has_flags=values == "default")
    if options.parts != 1:
        sheet.units = ()  # The stated unit answers a row of them.
    if not is_own(sheet.name, sheet.sample[0]):
        _require_values(sheet.name, values)
    elif "likelihood_ratio" in sheet.header and "likelihood_ratio" not in known and options.likelihood_header is None:
        raise InputError(
            f"{sheet.name} holds likelihoods. Give the scenarios to {flag('scenarios')} and this file to "
            f"{flag('likelihoods')} or, if it holds both, give {flag('likelihoods', 'likelihood_ratio')}."
        )
    return read_outcomes(sheet, known, options)


def _require_values(name: str, values: str | None) -> None:
    if values is None:
        raise InputError(
            f"{name} does not say what its cells are, and a wrong guess would turn losses into gains. Give "
            f"{flag('values', 'loss')} (a loss is positive), pnl (a gain is positive), value (worth at the horizon), "
            "return or default (flags of 0 and 1)."
        )


def _as_scenarios(
    outcomes: Outcomes, matching: Matching, weights: Weights, expected: Floats | None, options: Options
) -> ScenarioSet:
    """The outcomes' blocks are used up. `expected` is each kept column's expected loss, if the file gives it."""
    portfolio = options.portfolio
    values = options.values
    reference = options.reference or "exposure"
    scales = unit_scales(outcomes, portfolio, matching, values)
    scales = np.where(matching.is_present, scales / options.parts, 1.0)
    references = None
    if values == "value" and portfolio is not None:
        references = reference_values(outcomes, portfolio, reference, matching, weights)
    if expected is not None:
        expected = expected[matching.places] * scales

    # An obligor's column is kept once for all its facilities, and a flag stays a flag. A map then scales them.
    is_mapped = matching.is_shared.any() or values == "default"
    to_losses(outcomes, np.ones(len(matching.columns)) if is_mapped else scales, references)
    loss_map = matching.loss_map(scales if is_mapped else np.ones(len(scales)))

    omitted: list[str] = []
    if portfolio is not None:
        payouts = derived_hedges(outcomes, portfolio, matching, loss_map, are_flags=values == "default")
        is_derived = np.bincount(payouts.indices, minlength=len(portfolio)) > 0
        omitted = np.array(matching.ids)[portfolio.is_dealt & ~(matching.is_present | is_derived)].tolist()
        if is_derived.any():
            _add_columns(outcomes, payouts @ loss_map.T, weights.ratios, are_centred=reference.casefold() == "expected")
        if expected is not None:
            by_pd = portfolio.expected_default_losses()
            by_sample = weights.ratios @ payouts / weights.total
            expected = np.where(is_derived, np.where(np.isnan(by_pd), by_sample, by_pd), expected)

    matrix = outcomes.blocks.matrix()
    return ScenarioSet(
        FactoredMatrix(merge_proportional_columns(matrix), loss_map) if is_mapped else matrix,
        likelihood_ratios=weights.ratios,
        ids=matching.ids,
        batches=weights.batches,
        total_scenarios=weights.total,
        expected_losses=expected,
        omitted=omitted,
        is_for_optimizer=outcomes.scenario_ids is not None and is_for_optimizer(outcomes.scenario_ids[0]),
    )


def _add_columns(outcomes: Outcomes, losses: sparse.csr_array, ratios: Floats, *, are_centred: bool) -> None:
    """Add `losses`, scenarios × kept columns. Where the others `are_centred` on their means, so are these."""
    means = ratios @ losses / ratios.sum()
    for index, (rows, block) in enumerate(outcomes.parts()):
        filled = block + losses[rows]
        outcomes.blocks[index] = compact(dense(filled) - means if are_centred else filled)
