"""A model in a run folder, less the frozen parameters that the folder stores once."""

import json
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Self

import torch
from safetensors import safe_open
from safetensors.torch import load_file, save_file
from torch import nn

from ..common.errors import InputError
from ..rounds.records import Evaluation
from ..rounds.state import TrainerState
from ..training.description import trainable_shapes
from ..training.frozen import content_id
from ..training.layout import put_tensor
from ..training.weights_file import apart
from .frozen_file import FrozenFile

IDS_KEY, EVALUATION_KEY = "gradcode.frozen", "gradcode.evaluation"  # in a file's metadata


@dataclass(frozen=True)
class PartialModel:
    """The tensors that training changes, and the content of the frozen ones by name."""

    tensors: dict[str, torch.Tensor]
    frozen_ids: Mapping[str, str]

    @classmethod
    def of_checkpoint(cls, state: TrainerState) -> Self:
        shapes = trainable_shapes(state.values["description"]["tensors"])
        flat = state.tensors.get("result", state.tensors["parameters"])
        parts = torch.split(flat, [shape.numel() for shape in shapes.values()])
        tensors = {name: part.view(shape) for (name, shape), part in zip(shapes.items(), parts, strict=True)}
        for key, tensor in state.tensors.items():
            kind, _, name = key.partition("/")
            if kind in ("frozen", "buffers"):
                tensors[name] = tensor
        return cls(tensors, state.values.get("frozen", {}))

    @classmethod
    def read(cls, path: Path) -> Self:
        return cls(load_file(path), frozen_ids_in(path))

    def write(self, path: Path, evaluation: Evaluation | None = None) -> None:
        metadata = {IDS_KEY: json.dumps(self.frozen_ids)}
        if evaluation:
            metadata[EVALUATION_KEY] = evaluation.model_dump_json()
        save_file(apart(self.tensors), path, metadata)

    def load_into(self, model: nn.Module, run: Path) -> None:
        own = dict(model.named_parameters())
        self._check_fits(model, own)
        for name, tensor in self.tensors.items():
            put_tensor(model, name, tensor)
        lacking = {
            name: wanted for name, wanted in self.frozen_ids.items() if content_id(own[name]) != wanted
        }
        for name, tensor in FrozenFile(run).read(lacking):
            _check_shape(name, tensor, own[name])
            put_tensor(model, name, tensor)

    def _check_fits(self, model: nn.Module, own: Mapping[str, torch.Tensor]) -> None:
        stored = self.tensors.keys() | self.frozen_ids.keys()
        for name in sorted(own.keys() - stored):
            raise InputError(f"the task's model has \"{name}\", and the run's has not.")
        modules = dict(model.named_modules(remove_duplicate=False))
        for name in sorted(stored - own.keys()):
            path, _, leaf = name.rpartition(".")
            if path not in modules or (name in self.frozen_ids or leaf in modules[path]._parameters):
                raise InputError(f"the run's model has \"{name}\", and the task's has not.")
        for name in own.keys() & self.tensors.keys():
            _check_shape(name, self.tensors[name], own[name])


def _check_shape(name: str, stored: torch.Tensor, own: torch.Tensor) -> None:
    if stored.shape != own.shape:
        raise InputError(
            f'"{name}" has the shape {list(stored.shape)} in the run, '
            f"and {list(own.shape)} in the task's model."
        )


def frozen_ids_in(path: Path) -> dict[str, str]:
    return dict(json.loads(_metadata(path)[IDS_KEY]))


def evaluation_in(path: Path) -> Evaluation:
    """The scores with which the file was written."""
    return Evaluation.model_validate_json(_metadata(path)[EVALUATION_KEY])


def _metadata(path: Path) -> dict[str, str]:
    with safe_open(path, "pt") as file:
        return dict(file.metadata() or {})
