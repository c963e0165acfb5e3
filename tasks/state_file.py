"""Write any model as a file that plain PyTorch loads."""

from pathlib import Path

import torch
from safetensors.torch import save_file
from torch import nn


def write_state(model: nn.Module, folder: Path) -> None:
    """Every tensor of the `state_dict` under its own name, tied ones too, so that a strict load works."""
    state = {name: value for name, value in model.state_dict().items() if isinstance(value, torch.Tensor)}
    copies = {
        name: tensor.to_dense().clone(memory_format=torch.contiguous_format) for name, tensor in state.items()
    }
    save_file(copies, folder / "model.safetensors", {"format": "pt"})
