"""The header that opens every payload, and the errors that a bad payload raises."""

import struct
from typing import NamedTuple, TypeAlias

import numpy as np
from numpy.typing import NDArray

Payload: TypeAlias = bytes | bytearray | memoryview
Bytes: TypeAlias = NDArray[np.uint8]
Vector: TypeAlias = NDArray[np.float32]

FLOAT32_MAX = float(np.finfo(np.float32).max)

STEPS_PER_BIT = 2**16  # fractional bits are rounded to these steps, to fit the header

_MAGIC = b"G"
_VERSION = 2
CODEC_IDS = ("none", "qsgd", "rotated", "sign")  # the header holds a codec's position here, so only append
_LAYOUT = struct.Struct("<cBBBIQQ")
HEADER_SIZE = _LAYOUT.size


class PayloadError(ValueError):
    """A payload is truncated, inconsistent, or not the one that was expected."""


class NonFiniteError(PayloadError):
    """A vector or a payload holds NaN or infinity."""


class Header(NamedTuple):
    """The first bytes of a payload: what a decoder must know before it reads the rest."""

    codec: str
    bits: float
    bucket: int  # 0 for no buckets
    dimension: int
    seed: int

    def pack(self) -> bytes:
        whole, fraction = divmod(round(self.bits * STEPS_PER_BIT), STEPS_PER_BIT)
        extra = self.bucket or fraction  # they share a field: no codec has both
        codec = CODEC_IDS.index(self.codec)
        return _LAYOUT.pack(_MAGIC, _VERSION, codec, whole, extra, self.dimension, self.seed)

    @classmethod
    def unpack(cls, data: Bytes) -> "Header":
        if data.size < HEADER_SIZE:
            raise PayloadError(f"payload is truncated: {data.size} bytes, and its header takes {HEADER_SIZE}")
        magic, version, codec, bits, bucket, dimension, seed = _LAYOUT.unpack_from(data.data)
        if magic != _MAGIC:
            raise PayloadError(f"not a gradcode payload: it starts with {magic!r}, not {_MAGIC!r}")
        if version != _VERSION:
            raise PayloadError(
                f"payload has format version {version} and this gradcode reads version {_VERSION}. "
                "Install the same release at both ends."
            )
        if codec >= len(CODEC_IDS):
            raise PayloadError(f"payload names an unknown codec, number {codec}")
        if CODEC_IDS[codec] == "rotated":  # the one codec with fractional bits
            bits, bucket = bits + bucket / STEPS_PER_BIT, 0
        return cls(CODEC_IDS[codec], bits, bucket, dimension, seed)
