"""Share a payload's bits among its blocks, so that the squared error over all of them is least.

A block with energy E gains E · gains[z] from its (z + 1)-th bit, and gets each bit that gains more than a
price, which is found by bisection. A block can also get a part q of its first bit: it is then sent with
probability q, and scaled by 1/q.
"""

import math

import numpy as np

from .jit import helper, kernel
from .levels import FloatArray
from .noise import random_word
from .payload import Bytes

PRICE_TOLERANCE = 1.1  # the bisection ends when its two prices are within this factor, and interpolates
MAX_BITS = 8


@kernel
def share_bits(
    norms: FloatArray, budget: int, floor: float, gains: FloatArray, amounts: FloatArray, scratch: FloatArray
) -> None:
    """Fill `amounts` with each block's fractional bits: at most `budget` in all, and 0 only for zeros.

    No other block gets less than `floor` times the mean. `norms` are √E, and `gains` are square roots too.
    """
    count, least, most = 0, math.inf, 0.0
    for norm in norms:
        if norm > 0:
            count, least, most = count + 1, min(least, norm), max(most, norm)
    floor *= min(budget / norms.size, MAX_BITS) if count else 0.0
    low_price, high_price = (least * gains[-1] / 2, most * gains[0] * count * 2) if count else (1.0, 1.0)
    while high_price > low_price * PRICE_TOLERANCE:
        price = math.sqrt(low_price) * math.sqrt(high_price)
        if _at_price(norms, price, floor, gains, amounts) > budget:
            low_price = price
        else:
            high_price = price
    few = _at_price(norms, high_price, floor, gains, amounts)
    many = _at_price(norms, low_price, floor, gains, scratch)
    part = min(max((budget - few) / (many - few), 0.0), 1.0) if many > few else 0.0
    for at in range(norms.size):
        amounts[at] += part * (scratch[at] - amounts[at])


@helper
def _at_price(norms: FloatArray, price: float, floor: float, gains: FloatArray, amounts: FloatArray) -> float:
    """Fill `amounts` with the bits that each block gets at this price, and return their sum."""
    inverse = 1 / price
    for at in range(norms.size):
        worth = norms[at] * inverse
        amount = min(worth * gains[0], 1.0)
        for bit in range(1, MAX_BITS):
            amount += 1.0 * (worth * gains[bit] > 1)
        amounts[at] = max(amount, floor) if norms[at] > 0 else 0.0
    spent = 0.0
    for amount in amounts:
        spent += amount
    return spent


@kernel
def round_bits(amounts: FloatArray, budget: int, seed: np.uint64, block_bits: Bytes) -> None:
    """Round each amount up or down, with the right mean, and with a total that stays within `budget`.

    This is systematic sampling: one random offset, and a bit wherever the running sum passes a whole number.
    """
    running = np.int64(random_word(seed, -1) >> np.uint64(11)) * 2.0**-53  # the rotations start at position 0
    for at in range(amounts.size):
        whole = int(amounts[at])
        running += amounts[at] - whole
        if running >= 1:
            whole, running = whole + 1, running - 1
        bits = min(whole, budget)  # which only rounding in the sum could exceed
        block_bits[at], budget = bits, budget - bits
