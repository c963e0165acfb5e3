"""Write a model's `state_dict` as one safetensors file, and read it back.

A tied tensor is stored once, and the metadata maps its other names to the stored one, as the safetensors
library does. Extra state that is not a tensor is JSON in the metadata.
"""

import json
from contextlib import suppress
from pathlib import Path

import torch
from safetensors import safe_open
from safetensors.torch import load_file, save_file
from torch import nn

from .json_values import from_json, to_json
from .layout import owner_of, put_tensor

EXTRA_STATE = "gradcode.extra_state"


def apart(tensors: dict[str, torch.Tensor]) -> dict[str, torch.Tensor]:
    """Dense and contiguous, with a copy of each that shares its memory, which safetensors refuses."""
    storages: set[int] = set()
    separate = {}
    for name, tensor in tensors.items():
        tensor = tensor.detach().to_dense().contiguous()
        storage = tensor.untyped_storage().data_ptr()
        separate[name] = tensor.clone() if storage in storages else tensor
        storages.add(storage)
    return separate


def save_weights(model: nn.Module, path: Path) -> None:
    tensors: dict[str, torch.Tensor] = {}
    stored: dict[object, str] = {}
    metadata, extra = {}, {}
    for name, value in sorted(model.state_dict().items()):
        if not isinstance(value, torch.Tensor):
            extra[name] = to_json(value, name, tensors, f'"{name}"')
            continue
        place = (value.data_ptr(), value.shape, value.stride(), value.dtype) if value.numel() else name
        if stored.setdefault(place, name) == name:
            tensors[name] = value
        else:
            metadata[name] = stored[place]
    if extra:
        metadata[EXTRA_STATE] = json.dumps(extra)
    save_file(apart(tensors), path, metadata or None)


def load_weights(model: nn.Module, path: Path) -> None:
    """Raises RuntimeError if the file is of another model."""
    tensors = load_file(path)
    with safe_open(path, "pt") as file:
        metadata = dict(file.metadata() or {})
    extra = {name: from_json(v, tensors) for name, v in json.loads(metadata.pop(EXTRA_STATE, "{}")).items()}
    state = {name: tensor for name, tensor in tensors.items() if name.partition("/")[0] not in extra}
    state |= {name: tensors[stored] for name, stored in metadata.items() if stored in tensors}
    for name, tensor in state.items():
        with suppress(AttributeError):  # a key need not be the path of a tensor
            _make_room(model, name, tensor)
    model.load_state_dict(state | extra)


def _make_room(model: nn.Module, name: str, tensor: torch.Tensor) -> None:
    """In a new model, a buffer that takes its shape on first use has none yet."""
    module, leaf = owner_of(model, name)
    buffers = module._buffers
    if leaf in buffers and getattr(buffers[leaf], "shape", None) != tensor.shape:
        put_tensor(model, name, tensor)
