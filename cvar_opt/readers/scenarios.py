"""Importing another system's scenarios, or those that `simulate` wrote, as a `ScenarioSet`."""

import os
import re

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy import sparse

from cvar_opt.arrays import Floats
from cvar_opt.checks import check_count
from cvar_opt.errors import InputError
from cvar_opt.notes import Notes, listing
from cvar_opt.portfolio import Portfolio
from cvar_opt.readers import scenario_ids, scenario_losses
from cvar_opt.readers.frame_sheet import open_sheet
from cvar_opt.readers.import_checks import plausibility_warnings
from cvar_opt.readers.likelihoods import KINDS, Likelihoods, as_ratios, read_likelihoods
from cvar_opt.readers.npz import is_npz, read_npz
from cvar_opt.readers.outcomes import LAYOUTS, LONG, Outcomes, read_outcomes
from cvar_opt.readers.scenario_headers import KnownIds, meaning
from cvar_opt.readers.scenario_losses import VALUES
from cvar_opt.readers.source import File, Source, exists
from cvar_opt.readers.text import label_key, quoted
from cvar_opt.scenario_format import FORMAT_VERSION, LIKELIHOODS_STEM, format_version
from cvar_opt.scenario_set import ScenarioSet


def read_scenarios(
    source: Source,
    *,
    portfolio: Portfolio | None = None,
    values: str | None = None,
    reference: str | None = None,
    likelihoods: Source | ArrayLike | None = None,
    likelihood_kind: str | None = None,
    total_scenarios: int | None = None,
    layout: str | None = None,
    decimal: str | None = None,
) -> ScenarioSet:
    """Read each position's outcome per scenario from a CSV, Parquet, npz or xlsx file, or a DataFrame.

    The result holds losses in money at x = 1, with ids, in the order of `portfolio` if one is given.

    Args:
        portfolio: positions match it by id. Without it, a `return` column is a position of exposure 1.
        values: "loss", "pnl" or "value" (at the horizon), in money, or "return", a fraction of exposure. Required
            unless the file came from `simulate`.
        reference: what a "value" is measured from: "exposure" (the default), "expected" or a portfolio column.
        likelihoods: a file, DataFrame or array of them, or the header of their column in `source`. A column with a
            usual header is found unaided, and so is the file that `simulate` wrote beside its scenarios.
        likelihood_kind: "ratio" (the default), "log-ratio" or "probability".
        total_scenarios: the number drawn, if the file holds only the tail.
        layout: "scenario-rows", "position-rows" or "long"; by default the ids show it.
        decimal: "point" or "comma", for files in which 1,234 could mean either.
    """
    _check_options(portfolio, values, reference, likelihood_kind, layout)
    known = KnownIds(portfolio)
    column_label = likelihoods if isinstance(likelihoods, str) and not exists(likelihoods.partition("#")[0]) else None
    outcomes = _read_outcomes(source, known, values, layout, column_label, decimal)
    own = _is_own(outcomes.name, outcomes.scenario_ids)
    values = values or "loss"
    if outcomes.has_percentages and values != "return":
        raise InputError(f"{outcomes.name} has cells in percent, but a {values} is money. Give --values return.")
    if outcomes.scenario_ids is not None:
        scenario_ids.check_distinct(outcomes.scenario_ids, outcomes.locate)

    inside, reserved = (None, set()) if own else _likelihood_column(outcomes, known, column_label)
    ids, places, notes = scenario_losses.position_columns(outcomes, portfolio, known, reserved, own)
    batches = _batch_column(outcomes, known, own)
    if column_label is not None and inside is not None:
        likelihoods = None
    elif likelihoods is None and own:
        likelihoods = _file_beside(source, outcomes.name)
    given = inside if likelihoods is None else read_likelihoods(_as_source(likelihoods), decimal)
    if inside is not None and given is not inside:
        notes += Notes(warnings=(f"{outcomes.name}: {quoted(inside.label)} is not used, as --likelihoods is given.",))
    if given is None and likelihood_kind is not None:
        raise InputError("--likelihood-kind is not used, since there are no likelihoods. Give --likelihoods FILE.")
    kind = likelihood_kind or ("ratio" if own else None)
    ratios, total, theirs, weight_notes = _weigh(outcomes, given, given is inside, kind, total_scenarios)

    scenario_losses.select(outcomes, places)
    scales, references = scenario_losses.unit_scales(portfolio, values, places >= 0, own), None
    if values == "value" and portfolio is not None:
        references, reference_notes = scenario_losses.reference_values(
            outcomes, portfolio, reference or "exposure", places >= 0, ratios, total
        )
        notes += reference_notes
    summary = f"{outcomes.name}: {len(ratios):,} scenarios of {len(ids):,} positions, as {values}, in {outcomes.layout} layout."
    batches = theirs if theirs is not None else batches
    scenarios = ScenarioSet(
        scenario_losses.to_losses(outcomes, scales, references),
        likelihood_ratios=ratios,
        ids=ids,
        batches=_tidy_batches(batches, len(ratios)),
        total_scenarios=total,
        notes=Notes(reconciliation=(summary,)) + outcomes.notes + weight_notes + notes,
    )
    scenarios.notes += plausibility_warnings(scenarios, portfolio, outcomes.name, None if own else values)
    return scenarios


