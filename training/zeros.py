"""Tell the master where a gradient is exactly zero, so that it does not train those values on noise.

Rotating spreads a block's rounding error over all of the block. Adam would then move an embedding row that no
sample uses as fast as any other. So an upload marks zeros, a bit for each value, deflated, and the master
clears what every upload of the round marks. The true sum is zero there, so the estimate stays unbiased.
"""

import zlib
from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from ..codec import PayloadError
from ..codec.payload import Vector
from .layout import Bytes, Layout

Mask = NDArray[np.bool_]
KEEP_ZEROS = ("none", "qsgd")  # the codecs that need no marks


class Zeros:
    """A worker's choice of the zeros that are worth their bytes.

    Those are whole lines of a tensor, along any axis, and values that have been zero in all its batches.
    Others, such as ReLU leaves, fall anew in each batch, and would cost about as much as the gradient.
    """

    def __init__(self, layout: Layout) -> None:
        self._shapes = [tuple(n for n in p.shape if n != 1) for p in layout.trainable.values()]
        self._ends = np.cumsum([p.numel() for p in layout.trainable.values()]).tolist()
        self._always: dict[int, NDArray[np.uint8] | None] = {}  # by tensor: packed, or None once it has none

    def mark(self, gradient: Vector) -> bytes:
        """Empty if there is nothing to mark."""
        marks = gradient == 0
        if not marks.any():
            self._always = dict.fromkeys(range(len(self._ends)))
            return b""
        for index, (start, end) in enumerate(zip([0, *self._ends], self._ends, strict=False)):
            part = marks[start:end]
            if not part.any():
                self._always[index] = None
            elif len(self._shapes[index]) > 1:
                self._keep_lasting(index, part.reshape(self._shapes[index]))
        return zlib.compress(np.packbits(marks).data, level=1) if marks.any() else b""

    def _keep_lasting(self, index: int, zero: Mask) -> None:
        lines = [zero.all(axis, keepdims=True) for axis in range(zero.ndim)]
        always = self._always.get(index, np.uint8(255))
        if always is None:
            zero[...] = False
        else:
            always = always & np.packbits(zero)
            self._always[index] = always if always.any() else None
            zero[...] = np.unpackbits(always, count=zero.size).view(bool).reshape(zero.shape)
        for line in lines:
            if line.any():
                zero |= line


def largest_marks(size: int) -> int:
    """Deflating adds a little to what it cannot shorten."""
    return size // 7 + 64


def unpack_marks(marks: Bytes, size: int) -> NDArray[np.uint8]:
    expected, inflater = -(-size // 8), zlib.decompressobj()
    try:
        bits = inflater.decompress(marks, expected + 1)
    except zlib.error as error:
        raise PayloadError(f"its marks of zeros are damaged: {error}") from None
    if len(bits) != expected or not inflater.eof:
        raise PayloadError(f"its marks of zeros are not those of {size:,} values")
    return np.frombuffer(bits, np.uint8)


def clear_zeros(total: Vector, marks: Sequence[Bytes]) -> bool:
    """Set to zero what every upload marks. Returns whether that was anything."""
    if not marks or not all(marks):
        return False
    common = unpack_marks(marks[0], total.size)
    for each in marks[1:]:
        common = common & unpack_marks(each, total.size)
        if not common.any():
            return False
    total *= np.unpackbits(~common, count=total.size).view(bool)
    return True
