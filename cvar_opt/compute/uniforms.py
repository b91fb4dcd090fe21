"""Uniform numbers in bulk, for the uses that need a number per obligor and scenario.

numpy's generators step through a state one number at a time, which costs as much as the rest of a scenario. SplitMix64
(Steele, Lea and Flood 2014) hashes a counter instead, so its loop vectorises.
"""

import numpy as np

from cvar_opt.common.arrays import Floats
from cvar_opt.compute.compile import kernel, wide_vectors

_STRIDE, _FIRST, _SECOND = map(np.uint64, (0x9E3779B97F4A7C15, 0xBF58476D1CE4E5B9, 0x94D049BB133111EB))
_BITS_OF_ONE = np.float64(1).view(np.uint64)


def start_of_stretch(rng: np.random.Generator) -> np.uint64:
    """A random state for `splitmix`."""
    return np.uint64(rng.bit_generator.random_raw())


@kernel
def next_uniform(state: np.uint64) -> tuple[np.uint64, float]:
    """The state that follows `state`, and the leading 52 bits of its number."""
    state += _STRIDE
    bits = (state ^ (state >> np.uint64(30))) * _FIRST
    bits = (bits ^ (bits >> np.uint64(27))) * _SECOND
    bits ^= bits >> np.uint64(31)
    return state, np.uint64((bits >> np.uint64(12)) | _BITS_OF_ONE).view(np.float64) - 1.0


@kernel
def splitmix(state: np.uint64, uniforms: Floats) -> np.uint64:
    """Fill `uniforms` with the numbers that follow `state`, and return the next state."""
    wide_vectors()
    for index in range(len(uniforms)):
        state, uniforms[index] = next_uniform(state)
    return state
