"""Move a batch to a device, whatever containers hold its tensors."""

import copy
from collections import deque
from collections.abc import Callable
from enum import Enum
from types import MappingProxyType, ModuleType
from typing import Any

import torch
from torch.utils.data import Dataset

# A batch may refer to these, but what they hold is no part of it.
NOT_CONTAINERS = (str, bytes, int, float, Enum, type, ModuleType, Dataset)


def to_device(batch: Any, device: torch.device | str) -> Any:
    """The batch with its tensors on the device. Containers keep their types, and tensors their dtypes.

    An object with a `to` method moves itself, since it may keep a part on the CPU, as PackedSequence does.
    Any other is copied if its items or attributes hold a tensor that moves: a data set may own the original.
    """
    seen: dict[int, tuple[Any, Any]] = {}  # by id: the original, kept so that no id is reused, and the result

    def move(value: Any) -> Any:
        if value is None or isinstance(value, NOT_CONTAINERS):
            return value
        if id(value) not in seen:
            seen[id(value)] = value, value  # what a part that refers back to this object gets
            moved = value.to(device) if _moves_itself(value) else _with_moved_parts(value, move)
            seen[id(value)] = value, value if moved is None else moved  # some `to` methods work in place
        return seen[id(value)][1]

    return move(batch)


def _moves_itself(value: Any) -> bool:
    """The `to` of transformers' BatchEncoding and BatchFeature is passed over: it misses nested tensors."""
    method = getattr(type(value), "to", None)
    return callable(method) and not str(getattr(method, "__module__", "")).startswith("transformers.")


def _with_moved_parts(value: Any, move: Callable[[Any], Any]) -> Any:
    """A copy with `move` applied to each item and attribute, or the object itself if that changes none."""
    items, attributes = _items(value), _attributes(value)
    moved_items = {key: move(item) for key, item in items.items()}
    moved_attributes = {name: move(attribute) for name, attribute in attributes.items()}
    same_items = all(moved_items[key] is item for key, item in items.items())
    if same_items and all(moved_attributes[name] is attribute for name, attribute in attributes.items()):
        return value
    result = _copy_with_items(value, moved_items)
    for name, attribute in moved_attributes.items():
        object.__setattr__(result, name, attribute)  # which a frozen dataclass allows too
    return result


def _items(value: Any) -> dict[Any, Any]:
    """What one of Python's own containers holds. Others, such as UserDict, keep theirs in an attribute."""
    if isinstance(value, dict | MappingProxyType):
        return dict(value.items())
    return dict(enumerate(value)) if isinstance(value, list | tuple | deque) else {}


def _attributes(value: Any) -> dict[str, Any]:
    """What is in the object's `__dict__` and in its slots."""
    state: Any = object.__getstate__(value)
    in_dict, in_slots = state if isinstance(state, tuple) else (state, None)
    return {**(in_dict or {}), **(in_slots or {})}


def _copy_with_items(value: Any, items: dict[Any, Any]) -> Any:
    """Without a call to the constructor, since a subclass's may take any arguments."""
    if isinstance(value, MappingProxyType):
        return MappingProxyType(items)
    if isinstance(value, tuple):
        kind: Any = type(value)
        written_in_c = hasattr(kind, "n_fields")  # such as what torch.max returns
        return kind(list(items.values())) if written_in_c else tuple.__new__(kind, items.values())
    result = copy.copy(value)
    for key, item in items.items():
        if isinstance(result, dict):
            dict.__setitem__(result, key, item)  # a subclass may be read-only
        else:
            result[key] = item
    return result