def unit_portfolio(scenarios: ScenarioSet, *, values: str | None = None, optimizing: bool = False) -> Portfolio:
    """The portfolio for scenarios imported without one: each position at exposure 1, so that today is x = 1.

    `return` cells make that a real exposure. Cells in money can be measured as they are, but `optimizing` them needs
    the positions' true sizes, and is refused.
    """
    if optimizing and values != "return":
        raise InputError(
            "Scenario cells in money do not show how large each position is, which the budget needs. Give a portfolio "
            "file with an id and an exposure for each position."
        )
    ids = scenarios.ids or tuple(str(number + 1) for number in range(scenarios.matrix.shape[1]))
    meaning = (
        "each has an exposure of 1"
        if values == "return"
        else "their cells count as they are, and an exposure of 1 stands in for each size"
    )
    notes = Notes(assumptions=(f"No portfolio is given. The scenario file names the positions: {meaning}.",))
    return Portfolio(pd.DataFrame({"id": ids, "exposure": 1.0}), notes=notes)


def _check_options(
    portfolio: Portfolio | None, values: str | None, reference: str | None, kind: str | None, layout: str | None
) -> None:
    for flag, word, words in (
        ("values", values, VALUES),
        ("likelihood-kind", kind, KINDS),
        ("layout", layout, LAYOUTS),
    ):
        if word is not None and word not in words:
            raise InputError(f"--{flag} is {word!r}. Give one of {listing(words)}.")
    if reference is not None and values != "value":
        raise InputError(
            "--reference is not used, since it applies to horizon values. Give --values value, or drop it."
        )
    if values == "value" and portfolio is None:
        raise InputError(
            "Horizon values become losses only against today's. Give a portfolio file with an id and an exposure for "
            "each position."
        )


def _read_outcomes(
    source: Source,
    known: KnownIds,
    values: str | None,
    layout: str | None,
    column_label: str | None,
    decimal: str | None,
) -> Outcomes:
    """Everything that the first rows can show is refused before the rest is read."""
    file = None if isinstance(source, pd.DataFrame) else File.at(source, "scenarios")
    if file is not None and is_npz(file):
        _require_values(file.name, values)
        return read_npz(file, layout)
    sheet = open_sheet(source, role="scenarios", is_header=known.is_header, decimal=decimal)
    if not _is_own(sheet.name, sheet.sample[0]):
        _require_values(sheet.name, values)
    elif sheet.header[1:3] == ("likelihood_ratio", "batch"):
        raise InputError(f"{sheet.name} holds likelihoods. Give it to --likelihoods, and the scenarios to --scenarios.")
    return read_outcomes(sheet, known, layout, column_label)


def _require_values(name: str, values: str | None) -> None:
    if values is None:
        raise InputError(
            f"{name} does not say what its cells are, and a wrong guess would turn losses into gains. Give --values "
            "loss (a loss is positive), pnl (a gain is positive), value (worth at the horizon) or return."
        )


def _is_own(name: str, ids: np.ndarray | None) -> bool:
    version = None if ids is None else format_version(ids[0])
    if version is not None and version > FORMAT_VERSION:
        raise InputError(
            f"{name} is in format {version}, and this version reads up to {FORMAT_VERSION}. Upgrade cvar-opt."
        )
    return version is not None


def _file_beside(source: Source, name: str) -> str:
    """The likelihoods that `simulate` wrote with these scenarios. Their ids prove that they are the same run's."""
    if not isinstance(source, pd.DataFrame):
        path = File.at(source, "scenarios").path
        for ending in ("".join(path.suffixes), ".csv", ".csv.gz", ".parquet"):
            beside = path.with_name(LIKELIHOODS_STEM + ending)
            if beside.is_file() and beside != path:
                return str(beside)
    raise InputError(
        f"{name} was written by simulate, whose scenarios need their likelihood ratios and batches. Give the file "
        "written with it: --likelihoods likelihoods.csv."
    )


