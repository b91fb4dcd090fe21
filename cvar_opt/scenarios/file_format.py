"""What marks the files that `simulate` writes, shared by their writer and their reader.

The format version and a hash of the other files' figures stand in every scenario's id. There they survive any tool that
reads plain CSV, and a scenario file can neither pass for equally likely nor be paired with another run's files.
Format 2 adds the file of expected losses. Format 3 is either of them, for scenarios that were drawn for an optimizer.
A set is written in the earliest format that holds it.
"""

import hashlib
import re

import numpy as np

from cvar_opt.common.arrays import Floats

FORMAT_VERSION = 3
SCENARIOS_STEM = "scenarios"
LIKELIHOODS_STEM = "likelihoods"
EXPECTED_LOSSES_STEM = "expected_losses"

_OWN_ID = re.compile(r"cvar-opt-v([0-9]{1,6})-([0-9a-f]+)-[0-9]+")
# Part of the format: stored files have so many.
_HASH_DIGITS = 6


def figures_hash(figures: Floats) -> str:
    """A short hash, in which the order of the figures does not matter."""
    return hashlib.sha256(np.sort(figures).astype("<f8").tobytes()).hexdigest()[:_HASH_DIGITS]


def id_prefix(likelihood_ratios: Floats, expected_losses: Floats | None, *, for_optimizer: bool = False) -> str:
    """What precedes a scenario's number in its id."""
    version = 1
    hashes = figures_hash(likelihood_ratios)
    if expected_losses is not None:
        version = 2
        hashes += figures_hash(expected_losses + 0.0)
    return f"cvar-opt-v{3 if for_optimizer else version}-{hashes}-"


def is_for_optimizer(scenario_id: str) -> bool:
    """Whether this id marks scenarios that were drawn for an optimizer."""
    return format_version(scenario_id) == 3


def format_version(scenario_id: str) -> int | None:
    """The version of the format that wrote this id, or None if another system did."""
    own = _OWN_ID.fullmatch(scenario_id)
    return int(own[1]) if own else None


def hashes_in(scenario_id: str) -> tuple[str, str]:
    """The hashes of the likelihood ratios and of the expected losses that an id carries; "" for one that it lacks."""
    digits = own[2] if (own := _OWN_ID.fullmatch(scenario_id)) else ""
    return digits[:_HASH_DIGITS], digits[_HASH_DIGITS:]
