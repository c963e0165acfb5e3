"""The compiled loops of the qsgd codec.

A code is 2 · magnitude + sign. Codes follow one another with no gaps, lowest bit first, also across buckets.
"""

import math

import numpy as np

from .jit import helper, kernel
from .lanes import read_float
from .noise import random_word
from .payload import FLOAT32_MAX, Bytes, Vector


@kernel
def encode(x: Vector, bits: int, seed: np.uint64, span: int, norms: Vector, codes: Bytes) -> bool:
    """Fill `norms`, one for every `span` values, and `codes`, or return False if x is not finite."""
    max_level = (1 << (bits - 1)) - 1
    pending = pending_bits = written = 0  # `pending` holds the bits that are not yet written
    for bucket in range(norms.size):
        values = x[bucket * span : (bucket + 1) * span]
        norm = _norm(values)
        if not math.isfinite(norm):
            return False
        # Rounding is unbiased against any number that no value exceeds, so a huge norm can be capped.
        norms[bucket] = min(norm, FLOAT32_MAX)
        factor = max_level / np.float64(norms[bucket]) if norm > 0 else 0.0
        for at in range(values.size):
            exact = abs(values[at]) * factor
            uniform = np.int64(random_word(seed, bucket * span + at) >> np.uint64(11)) * 2.0**-53
            magnitude = min(int(exact) + (uniform < exact - int(exact)), max_level)
            pending |= (2 * magnitude + (values[at] < 0)) << pending_bits
            pending_bits += bits
            while pending_bits >= 8:
                codes[written] = pending & 0xFF
                pending, pending_bits, written = pending >> 8, pending_bits - 8, written + 1
    if pending_bits:
        codes[written] = pending
    return True


@kernel
def accumulate(norms: Bytes, codes: Bytes, bits: int, span: int, out: Vector, weight: np.float32) -> float:
    """Add weight · decoded to `out` and return ‖decoded‖²."""
    max_level = (1 << (bits - 1)) - 1
    pending = pending_bits = read = 0
    energy = 0.0
    for bucket in range(norms.size // 4):
        step = np.float64(read_float(norms, 4 * bucket)) / max_level
        sums = out[bucket * span : (bucket + 1) * span]
        for at in range(sums.size):
            while pending_bits < bits:
                pending |= int(np.int64(codes[read])) << pending_bits
                pending_bits, read = pending_bits + 8, read + 1
            sign, magnitude = 1 - 2 * (pending & 1), (pending >> 1) & max_level
            pending, pending_bits = pending >> bits, pending_bits - bits
            value = np.float32(sign * magnitude * step)
            sums[at] += value * weight
            energy += float(np.float64(value) * value)
    return energy


@helper
def _norm(values: Vector) -> float:
    energy = 0.0
    for at in range(values.size):
        energy += np.float64(values[at]) * values[at]
    return math.sqrt(energy)
