"""A worker's arithmetic: from an assignment and the replica to an upload."""

import gc
import math
from collections.abc import Callable
from contextlib import nullcontext
from dataclasses import dataclass, replace
from functools import partial
from itertools import pairwise
from typing import Any

import numpy as np
import torch
from torch.utils._pytree import tree_map_only

from .. import codec as codecs
from ..codec import NonFiniteError
from ..common.errors import InputError, is_out_of_memory
from ..planner.code import IntArray
from ..tasks.loading import explain
from .config import Config
from .feedback import new_feedback
from .guess import Guess
from .layout import as_bytes, pack_flags
from .loader import Loader
from .local_steps import LocalSteps, new_local_steps
from .replica import Replica
from .sampling import Sampler
from .seeds import SeedUse, derive, seed_globals
from .setup import Setup
from .upload import Upload, energy
from .work import Work


@dataclass(frozen=True)
class BatchResult:
    """A batch's loss and buffers. Its gradient is left in `GradientComputer.gradient`."""

    loss: float
    buffers: dict[str, torch.Tensor]  # those that changed


@dataclass(frozen=True)
class Gradient:
    """An upload whose gradient is not quantized yet."""

    work: Work
    values: torch.Tensor  # on the CPU
    rest: Upload


class GradientComputer:
    """A worker's model, replica and codec, which together turn work into an upload."""

    def __init__(
        self,
        setup: Setup,
        config: Config,
        micro_batch: int | None = None,
        *,
        loader_threads: int | None = None,
        bfloat16: bool = False,
    ) -> None:
        self.setup, self.bfloat16 = setup, bfloat16
        threads = setup.task.loader_threads if loader_threads is None else loader_threads
        self.loader = Loader(setup.dataset, threads)
        self.train = config.train
        self.replica = Replica(setup.layout)
        self.sampler = Sampler(config, setup.samples, setup.layout.min_batch, micro_batch)
        self.codec = config.coding.uplink(setup.floor(config))
        self.feedback = new_feedback(config.coding.error_feedback, self.codec, setup.layout.size)
        self.device = next(iter(setup.layout.trainable.values())).device
        self.gradient = torch.zeros(setup.layout.size, dtype=torch.float32, device=self.device)
        self.used = [False] * len(setup.layout.trainable)
        self.local = new_local_steps(setup, config.train, self.gradient)
        for index, (parameter, part) in enumerate(setup.layout.views(self.gradient)):
            hook: Any = parameter.register_post_accumulate_grad_hook
            hook(partial(self._collect, index, part))

    def _collect(self, index: int, part: torch.Tensor, parameter: torch.Tensor) -> None:
        """Move each gradient into the flat vector as it appears, so that only one copy is ever whole."""
        if parameter.grad is not None:
            part.add_(parameter.grad.to_dense())
            parameter.grad, self.used[index] = None, True

    def warm(self) -> None:
        """Pay for compiling and lazy imports before the first timed round."""
        self.codec.warm()
        codecs.get("rotated").warm()
        try:
            self.try_batch(min(2, self.setup.samples))
        except Exception:
            return  # a real round will fail the same way, and the master will hear of it

    def try_batch(self, size: int) -> float:
        """The loss of samples spread over the data, with the backward pass run too."""
        indices = np.linspace(0, self.setup.samples - 1, size).astype(np.int64)
        return self._backward(self.loader.read(indices, seed=0), 1.0)

    def compute(self, work: Work, stale: Callable[[], bool] = lambda: False) -> Upload | None:
        """None if the work went stale on the way. Raises NonFiniteError rather than send a NaN."""
        gradient = self.take_gradient(work, stale)
        return self.encode(gradient) if gradient else None

    def take_gradient(self, work: Work, stale: Callable[[], bool]) -> Gradient | None:
        """For overlapped work the result is a copy, which another thread may encode during the next batch."""
        try:
            return self._take_gradient(work, stale)
        except Exception as error:
            if self.replica.guess is not None and is_out_of_memory(error):  # the batch may fit without it
                self._give_up_overlap(error)
            raise

    def _take_gradient(self, work: Work, stale: Callable[[], bool]) -> Gradient | None:
        if not work.serial:
            self.forget_own_steps()
        loaded = self.replica.load(work.batch)
        if self.local and self.replica.went_back:
            self.replica.went_back = False
            self.local.restart_schedule(self.setup)
        if work.serial:  # the schedules follow the round in which it is likely to count
            work = replace(work, round=min(loaded.version + loaded.guessed_steps + 1, self.train.rounds))
        accumulate = partial(self._take_local_steps, self.local) if self.local else self.accumulate
        total = accumulate(work, stale, loaded.buffers)
        if total is None:
            return None
        if not math.isfinite(total.loss):
            raise NonFiniteError(f"the loss is {total.loss}")
        buffers = self.setup.layout.buffer_list.pack(total.buffers)
        rest = Upload(b"", buffers, pack_flags(self.used), total.loss, 0.0, loaded.version)
        gradient = Gradient(work, self.gradient.to("cpu", copy=work.serial > 0), rest)
        if work.serial and not self.replica.cannot_guess:
            self._take_own_step(work, loaded.buffers, total.buffers)
        return gradient

    def encode(self, gradient: Gradient) -> Upload:
        work, values = gradient.work, gradient.values
        seed = derive(work.seed, SeedUse.QUANTIZER)
        if self.feedback:
            payload = self.feedback.encode(values.numpy(), work, seed)
        else:
            payload = self.codec.encode(values.numpy(), work.bits, seed)
        return replace(gradient.rest, payload=payload, energy=energy(values))

    def _take_own_step(
        self, work: Work, before: dict[str, torch.Tensor], after: dict[str, torch.Tensor]
    ) -> None:
        try:
            if self.replica.guess is None:
                self.replica.guess = Guess(self.setup, self.train, self.gradient)
            self.replica.guess.add_step(work.serial, work.round, self.used, before, after)
        except NonFiniteError:
            raise
        except Exception as error:  # most likely there is no room for the optimizer's state
            self._give_up_overlap(error)

    def _give_up_overlap(self, error: Exception) -> None:
        """The next upload tells the master, which then gives this worker work in lockstep."""
        self.replica.guess, self.replica.cannot_guess = None, explain(error)
        gc.collect()  # an optimizer and its scheduler may refer to each other

    def forget_own_steps(self) -> None:
        if self.replica.guess is not None:
            self.replica.guess.clear()

    def _take_local_steps(
        self, local: LocalSteps, work: Work, stale: Callable[[], bool], before: dict[str, torch.Tensor]
    ) -> BatchResult | None:
        """Take several optimizer steps, and leave start − end of the parameters in `gradient`."""
        steps, loss = local.train.local_steps, 0.0
        changed: dict[str, torch.Tensor] = {}
        later_seeds = [derive(work.seed, SeedUse.LOCAL_STEP, i) for i in range(1, steps)]
        local.begin(work.round)
        for seed, next_seed in pairwise([work.seed, *later_seeds, work.next_seed]):
            total = self.accumulate(replace(work, seed=seed, next_seed=next_seed), stale, before)
            if total is None:
                return None
            local.step(work.round, self.used)
            loss, changed = loss + total.loss / steps, changed | total.buffers
        self.used = local.end()
        return BatchResult(loss, changed)

    def accumulate(
        self, work: Work, stale: Callable[[], bool], before: dict[str, torch.Tensor]
    ) -> BatchResult | None:
        """Leave the batch's gradient in `gradient`."""
        loss = 0.0
        for indices, weight in self.begin(work):
            if stale():
                return None
            loss += self.backward(work, indices, weight)
        return None if stale() else BatchResult(loss, self.changed_buffers(before))

    def begin(self, work: Work) -> list[tuple[IntArray, float]]:
        """Clear the gradient, seed the model's randomness, start reading, and return the micro-batches."""
        self.gradient.zero_()
        self.used = [False] * len(self.used)
        seed = derive(work.seed, SeedUse.MODEL, self.sampler.rank)
        seed_globals(seed)
        if self.device.type != "cpu":
            torch.manual_seed(seed)
        batches = self.sampler.batches(work)
        if self.loader.threaded and batches and not self.sampler.full:
            next_batches = self.sampler.batches(replace(work, seed=work.next_seed))
            rounds = {work.seed: batches, work.next_seed: next_batches}
            self.loader.expect({key: np.concatenate([i for i, _ in parts]) for key, parts in rounds.items()})
        return batches

    def backward(self, work: Work, indices: IntArray, weight: float) -> float:
        return self._backward(self.loader.read(indices, work.seed), weight)

    def collate(self, samples: Any) -> Any:
        """The task's batch, on the model's device."""
        batch = self.setup.task.collate(samples)
        if self.device.type != "cpu":
            batch = tree_map_only(torch.Tensor, lambda tensor: tensor.to(self.device), batch)
        return batch

    def _backward(self, samples: Any, weight: float) -> float:
        task, batch = self.setup.task, self.collate(samples)
        with torch.autocast(self.device.type, torch.bfloat16) if self.bfloat16 else nullcontext():
            loss = task.loss(self.setup.model, batch)
        if not isinstance(loss, torch.Tensor) or loss.numel() != 1:
            found = f"shape {list(loss.shape)}" if isinstance(loss, torch.Tensor) else type(loss).__name__
            raise InputError(f"the task's loss() must return a tensor with one value, not {found}")
        torch.autograd.backward(loss * weight)
        return loss.item() * weight

    def changed_buffers(self, before: dict[str, torch.Tensor]) -> dict[str, torch.Tensor]:
        changed = {}
        for name, buffer in self.setup.layout.buffers().items():
            if (buffer.shape, buffer.dtype) != (before[name].shape, before[name].dtype):
                raise InputError(f'the buffer "{name}" changes shape or type. Give it persistent=False')
            if not torch.equal(as_bytes(buffer), as_bytes(before[name])):
                changed[name] = buffer
        return changed
