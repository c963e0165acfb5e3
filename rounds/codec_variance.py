"""What the plan counts as an upload's error for each number of bits. bench/widths.py is the check on it."""

import numpy as np

from ..codec.payload import Vector
from ..codec.rotated import Rotated
from ..planner.code import FloatArray
from ..training.config import Config

SMOOTHING = 0.7
SAMPLE_EVERY = 10  # rounds between samples


class CodecVariance:
    """The φ that the plan counts for a number of bits.

    It is the codec's stated error, unless the optimizer is plain SGD, which a `floor` of 0 says. Giving the
    bits to the strong blocks lowers the error as SGD feels it. Adam scales the weak blocks up again,
    and their error with them.
    """

    def __init__(self, config: Config, dimension: int, floor: float = 0.5) -> None:
        self.codec, self.dimension = config.coding.uplink(floor), dimension
        self.plain_sgd = not floor
        measures = config.coding.scheme == "adaptive" and not floor
        self._measured = self.codec if measures and isinstance(self.codec, Rotated) else None
        self.energies: FloatArray | None = None  # each block's part of the whole, smoothed
        self._known: dict[float, float] = {}

    def sample(self, number: int, gradient: Vector) -> None:
        if self._measured and (self.energies is None or number % SAMPLE_EVERY == 0):
            energies = np.square(self._measured.norms(gradient))
            if total := energies.sum():
                before = energies / total if self.energies is None else self.energies
                self.energies, self._known = SMOOTHING * before + (1 - SMOOTHING) * energies / total, {}

    def at(self, bits: float) -> float:
        """φ. A rotated error points nowhere in particular, and so slows SGD less than its size suggests."""
        if self.energies is None or not self._measured:
            return self.codec.variance(bits, self.dimension)
        if bits not in self._known:
            phi = self._measured.variance_on(np.sqrt(self.energies), bits)
            self._known[bits] = phi * phi / (1 + phi)
        return self._known[bits]
