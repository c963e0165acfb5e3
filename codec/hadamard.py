"""The random rotation of one block: signs, a Hadamard transform, other signs, and the transform again.

With H the ±1 Hadamard matrix in Sylvester's order, R = H D₂ H D₁ / 1024 is orthogonal. One pass would not do:
it leaves a sparse block far from Gaussian, and its estimate biased. The division is left to the callers.
"""

import numpy as np

from .jit import helper
from .lanes import LANES, Value, evens, load, negate, odds, store
from .noise import random_word
from .payload import Vector
from .rotated import BLOCK

_WORD = 4 * LANES  # values whose signs come from one random word
_WORDS = BLOCK // _WORD


@helper
def rotate(block: Vector, seed: np.uint64, number: int) -> None:
    """Replace the block by 1024 · R · block. Each block number has a rotation of its own."""
    for diagonal in range(2 * number, 2 * number + 2):
        _flip(block, seed, diagonal)
        _transform(block)


@helper
def rotate_back(block: Vector, seed: np.uint64, number: int) -> None:
    """Replace the block by 1024 · Rᵀ · block."""
    for diagonal in range(2 * number + 1, 2 * number - 1, -1):
        _transform(block)
        _flip(block, seed, diagonal)


@helper
def _flip(block: Vector, seed: np.uint64, diagonal: int) -> None:
    for word in range(_WORDS):
        signs = random_word(seed, diagonal * _WORDS + word)
        for at in range(word * _WORD, (word + 1) * _WORD, LANES):
            store(block, at, negate(load(block, at), signs))
            signs >>= np.uint64(LANES)


@helper
def _transform(block: Vector) -> None:
    """Multiply by H₁₀₂₄ = H₄ ⊗ H₄ ⊗ H₂ ⊗ H₃₂, in three sweeps."""
    for at in range(0, BLOCK, 64):
        a, b = _transform_32(load(block, at), load(block, at + 16))
        c, d = _transform_32(load(block, at + 32), load(block, at + 48))
        store(block, at, a + c)
        store(block, at + 16, b + d)
        store(block, at + 32, a - c)
        store(block, at + 48, b - d)
    for start in range(0, BLOCK, 256):
        _transform_quarters(block, start, 64)
    _transform_quarters(block, 0, 256)


@helper
def _transform_32(a: Value, b: Value) -> tuple[Value, Value]:
    """Each step combines neighbours and rotates the five bits of the index, so five restore the order."""
    for _ in range(5):
        even, odd = evens(a, b), odds(a, b)
        a, b = even + odd, even - odd
    return a, b


@helper
def _transform_quarters(block: Vector, start: int, length: int) -> None:
    """Multiply four neighbouring runs of this length by H₄."""
    for at in range(start, start + length, LANES):
        a, b = load(block, at), load(block, at + length)
        c, d = load(block, at + 2 * length), load(block, at + 3 * length)
        a, b, c, d = a + b, a - b, c + d, c - d
        store(block, at, a + c)
        store(block, at + length, b + d)
        store(block, at + 2 * length, a - c)
        store(block, at + 3 * length, b - d)
