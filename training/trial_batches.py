"""Run small, fixed batches outside any round, to learn how a task behaves."""

import itertools
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from typing import Any

import numpy as np
import torch

from ..planner.code import IntArray
from .batch_loss import collate, count_of, has_mean_over, loss_of
from .layout import Layout, put_tensor
from .loader import Loader
from .seeds import seed_globals
from .setup import Setup

MAX_TRIES = 200  # to find a batch with something that `mean_over` counts
SHAKE = 0.05
MAX_WORK = 20_000_000  # batches times the model's values


def affordable(layout: Layout, wanted: int) -> int:
    """Fewer batches for a larger model. It goes by size and not by time, so that all machines agree."""
    values = sum(tensor.numel() for tensor in layout.tensors().values())
    return max(1, min(wanted, MAX_WORK // values))


def small_batches(setup: Setup, size: int = 2) -> Iterator[IntArray]:
    """The same indices on every machine. The legacy generator's stream is the same in every NumPy."""
    for seed in itertools.count():
        generator = np.random.RandomState(seed)
        for _ in range(MAX_TRIES):
            indices = generator.randint(setup.samples, size=size, dtype=np.int64)
            if not has_mean_over(setup.task) or count_of(setup.task, read_batch(setup, indices), size):
                break
        yield indices


def read_batch(setup: Setup, indices: IntArray) -> Any:
    seed_globals(0)
    return collate(setup, Loader(setup.dataset, threads=0).read(indices, seed=0))


def run_batch(setup: Setup, batch: Any) -> float:
    """As a plain loop would. The parameters are left holding its gradient."""
    setup.model.zero_grad()
    loss = loss_of(setup, batch)
    torch.autograd.backward(loss)
    return loss.item()


def copies(tensors: Mapping[str, torch.Tensor]) -> dict[str, torch.Tensor]:
    return {name: tensor.detach().to("cpu", copy=True) for name, tensor in tensors.items()}


def put_back(setup: Setup, tensors: Mapping[str, torch.Tensor]) -> None:
    for name, tensor in tensors.items():
        put_tensor(setup.model, name, tensor)


@contextmanager
def restoring(setup: Setup) -> Iterator[None]:
    """Leave the trainable parameters and the buffers as they were, and no gradient."""
    before = copies(setup.layout.trainable | setup.layout.buffers())
    try:
        yield
    finally:
        setup.model.zero_grad()
        put_back(setup, before)


@torch.no_grad()
def shake(parameters: Iterable[torch.Tensor], seed: int, size: float = SHAKE) -> None:
    """Move the values a little, alike on every machine, as some training would have.

    In a new model, layers of zeros hide those before them, and a moving average equals what it follows.
    """
    generator = torch.Generator().manual_seed(seed)
    for parameter in parameters:
        noise = torch.rand(parameter.shape, generator=generator).sub_(0.5).to(parameter.device)
        step = 2 * max(size, torch.finfo(parameter.dtype).eps)
        parameter.add_(noise.mul_(parameter.abs() + SHAKE), alpha=step)
