"""Load starting weights, from a local file or torchvision's download. Only the master does this."""

import logging
import pickle
from collections.abc import Mapping
from pathlib import Path

import torch
from safetensors.torch import load_file
from torch import nn

from ..common.errors import InputError, describe

log = logging.getLogger(__name__)

Tensors = dict[str, torch.Tensor]


def read_weights(path: Path) -> Tensors:
    """safetensors, or what torch.save wrote, as far as that is only tensors and plain values."""
    try:
        with path.open("rb") as file:
            is_safetensors = file.read(9)[8:] == b"{"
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


def load_matching(model: nn.Module, tensors: Tensors, source: str) -> list[str]:
    """Load what fits by name and shape, and return what stays as it was: a head for other classes, say."""
    shapes = {name: t.shape for name, t in model.state_dict().items() if "num_batches_tracked" not in name}
    offered = [name for name in tensors if "num_batches_tracked" not in name]
    unknown = [name for name in offered if name not in shapes]
    fitting = {name: tensors[name] for name in offered if shapes.get(name) == tensors[name].shape}
    if len(fitting) <= len(offered) / 2 or len(unknown) > len(offered) / 10:
        example = f', such as "{(unknown or sorted(set(offered) - fitting.keys()))[0]}"' if offered else ""
        misfits = f"{len(offered) - len(fitting)} of its {len(offered)} tensors do not fit"
        raise InputError(f"{source} is not for this task.model: {misfits}{example}.")
    model.load_state_dict(fitting, strict=False)
    fresh = [name for name in shapes if name not in fitting]
    rest = f"; {len(fresh)} start fresh, from {fresh[0]} on" if fresh else ""
    log.info("loaded %d tensors from %s%s", len(fitting), source, rest)
    if unknown:
        log.warning('%s has %d tensors that the model lacks, such as "%s"', source, len(unknown), unknown[0])
    return fresh
