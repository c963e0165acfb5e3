"""Turn nested state into JSON and tensors, and back, so that nothing is ever pickled."""

from typing import Any

import numpy as np
import torch

from ..common.errors import Unsupported


def to_json(value: object, path: str, tensors: dict[str, torch.Tensor], what: str) -> object:
    """JSON that keeps tuples and integer keys, with each tensor moved into `tensors`."""
    if isinstance(value, torch.Tensor):
        tensors[path] = value
        return {"tensor": path}
    if isinstance(value, dict):
        items = [to_json(item, f"{path}/{i}", tensors, what) for i, item in enumerate(value.values())]
        keys = [to_json(key, f"{path}/key{i}", tensors, what) for i, key in enumerate(value)]
        return {"dict": [list(pair) for pair in zip(keys, items, strict=True)]}
    if isinstance(value, list | tuple):
        items = [to_json(item, f"{path}/{i}", tensors, what) for i, item in enumerate(value)]
        return {"tuple": items} if isinstance(value, tuple) else items
    if isinstance(value, np.number | np.bool_):
        return value.item()
    if value is None or isinstance(value, bool | int | float | str):
        return value
    raise Unsupported(
        f"{what} holds a {type(value).__name__}, which cannot be saved without pickling. "
        "Keep to tensors, numbers, strings, lists and dicts."
    )


def from_json(value: Any, tensors: dict[str, torch.Tensor]) -> Any:
    match value:
        case {"tensor": path}:
            return tensors[path].clone()  # it may be mapped from a file that will be deleted
        case {"dict": pairs}:
            return {from_json(key, tensors): from_json(item, tensors) for key, item in pairs}
        case {"tuple": items}:
            return tuple(from_json(items, tensors))
        case list():
            return [from_json(item, tensors) for item in value]
    return value
