"""How a model's tensors are laid out for the wire.

Trainable parameters form one flat float32 vector, tied ones once. Buffers and frozen parameters travel as
their own bytes, so that every type and shape comes back exactly.
"""

from collections.abc import Iterator, Mapping, Sequence

import numpy as np
import torch
from torch import nn

from ..codec import PayloadError
from ..common.errors import InputError
from .merging import Rule

Bytes = bytes | bytearray | memoryview

NORM_STATISTICS = ("running_mean", "running_var", "num_batches_tracked")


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


def owner_of(model: nn.Module, name: str) -> tuple[nn.Module, str]:
    path, _, leaf = name.rpartition(".")
    return model.get_submodule(path), leaf


def saved_buffers(model: nn.Module) -> dict[str, torch.Tensor]:
    """The persistent ones. Their keys in `state_dict` do not tell, since a wrapper may rename those."""
    owners = {name: (*owner_of(model, name), buffer) for name, buffer in model.named_buffers()}
    return {n: b for n, (module, leaf, b) in owners.items() if leaf not in module._non_persistent_buffers_set}


@torch.no_grad()
def put_tensor(model: nn.Module, name: str, values: torch.Tensor) -> None:
    """Give a parameter or buffer these values. A buffer also takes their shape, and need not exist yet."""
    module, leaf = owner_of(model, name)
    own = getattr(module, leaf, None)
    if isinstance(own, nn.Parameter) or (own is not None and own.shape == values.shape):
        own.copy_(values)
    else:
        module.register_buffer(leaf, values.to(next(model.parameters()).device, copy=True))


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
        self.device = next(iter(self.trainable.values())).device
        # BatchNorm has no spread to normalise by in a batch of one.
        normalised = any(isinstance(m, nn.modules.batchnorm._BatchNorm) for m in model.modules())
        self.min_batch = 2 if normalised else 1
        self.find_buffers({})

    def find_buffers(self, rules: Mapping[str, Rule]) -> None:
        """Take the buffers as they are now. A frozen parameter that has a rule travels as one of them."""
        fixed = {name: p for name, p in self.model.named_parameters() if name not in self.trainable}
        self.frozen = {name: p for name, p in fixed.items() if name not in rules}
        self.moving_frozen = [name for name in fixed if name in rules]
        names = [*saved_buffers(self.model), *self.moving_frozen]
        self._owners = {name: owner_of(self.model, name) for name in names}
        self.rules = {
            name: Rule.MEAN
            for name, (module, leaf) in self._owners.items()
            if isinstance(module, nn.modules.batchnorm._NormBase) and leaf in NORM_STATISTICS
        } | dict(rules)
        for name, tensor in self.tensors().items():
            if tensor.layout != torch.strided or tensor.is_quantized:
                raise InputError(f'"{name}" is sparse or quantized. Make it a buffer with persistent=False.')
        self.buffer_list, self.frozen_list = TensorList(self.buffers()), TensorList(self.frozen)

    def buffers(self) -> dict[str, torch.Tensor]:
        """Looked up afresh, because a module may assign a new tensor instead of changing the old one."""
        return {name: getattr(module, leaf) for name, (module, leaf) in self._owners.items()}

    def tensors(self) -> dict[str, torch.Tensor]:
        return {**self.trainable, **self.frozen, **self.buffers()}

    def views(self, flat: torch.Tensor) -> Iterator[tuple[nn.Parameter, torch.Tensor]]:
        """Each trainable parameter, with its part of a flat vector."""
        parts = torch.split(flat, [p.numel() for p in self.trainable.values()])
        for parameter, part in zip(self.trainable.values(), parts, strict=True):
            yield parameter, part.view(parameter.shape)
