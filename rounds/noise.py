"""Estimate ν, the per-sample gradient variance over the squared norm of the true gradient.

Two workers' gradients share only the signal, so their inner product estimates ‖g‖². One worker's squared
norm is ‖g‖² + σ²/b. Both are smoothed apart, since one round's estimate of the signal can be negative.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass

SMOOTHING = 0.98
MAX_NU = 1e6


@dataclass(frozen=True)
class Term:
    """What the noise estimate needs of one upload that counted."""

    weight: float
    batch: int
    energy: float  # ‖gradient‖² before quantizing
    decoded_energy: float


@dataclass
class NoiseEstimate:
    """Running means of the true gradient's squared norm and of one sample's variance."""

    signal: float = 0.0
    variance: float = 0.0

    def update(self, terms: Sequence[Term], total_energy: float) -> None:
        """`total_energy` is ‖Σ weight · decoded gradient‖², which holds every pair's inner product."""
        own = sum(a.weight**2 for a in terms)
        pairs = sum(a.weight for a in terms) ** 2 - own
        if pairs <= 1e-3 * own:  # one worker, or so nearly one that rounding would decide
            return
        signal = (total_energy - sum(a.weight**2 * a.decoded_energy for a in terms)) / pairs
        variance = sum(a.batch * (a.energy - signal) for a in terms) / len(terms)
        if math.isfinite(signal + variance):
            self.signal = SMOOTHING * self.signal + (1 - SMOOTHING) * signal
            self.variance = SMOOTHING * self.variance + (1 - SMOOTHING) * variance

    @property
    def nu(self) -> float | None:
        """None until two workers have answered in one round."""
        if self.variance <= 0:
            return 0.0 if self.signal > 0 else None
        return self.variance / max(self.signal, self.variance / MAX_NU)
