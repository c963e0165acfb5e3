"""The one copy of a run's frozen parameters. Checkpoints and the best model name them by their content."""

from collections.abc import Iterator, Mapping
from pathlib import Path

import torch
from safetensors import SafetensorError, safe_open
from safetensors.torch import save_file

from ..common.errors import InputError, describe
from ..common.files import replacing
from ..training.frozen import content_id
from ..training.weights_file import apart

FROZEN = "frozen.safetensors"


class FrozenFile:
    """A run folder's `frozen.safetensors`. In its methods, `ids` gives each tensor's content by name."""

    def __init__(self, run: Path) -> None:
        self.path = run / FROZEN
        self._intact = False

    def read(self, ids: Mapping[str, str]) -> Iterator[tuple[str, torch.Tensor]]:
        if not ids:
            return
        try:
            with safe_open(self.path, "pt") as file:
                for name, wanted in ids.items():
                    tensor = file.get_tensor(name)
                    if content_id(tensor) != wanted:
                        raise InputError(f'"{name}" in it is not what the run was trained with')
                    yield name, tensor
        except (OSError, SafetensorError, InputError) as error:
            raise InputError(
                f"{self.path} is missing or damaged ({describe(error)}), and the task's model has other "
                "frozen weights than the run had. Restore that file."
            ) from None

    def keep(self, tensors: Mapping[str, torch.Tensor], ids: Mapping[str, str]) -> None:
        """Write the file, unless it holds these tensors already. Raises OSError."""
        if not self._intact and not self._holds(ids):
            try:
                with replacing(self.path) as partial:
                    save_file(apart({name: tensors[name] for name in ids}), partial)
            except SafetensorError as error:
                raise OSError(str(error)) from None
        self._intact = True

    def _holds(self, ids: Mapping[str, str]) -> bool:
        try:
            return sum(1 for _ in self.read(ids)) == len(ids)
        except InputError:
            return False
