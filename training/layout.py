"""How a model's tensors are laid out for the wire.

Trainable parameters form one flat float32 vector, tied ones once. Buffers and frozen parameters travel as
their own bytes, so that every type and shape comes back exactly.
"""

from collections.abc import Iterable, Iterator, Mapping, Sequence

import numpy as np
import torch
from torch import nn

from ..codec import PayloadError
from ..common.errors import InputError

Bytes = bytes | bytearray | memoryview


def pack_flags(flags: Sequence[bool]) -> bytes:
    return np.packbits(np.array(flags, dtype=bool)).tobytes()


def unpack_flags(data: Bytes, count: int) -> list[bool]:
    if len(data) != (count + 7) // 8:
        raise PayloadError(f"{len(data)} bytes of flags cannot describe {count} tensors")
    return [bool(bit) for bit in np.unpackbits(np.frombuffer(data, np.uint8), count=count)]


def as_bytes(tensor: torch.Tensor) -> torch.Tensor:
    """A tensor's bytes, on the CPU. For a contiguous one that is there already, this is a view."""
    flat = tensor.detach().cpu().contiguous().view(-1)
    return flat.as_strided(flat.shape, (1,)).view(torch.uint8)


def average_buffers(changes: Iterable[tuple[float, Mapping[str, torch.Tensor]]]) -> dict[str, torch.Tensor]:
    """Floats become the weighted mean over those who changed them. The rest follow the largest weight."""
    sums: dict[str, torch.Tensor] = {}
    weights: dict[str, float] = {}
    types = {}
    for weight, buffers in changes:
        for name, tensor in buffers.items():
            if tensor.is_floating_point():
                sums[name] = tensor.double() * weight + sums.get(name, 0.0)
                weights[name], types[name] = weights.get(name, 0.0) + weight, tensor.dtype
            elif weight >= weights.get(name, 0.0):
                sums[name], weights[name] = tensor, weight
    return {
        name: (total / weights[name]).to(types[name]) if name in types else total
        for name, total in sums.items()
    }


class TensorList:
    """Named tensors of fixed shapes, any subset of which packs into bytes: a flag each, then the values."""

    def __init__(self, tensors: Mapping[str, torch.Tensor]) -> None:
        self.names = list(tensors)
        self.dtypes = [tensor.dtype for tensor in tensors.values()]
        self.shapes = [tensor.shape for tensor in tensors.values()]
        self.sizes = [tensor.numel() * tensor.element_size() for tensor in tensors.values()]
        self.largest = (len(self.names) + 7) // 8 + sum(self.sizes)

    def pack(self, tensors: Mapping[str, torch.Tensor]) -> Bytes:
        if not tensors:
            return b""
        flags = np.packbits([name in tensors for name in self.names])
        values = [as_bytes(tensors[name]).numpy() for name in self.names if name in tensors]
        return np.concatenate([flags, *values]).data

    def unpack(self, data: Bytes) -> dict[str, torch.Tensor]:
        if not data:
            return {}
        offset = (len(self.names) + 7) // 8
        present = np.flatnonzero(unpack_flags(data[:offset], len(self.names)))
        expected = offset + sum(self.sizes[i] for i in present)
        if len(data) != expected:
            raise PayloadError(f"the buffers take {len(data):,} bytes and their flags call for {expected:,}")
        tensors = {}
        for i in present:
            tensor = tensors[self.names[i]] = torch.empty(self.shapes[i], dtype=self.dtypes[i])
            as_bytes(tensor).numpy()[:] = np.frombuffer(data[offset : offset + self.sizes[i]], np.uint8)
            offset += self.sizes[i]
        return tensors


class Layout:
    """A model's tensors by kind (trainable, frozen, buffers), in the order in which they travel."""

    def __init__(self, model: nn.Module) -> None:
        self.model = model
        for name, tensor in [*model.named_parameters(), *model.named_buffers()]:
            if nn.parameter.is_lazy(tensor):
                raise InputError(f'"{name}" is lazy. Run one batch through the model before returning it.')
            if tensor.is_complex() and tensor.requires_grad:
                raise InputError(f'"{name}" is complex. Keep it as real pairs, with torch.view_as_real.')
        self.trainable = {name: p for name, p in model.named_parameters() if p.requires_grad}
        self.size = sum(p.numel() for p in self.trainable.values())
        if not self.size:
            raise InputError("the task's model has no trainable parameters.")
        self.frozen = {name: p for name, p in model.named_parameters() if not p.requires_grad}
        saved = model.state_dict().keys()
        self.buffer_list = TensorList({name: b for name, b in model.named_buffers() if name in saved})
        for name, tensor in {**self.trainable, **self.frozen, **self.buffers()}.items():
            if tensor.layout != torch.strided or tensor.is_quantized:
                raise InputError(f'"{name}" is sparse or quantized. Make it a buffer with persistent=False.')
        self.frozen_list = TensorList(self.frozen)
        # BatchNorm has no spread to normalise by in a batch of one.
        normalised = any(isinstance(m, nn.modules.batchnorm._BatchNorm) for m in model.modules())
        self.min_batch = 2 if normalised else 1

    def buffers(self) -> dict[str, torch.Tensor]:
        """Looked up afresh, because a module may assign a new tensor instead of changing the old one."""
        return {name: self.model.get_buffer(name) for name in self.buffer_list.names}

    def views(self, flat: torch.Tensor) -> Iterator[tuple[nn.Parameter, torch.Tensor]]:
        """Each trainable parameter, with its part of a flat vector."""
        parts = torch.split(flat, [p.numel() for p in self.trainable.values()])
        for parameter, part in zip(self.trainable.values(), parts, strict=True):
            yield parameter, part.view(parameter.shape)
