"""Call the task's `collate`, `mean_over` and `loss` for one batch, and check what they return."""

import math
from contextlib import nullcontext
from typing import Any

import torch

from ..common.errors import Unsupported
from ..tasks import Task
from .batches import to_device
from .setup import Setup


def collate(setup: Setup, samples: Any) -> Any:
    """The task's batch, on the model's device."""
    batch = setup.task.collate(samples)
    return batch if setup.layout.device.type == "cpu" else to_device(batch, setup.layout.device)


def has_mean_over(task: Task) -> bool:
    return type(task).mean_over is not Task.mean_over


def count_of(task: Task, batch: Any, samples: int) -> float:
    """What the batch's loss is divided by."""
    count = task.mean_over(batch)
    if count is None:
        return samples
    try:
        if 0 <= float(count) < math.inf:
            return float(count)
    except (TypeError, ValueError, RuntimeError):
        pass
    raise Unsupported(f"the task's mean_over() must return one number, 0 or more, not {count!r:.80}.")


def loss_of(setup: Setup, batch: Any, *, bfloat16: bool = False) -> torch.Tensor:
    with torch.autocast(setup.layout.device.type, torch.bfloat16) if bfloat16 else nullcontext():
        loss = setup.task.loss(setup.model, batch)
    if not isinstance(loss, torch.Tensor) or loss.numel() != 1:
        found = f"shape {list(loss.shape)}" if isinstance(loss, torch.Tensor) else type(loss).__name__
        raise Unsupported(f"the task's loss() must return a tensor with one value, not {found}.")
    return loss
