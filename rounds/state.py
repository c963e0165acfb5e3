"""Everything that a trainer needs to go on as if uninterrupted, as tensors and JSON.

Sampling and quantizing derive from the seed and the round's number, so that number is their whole position.
"""

from dataclasses import asdict, dataclass
from typing import Any

import torch

from ..common.errors import InputError
from ..training.config import EXACT
from ..training.description import Description, first_difference
from ..training.json_values import from_json, to_json
from ..training.optimizer import OptimizerState
from ..training.weights_file import apart
from .noise import NoiseEstimate
from .trainer import Trainer


@dataclass(frozen=True)
class TrainerState:
    """The content of a checkpoint: tensors, and values for JSON."""

    tensors: dict[str, torch.Tensor]
    values: dict[str, Any]


def capture(trainer: Trainer, *, copy: bool) -> TrainerState:
    """Without `copy`, the tensors are the trainer's own, and it must not step until they are written.

    Frozen parameters that never changed are only named, with their content.
    """
    tensors = {"parameters": trainer.parameters}
    if not trainer.downlink.exact:
        tensors["replica"] = torch.from_numpy(trainer.downlink.replica)
    if trainer.variance.energies is not None:
        tensors["block_energies"] = torch.from_numpy(trainer.variance.energies)
    if trainer.optimizer.swaps_weights:
        result = trainer.model.result()
        tensors["result"] = torch.cat([result[name].flatten() for name in trainer.layout.trainable])
    tensors |= {f"frozen/{name}": tensor for name, tensor in trainer.model.changed_frozen().items()}
    tensors |= {f"buffers/{name}": tensor for name, tensor in trainer.layout.buffers().items()}
    histories = {name: torch.from_numpy(history.rows) for name, history in trainer.scheduler.timings.items()}
    states = trainer.optimizer.state()
    state_dicts = [each.state_dict for each in states] if states[1:] else states[0].state_dict
    values = {
        "round": trainer.rounds_done,
        "description": trainer.description.model_dump(mode="json", exclude={"probe"}),
        "frozen": trainer.model.frozen_ids(),
        "optimizer_kind": trainer.optimizer.kind,
        "optimizer": to_json(state_dicts, "optimizer", tensors, "the optimizer's state"),
        "optimizer_parameters": [each.names for each in states],
        "histories": to_json(histories, "histories", tensors, "the workers' timings"),
        "upload_sizes": to_json(trainer.outliers.state(), "upload_sizes", tensors, "the uploads' sizes"),
        "recent_steps": trainer.blow_up.state(),
        "down_bits": trainer.downlink.bits,
        "noise": asdict(trainer.noise),
    }
    if copy:
        tensors = {name: tensor.detach().clone() for name, tensor in tensors.items()}
    return TrainerState(apart(tensors), values)


@torch.no_grad()
def restore(trainer: Trainer, state: TrainerState) -> None:
    """Raises InputError, having changed nothing, if the state is of another model, data set or optimizer.

    Of the frozen parameters that the state only names, add those that differ from today's to its tensors.
    """
    tensors, values = state.tensors, state.values
    saved = Description.model_validate(values["description"])
    if difference := first_difference(saved, _as_saved(trainer, saved), owner="today's"):
        raise InputError(difference)
    if (was := values["optimizer_kind"]) != trainer.optimizer.kind:
        raise InputError(f"it was trained with {was}, and [train] now gives {trainer.optimizer.kind}.")
    # First, since a schedule may write to the model as it is replayed.
    state_dicts = from_json(values["optimizer"], tensors)
    state_dicts = state_dicts if isinstance(state_dicts, list) else [state_dicts]
    names = values.get("optimizer_parameters", [None])
    trainer.optimizer.restore(list(map(OptimizerState, state_dicts, names)), values["round"])
    trainer.parameters.copy_(tensors["parameters"])
    for name, tensor in (trainer.layout.frozen | trainer.layout.buffers()).items():
        tensor.copy_(tensors.get(f"frozen/{name}", tensors.get(f"buffers/{name}", tensor)))
    frozen = trainer.layout.frozen
    trainer.model.frozen.forget(name for name in frozen if f"frozen/{name}" in tensors)
    trainer.model.stepped_frozen |= frozen.keys() - values.get("frozen", frozen).keys()
    trainer.downlink.restore(values["round"], tensors.get("replica"), values.get("down_bits", EXACT))
    if "block_energies" in tensors:
        trainer.variance.energies = tensors["block_energies"].numpy().copy()
    histories = from_json(values["histories"], tensors)
    trainer.scheduler.restore({name: rows.numpy() for name, rows in histories.items()})
    trainer.outliers.restore(from_json(values.get("upload_sizes", {}), tensors))
    trainer.blow_up.restore(values.get("recent_steps", []))
    trainer.noise = NoiseEstimate(**values["noise"])


def _as_saved(trainer: Trainer, saved: Description) -> Description:
    """Today's description, less what does not bear on whether the saved tensors fit.

    The first release saved no buffer whose key in `state_dict` is not its name. Those keep today's values.
    """
    keys = trainer.setup.model.state_dict().keys()
    renamed = tuple(f'buffer "{name}" ' for name in trainer.layout.buffers() if name not in keys)
    lines = [
        line for line in trainer.description.tensors if not line.startswith(renamed) or line in saved.tensors
    ]
    ignored = {key: getattr(saved, key) for key in ("rules", "in_eval_mode", "mean_over")}
    return trainer.description.model_copy(update={"tensors": lines, **ignored})
