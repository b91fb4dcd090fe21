"""What marks the files that `simulate` writes, shared by their writer and their reader.

The format version and a tag of the run stand in every scenario's id. There they survive any tool that reads plain
CSV, and a scenario file can neither pass for equally likely nor be paired with another run's likelihoods.
"""

import re

FORMAT_VERSION = 1
SCENARIOS_STEM, LIKELIHOODS_STEM = "scenarios", "likelihoods"

_OWN_ID = re.compile(r"cvar-opt-v([0-9]{1,6})-[0-9a-f]+-[0-9]+")


def id_prefix(run_tag: str) -> str:
    """What precedes a scenario's number in its id."""
    return f"cvar-opt-v{FORMAT_VERSION}-{run_tag}-"


def format_version(scenario_id: str) -> int | None:
    """The version of the format that wrote this id, or None if another system did."""
    own = _OWN_ID.fullmatch(scenario_id)
    return int(own[1]) if own else None
