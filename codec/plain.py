"""The codec "none": float32 values as they are, behind the same header and checks as the others."""

import numpy as np

from .base import Codec, all_finite
from .payload import Bytes, Header, NonFiniteError, Payload, Vector


class Plain(Codec):
    """The lossless codec, which sends float32 values. Every method ignores `bits`."""

    name = "none"
    widths = range(32, 33)

    def decode(self, payload: Payload) -> Vector:
        _, floats, _ = self._open(payload)
        return floats.view("<f4").astype(np.float32)  # a copy: adding to zeros would lose the sign of −0

    def variance(self, bits: float, dimension: int) -> float:
        return 0.0

    def _checked_bits(self, bits: float) -> int:
        return 32

    def _float_count(self, dimension: int) -> int:
        return dimension

    def _code_bytes(self, bits: float, dimension: int) -> int:
        return 0

    def _check_floats(self, floats: Vector) -> None:
        if not all_finite(floats):
            raise NonFiniteError("payload holds a non-finite value")

    def _encode(self, x: Vector, header: Header, floats: Bytes, codes: Bytes) -> bool:
        floats.view("<f4")[:] = x
        return all_finite(x)

    def _accumulate(
        self, header: Header, floats: Bytes, codes: Bytes, out: Vector, weight: np.float32
    ) -> float:
        from .plain_kernels import accumulate  # numba is slow to import, and planning does not need it

        return accumulate(floats, out, weight)
