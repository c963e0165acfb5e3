"""Error feedback: a worker adds what its quantizer lost to its next gradient.

The residual moves on only when the master says that the upload counted. After a missed round it is what it
was before, and that round's gradient is dropped: the decoding weights already make up for misses, so
carrying it over would count it twice.
"""

import numpy as np

from ..codec import Codec
from ..codec.payload import Vector
from .work import Work


class Feedback:
    """One worker's residual: what its quantizer has lost so far."""

    def __init__(self, codec: Codec, size: int, *, damped: bool) -> None:
        self.codec, self.damped = codec, damped
        self.residual: Vector = np.zeros(size, np.float32)
        self._pending: dict[int, Vector] = {}  # by round: the next residual, if that round counts

    def clear(self) -> None:
        self.residual, self._pending = np.zeros_like(self.residual), {}

    def encode(self, gradient: Vector, work: Work, seed: int) -> bytes:
        self.residual = self._pending.get(work.counted, self.residual)
        self._pending = {}
        wanted = gradient + self.residual
        payload = self.codec.encode(wanted, work.bits, seed)
        if self.damped:
            # An unbiased quantizer multiplies the residual's energy by φ each round, which explodes from
            # φ = 1 on. Scaled to its best fit, it always loses less than it was given.
            decoded = self.codec.decode(payload)
            energy = np.einsum("i,i", decoded, decoded, dtype=np.float64)
            fit = float(np.einsum("i,i", wanted, decoded, dtype=np.float64) / energy) if energy else 0.0
            payload = self.codec.encode(wanted * max(fit, 0.0), work.bits, seed)
        self.codec.accumulate(payload, wanted, -1.0)
        self._pending = {work.round: wanted}
        return payload


def new_feedback(kind: bool | str, codec: Codec, size: int) -> Feedback | None:
    """For a value of `coding.error_feedback`."""
    return Feedback(codec, size, damped=kind is True) if kind else None
