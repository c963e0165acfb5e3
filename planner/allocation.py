"""Share a budget of bits among the workers, for the greatest total utility.

The allocators take a k×W table, whose entry (i, r) is worker i's utility h_i(r) = 1 / c_i with r bits above
the codec's minimum, and the number of such spare bits, the paper's Z_res, from 0 to k (W − 1). They
return each worker's r, and spend the budget exactly. Between equal utilities the more even split wins.
"""

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from .code import FloatArray, IntArray

_IMPOSSIBLE = -(2**61)  # below any sum of scores, and two of them still fit an int64


def split_evenly(total: int, parts: int) -> IntArray:
    """Equal parts, with the remainder to the first."""
    return np.array(total // parts + (np.arange(parts) < total % parts), dtype=np.int64)


def dp(utilities: FloatArray, spare: int) -> IntArray:
    """The best allocation, by dynamic programming in O(k · Z_res · W).

    V[i, z] = max_r V[i − 1, z − r] + h_i(r) is the most that the first i workers make of z bits.

    >>> dp(np.array([[1.0, 2.0, 9.0], [1.0, 5.0, 6.0]]), 2)
    array([2, 0])
    """
    scores = _scores(utilities, spare)
    workers, cap = len(scores), scores.shape[1] - 1

    best = np.full(cap + spare + 1, _IMPOSSIBLE)  # V[i, z] is at cap + z, so that z − r is never off the end
    best[cap] = 0
    before = sliding_window_view(best, cap + 1)[:, ::-1]  # a view: before[z, r] is V[i − 1, z − r]
    choices = np.zeros((workers, spare + 1), dtype=np.min_scalar_type(cap))
    for i, row in enumerate(scores):
        # Only the totals that the workers so far can hold, and that the rest can complete.
        low, high = max(0, spare - cap * (workers - 1 - i)), min(spare, cap * (i + 1)) + 1
        candidates = before[low:high] + row  # (totals, W)
        choices[i, low:high] = choice = candidates.argmax(axis=1)
        best[cap + low : cap + high] = candidates[np.arange(high - low), choice]

    extra = np.zeros(workers, dtype=np.int64)
    for i in reversed(range(workers)):
        extra[i] = choices[i, spare]
        spare -= int(extra[i])
    return extra


def fast(utilities: FloatArray, spare: int) -> IntArray:
    """A nearly best allocation, by the paper's Algorithm 1.

    For each κ, give the bits to the κ best workers by Lagrangian relaxation or in equal parts, whichever is
    better, and refine that by one-bit swaps. The best κ wins.

    >>> fast(np.array([[1.0, 2.0, 9.0], [1.0, 5.0, 6.0]]), 2)
    array([2, 0])
    """
    extra = np.zeros(len(utilities), dtype=np.int64)
    if spare == 0:
        return extra
    order = np.argsort(-utilities.sum(axis=1), kind="stable")  # by rising p, where only p differs
    scores = _scores(utilities[order], spare)
    workers, cap = len(scores), scores.shape[1] - 1

    def total(split: IntArray) -> int:
        return int(scores[np.arange(len(split)), split].sum())

    def among_best(kappa: int) -> IntArray:
        top = scores[:kappa]
        return _improve_by_swaps(top, max(_lagrangian(top, spare), split_evenly(spare, kappa), key=total))

    fewest = -(-spare // cap)  # any fewer could not hold the bits
    split = max(map(among_best, range(fewest, min(workers, spare) + 1)), key=total)
    extra[order[: len(split)]] = split
    return extra


def greedy(utilities: FloatArray, spare: int) -> IntArray:
    """Each bit in turn goes where it gains most. That misses a gain which takes several bits to reach.

    >>> greedy(np.array([[1.0, 2.0, 9.0], [1.0, 5.0, 6.0]]), 2)
    array([1, 1])
    """
    rows, extra = np.arange(len(utilities)), np.zeros(len(utilities), dtype=np.int64)
    steps = np.hstack([np.diff(_scores(utilities, spare)), np.full((len(rows), 1), _IMPOSSIBLE)])
    for _ in range(spare):
        extra[steps[rows, extra].argmax()] += 1
    return extra


def equal(utilities: FloatArray, spare: int) -> IntArray:
    """Equal parts, with the remainder to the best workers."""
    return split_evenly(spare, len(utilities))[np.argsort(np.argsort(-utilities.sum(axis=1), kind="stable"))]


def lagrangian(utilities: FloatArray, spare: int) -> IntArray:
    """The relaxation that `fast` starts from, over all the workers and without its swaps."""
    return _lagrangian(_scores(utilities, spare), spare)


ALLOCATORS = {"dp": dp, "fast": fast, "greedy": greedy, "equal": equal, "lagrangian": lagrangian}


def _scores(utilities: FloatArray, spare: int) -> IntArray:
    """Each worker's gain over its fewest bits, as integers, so that no sum depends on its order.

    The largest gain within the budget becomes about 10¹⁵. Taking off 16 r² outweighs rounding and little
    else, which settles ties for the split with the least Σ r²: the most even one.
    """
    gains = utilities[:, : spare + 1] - utilities[:, :1]
    scaled = gains / (np.abs(gains).max() or 1.0) * min(2**50, 2**59 // len(gains))
    scores: IntArray = np.round(scaled).astype(np.int64) - 16 * np.arange(gains.shape[1]) ** 2
    return scores


def _lagrangian(scores: IntArray, spare: int) -> IntArray:
    """Equalise marginal gains: each worker takes bits up to the last one that gains more than a price λ.

    A utility is S-shaped, so a bit is valued at the best gain from it onwards. Values then only fall, and
    the λ that spends the budget is the `spare`-th highest of them, with no search and nothing to round.
    """
    values = np.maximum.accumulate(np.diff(scores)[:, ::-1], axis=1)[:, ::-1]  # (κ, W − 1)
    bought = np.argsort(-values, axis=None, kind="stable")[:spare]
    return np.bincount(bought // max(values.shape[1], 1), minlength=len(scores))


def _improve_by_swaps(scores: IntArray, split: IntArray) -> IntArray:
    """Move one bit at a time between two workers, the best move first, until no move gains."""
    split, rows = split.copy(), np.arange(len(split))
    steps = np.diff(scores)
    blocked = np.full((len(split), 1), _IMPOSSIBLE)
    one_more, one_fewer = np.hstack([steps, blocked]), np.hstack([blocked, -steps])  # (κ, W) changes in score
    while True:
        up, down = one_more[rows, split], one_fewer[rows, split]
        # The best move has the best taker or the best giver in it; both, unless they are the same worker.
        taker, giver = int(up.argmax()), int(down.argmax())
        other_taker = int(np.where(rows == giver, _IMPOSSIBLE, up).argmax())
        other_giver = int(np.where(rows == taker, _IMPOSSIBLE, down).argmax())
        moves = [(up[i] + down[j], i, j) for i, j in [(taker, other_giver), (other_taker, giver)] if i != j]
        gain, taker, giver = max(moves, default=(0, 0, 0))
        if gain <= 0:
            return split
        split[taker] += 1
        split[giver] -= 1
