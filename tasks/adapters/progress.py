"""Refuse a training step whose result depends on how far the run is, which no worker knows."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import torch
from torch import nn

from ...common.errors import Unsupported
from .seeding import seeded

SPREAD = 8
EARLIER_BATCHES = "earlier batches"  # the counter for a step that may keep something for the next


def _values_up_to(last: int) -> list[int]:
    """The first few, for what happens every so often, and some from all over the run."""
    spread = np.linspace(0, last, SPREAD).astype(int).tolist()
    return sorted({value for value in [1, 2, 3, *spread] if 0 < value <= last}, reverse=True)


def _outcome(model: nn.Module, loss_of: Callable[[], torch.Tensor]) -> list[torch.Tensor]:
    """The loss, and a summary of each gradient, parameter and buffer afterwards."""
    with seeded(), torch.enable_grad():
        loss = loss_of()
        torch.autograd.backward(loss)
    gradients = [torch.zeros(()) if p.grad is None else p.grad.to_dense() for p in model.parameters()]
    tensors = [loss, *gradients, *model.parameters(), *model.buffers()]
    return [torch.stack([t.sum(), t.abs().sum()]) for t in (each.detach().double() for each in tensors)]


def refuse_dependence(
    step: str,
    counters: Mapping[str, int],
    new_model: Callable[[], nn.Module],
    loss_at: Callable[[Any, dict[str, int]], torch.Tensor],
) -> None:
    """Take one batch's gradient with each counter at 0, and at values up to the last that it would reach."""

    def outcome(values: dict[str, int]) -> list[torch.Tensor]:
        with seeded():
            model = new_model()
        return _outcome(model, lambda: loss_at(model, values))

    at_start = outcome({}) if counters else []
    for name, last in counters.items():
        for value in _values_up_to(last):
            pairs = zip(at_start, outcome({name: value}), strict=True)
            if not all(
                torch.allclose(a, b, rtol=0, atol=1e-5 * float(a[1].nan_to_num()), equal_nan=True)
                for a, b in pairs
            ):
                raise Unsupported(_explain(step, name, value))


def _explain(step: str, counter: str, value: int) -> str:
    if counter == EARLIER_BATCHES:
        return (
            f"{step} keeps something in an attribute that changes the next batch's result, and workers do "
            "not share that. Keep it in a buffer of the model."
        )
    return (
        f"{step} gives another result when {counter} is {value:,} than at the start, and workers do not know "
        "how far the run is. Count the steps in a buffer of the model, or put what changes into the "
        "schedule of the learning rate."
    )


def numbers_changed(before: Mapping[str, object], after: Mapping[str, object]) -> list[str]:
    """As counters: the attributes that are numbers, and that a step has changed."""
    return [f"self.{n}" for n, was in before.items() if type(was) in (int, float) and after.get(n) != was]


def advance(owner: object, counters: Mapping[str, int]) -> None:
    """Add to those of the counters that are attributes."""
    for name, value in counters.items():
        if name.startswith("self."):
            vars(owner)[name.removeprefix("self.")] += value
