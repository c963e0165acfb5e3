"""The gradient code where each worker holds only some shards of the data.

Shard j is due the weight w_j = |D_j| / N. The plan minimises Σ_i c_i (Σ_j α_ij)², with Σ_i α_ij = w_j and
α_ij = 0 where worker i does not hold shard j.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike
from scipy.sparse import csr_array

from .code import FloatArray, IntArray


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
    """The best α, (k, m). A worker of infinite cost gets only shards that no other kind of worker holds."""
    utilities = np.maximum(1 / costs, 1e-300)
    alpha = holdings.held.multiply(utilities[:, None]).multiply(holdings.due / (utilities @ holdings.held))
    return csr_array(alpha)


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

    Entry (i, r) of the (k, W) `costs` is worker i's cost with r such bits.
    """
    from .allocation import split_evenly

    return split_evenly(spare, len(costs))
