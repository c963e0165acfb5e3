"""Make a whole plan from straggler probabilities and a budget of bits, and check those inputs."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from numbers import Integral, Real
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import ArrayLike

from . import code
from .allocation import ALLOCATORS
from .code import FloatArray, IntArray, PlanError
from .sparsity import sparse_intervals

if TYPE_CHECKING:
    from .holdings import Holdings


@dataclass(frozen=True, eq=False)
class Plan:
    """The bits, data and weight of each of k workers, over n partitions. Arrays are in the order of `p`."""

    p: FloatArray  # (k,) the probability of being late
    bits: IntArray  # (k,) bits a coordinate
    shares: FloatArray  # (k,) Y_i / n, summing to 1
    alpha: FloatArray  # (k, n) how much of each partition each worker covers
    costs: FloatArray  # (k,) c_i, with η and the noise in it; infinite at p = 1
    utility: float  # Σ 1 / c_i
    eta: float
    phi: FloatArray  # (k,) the codec's variance at `bits`, without η
    noise: FloatArray  # (k,) ν / b_i

    @property
    def encoding(self) -> FloatArray:
        """(k, n): worker i sends Σ_j encoding[i, j] g_j, a weighted mean of its partitions' gradients."""
        return code.encoding(self.alpha)

    @property
    def decoding(self) -> FloatArray:
        """(k,): the answers that arrive in time, summed with these weights, estimate Σ_j g_j without bias."""
        return code.decoding(self.alpha, self.p)

    @property
    def error_bound(self) -> float:
        """A bound on that estimate's expected squared error, in units of n² max_j ‖g_j‖².

        At η = 1 it is Lemma 2's 1 / utility. Another η changes the plan but not what the codec loses, so
        the bound is always taken at the true φ. It is infinite if nobody ever answers.
        """
        return code.error_bound(code.costs(self.p, self.phi, self.noise), self.shares)


def plan(
    p: ArrayLike,
    total_bits: int,
    partitions: int,
    *,
    variance: Callable[[float], float],
    widths: range,
    eta: float | str = 1.0,
    allocator: str = "dp",
    noise: ArrayLike = 0.0,
) -> Plan:
    """Choose the bits and shares that minimise the bound on the decoded gradient's variance.

    Args:
        p: each worker's probability of missing the deadline.
        total_bits: the sum of the workers' bits, the paper's Z_tot.
        partitions: how many parts the data is cut into.
        variance: the codec's φ, its squared error over the squared norm, at bits that may be fractional.
        widths: the numbers of bits that the codec offers.
        eta: the weight of quantization error against straggling: a number from 0 up, or "balanced".
        allocator: "dp", which is exact; "fast", the paper's Algorithm 1; or "greedy", "equal", "lagrangian".
        noise: the mini-batch noise ν/b, for all workers or for each. 0 is the paper's method.

    Raises:
        PlanError: an input is out of range, or the workers' bits cannot add up to `total_bits`.

    >>> result = plan([0.1, 0.5, 0.9], 9, 6, variance=lambda bits: 4.0**-bits, widths=range(1, 9))
    >>> result.bits, result.shares.round(2)
    (array([5, 3, 1]), array([0.89, 0.1 , 0.01]))
    """
    p = _checked_p(p)
    noise = _checked_noise(noise, len(p))
    _check_budget(total_bits, len(p), widths)
    if not isinstance(partitions, Integral) or partitions < 1:
        raise PlanError(f"partitions must be a whole number from 1 up, not {partitions!r}.")

    eta = resolve_eta(eta, p, total_bits / len(p), variance)
    bits = allocate(
        p, total_bits, variance=variance, widths=widths, eta=eta, allocator=allocator, noise=noise
    )
    phi = _variances(variance, widths)[bits - widths[0]]
    costs = code.costs(p, eta * phi, noise)
    shares = code.shares(costs)
    return Plan(
        p=p,
        bits=bits,
        shares=shares,
        alpha=sparse_intervals(shares, partitions),
        costs=costs,
        utility=float(np.sum(1 / costs)),
        eta=eta,
        phi=phi,
        noise=noise,
    )


def plan_holdings(
    p: ArrayLike,
    total_bits: int,
    holdings: "Holdings",
    *,
    variance: Callable[[float], float],
    widths: range,
    eta: float | str = 1.0,
    allocator: str = "dp",
    noise: ArrayLike = 0.0,
) -> Plan:
    """As `plan`, where each worker holds only some shards, which take the place of the partitions.

    A column of α sums to its shard's due, so the decoder estimates the mean gradient of the pooled data.
    """
    from .holdings import allocate_bits, cover  # here, so that a worker need not load SciPy

    p = _checked_p(p)
    noise = _checked_noise(noise, len(p))
    _check_budget(total_bits, len(p), widths)
    _check_allocator(allocator)

    eta = resolve_eta(eta, p, total_bits / len(p), variance)
    phi = _variances(variance, widths)  # (W,)
    choices = code.costs(p[:, None], eta * phi, noise[:, None])  # (k, W)
    extra = allocate_bits(holdings, choices, int(total_bits) - len(p) * widths[0], allocator)
    costs = choices[np.arange(len(p)), extra]
    alpha = cover(holdings, costs).toarray()
    return Plan(
        p=p,
        bits=widths[0] + extra,
        shares=alpha.sum(axis=1),
        alpha=alpha,
        costs=costs,
        utility=float(np.sum(1 / costs)),
        eta=eta,
        phi=phi[extra],
        noise=noise,
    )


