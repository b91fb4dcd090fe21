"""The independent random streams that one seed gives a job."""

import zlib
from enum import IntEnum

import numpy as np

from cvar_opt.common.checks import check_count
from cvar_opt.sampling.base import child_seed


class Stream(IntEnum):
    """What a stream is for. The numbers decide which scenarios a seed gives, so they never change."""

    PILOT = 0
    SCENARIOS = 1
    VALIDATION = 2
    RESAMPLING = 3
    THRESHOLD = 4
    REPETITION = 5
    STRESS = 6
    AUDIT = 7
    GRADIENT = 8


def root_seed(seed: int) -> np.random.SeedSequence:
    """The seed that a user gave, checked."""
    return np.random.SeedSequence(check_count("seed", seed, 0))


def stream(seed: np.random.SeedSequence, purpose: Stream, *keys: int) -> np.random.SeedSequence:
    """The stream for `purpose` under `seed`."""
    return child_seed(seed, int(purpose), *keys)


def name_key(name: str) -> int:
    """A key for the stream of something that has a name, which then does not depend on what else there is."""
    return zlib.crc32(name.encode())
