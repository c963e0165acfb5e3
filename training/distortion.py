"""The error of an upload at each width, on this run's own gradients."""

import numpy as np

from ..codec.rotated import Rotated
from ..planner.code import FloatArray
from .config import Config
from .downlink import Float32Array

MEMORY = 0.7
EVERY = 10  # rounds between samples


class Distortion:
    """The codec's stated error, until `sample` has shown how uneven the gradient's blocks are."""

    def __init__(self, config: Config, dimension: int, floor: float = 0.5) -> None:
        self.codec, self.dimension = config.coding.uplink(floor), dimension
        self._measures = config.coding.scheme == "adaptive"
        self.energies: FloatArray | None = None  # each block's part of the whole, smoothed
        self._known: dict[float, float] = {}

    def sample(self, number: int, gradient: Float32Array) -> None:
        due = self.energies is None or number % EVERY == 0
        if due and self._measures and isinstance(self.codec, Rotated):
            energies = np.square(self.codec.norms(gradient))
            if total := energies.sum():
                before = energies / total if self.energies is None else self.energies
                self.energies, self._known = MEMORY * before + (1 - MEMORY) * energies / total, {}

    def at(self, bits: float) -> float:
        """φ"""
        if self.energies is None or not self._measures or not isinstance(self.codec, Rotated):
            return self.codec.variance(bits, self.dimension)
        if bits not in self._known:
            self._known[bits] = self.codec.variance_on(np.sqrt(self.energies), bits)
        return self._known[bits]