def allocate(
    p: ArrayLike,
    total_bits: int,
    *,
    variance: Callable[[float], float],
    widths: range,
    eta: float = 1.0,
    allocator: str = "dp",
    noise: ArrayLike = 0.0,
) -> IntArray:
    """The bits alone: those that maximise Σ 1 / c_i and sum to `total_bits`. See `plan` for the arguments.

    >>> allocate([0.3, 0.3], 6, variance=lambda bits: 4.0**-bits, widths=range(1, 9))
    array([3, 3])
    """
    p = _checked_p(p)
    _check_budget(total_bits, len(p), widths)
    _check_allocator(allocator)
    phi = _checked_eta(eta) * _variances(variance, widths)  # (W,)
    utilities = 1 / code.costs(p[:, None], phi, _checked_noise(noise, len(p))[:, None])  # (k, W)
    return widths[0] + ALLOCATORS[allocator](utilities, int(total_bits) - len(p) * widths[0])


def resolve_eta(
    eta: float | str, p: ArrayLike, mean_bits: float, variance: Callable[[float], float]
) -> float:
    """η as a number. "balanced" is mean(p) / φ(mean_bits), which weighs the two kinds of error equally.

    If nobody is ever late that is 0: all allocations tie, and the bits are split evenly. A lossless codec
    leaves nothing to balance, and gets 1.

    >>> resolve_eta("balanced", [0.25, 0.75], 2.0, lambda bits: 4.0**-bits)
    8.0
    """
    if eta != "balanced":
        return _checked_eta(eta)
    phi = variance(mean_bits)
    return float(_checked_p(p).mean() / phi) if phi > 0 else 1.0


def _check_allocator(allocator: str) -> None:
    if allocator not in ALLOCATORS:
        raise PlanError(f'unknown allocator "{allocator}". Choose one of {", ".join(ALLOCATORS)}.')


def _checked_eta(eta: float | str) -> float:
    if not isinstance(eta, Real) or not 0 <= float(eta) < math.inf:
        raise PlanError(f'eta must be "balanced" or a finite number from 0 up, not {eta!r}.')
    return float(eta)


def _float_array(name: str, values: ArrayLike) -> FloatArray:
    """A copy, so that a plan does not change when the caller's array does."""
    try:
        return np.array(values, dtype=np.float64)
    except (TypeError, ValueError):
        raise PlanError(f"{name} must hold numbers, not {values!r}.") from None


def _checked_p(values: ArrayLike) -> FloatArray:
    p = _float_array("p", values)
    if p.size == 0:
        raise PlanError("there are no workers to plan for: p is empty.")
    if p.ndim != 1:
        raise PlanError(f"p must be a flat list with one probability a worker, not of shape {p.shape}.")
    bad = np.flatnonzero(~((p >= 0) & (p <= 1)))
    if len(bad):
        raise PlanError(f"p must be from 0 to 1, but worker {bad[0] + 1} of {len(p)} has {p[bad[0]]}.")
    return p


def _checked_noise(values: ArrayLike, workers: int) -> FloatArray:
    noise = _float_array("noise", values)
    if noise.shape not in [(), (workers,)]:
        raise PlanError(f"noise must be one number, or one a worker ({workers}), not of shape {noise.shape}.")
    bad = noise[~(np.isfinite(noise) & (noise >= 0))]
    if len(bad):
        raise PlanError(f"noise must be a finite number from 0 up, not {bad[0]}.")
    return np.full(workers, noise)


def _variances(variance: Callable[[float], float], widths: range) -> FloatArray:
    phi = np.array([variance(bits) for bits in widths], dtype=np.float64)
    bad = np.flatnonzero(~(np.isfinite(phi) & (phi >= 0)))
    if len(bad):
        value, bits = phi[bad[0]], widths[bad[0]]
        raise PlanError(f"variance must be finite and from 0 up, but is {value} at {bits} bits.")
    return phi


def _check_budget(total_bits: int, workers: int, widths: range) -> None:
    if not widths or widths.step != 1:
        raise PlanError(f"widths must be one or more consecutive numbers of bits, not {widths!r}.")
    if not isinstance(total_bits, Integral):
        raise PlanError(f"the total of bits must be a whole number, not {total_bits!r}.")
    low, high = widths[0], widths[-1]
    if not workers * low <= total_bits <= workers * high:
        raise PlanError(
            f"a total of {total_bits} bits is impossible for {workers} worker{'s' if workers > 1 else ''}: "
            f"the codec takes {_describe_range(low, high)} bits each, so the total must be "
            f"{_describe_range(workers * low, workers * high)}."
        )


def _describe_range(low: int, high: int) -> str:
    return f"exactly {low}" if low == high else f"from {low} to {high}"
