"""Run a task's `evaluate`, and turn what it returns into plain numbers."""

import math
from collections.abc import Mapping

import torch
from torch import nn

from ..common.errors import InputError
from ..tasks import Task
from ..tasks.loading import users_code


def evaluate(task: Task, model: nn.Module) -> dict[str, float | None]:
    """A score that is not finite, or does not apply, is None."""
    with users_code("the task's evaluate()"), torch.no_grad():
        scores = task.evaluate(model.eval())
        if not isinstance(scores, Mapping):
            found = type(scores).__name__
            raise InputError(f"the task's evaluate() returned {found}, not a dict of numbers.")
        numbers = {str(name): math.nan if value is None else float(value) for name, value in scores.items()}
    return {name: value if math.isfinite(value) else None for name, value in numbers.items()}
