"""Find the numbers and tensors that an object keeps in Python attributes, where no message carries them."""

import itertools
from collections.abc import Iterable, Mapping
from types import ModuleType

import torch
from torch import nn
from torch.utils.data import Dataset

MAX_DEPTH, MAX_ITEMS = 3, 32


def numbers_of(owner: object) -> dict[str, float]:
    return {name: value for name, value in vars(owner).items() if type(value) in (int, float)}


def tensors_of(owner: object, but: Iterable[torch.Tensor]) -> dict[str, torch.Tensor]:
    """By a path that begins with the attribute's name. Of a long list, only the first few."""
    found: dict[str, torch.Tensor] = {}
    seen = {id(tensor) for tensor in but}

    def visit(path: str, value: object, depth: int) -> None:
        if id(value) in seen or isinstance(value, Dataset | ModuleType | type):
            return
        seen.add(id(value))
        if isinstance(value, torch.Tensor):
            plain = value.layout == torch.strided and not value.is_meta and not value.is_nested
            if plain and value.grad_fn is None:  # or it is an activation of this batch
                found[path] = value
        elif depth < MAX_DEPTH:
            for key, item in itertools.islice(_parts(value), MAX_ITEMS):
                visit(f"{path}/{key}", item, depth + 1)

    for name, value in vars(owner).items():
        visit(name, value, depth=0)
    return found


def _parts(value: object) -> Iterable[tuple[object, object]]:
    if isinstance(value, nn.Module):
        return itertools.chain(value.named_parameters(), value.named_buffers())
    if isinstance(value, list | tuple):
        return enumerate(value)
    parts: Mapping[object, object] = value if isinstance(value, dict) else getattr(value, "__dict__", {})
    return parts.items()
