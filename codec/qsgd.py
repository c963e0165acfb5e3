"""The quantizer of Song and Choi's paper (QSGD): a norm, then signs and randomly rounded magnitudes.

With s = 2**(bits − 1) − 1, a value x becomes ‖x‖ · sign(x) · k / s, where k is one of the two whole numbers
around s |x| / ‖x‖, drawn so that the mean is exact. Buckets apply this to each run of so many values.
"""

import math
import operator

import numpy as np

from .base import Codec
from .payload import Bytes, Header, Vector


class Qsgd(Codec):
    """The codec that rounds each value at random to a multiple of its bucket's norm / s."""

    name = "qsgd"
    widths = range(2, 33)

    def __init__(self, bucket: int | None = None) -> None:
        if bucket is not None and not 1 <= operator.index(bucket) < 2**32:
            raise ValueError(f"a bucket holds 1 to {2**32 - 1:,} values, not {bucket}")
        self.bucket = None if bucket is None else int(bucket)

    def variance(self, bits: float, dimension: int) -> float:
        """Return the paper's bound l / (4 s²), where l values share a norm."""
        self._require_in_range(bits)
        return min(dimension, self._bucket_size(dimension)) / (4 * (math.pow(2, bits - 1) - 1) ** 2)

    def _bucket_size(self, dimension: int) -> int:
        return self.bucket or max(dimension, 1)

    def _float_count(self, dimension: int) -> int:
        return -(-dimension // self._bucket_size(dimension))

    def _encode(self, x: Vector, header: Header, floats: Bytes, codes: Bytes) -> bool:
        from .qsgd_kernels import encode  # numba is slow to import, and planning does not need it

        norms = floats.view(np.float32)
        return encode(x, int(header.bits), np.uint64(header.seed), self._bucket_size(x.size), norms, codes)

    def _accumulate(
        self, header: Header, floats: Bytes, codes: Bytes, out: Vector, weight: np.float32
    ) -> float:
        from .qsgd_kernels import accumulate

        return accumulate(floats, codes, int(header.bits), self._bucket_size(out.size), out, weight)
