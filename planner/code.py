"""The gradient code: which data each worker covers, and what its answer weighs.

Worker i of k is late with probability p_i and quantizes with relative variance φ_i. The data is cut into n
partitions. Theorems and lemmas are numbered as in Song and Choi, "Communication-Efficient Approximate
Gradient Coding for Distributed Learning in Heterogeneous Systems".
"""

import numpy as np
from numpy.typing import ArrayLike, NDArray

from ..common.errors import InputError

FloatArray = NDArray[np.float64]
IntArray = NDArray[np.int64]

COST_FLOOR = 1e-9  # an exact, punctual worker costs 0, and shares divide by the cost
ROUNDING_TOLERANCE = 1e-12  # more than a running sum of thousands of shares can be off by


class PlanError(InputError):
    """No plan fits the inputs. The message names the input at fault."""


def costs(p: ArrayLike, phi: ArrayLike, noise: ArrayLike = 0.0) -> FloatArray:
    """The variance that a worker adds, per squared unit of weight. The arguments broadcast.

    c = (1 + φ)(1 + ν/b) / (1 − p) − 1, where `phi` includes η and `noise` is ν/b. Without noise it is the
    paper's (p + φ) / (1 − p). It is at least `COST_FLOOR`, and infinite at p = 1.

    >>> costs([0.0, 0.5, 1.0], 0.25)
    array([0.25, 1.5 ,  inf])
    """
    p, phi, noise = (np.asarray(x, dtype=np.float64) for x in (p, phi, noise))
    with np.errstate(divide="ignore", over="ignore"):
        # Multiplied out, because subtracting the 1 would cancel the digits of a small cost.
        return np.maximum((p + noise + phi * (1 + noise)) / (1 - p), COST_FLOOR)


def shares(costs: FloatArray) -> FloatArray:
    """Split the data so that the decoded gradient has the least variance (Theorem 1).

    share_i = (1 / c_i) / Σ_m (1 / c_m). A worker that never answers has infinite cost and gets nothing.
    If nobody ever answers, the split is even.

    >>> shares(np.array([1.0, 3.0]))
    array([0.75, 0.25])
    """
    utilities = 1 / costs if np.isfinite(costs).any() else np.ones(len(costs))
    return utilities / float(utilities.sum())


def intervals(shares: FloatArray, partitions: int) -> FloatArray:
    """Lay the shares end to end over the partitions: α_ij is how much of partition j worker i covers.

    α_ij = [min(R_i, j) − max(R_(i−1), j − 1)]₊, with R_i = n Σ_(m ≤ i) share_m. Columns sum to 1, row i sums
    to Y_i = n · share_i, and at most n + k − 1 entries are positive. A row is zero only if its share is.

    >>> intervals(np.array([0.5, 0.0, 0.5]), 3)
    array([[1. , 0.5, 0. ],
           [0. , 0. , 0. ],
           [0. , 0.5, 1. ]])
    """
    running = np.concatenate([[0.0], np.cumsum(shares)])
    edges = partitions * (running / running[-1])  # (k + 1,)
    # An edge that misses a partition's border only by rounding would hand out a sliver of the next one.
    borders = np.round(edges)
    edges = np.where(np.abs(edges - borders) <= ROUNDING_TOLERANCE * partitions, borders, edges)

    j = np.arange(partitions)
    alpha: FloatArray = np.maximum(np.minimum(edges[1:, None], j + 1) - np.maximum(edges[:-1, None], j), 0.0)

    # A share too small to move an edge goes whole into the partition where it stands.
    tiny = np.flatnonzero((shares > 0) & ~alpha.any(axis=1))
    alpha[tiny, np.minimum(edges[tiny].astype(np.int64), partitions - 1)] = partitions * shares[tiny]
    alpha /= alpha.sum(axis=0)
    return alpha


def encoding(alpha: FloatArray) -> FloatArray:
    """The weights with which each worker mixes its partitions' gradients.

    a_ij = α_ij / w̃_i. The paper leaves w̃_i free; with w̃_i = Y_i = Σ_j α_ij a worker sends a mean gradient.

    >>> encoding(np.array([[1.0, 0.25], [0.0, 0.75]]))
    array([[0.8, 0.2],
           [0. , 1. ]])
    """
    mass = alpha.sum(axis=1, keepdims=True)  # (k, 1)
    weights: FloatArray = np.divide(alpha, mass, out=np.zeros_like(alpha), where=mass > 0)
    return weights


def decoding(alpha: FloatArray, p: FloatArray) -> FloatArray:
    """The weight of each answer in an unbiased estimate of the sum of the partitions' gradients.

    w_i = Y_i / (1 − p_i), and 0 for a worker that never answers. Divide by n to estimate their mean.

    >>> decoding(np.array([[1.0, 0.25], [0.0, 0.75]]), np.array([0.0, 0.5]))
    array([1.25, 1.5 ])
    """
    weights: FloatArray = np.divide(alpha.sum(axis=1), 1 - p, out=np.zeros(len(p)), where=p < 1)
    return weights


def error_bound(costs: FloatArray, shares: FloatArray) -> float:
    """Bound the estimate's expected squared error, in units of n²C.

    C bounds the squared norm of a partition's gradient. The bound is Σ_i c_i share_i² for any shares
    (Lemma 1), which at Theorem 1's shares is 1 / Σ_i (1 / c_i) (Lemma 2).

    >>> error_bound(np.array([1.0, 3.0]), np.array([0.75, 0.25]))
    0.75
    """
    used = shares > 0
    return float(np.sum(costs[used] * shares[used] * shares[used]))


def two_track_scale(utility: float, balance: float) -> float:
    """The factor from the unbiased decoder w to the decoder v* of Adam's second moment.

    v* minimises Λ · bias² + variance, and is w · ΛS / (1 + ΛS) for every worker. S = Σ_i 1 / c_i is the
    `utility` and Λ the `balance`.

    >>> two_track_scale(utility=1.5, balance=2.0)
    0.75
    """
    return balance * utility / (1 + balance * utility)
