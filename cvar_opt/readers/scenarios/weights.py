"""Each imported scenario's likelihood ratio and batch, and the number of scenarios drawn."""

import os
import re
from typing import NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy import sparse

from cvar_opt.common.arrays import Floats, Integers
from cvar_opt.common.checks import check_count
from cvar_opt.common.labels import label_key, quoted
from cvar_opt.common.notes import listing
from cvar_opt.errors import InputError
from cvar_opt.readers.scenarios.headers import KnownIds, are_dates
from cvar_opt.readers.scenarios.ids import check_no_strays, check_none_missing, match_likelihoods
from cvar_opt.readers.scenarios.likelihoods import Likelihoods, as_ratios, check_ratios
from cvar_opt.readers.scenarios.options import Options
from cvar_opt.readers.scenarios.outcomes import LONG, Outcomes
from cvar_opt.readers.scenarios.own_files import likelihoods_beside
from cvar_opt.scenarios.file_format import figures_hash, hashes_in
from cvar_opt.spelling import flag
from cvar_opt.tables.source import TableLike

_NO_POSITIONS = ("likelihood", "batch", "count")


class Weights(NamedTuple):
    """Scenario j has probability ratios[j] / total."""

    ratios: Floats
    total: int
    batches: np.ndarray | None


def likelihood_column(outcomes: Outcomes, known: KnownIds, label: str | None) -> tuple[Likelihoods | None, set[int]]:
    """The likelihoods inside the scenario file, if any, and the columns of that sort, which are no positions."""

    def fits(header: str) -> bool:
        return label_key(header) == label_key(label) if label else known.meaning(header) == "likelihood"

    reserved = {c for c, name in enumerate(outcomes.labels) if fits(name) or known.meaning(name) in _NO_POSITIONS}
    found = outcomes.headed(fits)
    if len(found) > 1:
        raise InputError(
            f"{outcomes.name}: {listing(quoted(header) for header, _ in found)} could each be the likelihoods. "
            f"Choose with {flag('likelihoods', found[0][0])}."
        )
    if not found:
        return None, reserved
    header, figures = found[0]
    return Likelihoods(outcomes.name, header, figures, lambda k: f"{outcomes.locate(k)}, {quoted(header)}"), reserved


def likelihood_source(
    likelihoods: TableLike | ArrayLike | None, scenarios: TableLike, outcomes: Outcomes
) -> TableLike | None:
    """The table of likelihoods that was given or, for a file of our own, the one written with it."""
    if likelihoods is None:
        return likelihoods_beside(scenarios, outcomes.name) if outcomes.is_own else None
    if isinstance(likelihoods, str | os.PathLike):
        return likelihoods
    if not isinstance(likelihoods, pd.Series | pd.DataFrame):
        if np.squeeze(likelihoods).ndim > 1:
            raise InputError(f"likelihoods has shape {np.shape(likelihoods)}. Give one value for each scenario.")
        return pd.DataFrame({"likelihood": np.ravel(likelihoods)})
    frame = likelihoods.to_frame(likelihoods.name or "likelihood") if likelihoods.ndim == 1 else likelihoods
    if frame.shape[1] > 1 or not _is_numbered(frame):
        return frame if frame.shape[1] > 1 or frame.index.nlevels > 1 else frame.rename_axis("scenario")
    # pandas' own row numbers are no ids, but a table that was sorted or filtered alone no longer matches by order.
    if isinstance(scenarios, pd.DataFrame) and _is_numbered(scenarios) and len(scenarios) == len(frame):
        is_aligned = scenarios.index.equals(frame.index)
    else:
        is_aligned = frame.index.is_monotonic_increasing
    if not is_aligned:
        raise InputError(
            "The index of the likelihoods is not in the scenarios' order. Name both indexes scenario to match by "
            "them, or pass an array to match by order."
        )
    return frame


def _is_numbered(frame: pd.DataFrame) -> bool:
    return frame.index.name is None and pd.api.types.is_integer_dtype(frame.index)


