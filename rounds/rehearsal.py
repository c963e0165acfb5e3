"""Train a few steps both ways in one process, in a plain loop and through a master and workers, and compare.

Nothing is quantized and nobody is late, so only rounding may differ. The plain loop goes on from the master's
gradient and tensors each time, or Adam would blow that rounding up.
"""

import math
import time
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import nn

from ..codec import NonFiniteError
from ..common.errors import InputError
from ..planner.code import IntArray
from ..tasks import Task
from ..tasks.loading import explain, users_code
from ..training.batch_loss import collate, count_of, loss_of
from ..training.config import EXACT, Config
from ..training.gradient import GradientComputer
from ..training.loader import Loader
from ..training.optimizer import Optimizer
from ..training.seeds import SeedUse, derive, seed_globals
from ..training.setup import Setup
from ..training.trial import set_up_worker
from ..training.trial_batches import copies, put_back, restoring, shake
from ..training.work import Work
from .assignment import PlanRequest, Response, WorkerStatus
from .round import Round
from .trainer import Trainer

MIN_STEPS, SECONDS = 2, 4.0
TOLERANCE = 1e-3
MIN_GRADIENT = 1e-20  # a smaller one is near underflow in float32, and is mostly rounding
MAX_GROWTH = 1000  # of the loss


class BatchFailed(InputError):
    """The plain loop gets no loss from a batch."""


class _Diverged(Exception):
    """The plain loop's loss has blown up, as it may on batches far smaller than the rate was chosen for."""


@dataclass
class Verdict:
    """How far a rehearsal came, and the first difference if there was one."""

    workers: int
    steps: int = 0
    batch: int = 0
    loss: float = math.nan  # of the first batch
    seconds: float = 0.0  # likewise
    difference: str = ""


def _exact(config: Config, batch: int) -> Config:
    return config.changed(
        train={"max_lag": 0, "local_steps": 1, "two_track": None, "batch_size": max(batch, 4)},
        coding={"scheme": "mean", "codec": "none", "bucket": None, "error_feedback": False}
        | {"downlink_bits": EXACT, "partitions": 1},
        cluster={"deadline": 1, "max_deadline": 1},
    )


