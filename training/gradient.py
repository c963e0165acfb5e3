"""A worker's arithmetic: from an assignment and the replica to an upload."""

import math
from collections.abc import Callable
from contextlib import nullcontext
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import torch
from torch.utils._pytree import tree_map_only

from .. import codec as codecs
from ..codec import NonFiniteError
from ..common.errors import InputError
from .assignment import Work
from .config import Config
from .layout import pack_flags, raw
from .loader import Loader
from .replica import Replica
from .sampling import Sampler
from .seeds import Use, derive, seed_globals
from .setup import Setup
from .upload import Upload, energy


class GradientComputer:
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
        self.loader = Loader(
            setup.dataset, setup.task.loader_threads if loader_threads is None else loader_threads
        )
        self.replica = Replica(setup.layout)
        self.sampler = Sampler(config, setup.samples, setup.layout.min_batch, micro_batch)
        self.codec = config.coding.uplink()
        self.device = next(iter(setup.layout.trainable.values())).device
        self._gradient = torch.zeros(setup.layout.size, dtype=torch.float32, device=self.device)
        self._used = [False] * len(setup.layout.trainable)
        for index, (parameter, part) in enumerate(setup.layout.views(self._gradient)):
            hook: Any = parameter.register_post_accumulate_grad_hook
            hook(partial(self._collect, index, part))

    def _collect(self, index: int, part: torch.Tensor, parameter: torch.Tensor) -> None:
        """Move each gradient into the flat vector as it appears, so that only one copy is ever whole."""
        if parameter.grad is not None:
            part.add_(parameter.grad.to_dense())
            parameter.grad, self._used[index] = None, True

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
        layout = self.setup.layout
        before = self.replica.load()
        self._gradient.zero_()
        self._used = [False] * len(self._used)
        seed = derive(work.seed, Use.MODEL)
        seed_globals(seed)
        if self.device.type != "cpu":
            torch.manual_seed(seed)
        loss = 0.0
        if self.loader.threaded and not self.sampler.full:
            upcoming = replace(work, seed=work.next_seed)
            self.loader.expect({each.seed: self.sampler.draw(each) for each in (work, upcoming)})
        for indices, weight in self.sampler.batches(work):
            if stale():
                return None
            loss += self._backward(self.loader.read(indices, work.seed), weight)
        if stale():
            return None
        if not math.isfinite(loss):
            raise NonFiniteError(f"the loss is {loss}")

        gradient = self._gradient.cpu()
        payload = self.codec.encode(gradient.numpy(), work.bits, derive(work.seed, Use.QUANTIZER))
        changed = layout.buffer_list.pack(self._changed_buffers(before))
        return Upload(payload, changed, pack_flags(self._used), loss, energy(gradient))

    def _backward(self, samples: Any, weight: float) -> float:
        task = self.setup.task
        batch = task.collate(samples)
        if self.device.type != "cpu":
            batch = tree_map_only(torch.Tensor, lambda tensor: tensor.to(self.device), batch)
        with torch.autocast(self.device.type, torch.bfloat16) if self.bfloat16 else nullcontext():
            loss = task.loss(self.setup.model, batch)
        if not isinstance(loss, torch.Tensor) or loss.numel() != 1:
            found = f"shape {list(loss.shape)}" if isinstance(loss, torch.Tensor) else type(loss).__name__
            raise InputError(f"the task's loss() must return a tensor with one value, not {found}")
        torch.autograd.backward(loss * weight)
        return loss.item() * weight

    def _changed_buffers(self, before: dict[str, torch.Tensor]) -> dict[str, torch.Tensor]:
        changed = {}
        for name, buffer in self.setup.layout.buffers().items():
            if (buffer.shape, buffer.dtype) != (before[name].shape, before[name].dtype):
                raise InputError(f'the buffer "{name}" changes shape or type. Give it persistent=False')
            if not torch.equal(raw(buffer), raw(before[name])):
                changed[name] = buffer
        return changed
