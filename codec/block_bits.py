"""Share a payload's bits among its blocks, so that the squared error over all of them is least.

A block with energy E gains E · gains[z] from its (z + 1)-th bit, and buys each bit that gains more than one
common price. A block can also buy a part q of its first bit: it is then sent with probability q,
and scaled by 1/q.
"""

import math

import numpy as np

from .jit import helper, kernel
from .levels import FloatArray
from .noise import random_word
from .payload import Bytes

CLOSE = 1.1  # the search ends when its two prices are within this factor, and mixes their purchases
WIDEST = 8


@kernel
def share_bits(
    norms: FloatArray,
    planes: int,
    floor: float,
    gains: FloatArray,
    amounts: FloatArray,
    scratch: FloatArray,
) -> None:
    """Fill `amounts` with mean widths that add up to at most `planes`, and are 0 only for a block of zeros.

    No other block gets less than `floor` times the mean. `norms` are √E, and `gains` are square roots too.
    """
    count, least, most = 0, math.inf, 0.0
    for norm in norms:
        if norm > 0:
            count, least, most = count + 1, min(least, norm), max(most, norm)
    floor *= min(planes / norms.size, WIDEST) if count else 0.0
    cheap, dear = (least * gains[-1] / 2, most * gains[0] * count * 2) if count else (1.0, 1.0)
    while dear > cheap * CLOSE:
        price = math.sqrt(cheap) * math.sqrt(dear)
        if _buy(norms, price, floor, gains, amounts) > planes:
            cheap = price
        else:
            dear = price
    few, many = (
        _buy(norms, dear, floor, gains, amounts),
        _buy(norms, cheap, floor, gains, scratch),
    )
    part = min(max((planes - few) / (many - few), 0.0), 1.0) if many > few else 0.0
    for at in range(norms.size):
        amounts[at] += part * (scratch[at] - amounts[at])


@helper
def _buy(norms: FloatArray, price: float, floor: float, gains: FloatArray, amounts: FloatArray) -> float:
    inverse = 1 / price
    for at in range(norms.size):
        worth = norms[at] * inverse
        amount = min(worth * gains[0], 1.0)
        for width in range(1, WIDEST):
            amount += 1.0 * (worth * gains[width] > 1)
        amounts[at] = max(amount, floor) if norms[at] > 0 else 0.0
    spent = 0.0
    for amount in amounts:
        spent += amount
    return spent


@kernel
def draw_widths(amounts: FloatArray, planes: int, seed: np.uint64, widths: Bytes) -> None:
    """Round each amount up or down, with the right mean, and with a total that stays within `planes`.

    This is systematic sampling: one random offset, and a bit wherever the running sum passes a whole number.
    """
    running = np.int64(random_word(seed, -1) >> np.uint64(11)) * 2.0**-53  # the rotations start at position 0
    for at in range(amounts.size):
        whole = int(amounts[at])
        running += amounts[at] - whole
        if running >= 1:
            whole, running = whole + 1, running - 1
        width = min(whole, planes)  # which only rounding in the sum could exceed
        widths[at], planes = width, planes - width
