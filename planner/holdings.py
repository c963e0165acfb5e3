"""The gradient code where each worker holds only some shards of the data.

Shard j is due the weight w_j = |D_j| / N. The plan minimises Σ_i c_i (Σ_j α_ij)², with Σ_i α_ij = w_j and
α_ij = 0 where worker i does not hold shard j.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike
from scipy.sparse import csr_array

from .allocation import ALLOCATORS, equal, lagrangian
from .balance import balance
from .code import FloatArray, IntArray, error_bound

MAX_PASSES = 4  # of the search for bits, each with both estimates
MANY_WORKERS = 100  # above this the search makes one proposal, by the quickest good allocator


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

    Entry (i, r) of the (k, W) `costs` is worker i's cost with r such bits. Where all hold all, this is the
    allocator's own answer. Elsewhere it is a search from even bits: the allocator proposes bits from an
    estimate of the variance, and they are kept if the best shares for them do better. With "dp", and up to
    `MANY_WORKERS`, that is exact where no two hold the same.

    >>> allocate_bits(Holdings.of([[0], [1]], [1, 9]), np.array([[4.0, 2.0, 1.0]] * 2), 2)
    array([0, 2])
    """
    workers, shards = holdings.held.shape
    if holdings.held.nnz == workers * shards:
        return ALLOCATORS[allocator](1 / costs, spare)
    many = workers > MANY_WORKERS
    allocate = lagrangian if many and allocator in ("dp", "fast") else ALLOCATORS[allocator]
    best = _Trial.of(holdings, costs, equal(1 / costs, spare))
    estimates = [_changing_alone, _at_fixed_prices] * MAX_PASSES
    tried, failures = {best.extra.tobytes()}, 0
    for estimate in estimates[:1] if many else estimates:
        extra = allocate(-estimate(best, holdings, costs), spare)
        trial = best if extra.tobytes() in tried else _Trial.of(holdings, costs, extra)
        tried.add(extra.tobytes())
        best, failures = (trial, 0) if trial.variance < best.variance else (best, failures + 1)
        if failures == 2:
            break
    return best.extra


@dataclass(frozen=True, eq=False)
class _Trial:
    """One choice of bits, with what the best shares make of it. Workers that never answer are left out."""

    extra: IntArray  # (k,)
    utilities: FloatArray  # (k, 1), each worker's own
    group_utility: FloatArray  # (k, 1), U of each worker's group
    group_weight: FloatArray  # (k, 1), its W
    variance: float

    @classmethod
    def of(cls, holdings: Holdings, costs: FloatArray, extra: IntArray) -> "_Trial":
        chosen = costs[np.arange(len(costs)), extra]
        workers, _, weights, groups = _solve(holdings, chosen)
        shares = np.where(np.isfinite(chosen), np.bincount(workers, weights, len(costs)), 0.0)
        sums = [np.bincount(groups, each)[groups, None] for each in (1 / chosen, shares)]
        utility, weight = np.array(sums, dtype=np.float64)
        return cls(extra, 1 / chosen[:, None], utility, weight, error_bound(chosen, shares))


def _changing_alone(trial: _Trial, holdings: Holdings, costs: FloatArray) -> FloatArray:
    """(k, W): the variance W² / U of each worker's group, if only that worker's bits changed."""
    return _ratio(trial.group_weight**2, trial.group_utility - trial.utilities + 1 / costs)


def _at_fixed_prices(trial: _Trial, holdings: Holdings, costs: FloatArray) -> FloatArray:
    """(k, W): each worker's c s² − 2 λ s, at its best share s, while its group's price λ = W / U stands.

    The share is at least the weight of what it holds alone, and at most that of all it holds.
    """
    held, due = holdings.held, holdings.due
    least, most = held @ (due * (np.bincount(held.indices) == 1)), held @ due
    price = _ratio(trial.group_weight, trial.group_utility)
    share = np.clip(price / costs, least[:, None], most[:, None])
    return _ratio(share**2, 1 / costs) - 2 * price * share


def _ratio(above: FloatArray, below: FloatArray) -> FloatArray:
    """0 where `below` is, which is for a worker that never answers."""
    ratio: FloatArray = np.divide(above, below, out=np.zeros_like(below), where=below > 0)
    return ratio
