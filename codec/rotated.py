"""The default codec, after EDEN (Vargaftik et al., ICML 2022): rotate at random, then round.

A rotated block looks Gaussian whatever the gradient was, so one set of levels suits every block, and the
error does not grow with the dimension. Block x travels as the levels q nearest to Rx, and the scale
‖x‖² / ⟨Rx, q⟩.
"""

import functools
import math

import numpy as np

from .base import Codec
from .levels import levels, unbiased_error
from .payload import Bytes, Header, Vector

BLOCK = 1024  # values that share a rotation and a scale; the last block is padded with zeros
ROW = 128  # the length of a row of `_table`: the magnitudes of the widest code


class Rotated(Codec):
    name = "rotated"
    widths = range(1, 9)

    def variance(self, bits: float, dimension: int) -> float:
        """Return the error on a Gaussian block, interpolated geometrically between whole widths."""
        self._require_in_range(bits)
        below, above = unbiased_error(math.floor(bits)), unbiased_error(math.ceil(bits))
        return below * math.pow(above / below, bits % 1)

    def _float_count(self, dimension: int) -> int:
        return -(-dimension // BLOCK)

    def _code_bytes(self, bits: int, dimension: int) -> int:
        return self._float_count(dimension) * BLOCK * bits // 8

    def _encode(self, x: Vector, header: Header, floats: Bytes, codes: Bytes) -> bool:
        from .rotated_kernels import encode  # numba is slow to import, and planning does not need it

        bits, seed = header.bits, np.uint64(header.seed)
        return encode(x, bits, seed, _table(bits), floats.view(np.float32), codes, _scratch())

    def _accumulate(
        self, header: Header, floats: Bytes, codes: Bytes, out: Vector, weight: np.float32
    ) -> float:
        from .rotated_kernels import accumulate

        bits, seed = header.bits, np.uint64(header.seed)
        return accumulate(floats, codes, bits, seed, _table(bits), out, weight, _scratch())


@functools.cache
def _table(bits: int) -> Vector:
    """Lay out the binary search for a magnitude as `bits` rows, end to end.

    Row d is indexed by the first d bits of a code. It holds the threshold that decides the next bit, or in
    the last row the level itself.
    """
    q = np.array(levels(bits))
    thresholds = (q[:-1] + q[1:]) / 2
    table = np.zeros((bits, ROW), np.float32)
    for depth in range(bits - 1):
        step = q.size >> depth
        table[depth, : 2**depth] = thresholds[step // 2 - 1 :: step]
    table[-1, : q.size] = q
    return table.ravel()


def _scratch() -> Vector:
    """Return room for one block that starts on a cache line, so that no vector access straddles two."""
    room = np.empty(BLOCK + 16, np.float32)
    start = -room.ctypes.data % 64 // 4
    return room[start : start + BLOCK]
