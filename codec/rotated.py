"""The default codec, after EDEN (Vargaftik et al., ICML 2022): rotate at random, then round.

A rotated block looks Gaussian whatever the gradient was, so one set of levels suits every block, and the
error does not grow with the dimension. Block x travels as the levels q nearest to Rx, and the scale
‖x‖² / ⟨Rx, q⟩. Blocks with more energy get more of the bits.

Kernels are imported where they are used: numba is slow to import, and planning does not need it.
"""

import functools

import numpy as np

from .base import Codec, read_only
from .levels import FloatArray, levels, unbiased_error
from .parallel import over_blocks
from .payload import Bytes, Header, PayloadError, Vector
from .sizes import BLOCK, PLANE, ROW, TABLE


class Rotated(Codec):
    """The codec that rotates each block at random and rounds it to Lloyd-Max levels."""

    name = "rotated"
    widths = range(1, 9)
    finest = 1 / 16

    def __init__(self, floor: float = 0.5) -> None:
        """No block gets less than `floor` times the mean bits, so at 1 all get the same."""
        self.floor = floor

    def variance(self, bits: float, dimension: int) -> float:
        """Return the error on Gaussian blocks of one energy. Unequal blocks have less."""
        self._require_in_range(bits)
        return float(_errors(np.array([bits], np.float64))[0])

    def variance_on(self, norms: FloatArray, bits: float) -> float:
        """Return the error on blocks with these norms."""
        amounts, energies = self._share_bits(norms, bits)[norms > 0], np.square(norms[norms > 0])
        return float(np.sum(_errors(amounts) * energies) / energies.sum()) if energies.any() else 0.0

    def norms(self, x: Vector) -> FloatArray:
        """Return each block's norm, which is not finite if its values are not."""
        from .rotated_kernels import measure

        x, norms = read_only(x), np.empty(self._float_count(x.size))
        over_blocks(lambda first, last: measure(x, first, last, norms), norms.size)
        return norms

    def _share_bits(self, norms: FloatArray, bits: float) -> FloatArray:
        from .block_bits import share_bits

        amounts, scratch = np.empty_like(norms), np.empty_like(norms)
        share_bits(norms, _plane_count(bits, norms.size), float(self.floor), _bit_gains(), amounts, scratch)
        return amounts

    def _float_count(self, dimension: int) -> int:
        return -(-dimension // BLOCK)

    def _code_bytes(self, bits: float, dimension: int) -> int:
        blocks = self._float_count(dimension)
        return blocks + PLANE * _plane_count(bits, blocks)

    def _check_codes(self, header: Header, codes: Bytes) -> None:
        blocks = self._float_count(header.dimension)
        block_bits, budget = codes[:blocks], _plane_count(header.bits, blocks)
        if block_bits.max(initial=0) > self.widths[-1] or block_bits.sum() > budget:
            raise PayloadError("payload's blocks have more bits than it holds")

    def _encode(self, x: Vector, header: Header, floats: Bytes, codes: Bytes) -> bool:
        from .block_bits import round_bits
        from .rotated_kernels import encode

        norms, seed = self.norms(x), np.uint64(header.seed)
        if not np.isfinite(norms).all():
            return False
        amounts = self._share_bits(norms, header.bits)
        block_bits, planes = codes[: norms.size], codes[norms.size :]
        round_bits(amounts, _plane_count(header.bits, norms.size), seed, block_bits)
        factors = 1 / np.where(block_bits > 0, np.minimum(amounts, 1), 1)
        planes[PLANE * int(block_bits.sum()) :] = 0
        parts = (x, norms, factors, block_bits, seed, _tables(), floats.view(np.float32), planes)
        over_blocks(lambda first, last: encode(*parts, first, last, _scratch()), norms.size)
        return True

    def _accumulate(
        self, header: Header, floats: Bytes, codes: Bytes, out: Vector, weight: np.float32
    ) -> float:
        from .rotated_kernels import accumulate

        blocks = floats.size // 4
        parts = (floats, codes[:blocks], codes[blocks:], np.uint64(header.seed), _tables(), out, weight)
        return sum(over_blocks(lambda first, last: accumulate(*parts, first, last, _scratch()), blocks))


def _plane_count(bits: float, blocks: int) -> int:
    """How many bit planes a payload holds: the budget for the sum of the blocks' bits."""
    return max(round(bits * blocks), min(blocks, 1))


def _errors(amounts: FloatArray) -> FloatArray:
    """φ at fractional bits. Below 1 a block is sent with that probability; above, φ is interpolated."""
    phi = [unbiased_error(bits) for bits in Rotated.widths]
    return np.where(amounts < 1, (1 + phi[0]) / amounts - 1, np.interp(amounts, Rotated.widths, phi))


@functools.cache
def _bit_gains() -> FloatArray:
    """√ of how much each further bit lowers the error. At a part q of the first, that is (1 + φ) / q²."""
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
