"""The independent random streams that one seed gives a job."""

import zlib
from enum import IntEnum, auto

import numpy as np

from cvar_opt.common.checks import check_count
from cvar_opt.sampling.base import child_seed


class Stream(IntEnum):
    """What a stream is for. The order decides which scenarios a seed gives, so a new one goes last."""

    PILOT = auto()
    SCENARIOS = auto()
    VALIDATION = auto()
    RESAMPLING = auto()
    THRESHOLD = auto()
    REPETITION = auto()
    STRESS = auto()
    AUDIT = auto()
    GRADIENT = auto()
    TRACKING = auto()


def root_seed(seed: int) -> np.random.SeedSequence:
    """The seed that a user gave, checked."""
    return np.random.SeedSequence(check_count("seed", seed, 0))


def stream(seed: np.random.SeedSequence, purpose: Stream, *keys: int) -> np.random.SeedSequence:
    """The stream for `purpose` under `seed`, whose children count from 0."""
    return child_seed(seed, purpose - Stream.PILOT, *keys)


def stress_stream(seed: np.random.SeedSequence, name: str | None, *keys: int) -> np.random.SeedSequence:
    """A stress's stream follows its name, so it does not depend on what other stresses there are."""
    return stream(seed, Stream.STRESS, zlib.crc32((name or "").encode()), *keys)
