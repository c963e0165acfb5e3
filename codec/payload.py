"""The header that opens every payload, and the errors that a bad payload raises."""

import struct
from typing import NamedTuple, TypeAlias

import numpy as np
from numpy.typing import NDArray

Payload: TypeAlias = bytes | bytearray | memoryview
Bytes: TypeAlias = NDArray[np.uint8]
Vector: TypeAlias = NDArray[np.float32]

FLOAT32_MAX = float(np.finfo(np.float32).max)

STEPS = 2**16  # of a fractional width in one bit

_MAGIC = b"G"
_VERSION = 2
_CODECS = ("none", "qsgd", "rotated", "sign")  # a codec travels as its position here
_LAYOUT = struct.Struct("<cBBBIQQ")
HEADER_SIZE = _LAYOUT.size


class PayloadError(ValueError):
    """A payload is truncated, inconsistent, or not the one that was expected."""


class NonFiniteError(PayloadError):
    """A vector or a payload holds NaN or infinity."""


class Header(NamedTuple):
    """What a decoder must know before it reads the body."""

    codec: str
    bits: float
    bucket: int  # 0 for no buckets
    dimension: int
    seed: int

    def pack(self) -> bytes:
        codec = _CODECS.index(self.codec)
        whole, fraction = divmod(round(self.bits * STEPS), STEPS)  # no codec has both fractions and buckets
        return _LAYOUT.pack(
            _MAGIC, _VERSION, codec, whole, self.bucket or fraction, self.dimension, self.seed
        )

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
        if codec >= len(_CODECS):
            raise PayloadError(f"payload names an unknown codec, number {codec}")
        if _CODECS[codec] == "rotated":
            bits, bucket = bits + bucket / STEPS, 0
        return cls(_CODECS[codec], bits, bucket, dimension, seed)
