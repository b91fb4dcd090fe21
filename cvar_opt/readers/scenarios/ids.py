"""Checking that no scenario is repeated or missing, and matching scenarios with their likelihoods."""

import re
from collections.abc import Callable

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from cvar_opt.common.arrays import Integers
from cvar_opt.common.labels import label_key, quoted
from cvar_opt.common.notes import listing
from cvar_opt.errors import InputError
from cvar_opt.measures.estimates import FEWEST_TO_TELL
from cvar_opt.readers.scenarios.likelihoods import Likelihoods
from cvar_opt.readers.scenarios.outcomes import LONG, Outcomes
from cvar_opt.spelling import flag

_DIGITS = "0123456789"
_MARKS = "[,.'’ \u00a0\u202f]"
_WITH_ZEROS = "[0-9]{1,15}([.,]0+)?"
_GROUPED = f"[0-9]{{1,3}}({_MARKS}[0-9]{{3}}){{0,4}}([.,]00?)?"
_EXPONENT = r"[0-9]{1,15}|[0-9]([.,][0-9]+)?[eE]\+?(0?[0-9]|1[0-4])"


def check_distinct(ids: np.ndarray, locate: Callable[[int], str], otherwise: str = "") -> None:
    """Refuse a blank or repeated scenario id."""
    if (is_blank := ids == "").any():
        place = int(np.argmax(is_blank))
        raise InputError(f"{locate(place)}: the scenario has no id. Fill it in, or remove the row if it is none.")
    if (is_repeated := pd.Index(ids, dtype=object).duplicated()).any():
        place = int(np.argmax(is_repeated))
        raise InputError(f"{locate(place)}: scenario {quoted(ids[place])} is repeated. Give each once{otherwise}.")


def _unformatted(ids: np.ndarray) -> pa.Array:
    """The ids as plain digits, if a number format has made them all 1.00, 1,000 or 1E+00. Otherwise as they are."""
    texts = pa.array(ids, pa.string())
    if not re.fullmatch(f"{_WITH_ZEROS}|{_GROUPED}|{_EXPONENT}", ids[0]) or pc.all(pc.ascii_is_decimal(texts)).as_py():
        return texts

    def fit(pattern: str) -> pa.Array:
        return pc.match_substring_regex(texts, f"^({pattern})$")

    if pc.all(fit(_WITH_ZEROS)).as_py():
        plain = pc.replace_substring_regex(texts, "[.,]0+$", "")
        if len(pc.unique(plain)) == len(plain) or not pc.all(fit(_GROUPED)).as_py():
            return plain
    # Only a number below 1,000 shows that 1.001 is no batch and draw.
    if pc.all(fit(_GROUPED)).as_py() and pc.any(fit("[0-9]{1,3}([.,]00?)?")).as_py():
        return pc.replace_substring_regex(pc.replace_substring_regex(texts, "[.,]00?$", ""), _MARKS, "")
    if pc.all(fit(_EXPONENT)).as_py():
        numbers = np.asarray(pc.replace_substring(texts, ",", ".").cast(pa.float64()))
        if (numbers % 1 == 0).all():
            return pa.array(numbers.astype(np.int64)).cast(pa.string())
    return texts


def _numbers(ids: np.ndarray) -> Integers | None:
    """The scenarios' numbers in ascending order, if the ids differ only in the number that ends them."""
    texts = _unformatted(ids)
    if "." in ids[0]:
        texts = pc.replace_substring_regex(texts, r"\.0+$", "")
    stems = pc.unique(pc.ascii_rtrim(texts, _DIGITS)).to_pylist()
    digits = pc.utf8_slice_codeunits(texts, len(stems[0]))
    lengths = np.asarray(pc.utf8_length(digits))
    if len(stems) > 1 or lengths.min() == 0 or lengths.max() > 15:
        return None
    return np.sort(np.asarray(digits.cast(pa.int64())))


