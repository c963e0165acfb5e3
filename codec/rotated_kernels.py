"""The compiled loops of the rotated codec: over the blocks, and within one.

Codes are stored in bit planes. Sixteen values take `bits` masks: their signs, then the bits of their
magnitudes from the highest down. The scale is stored halved, to fit a float32 when the values barely do.
"""

import math

import numpy as np

from .hadamard import GAIN, rotate, rotate_back
from .jit import helper, kernel
from .lanes import (
    LANES,
    Value,
    append_bit,
    empty_codes,
    greater,
    load,
    negate,
    pick,
    pick_of_8,
    pick_of_16,
    prefetch,
    read_float,
    read_mask,
    spread,
    store,
    total,
    write_mask,
)
from .payload import FLOAT32_MAX, Bytes, Vector
from .rotated import BLOCK, ROW

# Between these, a block's energy or scale is far from the ends of float32. Others take a slower way.
_SMALL, _LARGE = 1e-30, 1e30


@kernel
def encode(
    x: Vector, bits: int, seed: np.uint64, table: Vector, scales: Vector, codes: Bytes, block: Vector
) -> bool:
    """Fill `scales` and `codes`, or return False if x is not finite. `block` is scratch."""
    length = BLOCK * bits // 8
    for number in range(scales.size):
        values = x[number * BLOCK : (number + 1) * BLOCK]
        planes = codes[number * length : (number + 1) * length]
        scale = _encode_block(values, bits, seed, number, table, planes, block)
        if not math.isfinite(scale):
            return False
        scales[number] = min(scale / 2, FLOAT32_MAX)
    return True


@kernel
def accumulate(
    scales: Bytes,
    codes: Bytes,
    bits: int,
    seed: np.uint64,
    table: Vector,
    out: Vector,
    weight: np.float32,
    block: Vector,
) -> float:
    """Add weight · decoded to `out` and return ‖decoded‖². `block` is scratch."""
    length = BLOCK * bits // 8
    energy = 0.0
    for number in range(scales.size // 4):
        scale = 2 * np.float64(read_float(scales, 4 * number))
        if scale > 0:
            sums = out[number * BLOCK : (number + 1) * BLOCK]
            _unpack(codes[number * length : (number + 1) * length], bits, table, block, sums)
            rotate_back(block, seed, number)
            energy += _add(block, scale / GAIN, sums, weight)
    return energy


@helper
def _encode_block(
    values: Vector, bits: int, seed: np.uint64, number: int, table: Vector, planes: Bytes, block: Vector
) -> float:
    """Write one block's codes and return its scale, which is not finite if the values are not."""
    rms = _normalize(values, block)
    if rms == 0 or not math.isfinite(rms):
        for at in range(planes.size):
            planes[at] = 0
        return rms
    rotate(block, seed, number)  # now Rx / rms, close to standard normal
    return rms * BLOCK / _pack(block, bits, table, planes, values)  # ‖x‖² / ⟨Rx, q⟩


@helper
def _normalize(values: Vector, block: Vector) -> float:
    """Set block = values / (GAIN · rms), padded with zeros, and return the padded root mean square."""
    if values.size == BLOCK:
        even = odd = spread(0)  # two sums, so that one addition does not wait for the last
        for at in range(0, BLOCK, 2 * LANES):
            a, b = load(values, at), load(values, at + LANES)
            even, odd = even + a * a, odd + b * b
        energy = float(np.float64(total(even + odd)))
        if _SMALL < energy < _LARGE:
            rms = math.sqrt(energy / BLOCK)
            factor = spread(1 / (GAIN * rms))
            for at in range(0, BLOCK, LANES):
                store(block, at, load(values, at) * factor)
            return rms
    return _normalize_slowly(values, block)


@helper
def _normalize_slowly(values: Vector, block: Vector) -> float:
    """The same in float64, for a short, zero, tiny, huge or non-finite block."""
    energy = 0.0
    for at in range(values.size):
        if values[at] != 0:
            energy += np.float64(values[at]) * values[at]
    rms = math.sqrt(energy / BLOCK)
    if rms > 0:
        for at in range(BLOCK):
            block[at] = values[at] / (GAIN * rms) if at < values.size else 0.0
    return rms


@helper
def _pack(block: Vector, bits: int, table: Vector, planes: Bytes, source: Vector) -> float:
    """Round the block to the levels q, write their codes, and return ⟨block, q⟩.

    Meanwhile the block that follows `source` is fetched from memory.
    """
    zero = inner = spread(0)
    for group in range(BLOCK // LANES):
        prefetch(source, BLOCK + group * LANES)
        values = load(block, group * LANES)
        signs = greater(zero, values)
        write_mask(planes, 2 * group * bits, signs)
        magnitudes, codes, entries = negate(values, signs), empty_codes(), spread(table[0])
        for depth in range(1, bits):
            plane = greater(magnitudes, entries)
            write_mask(planes, 2 * (group * bits + depth), plane)
            codes = append_bit(codes, plane)
            entries = _entries(table, depth, codes)
        inner = inner + magnitudes * entries
    return float(total(inner))


@helper
def _unpack(planes: Bytes, bits: int, table: Vector, block: Vector, upcoming: Vector) -> None:
    """Set the block to the levels that the codes name, while `upcoming` is fetched from memory."""
    for group in range(BLOCK // LANES):
        prefetch(upcoming, group * LANES)
        codes = empty_codes()
        for depth in range(1, bits):
            codes = append_bit(codes, read_mask(planes, 2 * (group * bits + depth)))
        signs = read_mask(planes, 2 * group * bits)
        store(block, group * LANES, negate(_entries(table, bits - 1, codes), signs))


@helper
def _entries(table: Vector, depth: int, codes: Value) -> Value:
    if depth <= 3:
        return pick_of_8(table, depth * ROW, codes)
    if depth <= 4:
        return pick_of_16(table, depth * ROW, codes)
    return pick(table, depth * ROW, codes)


@helper
def _add(block: Vector, scale: float, out: Vector, weight: np.float32) -> float:
    """With decoded = scale · block, cut to the length of `out`: add weight · decoded, return ‖decoded‖²."""
    if out.size == BLOCK and _SMALL < scale < _LARGE:
        scales, weights, squares = spread(scale), spread(weight), spread(0)
        for at in range(0, BLOCK, LANES):
            values = load(block, at)
            squares = squares + values * values
            store(out, at, load(out, at) + values * scales * weights)
        return float(total(squares) * scale * scale)
    energy = 0.0
    for at in range(out.size):
        value = np.float32(min(max(block[at] * scale, -FLOAT32_MAX), FLOAT32_MAX))
        out[at] += value * weight
        energy += float(np.float64(value) * value)
    return energy
