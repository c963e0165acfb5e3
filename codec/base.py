"""What all codecs share: the interface, and the checks that stand between a caller and a kernel.

A payload is a header, then some float32 numbers (scales, norms, or the values themselves), then packed codes.
Kernels trust their arguments, so every length is settled here first.
"""

import io
import math
import operator
from abc import ABC, abstractmethod
from typing import Any, TypeVar

import numpy as np
from numpy.typing import NDArray

from .payload import HEADER_SIZE, STEPS_PER_BIT, Bytes, Header, NonFiniteError, Payload, PayloadError, Vector

Array = TypeVar("Array", bound=NDArray[Any])


class Codec(ABC):
    """An unbiased quantizer. It keeps no state between calls, so threads may share one."""

    name: str
    widths: range  # the whole numbers of bits a value that it can send
    finest: float | None = None  # if set, fractional bits are allowed too, from this number up
    bucket: int | None = None  # if set, this many values share a norm

    def encode(self, x: Vector, bits: float, seed: int) -> bytes:
        """Quantize the flat vector x. Different seeds, each in [0, 2**64), give independent errors."""
        bits, seed = self._checked_bits(bits), operator.index(seed)
        if not 0 <= seed < 2**64:
            raise ValueError(f"a seed must be in [0, 2**64), not {seed}")
        x = np.asarray(x)
        if x.ndim != 1:
            raise ValueError(f"a codec takes a flat vector, not one of shape {x.shape}")
        x = read_only(np.require(x, np.float32, ["C", "A"]))
        header = Header(self.name, bits, self.bucket or 0, x.size, seed)
        # Once no view of it is left, a BytesIO hands over its bytes without a copy.
        payload = io.BytesIO(bytes(self.size(bits, x.size)))
        payload.write(header.pack())
        finite = self._encode(x, header, *self._split(np.frombuffer(payload.getbuffer(), np.uint8), header))
        if not finite:
            first = int(np.isfinite(x).argmin())
            raise NonFiniteError(f"cannot encode a non-finite vector: value {first:,} is {x[first]}")
        return payload.getvalue()

    def decode(self, payload: Payload) -> Vector:
        """Return a new float32 vector whose mean over seeds is the vector that was encoded."""
        header, floats, codes = self._open(payload)
        out = np.zeros(header.dimension, np.float32)
        self._accumulate(header, floats, codes, out, np.float32(1))
        return out

    def accumulate(self, payload: Payload, out: Vector, weight: float) -> float:
        """Add weight · decoded to `out` in place, and return ‖decoded‖². An error leaves `out` untouched."""
        if out.dtype != np.float32 or out.ndim != 1 or not out.flags.carray:
            raise ValueError("out must be a flat, contiguous, aligned and writable float32 array")
        if not math.isfinite(weight):
            raise ValueError(f"a weight must be finite, not {weight}")
        header, floats, codes = self._open(payload, dimension=out.size)
        return self._accumulate(header, floats, codes, out, np.float32(weight))

    def check(self, payload: Payload, bits: float, dimension: int) -> None:
        """Raise PayloadError unless the payload is whole, finite and of this codec, bits and dimension."""
        self._open(payload, self._checked_bits(bits), dimension)

    def size(self, bits: float, dimension: int) -> int:
        """Return the exact length of a payload, in bytes."""
        bits, dimension = self._checked_bits(bits), operator.index(dimension)
        if dimension < 0:
            raise ValueError(f"a dimension cannot be negative: {dimension}")
        return HEADER_SIZE + 4 * self._float_count(dimension) + self._code_bytes(bits, dimension)

    def warm(self) -> None:
        """Compile every kernel, or load it from the cache, so that no later call has to."""
        x = np.ones(1, np.float32)
        self.accumulate(self.encode(x, self.widths[0], seed=0), x, 1.0)

    @abstractmethod
    def variance(self, bits: float, dimension: int) -> float:
        """Return φ, the expected ‖decoded − x‖² / ‖x‖² or a bound on it. `bits` may be fractional."""

    @abstractmethod
    def _float_count(self, dimension: int) -> int:
        """How many float32 numbers follow the header."""

    def _code_bytes(self, bits: float, dimension: int) -> int:
        """How many bytes of packed codes follow those. By default each value takes `bits`, with no gaps."""
        return -(-dimension * int(bits) // 8)

    @abstractmethod
    def _encode(self, x: Vector, header: Header, floats: Bytes, codes: Bytes) -> bool:
        """Write every byte of `floats` and `codes`, or return False if x is not finite."""

    @abstractmethod
    def _accumulate(
        self, header: Header, floats: Bytes, codes: Bytes, out: Vector, weight: np.float32
    ) -> float:
        """Do the work of `accumulate` on a payload that has passed every check."""

    @property
    def narrowest(self) -> float:
        return self.finest or self.widths[0]

    def _checked_bits(self, bits: float) -> float:
        self._require_in_range(bits)
        if self.finest:
            return round(float(bits) * STEPS_PER_BIT) / STEPS_PER_BIT
        if bits != int(bits):
            raise ValueError(f'codec "{self.name}" takes a whole number of bits, {self._range()}, not {bits}')
        return int(bits)

    def _require_in_range(self, bits: float) -> None:
        if not self.narrowest <= bits <= self.widths[-1]:
            raise ValueError(f'codec "{self.name}" takes {self._range()} bits, not {bits}')

    def _range(self) -> str:
        first, last = self.narrowest, self.widths[-1]
        return f"{first} to {last}" if first < last else f"{first}"

    def _split(self, data: Bytes, header: Header) -> tuple[Bytes, Bytes]:
        middle = HEADER_SIZE + 4 * self._float_count(header.dimension)
        return data[HEADER_SIZE:middle], data[middle:]

    def _open(
        self, payload: Payload, bits: float | None = None, dimension: int | None = None
    ) -> tuple[Header, Bytes, Bytes]:
        """Validate a payload, and return its header and views of its floats and codes."""
        data = read_only(np.frombuffer(payload, np.uint8))
        header = Header.unpack(data)
        if header.codec != self.name:
            raise PayloadError(f'payload is of codec "{header.codec}", expected "{self.name}"')
        if header.bucket != (self.bucket or 0):
            raise PayloadError(f"payload has bucket {header.bucket or None}, expected {self.bucket}")
        if not self.narrowest <= header.bits <= self.widths[-1]:
            raise PayloadError(f'payload has {header.bits:g} bits and "{self.name}" takes {self._range()}')
        if bits is not None and header.bits != bits:
            raise PayloadError(f"payload has {header.bits:g} bits a value, expected {bits:g}")
        if dimension is not None and header.dimension != dimension:
            raise PayloadError(f"payload has dimension {header.dimension:,}, expected {dimension:,}")
        size = self.size(header.bits, header.dimension)
        if data.size != size:
            raise PayloadError(
                f"payload is {'truncated' if data.size < size else 'too long'}: {data.size:,} bytes, "
                f"and {header.dimension:,} values at {header.bits:g} bits take {size:,}"
            )
        floats, codes = self._split(data, header)
        self._check_floats(floats.view("<f4"))
        self._check_codes(header, codes)
        return header, floats, codes

    def _check_codes(self, header: Header, codes: Bytes) -> None:  # noqa: B027
        """Raise PayloadError for invalid codes. Override it if not every string of bytes can be decoded."""

    def _check_floats(self, floats: Vector) -> None:
        if not all_finite(floats):
            raise NonFiniteError("payload holds a non-finite scale")
        if floats.min(initial=0) < 0:
            raise PayloadError("payload holds a negative scale")


def all_finite(x: Vector) -> bool:
    """Look for NaN and infinity without the vector-sized mask of np.isfinite: both show in the extremes."""
    with np.errstate(invalid="ignore"):
        return math.isfinite(x.min(initial=0)) and math.isfinite(x.max(initial=0))


def read_only(array: Array) -> Array:
    """Return a read-only view. Given writable arrays too, Numba would compile each kernel twice."""
    view = array.view()
    view.setflags(write=False)
    return view
