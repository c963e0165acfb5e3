"""The Lloyd-Max quantizer: the levels that round a standard normal value with the least squared error."""

import functools
import math
from statistics import NormalDist
from typing import TypeAlias

import numpy as np
from numpy.typing import NDArray

FloatArray: TypeAlias = NDArray[np.float64]

# Levels are rounded to this grid. They are solved far more finely than that, and none lies near a tie, so
# machines whose exp and erfc differ in the last digits still agree on every bit.
GRID = 2.0**-16


@functools.cache
def levels(bits: int) -> tuple[float, ...]:
    """Return the 2**(bits − 1) positive levels in rising order. The others are their negatives.

    >>> [round(level, 3) for level in levels(2)]
    [0.453, 1.51]
    """
    return tuple(round(level / GRID) * GRID for level in solve(bits).tolist())


@functools.cache
def unbiased_error(bits: int) -> float:
    """Return D / (1 − D), the error once the shrinkage of rounding is undone. D is the error before."""
    exact = solve(bits)
    _, _, mass = _cells(exact)
    kept = 2 * float(mass @ exact**2)  # E[q²] = 1 − D
    return float(f"{1 / kept - 1:.6g}")  # rounded, so that plans are the same on every machine too


def solve(bits: int) -> FloatArray:
    """Find the positive levels that are each the mean of their own cell, by Newton's method."""
    count = 2 ** (bits - 1)
    start = NormalDist(sigma=math.sqrt(3))  # the best density of levels, as their number grows
    q = np.array([start.inv_cdf(0.5 + (i + 0.5) / (2 * count)) for i in range(count)])
    for _ in range(8):
        edges, density, mass = _cells(q)
        means = -np.diff(density) / mass
        # How a cell's mean moves with the levels below and above it, through the edge that they share.
        inner, height = edges[1:-1], density[1:-1]
        below = height * (means[1:] - inner) / mass[1:] / 2
        above = height * (inner - means[:-1]) / mass[:-1] / 2
        slope = np.diag(np.append(0, below) + np.append(above, 0)) + np.diag(below, -1) + np.diag(above, 1)
        q = q + _solve_tridiagonal(np.eye(count) - slope, means - q)
    return q


def _cells(q: FloatArray) -> tuple[FloatArray, FloatArray, FloatArray]:
    """Return the edges of the levels' cells, the normal density at each edge, and each cell's probability."""
    edges = np.concatenate([[0], (q[:-1] + q[1:]) / 2, [math.inf]])
    tails = np.array([math.erfc(edge / math.sqrt(2)) / 2 for edge in edges])
    return edges, np.exp(-(edges**2) / 2) / math.sqrt(2 * math.pi), -np.diff(tails)


def _solve_tridiagonal(matrix: FloatArray, right: FloatArray) -> FloatArray:
    """Eliminate by hand: LAPACK would wake its thread pool, which on a busy machine takes far longer."""
    pivots, x = matrix.diagonal().copy(), right.copy()
    for i in range(1, x.size):
        factor = matrix[i, i - 1] / pivots[i - 1]
        pivots[i] -= factor * matrix[i - 1, i]
        x[i] -= factor * x[i - 1]
    for i in range(x.size - 1, 0, -1):
        x[i - 1] -= matrix[i - 1, i] * x[i] / pivots[i]
    return x / pivots
