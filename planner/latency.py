"""Estimate a worker's chance of being late from its response times.

Every function takes two arrays of one length. `times` are seconds. Where `answered` is false the work was
abandoned, so the true time is only known to be longer (right-censored). An infinite time is a failure: an
answer that no deadline would have brought.
"""

from dataclasses import dataclass
from typing import Literal

import numpy as np
from numpy.typing import NDArray

from .code import FloatArray

Model = Literal["shifted_exponential", "exponential", "empirical"]
BoolArray = NDArray[np.bool_]

FIT_WEIGHT = 5.0  # the fitted curve counts for this many observations
PRIOR_ON_TIME_ANSWERS = 0.5  # the ½ in `late_probability`


@dataclass(frozen=True)
class Fit:
    """A shifted exponential distribution of times: P(T > t) = exp(−rate · (t − shift)) beyond the shift."""

    shift: float
    rate: float

    def survival(self, t: FloatArray) -> FloatArray:
        # The cap keeps every value positive, so that one can be divided by another.
        return np.exp(-np.clip(self.rate * (t - self.shift), 0.0, 600.0))


def fit(times: FloatArray, answered: BoolArray, *, shifted: bool = True) -> Fit:
    """The censored maximum-likelihood fit: shift = the fastest answer, rate = answers / Σ (t − shift)₊.

    >>> fit(np.array([1.0, 2.0, 4.0]), np.array([True, True, False]))
    Fit(shift=1.0, rate=0.5)
    """
    if not answered.any():
        return Fit(0.0, 0.0)
    shift = float(times[answered].min()) if shifted else 0.0
    waited = float(np.maximum(times[np.isfinite(times)] - shift, 0.0).sum())
    return Fit(shift, int(answered.sum()) / max(waited, 1e-12))


def late_curve(times: FloatArray, answered: BoolArray, deadlines: FloatArray, model: Model) -> FloatArray:
    """P(T > deadline) at each deadline: the fit, corrected by what was observed.

    This is the Kaplan-Meier estimate with the fit as a prior (Susarla and Van Ryzin, 1976). Where there are
    observations they decide, whatever their shape. Past the point where work was abandoned, the fit does.
    `empirical` gives the fit no weight, so it only continues the curve past the last observation; without
    that, an automatic deadline could fall but never rise.

    >>> late_curve(np.array([1.0, 2.0, 3.0]), np.array([True, False, True]), np.array([2.0]), "empirical")
    array([0.66666667])
    """
    finite = np.isfinite(times)
    if not finite.any():
        return np.ones_like(deadlines)
    order = np.lexsort((~answered[finite], times[finite]))  # at a tie, answers come first
    t, done = times[finite][order], answered[finite][order]
    prior = fit(t, done, shifted=model == "shifted_exponential")
    weight = 1e-9 if model == "empirical" else FIT_WEIGHT

    # Each abandoned round hands its mass on to whatever lies beyond it.
    beyond = weight * prior.survival(t[~done]) + (len(t) - 1 - np.flatnonzero(~done))
    handed_on = np.concatenate([[1.0], np.cumprod(1 + 1 / beyond)])
    abandoned = np.searchsorted(t[~done], deadlines, side="left")
    waiting = len(t) - abandoned - np.searchsorted(t[done], deadlines, side="right")
    late = (weight * prior.survival(deadlines) + waiting) / (weight + len(t)) * handed_on[abandoned]
    return np.asarray(1 - finite.mean() * (1 - np.minimum(late, 1.0)))


def late_probability(times: FloatArray, answered: BoolArray, deadline: float, model: Model) -> float:
    """The p whose 1 / (1 − p) is a nearly unbiased decoding weight.

    With s of m on time that weight is (m + ½) / (s + ½). While s is small, m / s is too high for each worker,
    and (m + 1) / (s + 1) makes the total too low, because the shares come from the same counts. A worker that
    has always made this deadline gets exactly 0, and so a weight of exactly 1.

    >>> round(late_probability(np.ones(2), np.array([True, False]), 1.0, "empirical"), 6)
    0.4
    """
    if answered.all() and (times <= deadline).all():
        return 0.0
    late = float(late_curve(times, answered, np.array([deadline]), model)[0])
    return late * len(times) / (len(times) + PRIOR_ON_TIME_ANSWERS)
