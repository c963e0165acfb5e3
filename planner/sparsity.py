"""The sparser code of the paper's section V-C.

Workers whose shares add up to whole partitions form a group that shares no partition with the others. With g
groups, α has n + k − g positive entries. Laying the shares end to end does this by itself, if each group's
members are neighbours, so all that is sought here is an order.
"""

import numpy as np

from .code import ROUNDING_TOLERANCE, FloatArray, intervals

MAX_SEARCHED_WORKERS = 12  # the search is over all their subsets


def sparse_intervals(shares: FloatArray, partitions: int) -> FloatArray:
    """`intervals`, with the workers in another order where that leaves fewer positive entries.

    >>> sparse_intervals(np.array([0.25, 0.5, 0.25]), 2)
    array([[0. , 0.5],
           [1. , 0. ],
           [0. , 0.5]])
    """
    plain = intervals(shares, partitions)
    order = _group_order(shares * partitions, ROUNDING_TOLERANCE * partitions)
    if order == sorted(order):
        return plain
    grouped = intervals(shares[order], partitions)[np.argsort(order)]
    return min(plain, grouped, key=np.count_nonzero)


def _group_order(amounts: FloatArray, tolerance: float) -> list[int]:
    """Put groups of one or two workers first, which is always optimal. Search the rest if they are few."""
    whole = np.abs(amounts - amounts.round()) <= tolerance
    order, fractions = np.flatnonzero(whole).tolist(), amounts % 1
    rising = sorted(np.flatnonzero(~whole).tolist(), key=lambda i: fractions[i])
    low, high = 0, len(rising) - 1
    while low < high:
        excess = fractions[rising[low]] + fractions[rising[high]] - 1
        if abs(excess) <= tolerance:
            order += [rising[low], rising[high]]
        low, high = low + (excess <= tolerance), high - (excess >= -tolerance)
    rest = sorted(set(rising) - set(order))
    if len(rest) <= MAX_SEARCHED_WORKERS:
        rest = [rest[i] for i in _search_order(amounts[rest], tolerance)]
    return [*order, *rest]


def _search_order(amounts: FloatArray, tolerance: float) -> list[int]:
    """The order whose running sum is whole most often. A subset is a mask of bits."""
    sums = np.zeros(1)
    for amount in amounts:
        sums = np.concatenate([sums, sums + amount])
    whole, members = np.abs(sums - sums.round()) <= tolerance, range(len(amounts))
    if not whole[1:-1].any():
        return list(members)
    masks, groups = np.arange(len(sums)), np.zeros(len(sums), dtype=np.int64)
    for _ in members:  # each pass settles the subsets with one more member
        without = [np.where(masks >> i & 1, groups[masks ^ 1 << i], -1) for i in members]
        groups = whole + np.max(without, axis=0)
    order, mask = [], len(sums) - 1
    while mask:
        last = max((i for i in members if mask >> i & 1), key=lambda i: (groups[mask ^ 1 << i], i))
        order.append(last)
        mask ^= 1 << last
    return order[::-1]
