"""What marks the files that `simulate` writes, shared by their writer and their reader.

The format version and a hash of the likelihood ratios stand in every scenario's id. There they survive any tool that
reads plain CSV, and a scenario file can neither pass for equally likely nor be paired with another run's likelihoods.
"""

import hashlib
import re

import numpy as np

from cvar_opt.common.arrays import Floats

FORMAT_VERSION = 1
SCENARIOS_STEM, LIKELIHOODS_STEM = "scenarios", "likelihoods"

_OWN_ID = re.compile(r"cvar-opt-v([0-9]{1,6})-[0-9a-f]+-[0-9]+")


def id_prefix(likelihood_ratios: Floats) -> str:
    """What precedes a scenario's number in its id. The order of the ratios does not matter."""
    digest = hashlib.sha256(np.sort(likelihood_ratios).astype("<f8").tobytes()).hexdigest()
    return f"cvar-opt-v{FORMAT_VERSION}-{digest[:6]}-"


def format_version(scenario_id: str) -> int | None:
    """The version of the format that wrote this id, or None if another system did."""
    own = _OWN_ID.fullmatch(scenario_id)
    return int(own[1]) if own else None