def _as_source(likelihoods: Source | ArrayLike) -> Source:
    if isinstance(likelihoods, str | os.PathLike | pd.DataFrame):
        return likelihoods
    if isinstance(likelihoods, pd.Series):
        frame = likelihoods.to_frame("likelihood")
        return (
            frame if isinstance(frame.index, pd.RangeIndex) and not frame.index.name else frame.rename_axis("scenario")
        )
    return pd.DataFrame({"likelihood": np.ravel(likelihoods)})


def _likelihood_column(outcomes: Outcomes, known: KnownIds, label: str | None) -> tuple[Likelihoods | None, set[int]]:
    """The likelihoods inside the scenario file, if any, and the columns that are of that sort and so no positions."""

    def fits(header: str) -> bool:
        return label_key(header) == label_key(label) if label else known.meaning(header) == "likelihood"

    reserved = {c for c, header in enumerate(outcomes.labels) if fits(header) or known.meaning(header) == "likelihood"}
    found = [(outcomes.labels[c], outcomes.column(c)) for c in sorted(reserved) if fits(outcomes.labels[c])]
    found += [(header, figures) for header, figures in outcomes.per_scenario.items() if fits(header)]
    if len(found) > 1:
        raise InputError(
            f"{outcomes.name}: {listing(quoted(header) for header, _ in found)} could each be the likelihoods. "
            f"Choose with --likelihoods {quoted(found[0][0])}."
        )
    if not found:
        return None, reserved
    header, figures = found[0]
    return Likelihoods(outcomes.name, header, figures, lambda k: f"{outcomes.locate(k)}, {quoted(header)}"), reserved


def _batch_column(outcomes: Outcomes, known: KnownIds, own: bool) -> np.ndarray | None:
    for header, batches in outcomes.per_scenario.items():
        if meaning(header) == "batch":
            return batches
    columns = [c for c, header in enumerate(outcomes.labels) if not own and known.meaning(header) == "batch"]
    return outcomes.column(columns[0]) if columns else None


def _weigh(
    outcomes: Outcomes, given: Likelihoods | None, is_inside: bool, kind: str | None, stated_total: int | None
) -> tuple[Floats, int, np.ndarray | None, Notes]:
    """Each scenario's ratio, the number drawn and the likelihood file's batches. Adds the long layout's lossless rows."""
    stated_total = given.total_scenarios if stated_total is None and given else stated_total
    notes, order = Notes(), np.arange(len(outcomes))
    if given is not None and not is_inside:
        order = scenario_ids.match_likelihoods(outcomes, given, stated_total is not None or outcomes.layout == LONG)
        spare = np.delete(np.arange(len(given.figures)), order)
        if spare.size and stated_total is None and given.scenario_ids is not None:
            order = np.concatenate([order, spare])
            outcomes.blocks.append(sparse.csr_array((len(spare), len(outcomes.labels))))
            outcomes.scenario_ids = given.scenario_ids[order]
            lossless = f"{len(spare):,} scenarios of {given.name} are not in {outcomes.name}, and lose nothing."
            notes += Notes(assumptions=(f"{lossless} If that file is only a tail, give --total-scenarios.",))
    if stated_total is None and outcomes.scenario_ids is not None:
        notes += scenario_ids.check_none_missing(outcomes.name, outcomes.scenario_ids, outcomes.layout)
    least = len(given.figures) if given else len(order)
    total = least if stated_total is None else check_count("--total-scenarios", stated_total, least)
    if total > len(order):
        notes += Notes(assumptions=(f"{outcomes.name} holds only the worst {len(order):,} of {total:,} scenarios.",))
    if given is None:
        equal = "The scenarios are taken as equally likely. If they were importance-sampled, give --likelihoods."
        return np.ones(len(order)), total, None, notes + Notes(assumptions=(equal,))
    ratios, ratio_notes = as_ratios(given, kind, total)
    return (
        ratios[order],
        total,
        None if given.batches is None else given.batches[order],
        given.notes + ratio_notes + notes,
    )


def _tidy_batches(batches: np.ndarray | None, count: int) -> np.ndarray | None:
    """Whole numbers as integers; None where each scenario is a batch of its own. Added scenarios stand alone."""
    if batches is None:
        return None
    codes, names = pd.factorize(batches, use_na_sentinel=False)
    if len(names) == len(batches):
        return None
    if len(batches) < count:
        return np.concatenate([codes, len(names) + np.arange(count - len(batches))])
    if all(re.fullmatch(r"-?[0-9]{1,18}", str(name)) for name in names):
        return np.array([int(name) for name in names])[codes]
    return batches
