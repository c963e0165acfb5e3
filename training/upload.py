"""What a worker sends for one round, and the checks that it must pass to enter an estimate."""

import math
from dataclasses import dataclass

import torch

from ..codec import Codec, NonFiniteError, PayloadError
from .layout import Bytes, Layout, unpack_flags
from .merging import Rule, is_usable
from .zeros import unpack_marks


@dataclass(frozen=True)
class Upload:
    """A worker's answer: a quantized gradient, and what the master needs beside it."""

    payload: Bytes  # the quantized gradient
    buffers: Bytes  # those that the batch changed
    used: bytes  # a flag for each trainable tensor that got a gradient
    loss: float
    energy: float  # ‖gradient‖² before quantizing
    version: int = 0  # of the replica at which, or ahead of which, the gradient was taken
    zeros: Bytes = b""  # where the gradient is exactly zero
    count: float | None = None  # what the task's `mean_over` counted, for each sample


def check_upload(upload: Upload, bits: float, codec: Codec, layout: Layout) -> None:
    """Raise PayloadError, or its subclass NonFiniteError, unless the upload is whole and usable."""
    codec.check(upload.payload, bits, layout.size)
    unpack_flags(upload.used, len(layout.trainable))
    if not math.isfinite(upload.loss) or not math.isfinite(upload.energy):
        raise NonFiniteError("the loss or the gradient's norm is not finite")
    if upload.energy < 0:
        raise PayloadError("the gradient's squared norm is negative")
    if upload.count is not None and not 0 <= upload.count < math.inf:
        raise PayloadError(f"its count for mean_over() is {upload.count}")
    if upload.zeros:
        unpack_marks(upload.zeros, layout.size)
    for name, tensor in layout.buffer_list.unpack(upload.buffers).items():
        if not is_usable(tensor, layout.rules.get(name, Rule.MEAN)):
            raise NonFiniteError(f'the buffer "{name}" is not finite')


def energy(flat: torch.Tensor) -> float:
    """‖flat‖², in float64 where float32 overflows."""
    quick = float(torch.dot(flat, flat))
    if math.isfinite(quick):
        return quick
    return sum(float(part.double().square().sum()) for part in torch.split(flat, 2**20))