class Rehearsal:
    """A master, pretend workers that share one model, and a plain loop, each with its own task."""

    def __init__(self, new_task: Callable[[], Task], config: Config, batch: int) -> None:
        whole = config.train.batch_size
        self._batch = batch if whole == "full" else min(whole, batch)
        config = _exact(config, self._batch)
        self._trainer = trainer = Trainer(new_task(), config)
        self._worker = GradientComputer(set_up_worker(new_task(), config)[0], config, loader_threads=0)
        self._worker.replica.apply(replace(trainer.snapshot(), frozen=trainer.frozen()))
        self._plain, _ = set_up_worker(new_task(), config)
        put_back(self._plain, trainer.layout.tensors())
        self._new_task, self._config = new_task, config
        self._optimizer = Optimizer(self._plain, config.train)

    def varies_by_split(self) -> bool:
        """Whether BatchNorm or random numbers make a batch in two parts differ from the whole, as in DDP."""
        modules = self._plain.model.modules()
        mixes = any(isinstance(m, nn.modules.batchnorm._BatchNorm) and m.training for m in modules)
        return mixes or not self.repeats(seeds=(1, 2, 3))

    def repeats(self, seeds: tuple[int, ...] = (1, 1, 1)) -> bool:
        """Whether the plain loop gives the same loss on the same samples with each of these seeds."""
        spare, _ = set_up_worker(self._new_task(), self._config)
        shake(spare.layout.trainable.values(), seed=0)
        work = Work(1, (0,), (1.0,), max(self._batch, 2), EXACT, seed=0, next_seed=0, counted=0)
        indices, losses = self._worker.sampler.draw(work), set()
        for seed in seeds:
            with restoring(spare):
                losses.add(repr(_plain_loss(spare, indices, seed)))
        return len(losses) == 1

    def run(self, workers: int) -> Verdict:
        """For some seconds, so that what a task does only after many steps shows too. Raises InputError."""
        piece = max(self._batch // workers, self._plain.layout.min_batch)
        verdict, began = Verdict(workers, batch=piece * workers), time.monotonic()
        while verdict.steps < self._trainer.config.train.rounds and not verdict.difference:
            if verdict.steps >= MIN_STEPS and time.monotonic() - began > SECONDS:
                break
            try:
                difference = self._step(verdict, piece)
            except _Diverged:
                break
            verdict.steps += 1
            if difference:
                verdict.difference = f"in step {verdict.steps}, {difference}"
        return verdict

    def _step(self, verdict: Verdict, piece: int) -> str | None:
        trainer, began = self._trainer, time.monotonic()
        closed = Round(trainer.plan(PlanRequest(dict.fromkeys("ab", WorkerStatus()))))
        works = {
            name: replace(work, partitions=(0,), weights=(1.0,), batch=piece)
            for name, work in list(closed.plan.assignments.items())[: verdict.workers]
        }
        before = copies(trainer.layout.tensors())
        indices = np.concatenate([self._worker.sampler.draw(work) for work in works.values()])
        loss = _plain_loss(self._plain, indices, works["a"].seed)
        if loss is not None and verdict.steps and not abs(loss) <= MAX_GROWTH * max(1, abs(verdict.loss)):
            raise _Diverged
        if loss is not None and not math.isfinite(loss):
            raise BatchFailed(f"the loss of one batch is {loss}")
        if loss is not None and math.isnan(verdict.loss):
            verdict.loss, verdict.seconds = loss, time.monotonic() - began

        for name, work in works.items():
            with users_code(f"a worker's part of step {verdict.steps + 1}"):
                try:
                    upload = self._worker.compute(work)
                except NonFiniteError as error:
                    return f"a worker's part is not finite: {error}"
            assert upload
            closed.answer(name, Response(work, 0.1, True), upload)
        closed.close()
        gradients = self._step_master(closed)
        return self._step_plain(closed.plan.round, gradients) or self._compare_tensors(before)

    def _step_master(self, closed: Round) -> dict[str, torch.Tensor]:
        """Returns the gradient that its optimizer was given."""
        trainer, gradients = self._trainer, {}

        def keep_gradient() -> None:
            trainable = trainer.layout.trainable
            gradients.update(copies({n: p.grad for n, p in trainable.items() if p.grad is not None}))

        trainer.model.before_step = keep_gradient
        step = trainer.finish(closed)
        self._worker.replica.apply(step.update or trainer.snapshot())
        return gradients

    def _step_plain(self, number: int, ours: Mapping[str, torch.Tensor]) -> str | None:
        trainable = self._plain.layout.trainable
        plain = {name: p.grad.to_dense().double() for name, p in trainable.items() if p.grad is not None}
        length = math.hypot(*(float(gradient.norm()) for gradient in plain.values()))
        clip = self._optimizer.train.clip
        scale = clip / length if clip and length > clip else 1.0
        for name, parameter in trainable.items():
            zero = torch.zeros(parameter.shape)
            wanted = plain.get(name, zero) * scale
            size = max(float(wanted.norm()), length * scale / 100, MIN_GRADIENT)
            if (off := float((ours.get(name, zero) - wanted).norm())) > self._tolerance() * size:
                return f'the gradient of "{name}" is off by {off / (size or off):.1%}'
            parameter.grad = ours[name].to(parameter.dtype) if name in ours else None
        with users_code("the optimizer's step"):
            if ours:
                self._optimizer.step(number, utility=math.inf)
            if number < self._optimizer.train.rounds:
                self._optimizer.end_round()
        return None

    def _compare_tensors(self, before: Mapping[str, torch.Tensor]) -> str | None:
        """Each difference is set against how far the tensor moved in this step."""
        ours = self._trainer.layout.tensors()
        for name, tensor in self._plain.layout.tensors().items():
            new, old, other = (_numbers(each) for each in (tensor, before[name], ours[name]))
            moved, off = float((new - old).norm()), float((new - other).norm())
            rounding = (
                4 * torch.finfo(tensor.dtype).eps * float(new.norm()) if tensor.is_floating_point() else 0
            )
            if off > 10 * self._tolerance() * moved + rounding:
                return f'"{name}" moves by {moved:.3g} in the plain loop, and is off by {off:.3g}'
        put_back(self._plain, ours)
        return None

    def _tolerance(self) -> float:
        return max(TOLERANCE, *(8 * torch.finfo(p.dtype).eps for p in self._plain.layout.trainable.values()))


def _plain_loss(plain: Setup, indices: IntArray, seed: int) -> float | None:
    """With the backward pass. None if the batch has nothing that counts."""
    seed_globals(derive(seed, SeedUse.MODEL, 0))
    plain.model.zero_grad()
    try:
        batch = collate(plain, Loader(plain.dataset, threads=0).read(indices, seed))
        if not count_of(plain.task, batch, len(indices)):
            return None
        loss = loss_of(plain, batch)
        torch.autograd.backward(loss)
    except Exception as error:
        raise BatchFailed(f"one batch failed: {explain(error)}") from error
    return loss.item()


def _numbers(tensor: torch.Tensor) -> torch.Tensor:
    return tensor.detach().real.double().nan_to_num(0, 0, 0)
