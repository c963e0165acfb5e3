"""Choose the deadline that makes the most progress per second.

The convergence bounds grow with 1 + 1/S, where S = Σ 1/c_i. Times the expected length of a round, that is
the same bound counted in seconds.
"""

import numpy as np

from .code import FloatArray, costs

SHORTEST = 0.01  # seconds; below this a deadline measures the operating system's scheduler
STEP = 1.1
TOLERANCE = 1.005


def candidates(longest: float) -> FloatArray:
    """Rising times up to `longest`. They are the same on every call, which helps the deadline to settle."""
    steps = SHORTEST * STEP ** np.arange(-30, np.ceil(np.log(longest / SHORTEST) / np.log(STEP)))
    return np.append(steps[steps < longest], longest)


def expected_length(times: FloatArray, still_open: FloatArray) -> FloatArray:
    """E[min(deadline, slowest answer)] with each of `times` as the deadline, along the last axis.

    `still_open` is the chance that someone has not answered by then.

    >>> expected_length(np.array([1.0, 2.0, 3.0]), np.array([1.0, 0.0, 0.0]))
    array([1. , 1.5, 1.5])
    """
    before = np.concatenate([np.ones_like(still_open[..., :1]), still_open[..., :-1]], axis=-1)
    return np.cumsum(np.diff(times, prepend=0.0) * (before + still_open) / 2, axis=-1)


def choose_deadline(
    times: FloatArray,
    late: FloatArray,
    phi: FloatArray,
    noise: FloatArray,
    *,
    overhead: float,
    max_variance: float,
) -> float:
    """Minimise (1 + 1/S) · (overhead + expected length) over `times`.

    The learning rate is the user's, so 1/S may be at most `max_variance` times what it is at the longest
    deadline. Among deadlines that are as good as the best, this takes twice the shortest: a margin that costs
    nothing, yet does not let a worker that freezes hold a round for long.
    """
    utility = (1 / costs(late, phi[:, None], noise[:, None])).sum(axis=0)
    return best_deadline(times, late, utility, overhead=overhead, max_variance=max_variance)


def best_deadline(
    times: FloatArray, late: FloatArray, utility: FloatArray, *, overhead: float, max_variance: float
) -> float:
    """As `choose_deadline`, given S at each of the times."""
    if utility[-1] == 0:
        return float(times[-1])
    allowed = (utility * max_variance >= utility[-1]) & (times >= min(SHORTEST, times[-1]))
    price = (1 + 1 / utility[allowed]) * (
        overhead + expected_length(times, 1 - np.prod(1 - late, axis=0))[allowed]
    )
    good = times[allowed][price <= price.min() * TOLERANCE]
    return float(good[good <= 2 * good[0]][-1])