def check_no_strays(name: str, ids: np.ndarray) -> None:
    """Refuse a few odd labels among numbered scenarios: a base case, a quantile, or a column of PDs."""
    texts = _unformatted(ids)
    if len(pc.unique(pc.ascii_rtrim(texts, _DIGITS))) == 1:
        return
    shapes = pc.replace_substring_regex(texts, r"[0-9]+(\.0+\b)?", "0").dictionary_encode()
    counts = np.bincount(shapes.indices)
    usual = int(counts.argmax())
    if counts[usual] > 0.6 * len(ids) and shapes.dictionary[usual].as_py().endswith("0"):
        is_stray = np.asarray(shapes.indices) != usual
        if is_stray.any():
            raise InputError(
                f"{name}: {listing(map(quoted, ids[is_stray]))} would count as scenarios, but the others are numbered, "
                f"as {quoted(ids[~is_stray][0])} is. Remove what is no scenario, or number it like the rest."
            )


def check_none_missing(outcomes: Outcomes, ids: np.ndarray) -> None:
    """Refuse numbered scenarios with gaps, which means a tail was cut out or rows were lost."""
    name = outcomes.name
    numbers = _numbers(ids)
    if numbers is None:
        return
    steps = np.diff(numbers)
    if (steps == 0).any():
        number = numbers[np.argmin(steps)]
        raise InputError(f"{name}: scenario {number} is repeated, in two spellings. Give each scenario once.")
    remedy = (
        f"If the file holds only the tail, give the number drawn with {flag('total-scenarios')}; if it is whole, give "
        f"{flag('total-scenarios', len(ids))}."
    )
    if (steps > 1).any():
        if outcomes.layout == LONG:
            lossless = f"list every scenario in {flag('likelihoods')} or give each a row of 0"
            remedy = f"If the absent ones lose nothing, {lossless}. {remedy}"
        raise InputError(
            f"{name}: scenarios are missing. {len(ids):,} are numbered from {numbers[0]} to {numbers[-1]}, without "
            f"{listing(numbers[:-1][steps > 1] + 1)}. {remedy}"
        )
    if numbers[0] <= 1:
        return
    # Any stretch of a run is a fair sample of it, unless the run was sorted first.
    changes = np.diff(np.concatenate([block.sum(axis=1) for block in outcomes.blocks]))
    if np.count_nonzero(changes) >= FEWEST_TO_TELL and ((changes >= 0).all() or (changes <= 0).all()):
        raise InputError(f"{name}: the scenarios are in order of size, and the first is number {numbers[0]}. {remedy}")
    outcomes.assume(f"{name}: the scenarios are numbered from {numbers[0]}, and are a whole sample.")


def match_likelihoods(outcomes: Outcomes, likelihoods: Likelihoods, spare_allowed: bool) -> Integers:
    """Each scenario's place among the likelihoods: by id, or by order if neither file has ids."""
    ours = outcomes.scenario_ids
    theirs = likelihoods.scenario_ids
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
    places = pd.Index(theirs, dtype=object).get_indexer(pd.Index(ours, dtype=object))
    if (places < 0).any():
        loose = [pd.Index(map(label_key, _unformatted(ids).to_pylist()), dtype=object) for ids in (ours, theirs)]
        places = loose[1].get_indexer(loose[0]) if loose[0].is_unique and loose[1].is_unique else places
    if (places < 0).any():
        raise InputError(
            f"{likelihoods.name} has no likelihood for the scenarios {listing(map(quoted, ours[places < 0]), 3)} of "
            f"{outcomes.name}; its own ids begin {listing(map(quoted, theirs[:3]))}. Export both from the same run."
        )
    if len(theirs) > len(ours) and not spare_allowed:
        raise InputError(
            f"{outcomes.name} lacks the scenarios {listing(map(quoted, np.delete(theirs, places)), 3)} of "
            f"{likelihoods.name}. Export it again or, if it holds only the tail, give "
            f"{flag('total-scenarios', len(theirs))}."
        )
    return places
