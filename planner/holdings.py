"""The gradient code where each worker holds only some shards of the data.

Shard j is due the weight w_j = |D_j| / N. The plan minimises Σ_i c_i (Σ_j α_ij)², with Σ_i α_ij = w_j and
α_ij = 0 where worker i does not hold shard j.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike
from scipy.sparse import csr_array

from .allocation import ALLOCATORS, equal
from .balance import balance
from .code import FloatArray, IntArray, error_bound

MAX_STEPS = 4


@dataclass(frozen=True, eq=False)
class Holdings:
    """Which of k workers hold which of m shards. Every shard has a holder."""

    held: csr_array  # (k, m), 1.0 where a worker holds a shard
    due: FloatArray  # (m,), summing to 1

    @classmethod
    def of(cls, shards_by_worker: Sequence[Sequence[int]], sizes: ArrayLike) -> "Holdings":
        """From each worker's shards, as distinct places in `sizes`."""
        sizes = np.asarray(sizes, dtype=np.float64)
        columns = np.array([j for shards in shards_by_worker for j in sorted(shards)], dtype=np.int32)
        starts = np.cumsum([0, *map(len, shards_by_worker)], dtype=np.int32)
        shape = len(shards_by_worker), len(sizes)
        return cls(csr_array((np.ones(len(columns)), columns, starts), shape=shape), sizes / sizes.sum())


def cover(holdings: Holdings, costs: FloatArray) -> csr_array:
    """The best α, (k, m). A worker of infinite cost gets only shards that no other kind of worker holds.

    Such a shard is split evenly. Each column sums to its due, and only positive entries are stored.

    >>> cover(Holdings.of([[0], [0, 1]], [3, 1]), np.array([1.0, 1.0])).toarray()
    array([[0.5 , 0.  ],
           [0.25, 0.25]])
    """
    workers, shards, weights, _ = _solve(holdings, costs)
    used = weights > 0
    starts = np.searchsorted(workers[used], np.arange(len(costs) + 1))
    return csr_array((weights[used], shards[used], starts), shape=holdings.held.shape)


def _solve(holdings: Holdings, costs: FloatArray) -> tuple[IntArray, IntArray, FloatArray, IntArray]:
    """The worker, shard and α of everything that is held, and a label for each worker's group."""
    held, due = holdings.held, holdings.due
    workers, shards = np.repeat(np.arange(len(costs)), np.diff(held.indptr)), held.indices.astype(np.int64)
    answers = np.isfinite(costs)[workers]
    covered = np.bincount(shards, answers)[shards] > 0
    fractions = np.where(covered, 0.0, 1 / np.bincount(shards)[shards])
    usable = answers & (due[shards] > 0)
    fractions[usable], groups = balance(workers[usable], shards[usable], 1 / costs, due)
    return workers, shards, fractions * due[shards], groups


def rough_variance(holdings: Holdings, costs: FloatArray) -> tuple[FloatArray, FloatArray]:
    """A quick upper bound on the least Σ c_i share_i², and its shares, for (n, k) costs: (n,) and (n, k).

    Each shard is split among its holders in inverse proportion to their costs. That is the best α where all
    hold all, and where no two hold the same. The bound is infinite if some shard's holders all cost that.
    """
    utilities = 1 / costs
    offered = utilities @ holdings.held
    covered = (offered > 0).all(axis=-1)
    prices = np.divide(holdings.due, offered, out=np.zeros_like(offered), where=offered > 0) @ holdings.held.T
    return np.where(covered, (utilities * prices**2).sum(axis=-1), np.inf), utilities * prices


def allocate_bits(holdings: Holdings, costs: FloatArray, spare: int, allocator: str = "dp") -> IntArray:
    """Each worker's bits above the codec's fewest, summing to `spare`, for the least Σ c_i share_i².

    Entry (i, r) of the (k, W) `costs` is worker i's cost with r such bits. The result is never worse than even
    bits. It is the allocator's own where all hold all, and exact with "dp" there and where no two hold the
    same. Elsewhere it is a local search: choose bits for the present groups, then groups for those bits.
    """
    allocate = ALLOCATORS[allocator]
    best = _Trial.of(holdings, costs, equal(1 / costs, spare))
    for _ in range(MAX_STEPS):
        extra = allocate(best.gains(costs), spare)
        if np.array_equal(extra, best.extra):
            break
        trial = _Trial.of(holdings, costs, extra)
        if trial.variance >= best.variance:
            break
        best = trial
    return best.extra


@dataclass(frozen=True, eq=False)
class _Trial:
    """One choice of bits, with the best shares for it. Every array is (k,)."""

    extra: IntArray
    utilities: FloatArray
    shares: FloatArray  # 0 for a worker that never answers, whom no bits can help
    groups: IntArray
    variance: float

    @classmethod
    def of(cls, holdings: Holdings, costs: FloatArray, extra: IntArray) -> "_Trial":
        chosen = costs[np.arange(len(costs)), extra]
        workers, _, weights, groups = _solve(holdings, chosen)
        shares = np.where(np.isfinite(chosen), np.bincount(workers, weights, len(costs)), 0.0)
        return cls(extra, 1 / chosen, shares, groups, error_bound(chosen, shares))

    def gains(self, costs: FloatArray) -> FloatArray:
        """(k, W): minus the variance W² / U of each worker's group, if that worker alone changed its bits."""
        weight = np.bincount(self.groups, self.shares)[self.groups]
        if len(np.unique(self.groups[weight > 0])) == 1:  # then only U matters, and it is a plain sum
            return (weight > 0)[:, None] / costs
        others = np.bincount(self.groups, self.utilities)[self.groups] - self.utilities
        total = others[:, None] + 1 / costs
        gains: FloatArray = np.divide(-(weight**2)[:, None], total, out=np.zeros_like(total), where=total > 0)
        return gains
