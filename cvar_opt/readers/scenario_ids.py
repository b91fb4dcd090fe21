"""Checking that no scenario is repeated or missing, and matching scenarios with their likelihoods."""

import re
from collections.abc import Callable

import numpy as np
import pandas as pd

from cvar_opt.arrays import Integers
from cvar_opt.errors import InputError
from cvar_opt.notes import Notes, listing
from cvar_opt.readers.likelihoods import Likelihoods
from cvar_opt.readers.outcomes import LONG, Outcomes
from cvar_opt.readers.text import label_key, quoted

_DIGITS = "0123456789"


def _index(ids: np.ndarray) -> pd.Index:
    return pd.Index(ids, dtype=object)


def check_distinct(ids: np.ndarray, locate: Callable[[int], str]) -> None:
    """Refuse a blank or repeated scenario id."""
    for place in np.flatnonzero(ids == "")[:1]:
        raise InputError(f"{locate(int(place))}: the scenario has no id. Fill it in, or remove the row if it is none.")
    for place in np.flatnonzero(_index(ids).duplicated())[:1]:
        raise InputError(
            f"{locate(int(place))}: scenario {quoted(ids[place])} is repeated. Give each scenario once or, if the "
            "file has a row per scenario and position, give --layout long."
        )


def check_none_missing(name: str, ids: np.ndarray, layout: str) -> Notes:
    """Refuse numbered scenarios with gaps, which means a tail was cut out or rows were lost."""
    ids = np.array([re.sub(r"\.0+$", "", label) for label in ids]) if "." in ids[0] else ids
    prefix = ids[0].rstrip(_DIGITS)
    endings = [label[len(prefix) :] if label.startswith(prefix) else "" for label in ids]
    if not all(ending.isascii() and ending.isdigit() and len(ending) < 16 for ending in endings):
        return Notes()
    numbers = np.sort(np.array(endings, dtype=np.int64))
    gaps = np.flatnonzero(np.diff(numbers) > 1)
    if gaps.size:
        lossless = "If the absent ones lose nothing, list every scenario in --likelihoods or give each a row of 0. "
        raise InputError(
            f"{name}: scenarios are missing. {len(ids):,} are numbered from {numbers[0]} to {numbers[-1]}, without "
            f"{listing(numbers[gaps] + 1)}. {lossless * (layout == LONG)}If the file holds only the tail, give the "
            f"number drawn with --total-scenarios N; if it is whole, give --total-scenarios {len(ids)}."
        )
    late = f"{name}: the first scenario is number {numbers[0]}. If earlier ones were left out, give --total-scenarios."
    return Notes(warnings=(late,) if numbers[0] > 1 else ())


def match_likelihoods(outcomes: Outcomes, likelihoods: Likelihoods, spare_allowed: bool) -> Integers:
    """Each scenario's place among the likelihoods: by id, or by order if neither file has ids."""
    ours, theirs = outcomes.scenario_ids, likelihoods.scenario_ids
    if ours is None and theirs is None:
        if len(outcomes) != len(likelihoods.figures):
            raise InputError(
                f"{likelihoods.name} has {len(likelihoods.figures):,} likelihoods, but {outcomes.name} has "
                f"{len(outcomes):,} scenarios. Export both from the same run, with a scenario column in each."
            )
        return np.arange(len(outcomes))
    if ours is None or theirs is None:
        has, lacks = (likelihoods.name, outcomes.name) if ours is None else (outcomes.name, likelihoods.name)
        raise InputError(
            f"{has} has scenario ids and {lacks} has none, so they cannot be matched safely. Add a scenario column "
            f"to {lacks} or, if the rows are in the same order, remove the ids from {has}."
        )
    check_distinct(theirs, likelihoods.locate)
    places = _index(theirs).get_indexer(_index(ours))
    if (places < 0).any():
        loose = [_index(np.array([label_key(label) for label in ids], dtype=object)) for ids in (ours, theirs)]
        places = loose[1].get_indexer(loose[0]) if loose[0].is_unique and loose[1].is_unique else places
    if (places < 0).any():
        raise InputError(
            f"{likelihoods.name} has no likelihood for the scenarios {listing(map(quoted, ours[places < 0]), 3)} of "
            f"{outcomes.name}; its own ids begin {listing(map(quoted, theirs[:3]))}. Export both from the same run."
        )
    if len(theirs) > len(ours) and not spare_allowed:
        raise InputError(
            f"{outcomes.name} lacks the scenarios {listing(map(quoted, np.delete(theirs, places)), 3)} of "
            f"{likelihoods.name}. Export it again or, if it holds only the tail, give --total-scenarios {len(theirs)}."
        )
    return places
