"""Random bits as a pure function of a seed and a position, so that both ends can draw the same ones."""

import numpy as np

from .jit import helper


@helper
def random_word(seed: np.uint64, position: int) -> np.uint64:
    """Return 64 random bits: one output of the SplitMix64 generator, started from the scrambled seed.

    Unscrambled, two seeds that differ by the generator's step would give one stream, shifted.
    """
    return _scramble(_scramble(seed) + np.uint64(position + 1) * np.uint64(0x9E3779B97F4A7C15))


@helper
def _scramble(z: np.uint64) -> np.uint64:
    z = (z ^ (z >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    z = (z ^ (z >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return z ^ (z >> np.uint64(31))
