"""Everything that a trainer needs to go on as if uninterrupted, as tensors and JSON.

Sampling and quantizing derive from the seed and the round's number, so that number is their whole position.
"""

from dataclasses import asdict, dataclass
from typing import Any

import torch

from ..common.errors import InputError, RunError
from ..training.config import EXACT
from ..training.description import Description, first_difference
from .noise import NoiseEstimate
from .trainer import Trainer


@dataclass(frozen=True)
class TrainerState:
    """The content of a checkpoint: tensors, and values for JSON."""

    tensors: dict[str, torch.Tensor]
    values: dict[str, Any]


def capture(trainer: Trainer, *, copy: bool) -> TrainerState:
    """Without `copy`, the tensors are the trainer's own, and it must not step until they are written."""
    tensors = {"parameters": trainer.parameters}
    if not trainer.downlink.exact:
        tensors["replica"] = torch.from_numpy(trainer.downlink.replica)
    if trainer.variance.energies is not None:
        tensors["block_energies"] = torch.from_numpy(trainer.variance.energies)
    tensors |= {f"frozen/{name}": tensor for name, tensor in trainer.layout.frozen.items()}
    tensors |= {f"buffers/{name}": tensor for name, tensor in trainer.layout.buffers().items()}
    histories = {name: torch.from_numpy(history.rows) for name, history in trainer.scheduler.timings.items()}
    values = {
        "round": trainer.rounds_done,
        "description": trainer.description.model_dump(mode="json"),
        "optimizer_kind": trainer.optimizer.kind,
        "optimizer": _flatten(trainer.optimizer.torch.state_dict(), "optimizer", tensors),
        "histories": _flatten(histories, "histories", tensors),
        "down_bits": trainer.downlink.bits,
        "noise": asdict(trainer.noise),
    }
    storages: set[int] = set()
    for name, tensor in tensors.items():
        shared = tensor.untyped_storage().data_ptr() in storages  # which safetensors refuses
        storages.add(tensor.untyped_storage().data_ptr())
        wanted = shared or (copy and not name.startswith("frozen/"))
        tensors[name] = (
            tensor.detach().to_dense().to(memory_format=torch.contiguous_format, copy=wanted).contiguous()
        )
    return TrainerState(tensors, values)


@torch.no_grad()
def restore(trainer: Trainer, state: TrainerState) -> None:
    """Raises InputError, having changed nothing, if the state is of another model, data set or optimizer."""
    tensors, values = state.tensors, state.values
    saved = Description.model_validate(values["description"])
    if difference := first_difference(saved, trainer.description, owner="today's"):
        raise InputError(difference)
    if (was := values["optimizer_kind"]) != trainer.optimizer.kind:
        raise InputError(f"it was trained with {was}, and [train] now gives {trainer.optimizer.kind}.")
    trainer.parameters.copy_(tensors["parameters"])
    for group, members in (("frozen", trainer.layout.frozen), ("buffers", trainer.layout.buffers())):
        for name, tensor in members.items():
            tensor.copy_(tensors[f"{group}/{name}"])
    trainer.downlink.restore(values["round"], tensors.get("replica"), values.get("down_bits", EXACT))
    if "block_energies" in tensors:
        trainer.variance.energies = tensors["block_energies"].numpy().copy()
    trainer.optimizer.restore(_unflatten(values["optimizer"], tensors), values["round"])
    histories = _unflatten(values["histories"], tensors)
    trainer.scheduler.restore({name: rows.numpy() for name, rows in histories.items()})
    trainer.noise = NoiseEstimate(**values["noise"])


def _flatten(value: object, path: str, tensors: dict[str, torch.Tensor]) -> object:
    """JSON that keeps tuples and integer keys, with each tensor moved into `tensors`."""
    if isinstance(value, torch.Tensor):
        tensors[path] = value
        return {"tensor": path}
    if isinstance(value, dict):
        return {
            "dict": [
                [key, _flatten(item, f"{path}/{i}", tensors)] for i, (key, item) in enumerate(value.items())
            ]
        }
    if isinstance(value, list | tuple):
        items = [_flatten(item, f"{path}/{i}", tensors) for i, item in enumerate(value)]
        return {"tuple": items} if isinstance(value, tuple) else items
    if value is None or isinstance(value, bool | int | float | str):
        return value
    raise RunError(
        f"the optimizer's state holds a {type(value).__name__}, which cannot be saved without pickling."
    )


def _unflatten(value: Any, tensors: dict[str, torch.Tensor]) -> Any:
    match value:
        case {"tensor": path}:
            return tensors[path].clone()  # it may be mapped from a file that will be deleted
        case {"dict": pairs}:
            return {key: _unflatten(item, tensors) for key, item in pairs}
        case {"tuple": items}:
            return tuple(_unflatten(items, tensors))
        case list():
            return [_unflatten(item, tensors) for item in value]
    return value
