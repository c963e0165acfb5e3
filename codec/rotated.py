"""The default codec, after EDEN (Vargaftik et al., ICML 2022): rotate at random, then round.

A rotated block looks Gaussian whatever the gradient was, so one set of levels suits every block, and the
error does not grow with the dimension. Block x travels as the levels q nearest to Rx, and the scale
‖x‖² / ⟨Rx, q⟩. Blocks with more energy get more of the bits.
"""

import functools

import numpy as np

from .base import Codec, read_only
from .levels import FloatArray, levels, unbiased_error
from .parallel import over_blocks
from .payload import Bytes, Header, PayloadError, Vector
from .sizes import BLOCK, PLANE, ROW, TABLE


class Rotated(Codec):
    """Kernels are imported where they are used: numba is slow to import, and planning does not need it."""

    name = "rotated"
    widths = range(1, 9)
    finest = 1 / 16

    def __init__(self, floor: float = 0.5) -> None:
        """No block gets less than `floor` times the mean width, so at 1 all get the same."""
        self.floor = floor

    def variance(self, bits: float, dimension: int) -> float:
        """Return the error on Gaussian blocks of one energy. Unequal blocks have less."""
        self._require_in_range(bits)
        return float(_errors(np.array([bits], np.float64))[0])

    def variance_on(self, norms: FloatArray, bits: float) -> float:
        """Return the error on blocks with these norms."""
        amounts, energies = self._amounts(norms, bits)[norms > 0], np.square(norms[norms > 0])
        return float(np.sum(_errors(amounts) * energies) / energies.sum()) if energies.any() else 0.0

    def norms(self, x: Vector) -> FloatArray:
        """Return each block's norm, which is not finite if its values are not."""
        from .rotated_kernels import measure

        x, norms = read_only(x), np.empty(self._float_count(x.size))
        over_blocks(lambda first, last: measure(x, first, last, norms), norms.size)
        return norms

    def warm(self) -> None:
        self.decode(self.encode(np.ones(1, np.float32), 1, seed=0))

    def _amounts(self, norms: FloatArray, bits: float) -> FloatArray:
        from .widths import share_bits

        amounts, scratch, planes = np.empty_like(norms), np.empty_like(norms), _planes(bits, norms.size)
        share_bits(norms, planes, float(self.floor), _gains(), amounts, scratch)
        return amounts

    def _float_count(self, dimension: int) -> int:
        return -(-dimension // BLOCK)

    def _code_bytes(self, bits: float, dimension: int) -> int:
        blocks = self._float_count(dimension)
        return blocks + PLANE * _planes(bits, blocks)

    def _check_codes(self, header: Header, codes: Bytes) -> None:
        widths = codes[: self._float_count(header.dimension)]
        if widths.max(initial=0) > self.widths[-1] or widths.sum() > _planes(header.bits, widths.size):
            raise PayloadError("payload's blocks have more bits than it holds")

    def _encode(self, x: Vector, header: Header, floats: Bytes, codes: Bytes) -> bool:
        from .rotated_kernels import encode
        from .widths import draw_widths

        norms, seed = self.norms(x), np.uint64(header.seed)
        if not np.isfinite(norms).all():
            return False
        amounts, widths, planes = self._amounts(norms, header.bits), codes[: norms.size], codes[norms.size :]
        draw_widths(amounts, _planes(header.bits, norms.size), seed, widths)
        factors = 1 / np.where(widths > 0, np.minimum(amounts, 1), 1)
        planes[PLANE * int(widths.sum()) :] = 0
        parts = (x, norms, factors, widths, seed, _tables(), floats.view(np.float32), planes)
        over_blocks(lambda first, last: encode(*parts, first, last, _scratch()), norms.size)
        return True

    def _accumulate(
        self, header: Header, floats: Bytes, codes: Bytes, out: Vector, weight: np.float32
    ) -> float:
        from .rotated_kernels import accumulate

        blocks = floats.size // 4
        parts = (floats, codes[:blocks], codes[blocks:], np.uint64(header.seed), _tables(), out, weight)
        return sum(over_blocks(lambda first, last: accumulate(*parts, first, last, _scratch()), blocks))


def _planes(bits: float, blocks: int) -> int:
    """The sum of the blocks' widths."""
    return max(round(bits * blocks), min(blocks, 1))


def _errors(amounts: FloatArray) -> FloatArray:
    """φ at mean widths: below 1 a block is sent now and then, and above it takes the two nearest in turn."""
    phi = [unbiased_error(bits) for bits in Rotated.widths]
    return np.where(amounts < 1, (1 + phi[0]) / amounts - 1, np.interp(amounts, Rotated.widths, phi))


@functools.cache
def _gains() -> FloatArray:
    """The root of what each further bit takes off the error. The first takes (1 + φ) / q² at a part q."""
    phi = _errors(np.array(Rotated.widths, np.float64))
    return np.sqrt(np.append(1 + phi[0], -np.diff(phi)))


@functools.cache
def _tables() -> Vector:
    return np.concatenate([_table(bits) for bits in Rotated.widths])


def _table(bits: int) -> Vector:
    """Lay out the binary search for a magnitude in the first `bits` of eight rows, end to end.

    Row d is indexed by the first d bits of a code. It holds the threshold that decides the next bit, or in
    the last row the level itself.
    """
    q = np.array(levels(bits))
    thresholds = (q[:-1] + q[1:]) / 2
    table = np.zeros((TABLE // ROW, ROW), np.float32)
    for depth in range(bits - 1):
        step = q.size >> depth
        table[depth, : 2**depth] = thresholds[step // 2 - 1 :: step]
    table[bits - 1, : q.size] = q
    return table.ravel()


def _scratch() -> Vector:
    """Return room for one block that starts on a cache line, so that no vector access straddles two."""
    room = np.empty(BLOCK + 16, np.float32)
    start = -room.ctypes.data % 64 // 4
    return room[start : start + BLOCK]
