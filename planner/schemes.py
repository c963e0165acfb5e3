"""The schemes: who holds which partitions, and what each answer weighs once it is known who arrived.

A worker always sends the α-weighted mean of its partitions' gradients, and the master wants their mean over
all n. So a paper's decoding coefficient w_i appears here as w_i · Σ_j α_ij / n.
"""

import functools
from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from . import code
from .code import FloatArray, IntArray
from .latency import BoolArray
from .sparsity import sparse_intervals

Decoder = Callable[[BoolArray, FloatArray], FloatArray]  # from who arrived, and p, to everyone's weight
SWAPS_PER_EDGE = 50  # to shuffle a random graph


@dataclass(frozen=True)
class Setting:
    """The inputs from which a scheme builds its code, for k workers and n partitions."""

    p: FloatArray  # (k,)
    costs: FloatArray  # (k,)
    partitions: int
    redundancy: int  # d
    seed: int

    @property
    def k(self) -> int:
        return len(self.p)

    @property
    def d(self) -> int:
        return min(self.redundancy, self.k)

    def blocks(self, count: int) -> FloatArray:
        """(count, n): the partitions in equal, disjoint parts."""
        return code.intervals(np.ones(count) / count, self.partitions)


@dataclass(frozen=True)
class Code:
    """A gradient code: the partitions that each worker holds, and how to weigh the answers."""

    alpha: FloatArray  # (k, n); a row of zeros gets no work
    decode: Decoder

    @property
    def shares(self) -> FloatArray:
        return np.asarray(self.alpha.sum(axis=1) / self.alpha.sum())


def _unbiased(alpha: FloatArray) -> Code:
    """For an α whose columns sum to 1: share / (1 − p)."""
    return Code(alpha, lambda arrived, p: arrived * code.decoding(alpha, p) / alpha.shape[1])


def _summed(alpha: FloatArray) -> Code:
    """Every answer has the coefficient 1."""
    return Code(alpha, lambda arrived, p: arrived * alpha.mean(axis=1))


def ignore(setting: Setting) -> Code:
    """IS-SGD: disjoint equal shares, and whatever is late is lost."""
    return _summed(setting.blocks(setting.k))


def mean(setting: Setting) -> Code:
    """Disjoint equal shares, averaged over whoever arrived."""
    return Code(setting.blocks(setting.k), lambda arrived, p: arrived / max(arrived.sum(), 1))


def bgc(setting: Setting) -> Code:
    """Bernoulli gradient coding: each worker holds each partition with probability d/k."""
    rng, held = np.random.default_rng(setting.seed), np.zeros((setting.k, setting.partitions), dtype=bool)
    while not held.any():
        held = rng.random((setting.k, setting.partitions)) < setting.d / setting.k
    return _summed(held.astype(np.float64))


def erasurehead(setting: Setting) -> Code:
    """Groups of d workers hold the same block, and one answer a group counts. Spare workers join groups."""
    count = setting.k // setting.d
    groups = np.arange(setting.k) * count // setting.k

    def decode(arrived: BoolArray, p: FloatArray) -> FloatArray:
        weights, here = np.zeros(setting.k), np.flatnonzero(arrived)
        weights[here[np.unique(groups[here], return_index=True)[1]]] = 1 / count
        return weights

    return Code(setting.blocks(count)[groups], decode)


def od(setting: Setting) -> Code:
    """Optimal decoding: blocks are the vertices, and workers the edges, of a random d-regular graph.

    The weights are those that come closest, in least squares, to counting every block once.
    """
    count = 2 * setting.k // setting.d
    ends = _regular_graph(count, setting.k, setting.seed)
    holds = np.zeros((setting.k, count))
    np.put_along_axis(holds, ends, 1.0, axis=1)

    def decode(arrived: BoolArray, p: FloatArray) -> FloatArray:
        weights = np.zeros(setting.k)
        weights[arrived] = np.linalg.lstsq(holds[arrived].T, np.ones(count))[0].round(12)
        return weights * 2 / count

    return Code(holds @ setting.blocks(count), decode)


@functools.lru_cache(maxsize=8)
def _regular_graph(vertices: int, edges: int, seed: int) -> IntArray:
    """(edges, 2), with degrees that differ by at most 1, no loop, and few double edges or none.

    It starts regular, and is shuffled by letting two edges trade ends.
    """
    rng = np.random.default_rng(seed)
    ends = rng.permutation(vertices)[np.arange(2 * edges).reshape(edges, 2) % vertices]
    counts = Counter(map(frozenset, ends.tolist()))
    for i, j, side in rng.integers((edges, edges, 2), size=(SWAPS_PER_EDGE * edges, 3)).tolist():
        (a, b), (c, d) = ends[i].tolist(), ends[j, :: 1 - 2 * side].tolist()
        old, new = [frozenset((a, b)), frozenset((c, d))], [frozenset((a, d)), frozenset((c, b))]
        adds_double_edge = sum(counts[edge] for edge in new) > sum(counts[edge] - 1 for edge in old)
        if i != j and a != d and c != b and not adds_double_edge:
            ends[i], ends[j] = (a, d), (c, b)
            counts.subtract(old)
            counts.update(new)
    return ends


def sgc(setting: Setting) -> Code:
    """Stochastic gradient coding: each partition goes to d distinct workers, with 1 / (d (1 − p_i))."""
    order = np.random.default_rng(setting.seed).random((setting.k, setting.partitions)).argsort(axis=0)
    return _unbiased((order < setting.d) / setting.d)


def osgc(setting: Setting) -> Code:
    """Theorem 1's structure as if nothing were quantized."""
    return _unbiased(sparse_intervals(code.shares(code.costs(setting.p, 0.0)), setting.partitions))


def optimal(setting: Setting) -> Code:
    """Theorem 1: shares in inverse proportion to the costs."""
    return _unbiased(sparse_intervals(code.shares(setting.costs), setting.partitions))


@dataclass(frozen=True)
class Scheme:
    """One choice of `coding.scheme`: how it builds its code, and what its plan takes into account."""

    build: Callable[[Setting], Code]
    allocates_bits: bool = False  # or else they are split equally
    counts_noise: bool = True  # in the costs, and so in an automatic deadline


SCHEMES = {
    "adaptive": Scheme(optimal, allocates_bits=True),
    "optimal": Scheme(optimal, allocates_bits=True, counts_noise=False),
    "osgc": Scheme(osgc, counts_noise=False),
    "sgc": Scheme(sgc),
    "od": Scheme(od),
    "erasurehead": Scheme(erasurehead),
    "bgc": Scheme(bgc),
    "mean": Scheme(mean),
    "ignore": Scheme(ignore),
}
