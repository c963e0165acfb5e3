"""Guess the updates that a worker has not got yet, so that it can compute ahead of them.

The worker feeds its own gradients to its own copy of the run's optimizer. It computes at the replica plus its
own steps for the uploads that have not counted yet, and drops each step when the update that holds it
arrives. Two things make that guess good enough under Adam:

- A step from a small batch may go less far than the true one, so it is scaled to fit the updates seen so far.
- It looks ahead by the momentum that its steps show, as Nesterov's method does. That damps the swings which a
  delay excites.
"""

import math
import threading
from collections import deque
from typing import NamedTuple

import torch

from ..codec.payload import Vector
from .config import TrainConfig
from .local_steps import LocalSteps
from .optimizer import Optimizer, OuterOptimizer
from .setup import Setup
from .work import MAX_UNCOUNTED

SMOOTHING = 0.9
MIN_SCALE = 0.3


class _Step(NamedTuple):
    """What one of the worker's own batches did to the model."""

    serial: int
    parameters: torch.Tensor
    buffers: dict[str, torch.Tensor]  # the changes of those that are numbers


class Guess:
    """A worker's own steps that the replica does not hold yet, and how they compare with the true ones."""

    def __init__(self, setup: Setup, train: TrainConfig, gradient: torch.Tensor) -> None:
        masters = OuterOptimizer if train.local_steps > 1 else Optimizer
        optimizer = masters(setup, train.model_copy(update={"two_track": None}))  # the scale stands in for it
        self.is_plain = optimizer.is_plain
        self._is_sgd = all(isinstance(part, torch.optim.SGD) for part in optimizer.parts)
        self._whole_batch = setup.samples if train.batch_size == "full" else train.batch_size
        self._stepper, self._lock = LocalSteps(setup, optimizer, gradient), threading.Lock()
        self._steps: deque[_Step] = deque(maxlen=MAX_UNCOUNTED)
        self._counted: torch.Tensor | None = None  # the newest step that the replica holds
        self._energy = self._agreement = 0.0  # running sums of ‖update‖² and of ⟨update, own step⟩
        self._updates = self._uploads = 1.0  # running counts, whose ratio is the rounds for each upload
        self._momentum = 0.0  # the running mean of the cosine between one own step and the next
        self._own_buffers: dict[str, torch.Tensor] = {}  # as its newest batch left them

    def __len__(self) -> int:
        return len(self._steps)

    def clear(self) -> None:
        with self._lock:
            self._steps.clear()
            self._counted, self._own_buffers = None, {}

    def offset(self, batch: int) -> torch.Tensor:
        """From the replica to the guessed parameters. There must be a step."""
        with self._lock:
            scale = self._energy / self._agreement if self._agreement > 0 else 1.0
            offset = self._steps[-1].parameters * max(self._momentum, 0.0)
            for step in self._steps:
                offset.add_(step.parameters, alpha=self._updates / self._uploads)
        # Dividing by the gradients' size shortens a step by √(its part of the batch) at most. SGD does not.
        most = 1.0 if self._is_sgd else math.sqrt(max(self._whole_batch / batch, 1))
        return offset.mul_(min(max(scale, MIN_SCALE), most))

    def buffers(self, replica: dict[str, torch.Tensor]) -> dict[str, torch.Tensor]:
        """The replica's, moved on by the uncounted batches, but never beyond where the newest left them.

        So a counter goes on counting, and a variance cannot go below zero.
        """
        guessed = dict(replica)
        with self._lock:
            for name, own in self._own_buffers.items():
                changes = [step.buffers[name] for step in self._steps if name in step.buffers]
                if changes:
                    low, high = torch.minimum(replica[name], own), torch.maximum(replica[name], own)
                    moved = sum(changes, replica[name]).clamp(low, high)
                    guessed[name] = own.where(moved.isnan(), moved)  # it may have begun at infinity
        return guessed

    def add_step(
        self,
        serial: int,
        number: int,
        used: list[bool],
        before: dict[str, torch.Tensor],
        after: dict[str, torch.Tensor],
    ) -> None:
        """Step from the flat gradient, which this overwrites. `after` has the buffers that changed."""
        numbers = {n: b for n, b in after.items() if b.dtype != torch.bool and not b.is_complex()}
        own = {
            name: buffer.to("cpu", copy=True) for name, buffer in numbers.items() if buffer.isfinite().all()
        }
        stepper = self._stepper
        stepper.begin(number)
        stepper.step(number, used)
        stepper.end()
        step = stepper.gradient.neg().cpu()
        with self._lock:
            previous = self._steps[-1].parameters if self._steps else self._counted
            if previous is not None and (lengths := float(step.norm() * previous.norm())):
                self._momentum += (float(step @ previous) / lengths - self._momentum) / 4
            self._steps.append(_Step(serial, step, {name: own[name] - before[name] for name in own}))
            self._own_buffers |= own

    def update_applied(self, change: Vector | None, energy: float, settled: int) -> None:
        """The replica moved by `change`, and now holds or will never hold the uploads up to `settled`.

        `energy` is the squared norm of the master's step, which `change` exceeds by the quantizer's noise.
        """
        with self._lock:
            count = 0
            while self._steps and self._steps[0].serial <= settled:
                self._counted, count = self._steps.popleft().parameters, count + 1
            if change is not None and self._counted is not None:
                moved = torch.from_numpy(change)
                self._energy = SMOOTHING * self._energy + (energy or float(moved @ moved))
                self._agreement = SMOOTHING * self._agreement + float(moved @ self._counted)
                self._updates = SMOOTHING * self._updates + 1
                self._uploads = max(SMOOTHING * self._uploads + count, self._updates / 4)
