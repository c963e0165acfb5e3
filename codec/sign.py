"""The one-bit quantizer of 1-bit SGC: the norm, and +1 with probability ½ + x / (2‖x‖) for each value."""

import math

import numpy as np

from .base import Codec
from .payload import FLOAT32_MAX, Bytes, Header, Vector

CHUNK = 2**13  # values handled at a time, so that no temporary is the size of the model


class Sign(Codec):
    """The codec that sends one norm, and one random sign for each value."""

    name = "sign"
    widths = range(1, 2)

    def variance(self, bits: float, dimension: int) -> float:
        """Every value decodes to ±‖x‖, so φ is exactly l − 1."""
        self._require_in_range(bits)
        return max(dimension - 1.0, 0.0)

    def _float_count(self, dimension: int) -> int:
        return 1

    def _encode(self, x: Vector, header: Header, floats: Bytes, codes: Bytes) -> bool:
        starts, rng = range(0, x.size, CHUNK), np.random.default_rng(header.seed)
        norm = math.sqrt(sum(np.square(x[at : at + CHUNK], dtype=np.float64).sum() for at in starts))
        if not math.isfinite(norm):
            return False
        floats.view("<f4")[0] = scale = np.float32(min(norm, FLOAT32_MAX))
        for at in starts:
            values = x[at : at + CHUNK]
            negative = (2 * rng.random(values.size) - 1) * float(scale) >= values
            codes[at // 8 : (at + CHUNK) // 8] = np.packbits(negative, bitorder="little")
        return True

    def _accumulate(
        self, header: Header, floats: Bytes, codes: Bytes, out: Vector, weight: np.float32
    ) -> float:
        norm = floats.view("<f4")[0]
        with np.errstate(over="ignore", invalid="ignore"):  # the caller finds the sum not finite
            for at in range(0, out.size, CHUNK):
                sums = out[at : at + CHUNK]
                negative = np.unpackbits(codes[at // 8 :], count=sums.size, bitorder="little")
                sums += (1 - 2 * negative.astype(np.float32)) * (norm * weight)
        return out.size * float(norm) ** 2
