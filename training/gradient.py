"""A worker's arithmetic: from an assignment and the replica to an upload."""

import gc
import math
from collections.abc import Callable, Collection
from dataclasses import dataclass, replace
from functools import partial
from itertools import pairwise
from typing import Any

import numpy as np
import torch

from .. import codec as codecs
from ..codec import NonFiniteError
from ..common.errors import is_out_of_memory
from ..planner.code import IntArray
from ..tasks.loading import explain
from .batch_loss import collate, count_of, has_mean_over, loss_of
from .config import Config
from .feedback import new_feedback
from .frozen import FrozenContent
from .guess import Guess
from .layout import as_bytes, pack_flags
from .loader import Loader
from .local_steps import LocalSteps, new_local_steps
from .merging import outgoing
from .replica import Replica
from .sampling import Sampler
from .seeds import SeedUse, derive, seed_globals
from .setup import Setup
from .shards import MIN_SAMPLES
from .upload import Upload, energy
from .watch import Watch
from .work import Work
from .zeros import KEEP_ZEROS, Zeros


@dataclass(frozen=True)
class BatchResult:
    """A batch's loss and buffers. Its gradient is left in `GradientComputer.gradient`."""

    loss: float
    buffers: dict[str, torch.Tensor]  # those that changed
    count: float  # what the task's `mean_over` counted, for each sample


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
        self.loader = Loader(setup.dataset, threads, MIN_SAMPLES if setup.local else 1)
        self.train = config.train
        self.replica = Replica(setup.layout)
        self.sampler = Sampler(config, setup.samples, setup.layout.min_batch, micro_batch, setup.shard_sizes)
        self.codec = config.coding.uplink(setup.floor(config))
        self.feedback = new_feedback(config.coding.error_feedback, self.codec, setup.layout.size)
        self.zeros = None if self.feedback or self.codec.name in KEEP_ZEROS else Zeros(setup.layout)
        self.marks_zeros = True  # unless the master is of a release that would refuse them
        self.device, self.watch = setup.layout.device, Watch(setup.layout)
        self.frozen = FrozenContent(setup.layout.frozen)
        self.gradient = torch.zeros(setup.layout.size, dtype=torch.float32, device=self.device)
        self.used = [False] * len(setup.layout.trainable)
        self.local = new_local_steps(setup, config.train, self.gradient)
        self._views = list(setup.layout.views(self.gradient))
        self._weight: float | None = None  # of the micro-batch, during its own backward pass
        for index, (parameter, _) in enumerate(self._views):
            was = parameter.requires_grad  # the first batch may have turned it off
            hook: Any = parameter.requires_grad_().register_post_accumulate_grad_hook
            hook(partial(self._collect, index))
            parameter.requires_grad_(was)

    def _collect(self, index: int, parameter: torch.Tensor) -> None:
        """Move each gradient into the flat vector as it appears, so that only one copy is ever whole.

        Those of a backward pass inside `loss` stay where they are, for the task to read or to clear.
        """
        if self._weight is not None and parameter.grad is not None:
            self._views[index][1].add_(parameter.grad.to_dense(), alpha=self._weight)
            parameter.grad, self.used[index] = None, True

    def frozen_changed(self, names: Collection[str]) -> None:
        """These frozen parameters have been given new values, and not by the task's `loss`."""
        self.watch.frozen.forget(names)
        self.frozen.forget(names)

    def warm(self) -> None:
        """Pay for compiling and lazy imports before the first timed round."""
        self.codec.warm()
        codecs.get("rotated").warm()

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
        self.watch.raise_if_found()
        if work.start_afresh or self.replica.went_back:
            self._start_afresh()
        if not work.serial:
            self.forget_own_steps()
        loaded = self.replica.load(work.batch)
        self.frozen_changed(loaded.frozen)
        if work.serial:  # the schedules follow the round in which it is likely to count
            work = replace(work, round=min(loaded.version + loaded.guessed_steps + 1, self.train.rounds))
        accumulate = partial(self._take_local_steps, self.local) if self.local else self.accumulate
        total = accumulate(work, stale, loaded.buffers)
        if total is None:
            return None
        if not math.isfinite(total.loss):
            raise NonFiniteError(f"the loss is {total.loss}")
        layout, count = self.setup.layout, total.count if has_mean_over(self.setup.task) else None
        buffers = layout.buffer_list.pack(outgoing(total.buffers, loaded.buffers, layout.rules))
        rest = Upload(b"", buffers, pack_flags(self.used), total.loss, 0.0, loaded.version, count=count)
        gradient = Gradient(work, self.gradient.to("cpu", copy=work.serial > 0), rest)
        if work.serial and not self.replica.cannot_guess:
            self._take_own_step(work, loaded.buffers, total.buffers)
        return gradient

    def _start_afresh(self) -> None:
        """Drop all that is carried between rounds. It may hold a fault, or be of rounds that are undone."""
        self.replica.went_back, self.replica.guess = False, None
        if self.feedback:
            self.feedback.clear()
        if self.local:
            self.local = new_local_steps(self.setup, self.train, self.gradient)
            self.watch.forget()

    def encode(self, gradient: Gradient) -> Upload:
        work, values = gradient.work, gradient.values
        seed = derive(work.seed, SeedUse.QUANTIZER)
        if self.feedback:
            payload = self.feedback.encode(values.numpy(), work, seed)
        else:
            payload = self.codec.encode(values.numpy(), work.bits, seed)
        zeros = self.zeros.mark(values.numpy()) if self.zeros and self.marks_zeros else b""
        return replace(gradient.rest, payload=payload, energy=energy(values), zeros=zeros)

    def _take_own_step(
        self, work: Work, before: dict[str, torch.Tensor], after: dict[str, torch.Tensor]
    ) -> None:
        try:
            if self.replica.guess is None:
                self.replica.guess = Guess(self.setup, self.train, self.gradient)
                self.watch.forget()
            self.replica.guess.add_step(work.serial, work.round, self.used, before, after)
            if not self.replica.guess.is_plain:  # its hooks may do here what the master's do
                self.frozen_changed(self.watch.frozen.changed(read_all=True))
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
        steps, loss, count = local.train.local_steps, 0.0, 0.0
        later_seeds = [derive(work.seed, SeedUse.LOCAL_STEP, i) for i in range(1, steps)]
        local.begin(work.round)
        for seed, next_seed in pairwise([work.seed, *later_seeds, work.next_seed]):
            total = self.accumulate(replace(work, seed=seed, next_seed=next_seed), stale, before)
            if total is None:
                return None
            local.step(work.round, self.used)
            loss, count = loss + total.loss / steps, count + total.count / steps
        self.used = local.end()
        self.watch.check_frozen(read_all=not local.optimizer.is_plain)  # for the optimizer's hooks
        return BatchResult(loss, self.changed_buffers(before), count)

    def accumulate(
        self, work: Work, stale: Callable[[], bool], before: dict[str, torch.Tensor]
    ) -> BatchResult | None:
        """Leave the batch's gradient in `gradient`."""
        sums = np.zeros(2)
        try:
            for indices, weight in self.begin(work):
                if stale():
                    return None
                sums += self.backward(work, indices, weight)
        finally:
            self.watch.end()  # also for work that is dropped, or the next batch would start from the change
        loss, count = sums.tolist()
        return None if stale() else self.divide(loss, count, self.changed_buffers(before))

    def divide(self, loss: float, count: float, buffers: dict[str, torch.Tensor]) -> BatchResult:
        """From sums over all that `mean_over` counts in the batch, to means."""
        if count and has_mean_over(self.setup.task):
            self.gradient /= count
            loss /= count
        return BatchResult(loss, buffers, count)

    def begin(self, work: Work) -> list[tuple[IntArray, float]]:
        """Clear the gradient, seed the model's randomness, start reading, and return the micro-batches."""
        self.gradient.zero_()
        self.watch.begin()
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

    def backward(self, work: Work, indices: IntArray, weight: float) -> tuple[float, float]:
        """Add a micro-batch's gradient. Returns its parts of the batch's loss and count."""
        batch = collate(self.setup, self.loader.read(indices, work.seed))
        weight *= count_of(self.setup.task, batch, len(indices)) / len(indices)
        if not weight:
            return 0.0, 0.0  # its loss would be 0 / 0
        try:
            self.watch.loss_ran = True
            loss = loss_of(self.setup, batch, bfloat16=self.bfloat16)
            self._weight = weight
            torch.autograd.backward(loss)
            for index, (parameter, _) in enumerate(self._views):
                self._collect(index, parameter)  # what only a backward pass inside `loss` reached
        finally:
            self._weight = None
            for parameter, _ in self._views:
                parameter.grad = None
        return loss.item() * weight, weight

    def changed_buffers(self, before: dict[str, torch.Tensor]) -> dict[str, torch.Tensor]:
        buffers = self.setup.layout.buffers().items()
        return {n: b.detach() for n, b in buffers if not torch.equal(as_bytes(b), as_bytes(before[n]))}
