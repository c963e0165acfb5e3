"""The random rotation of one block: three passes of random signs and a Hadamard transform.

With H the ±1 Hadamard matrix in Sylvester's order, R = H D₃ H D₂ H D₁ / GAIN is orthogonal. The division is
left to the callers. Fewer passes leave a sparse block too far from Gaussian: after two, the mean estimate of
(1, 0.5, 0, 0, ...) at one bit is still off by 0.6%.

A block is 16 runs of 64 values, and H₁₀₂₄ = H₁₆ ⊗ H₆₄: a sweep within the runs and one across, in any order.
"""

from typing import TypeAlias

import numpy as np

from .jit import helper
from .lanes import LANES, Value, hadamard_16, load, negate, store
from .noise import random_word
from .payload import Vector
from .sizes import BLOCK

FourVectors: TypeAlias = tuple[Value, Value, Value, Value]  # 16 lanes each

_PASSES = 3
GAIN = 32**_PASSES  # each H stretches a block by √1024

_RUN = 4 * LANES  # its signs are one random word
_RUNS = BLOCK // _RUN


@helper
def rotate(block: Vector, seed: np.uint64, number: int) -> None:
    """Replace the block by GAIN · R · block. Each block number has a rotation of its own."""
    for diagonal in range(_PASSES * number, _PASSES * (number + 1)):
        for run in range(_RUNS):
            signs = random_word(seed, diagonal * _RUNS + run)
            _store(block, run * _RUN, LANES, _hadamard_64(_flip(_load(block, run * _RUN, LANES), signs)))
        _mix_runs(block)


@helper
def rotate_back(block: Vector, seed: np.uint64, number: int) -> None:
    """Replace the block by GAIN · Rᵀ · block."""
    for diagonal in range(_PASSES * (number + 1) - 1, _PASSES * number - 1, -1):
        _mix_runs(block)
        for run in range(_RUNS):
            signs = random_word(seed, diagonal * _RUNS + run)
            _store(block, run * _RUN, LANES, _flip(_hadamard_64(_load(block, run * _RUN, LANES)), signs))


@helper
def _mix_runs(block: Vector) -> None:
    """Multiply across the runs by H₁₆ = H₄ ⊗ H₄."""
    quarter = BLOCK // 4
    for at in range(0, _RUN, LANES):
        a = _hadamard_4(_load(block, at, _RUN))
        b = _hadamard_4(_load(block, at + quarter, _RUN))
        c = _hadamard_4(_load(block, at + 2 * quarter, _RUN))
        d = _hadamard_4(_load(block, at + 3 * quarter, _RUN))
        for i in range(4):
            _store(block, at + i * _RUN, quarter, _hadamard_4((a[i], b[i], c[i], d[i])))


@helper
def _hadamard_64(run: FourVectors) -> FourVectors:
    return _hadamard_4(hadamard_16(run))


@helper
def _hadamard_4(four: FourVectors) -> FourVectors:
    a, b, c, d = four
    a, b, c, d = a + b, a - b, c + d, c - d
    return a + c, b + d, a - c, b - d


@helper
def _flip(run: FourVectors, signs: np.uint64) -> FourVectors:
    a, b, c, d = run
    return negate(a, signs), negate(b, signs >> 16), negate(c, signs >> 32), negate(d, signs >> 48)


@helper
def _load(block: Vector, at: int, stride: int) -> FourVectors:
    a, b = load(block, at), load(block, at + stride)
    return a, b, load(block, at + 2 * stride), load(block, at + 3 * stride)


@helper
def _store(block: Vector, at: int, stride: int, four: FourVectors) -> None:
    a, b, c, d = four
    store(block, at, a)
    store(block, at + stride, b)
    store(block, at + 2 * stride, c)
    store(block, at + 3 * stride, d)
