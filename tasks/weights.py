"""Load starting weights, from a local file or torchvision's download. Only the master does this."""

import hashlib
import logging
import pickle
import re
from collections.abc import Mapping
from pathlib import Path

import torch
from safetensors.torch import load_file
from torch import nn

from ..common.errors import InputError, describe

log = logging.getLogger(__name__)

Tensors = dict[str, torch.Tensor]
Shapes = dict[str, list[int]]


def read_weights(path: Path) -> Tensors:
    """safetensors, or what torch.save wrote, as far as that is only tensors and plain values."""
    try:
        with path.open("rb") as file:
            start = file.read(9)
        if not start:
            raise EOFError("the file is empty")
        is_safetensors = start[8:] == b"{"
        found = load_file(path) if is_safetensors else torch.load(path, map_location="cpu", weights_only=True)
    except pickle.UnpicklingError:
        raise InputError(
            f"{path} is not a file of plain tensors. Save the model's state_dict() alone."
        ) from None
    except Exception as error:
        raise InputError(f"{path} cannot be read as weights: {describe(error).splitlines()[0]}") from None
    for wrapper in ("model", "state_dict", "model_state_dict"):
        if isinstance(found, Mapping) and isinstance(found.get(wrapper), Mapping):
            found = found[wrapper]
    items = found.items() if isinstance(found, Mapping) else ()
    return {
        str(name).removeprefix("module.").removeprefix("_orig_mod."): tensor
        for name, tensor in items
        if isinstance(tensor, torch.Tensor)
    }


def download_weights(name: str) -> Tensors:
    from torchvision.models import get_weight

    weights = get_weight(name)
    try:
        return dict(weights.get_state_dict(check_hash=True, weights_only=True))
    except Exception as error:
        raise InputError(
            f"cannot download {weights.url}: {describe(error)}. Give a copy's path as task.weights."
        ) from None


def is_copy_of(path: Path, name: str) -> bool:
    """Whether the file is that download of torchvision's, whose name ends with the start of its SHA-256."""
    from torchvision.models import get_weight

    stem = Path(get_weight(name).url).stem
    if path.stem == stem:  # it may have been converted to safetensors
        return True
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest().startswith(stem.rpartition("-")[2])


def load_matching(
    model: nn.Module,
    tensors: Tensors,
    source: str,
    head: tuple[str, ...] = (),
    target: str = "this task.model",
) -> list[str]:
    """Load by name, and return what stays fresh. Only names that start with one of `head` may."""
    wanted, offered = _shapes(model.state_dict()), _shapes(tensors)
    fresh = [name for name in wanted if offered.get(name) != wanted[name]]
    unknown = [name for name in offered if name not in wanted]
    cause = _why_unfit(wanted, offered, head)
    if cause:
        counts = f"it fills {len(wanted) - len(fresh)} of the model's {len(wanted)} tensors"
        raise InputError(f"{source} is not for {target}: {counts}. {cause}")
    model.load_state_dict({name: tensors[name] for name in wanted.keys() - fresh}, strict=False)
    rest = f"; {len(fresh)} start fresh, from {fresh[0]} on" if fresh else ""
    log.info("loaded %d tensors from %s%s", len(wanted) - len(fresh), source, rest)
    if unknown:
        log.warning('%s has %d tensors that the model lacks, such as "%s"', source, len(unknown), unknown[0])
    return fresh


def _shapes(tensors: Tensors) -> Shapes:
    return {name: list(t.shape) for name, t in tensors.items() if not name.endswith("num_batches_tracked")}


def _why_unfit(wanted: Shapes, offered: Shapes, head: tuple[str, ...]) -> str | None:
    """The likely cause with an example, or None if the tensors fill all of the model but its head."""
    body = [name for name in wanted if not name.startswith(head)]
    missing = [name for name in body if name not in offered]
    resized = [name for name in body if name in offered and offered[name] != wanted[name]]
    unknown = [name for name in offered if name not in wanted]
    layer_kinds = set(map(_without_numbers, wanted))
    more_layers = [name for name in unknown if _without_numbers(name) in layer_kinds]

    if not offered:
        return "It holds no tensors by name. Save the model's state_dict() alone."
    if len(unknown) == len(offered):
        first = next(iter(wanted))
        prefix = next((name.removesuffix(first) for name in unknown if name.endswith(f".{first}")), None)
        if prefix:
            return f'Its names start with "{prefix}", likely from a wrapper. Save the model inside it.'
        return f'It is likely of another kind of model: it has "{unknown[0]}", and the model "{first}".'
    if resized:
        name = resized[0]
        shapes = f'"{name}" is {offered[name]} there and {wanted[name]} here'
        return f"It is likely of a model of another size, or for other inputs: {shapes}."
    if missing and unknown:
        return f'It is likely of a related model: it lacks "{missing[0]}", and has "{unknown[0]}".'
    if missing:
        lack = f'it lacks {len(missing)} tensors, such as "{missing[0]}"'
        return f"It is likely of a model with fewer layers, or was saved in part: {lack}."
    if more_layers or len(unknown) > len(offered) / 10:  # a few may be another head, such as one for masks
        return f'It is likely of a model with more layers: it also has "{(more_layers or unknown)[0]}".'
    if all(offered.get(name) != shape for name, shape in wanted.items()):
        return "It is likely for other classes, and this model is nothing but a head."
    return None


def _without_numbers(name: str) -> str:
    return re.sub(r"\d+", "", name)