def weigh(outcomes: Outcomes, known: KnownIds, given: Likelihoods | None, is_inside: bool, options: Options) -> Weights:
    """Match the `given` likelihoods to the scenarios. The long layout gains the scenarios that only they list."""
    kind = options.likelihood_kind
    stated_total = options.total_scenarios
    if given is None and kind is not None:
        raise InputError(
            f"{flag('likelihood-kind')} is not used, since there are no likelihoods. Give {flag('likelihoods')}."
        )
    batches = None if outcomes.is_own and not is_inside else _column(outcomes, known, "batch")
    if stated_total is None and given is not None:
        stated_total = given.total_scenarios
    if stated_total is None and not outcomes.is_own and _column(outcomes, known, "count") is not None:
        raise InputError(
            f"{outcomes.name} has a column of total scenarios. Give that number with {flag('total-scenarios')}."
        )
    order: Integers = np.arange(len(outcomes))
    ids = outcomes.scenario_ids
    if given is not None and not is_inside:
        order = _order(outcomes, given, stated_total)
        batches = batches if given.batches is None else given.batches[order]
    elif ids is not None and not are_dates(ids):
        check_no_strays(outcomes.name, ids)
    if ids is not None and (outcomes.is_dated or are_dates(ids)):
        outcomes.reconcile(
            f"{outcomes.name}: the scenarios are labelled by date, from {quoted(ids[0])} to {quoted(ids[-1])}."
        )
    elif stated_total is None and outcomes.scenario_ids is not None:
        check_none_missing(outcomes, outcomes.scenario_ids)
    least = len(given.figures) if given else len(order)
    total = least if stated_total is None else check_count(flag("total-scenarios"), stated_total, least)
    if given is None:
        _assume_equally_likely(outcomes)
        ratios: Floats = np.ones(len(order))
    else:
        outcomes.notes += given.notes
        ratios = as_ratios(given, kind, total, outcomes)
        if not (outcomes.is_own and _is_as_written(given)):
            check_ratios(given, ratios, kind, total, outcomes)
        ratios = ratios[order]
    if total > len(order):
        outcomes.assume(f"{outcomes.name} holds only the worst {len(order):,} of {total:,} scenarios.")
    elif outcomes.layout == LONG and (given is None or is_inside) and stated_total is None:
        outcomes.assume(f"{outcomes.name} names all {total:,} scenarios drawn, those that lose nothing included.")
    return Weights(ratios, total, _tidy_batches(batches, len(order)))


def _assume_equally_likely(outcomes: Outcomes) -> None:
    if not outcomes.unread_weights:
        remedy = f"If they were importance-sampled, give {flag('likelihoods')}."
        outcomes.assume("The scenarios count as equally likely.", detail=remedy)
        return
    problem = (
        f"{outcomes.name}: {listing(map(quoted, outcomes.unread_weights))} has a figure for each scenario, and would "
        f"go unused. If it holds the likelihoods, give {flag('likelihoods', outcomes.unread_weights[0])}."
    )
    outcomes.confirm("unweighted", problem, meaning="the scenarios are equally likely")


def _is_as_written(given: Likelihoods) -> bool:
    """Whether these are the very ratios that `simulate` wrote, which need no check for being something else."""
    return given.scenario_ids is not None and hashes_in(given.scenario_ids[0])[0] == figures_hash(given.figures)


def _column(outcomes: Outcomes, known: KnownIds, wanted: str) -> np.ndarray | None:
    return next((cells for _, cells in outcomes.headed(lambda header: known.meaning(header) == wanted)), None)


def _order(outcomes: Outcomes, given: Likelihoods, stated_total: int | None) -> Integers:
    order = match_likelihoods(outcomes, given, stated_total is not None or outcomes.layout == LONG)
    spare = np.delete(np.arange(len(given.figures)), order)
    if not spare.size or stated_total is not None or given.scenario_ids is None:
        return order
    order = np.concatenate([order, spare])
    check_no_strays(given.name, given.scenario_ids)
    outcomes.blocks.append(sparse.csr_array((len(spare), len(outcomes.labels))))
    outcomes.scenario_ids = given.scenario_ids[order]
    lossless = f"{len(spare):,} scenarios of {given.name} are not in {outcomes.name}, and lose nothing."
    outcomes.assume(lossless, detail=f"If that file is only a tail, give {flag('total-scenarios')}.")
    return order


def _tidy_batches(batches: np.ndarray | None, count: int) -> np.ndarray | None:
    """Whole numbers as integers; None where each scenario is a batch of its own. Added scenarios stand alone."""
    if batches is None:
        return None
    codes, names = pd.factorize(batches, use_na_sentinel=False)
    if len(names) == len(batches) or list(names) == [""]:
        return None
    if len(batches) < count:
        return np.concatenate([codes, len(names) + np.arange(count - len(batches))])
    if all(re.fullmatch(r"-?[0-9]{1,18}", str(name)) for name in names):
        return np.array([int(name) for name in names])[codes]
    return batches
