"""The compiled loops of the rotated codec: over the blocks, and within one.

Codes are stored in bit planes. Sixteen values take `bits` masks: their signs, then the bits of their
magnitudes from the highest down. The scale is stored halved, to fit a float32 when the values barely do.
"""

import math

import numpy as np

from . import lanes
from .hadamard import GAIN, rotate, rotate_back
from .jit import helper, kernel
from .lanes import LANES, Value
from .levels import FloatArray
from .payload import FLOAT32_MAX, Bytes, Vector
from .sizes import BLOCK, PLANE, ROW, TABLE

# Between these, a block's energy or scale is far from the ends of float32. Others take a slower way.
_FAST_MIN, _FAST_MAX = 1e-30, 1e30


@kernel
def measure(x: Vector, first: int, last: int, norms: FloatArray) -> None:
    """Fill these blocks' `norms`."""
    for number in range(first, last):
        values, energy = x[number * BLOCK : (number + 1) * BLOCK], 0.0
        if values.size == BLOCK:
            a = b = c = d = lanes.broadcast(0)  # four sums, so that one addition does not wait for the last
            for at in range(0, BLOCK, 4 * LANES):
                u, v = lanes.load(values, at), lanes.load(values, at + LANES)
                y, z = lanes.load(values, at + 2 * LANES), lanes.load(values, at + 3 * LANES)
                a, b, c, d = a + u * u, b + v * v, c + y * y, d + z * z
            energy = float(np.float64(lanes.total(a + b + c + d)))
        if not _FAST_MIN < energy < _FAST_MAX:  # a short, zero, tiny, huge or non-finite block
            energy, nonzero = 0.0, 0
            for at in range(values.size):
                nonzero += values[at] != 0
            for at in range(values.size if nonzero else 0):
                energy += np.float64(values[at]) * values[at]
        norms[number] = math.sqrt(energy)


@kernel
def encode(
    x: Vector,
    norms: FloatArray,
    factors: FloatArray,
    block_bits: Bytes,
    seed: np.uint64,
    tables: Vector,
    scales: Vector,
    codes: Bytes,
    first: int,
    last: int,
    block: Vector,
) -> None:
    """Fill these blocks' `scales`, each times its factor, and their `codes`. `block` is scratch."""
    start = PLANE * int(np.int64(block_bits[:first].sum()))
    for number in range(first, last):
        bits, scale = int(np.int64(block_bits[number])), 0.0
        if bits:
            values, rms = x[number * BLOCK : (number + 1) * BLOCK], norms[number] / math.sqrt(BLOCK)
            _normalize(values, rms, block)
            rotate(block, seed, number)  # now Rx / rms, close to standard normal
            inner = _pack(block, bits, tables[(bits - 1) * TABLE :], codes[start:], values)
            scale = factors[number] * rms * BLOCK / inner  # ‖x‖² / ⟨Rx, q⟩
        scales[number], start = min(scale / 2, FLOAT32_MAX), start + bits * PLANE


@kernel
def accumulate(
    scales: Bytes,
    block_bits: Bytes,
    codes: Bytes,
    seed: np.uint64,
    tables: Vector,
    out: Vector,
    weight: np.float32,
    first: int,
    last: int,
    block: Vector,
) -> float:
    """Add weight · decoded to these blocks of `out` and return their ‖decoded‖². `block` is scratch."""
    start, energy = PLANE * int(np.int64(block_bits[:first].sum())), 0.0
    for number in range(first, last):
        bits, scale = int(np.int64(block_bits[number])), 2 * np.float64(lanes.read_float(scales, 4 * number))
        if bits and scale > 0:
            sums = out[number * BLOCK : (number + 1) * BLOCK]
            _unpack(codes[start:], bits, tables[(bits - 1) * TABLE :], block, sums)
            rotate_back(block, seed, number)
            energy += _add(block, scale / GAIN, sums, weight)
        start += bits * PLANE
    return energy


@helper
def _normalize(values: Vector, rms: float, block: Vector) -> None:
    """Set block = values / (GAIN · rms), padded with zeros."""
    if values.size == BLOCK and _FAST_MIN < rms * rms < _FAST_MAX:
        factor = lanes.broadcast(1 / (GAIN * rms))
        for at in range(0, BLOCK, LANES):
            lanes.store(block, at, lanes.load(values, at) * factor)
    else:
        for at in range(BLOCK):
            block[at] = values[at] / (GAIN * rms) if at < values.size else 0.0


@helper
def _pack(block: Vector, bits: int, table: Vector, planes: Bytes, source: Vector) -> float:
    """Round the block to the levels q, write their codes, and return ⟨block, q⟩.

    Meanwhile the block that follows `source` is fetched from memory.
    """
    zero = inner = lanes.broadcast(0)
    for group in range(BLOCK // LANES):
        lanes.prefetch(source, BLOCK + group * LANES)
        values = lanes.load(block, group * LANES)
        lanes.write_mask(planes, 2 * group * bits, lanes.greater(zero, values))
        magnitudes, codes, entries = lanes.absolute(values), lanes.empty_codes(), lanes.broadcast(table[0])
        for depth in range(1, bits):
            plane = lanes.greater(magnitudes, entries)
            lanes.write_mask(planes, 2 * (group * bits + depth), plane)
            codes = lanes.append_flags(codes, plane)
            entries = _entries(table, depth, codes)
        inner = inner + magnitudes * entries
    return float(lanes.total(inner))


@helper
def _unpack(planes: Bytes, bits: int, table: Vector, block: Vector, upcoming: Vector) -> None:
    """Set the block to the levels that the codes name, while `upcoming` is fetched from memory."""
    for group in range(BLOCK // LANES):
        lanes.prefetch(upcoming, group * LANES)
        codes = lanes.empty_codes()
        for depth in range(1, bits):
            codes = lanes.append_mask(codes, lanes.read_mask(planes, 2 * (group * bits + depth)))
        signs = lanes.read_mask(planes, 2 * group * bits)
        lanes.store(block, group * LANES, lanes.negate(_entries(table, bits - 1, codes), signs))


@helper
def _entries(table: Vector, depth: int, codes: Value) -> Value:
    if depth <= 3:
        return lanes.pick_of_8(table, depth * ROW, codes)
    if depth <= 4:
        return lanes.pick_of_16(table, depth * ROW, codes)
    if depth <= 5:
        return lanes.pick_of_32(table, depth * ROW, codes)
    return lanes.pick(table, depth * ROW, codes)


@helper
def _add(block: Vector, scale: float, out: Vector, weight: np.float32) -> float:
    """With decoded = scale · block, cut to the length of `out`: add weight · decoded, return ‖decoded‖²."""
    if out.size == BLOCK and _FAST_MIN < scale < _FAST_MAX:
        scales, weights, squares = lanes.broadcast(scale), lanes.broadcast(weight), lanes.broadcast(0)
        for at in range(0, BLOCK, LANES):
            values = lanes.load(block, at)
            squares = squares + values * values
            lanes.store(out, at, lanes.load(out, at) + values * scales * weights)
        return float(lanes.total(squares) * scale * scale)
    energy = 0.0
    for at in range(out.size):
        value = np.float32(min(max(block[at] * scale, -FLOAT32_MAX), FLOAT32_MAX))
        out[at] += value * weight
        energy += float(np.float64(value) * value)
    return energy
