"""A worker's own shards: a task for each, and one data set of them all."""

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
from torch import nn
from torch.utils.data import IterableDataset

from ..common.errors import InputError, Shareable
from ..tasks import Task
from ..tasks.data import Augmented
from ..tasks.internal import CheckedTask, InternalTask, findings_of
from ..tasks.loading import load_task, users_code
from .batch_loss import collate, loss_of
from .config import Config
from .description import Description, describe_setup
from .seeds import seed_globals
from .setup import (
    Setup,
    call_dataset,
    check_indexed,
    eval_modules,
    new_model,
    role_of,
    set_modes,
    tell_length,
)
from .shards import MIN_SAMPLES, Shard, ShardRoot
from .stream import Stream
from .trial import Trial, apply_trial, trial_warnings, try_then_set_up
from .trial_batches import restoring


@dataclass(frozen=True)
class OpenShard:
    """A shard with the task that reads it."""

    shard: Shard
    task: Task
    dataset: Any

    def model_like(self, setup: Setup, config: Config) -> nn.Module:
        """The setup's model, or a copy for a user's task, which may keep references to what it built."""
        if self.task is setup.task or isinstance(self.task, InternalTask):
            return setup.model
        model = new_model(self.task, config).to(setup.layout.device)
        model.load_state_dict(setup.model.state_dict())
        set_modes(model, set(eval_modules(setup.model)))
        return model


class SiteSetup(NamedTuple):
    """A worker's setup on its own shards, and what the trial batches showed."""

    setup: Setup
    description: Description
    shards: list[OpenShard]
    trial: Trial
    warnings: list[str]  # they hold nothing of the data


class Joined(Augmented):
    """Several data sets end to end."""

    def __init__(self, parts: Sequence[Any]) -> None:
        self.parts, self._starts = parts, np.cumsum([0, *map(len, parts)])

    def __len__(self) -> int:
        return int(self._starts[-1])

    def draw(self, index: int, rng: np.random.Generator | None) -> Any:
        number = int(np.searchsorted(self._starts, index, side="right")) - 1
        part, index = self.parts[number], index - int(self._starts[number])
        return part.draw(index, rng) if isinstance(part, Augmented) else part[index]


def open_shard(config: Config, root: ShardRoot, task_name: str | None = None) -> OpenShard:
    options = config.task.options | {"root": str(root.path)}
    task = load_task(task_name or config.task.name, options, role_of(config, holds_shard=True))
    findings_of(task).raise_errors()
    tell_length(task, config)
    if not isinstance(task, InternalTask):
        new_model(task, config)  # a task may count on `model` being called before `dataset`
    dataset = call_dataset(task, config)
    if isinstance(dataset, IterableDataset) and isinstance(dataset, Iterable):
        with users_code("reading the task's dataset()"):
            dataset = Stream(dataset)
    check_indexed(dataset)
    if len(dataset) < MIN_SAMPLES:
        raise Shareable(f"the shard {root.name} has fewer than {MIN_SAMPLES} samples to train on.")
    validation = len(task.val) if isinstance(task, CheckedTask) else None
    shard = Shard(name=root.name, place=root.place, samples=len(dataset), validation_samples=validation)
    return OpenShard(shard, task, dataset)


def set_up_site(
    config: Config, roots: Sequence[ShardRoot], task_name: str | None = None, device: str = "cpu"
) -> SiteSetup:
    """Batches mix the shards, and go through the first one's `collate` and `loss`."""
    opened = [open_shard(config, root, task_name) for root in roots]
    dataset = Joined([each.dataset for each in opened]) if opened[1:] else opened[0].dataset

    def examine(spare: Setup, trial: Trial) -> tuple[Description, list[str]]:
        for other in opened[1:]:
            _check_same_loss(spare, other, config)
        described = describe_setup(spare)
        described.shards = [each.shard for each in opened]
        return described, trial_warnings(spare, trial, probe=not trial.failure)

    setup, trial, (description, warnings) = try_then_set_up(opened[0].task, config, device, examine, dataset)
    if trial.first_use:
        raise Shareable(
            f'"{min(trial.first_use)}" takes its shape or its values from the first batch, and with '
            'cluster.data = "local" the master has none. Set it in model() or initialize().'
        )
    apply_trial(setup, trial, first_batch=MIN_SAMPLES)
    for each in opened:
        if isinstance(each.dataset, Stream):
            each.dataset.start(shuffle=config.train.batch_size != "full")
    sizes = tuple(each.shard.samples for each in opened)
    return SiteSetup(replace(setup, shard_sizes=sizes), description, opened, trial, warnings)


def _check_same_loss(first: Setup, other: OpenShard, config: Config) -> None:
    if isinstance(other.task, InternalTask):
        return
    own = replace(first, task=other.task, model=other.model_like(first, config))

    def loss(setup: Setup) -> float:
        seed_globals(0)
        try:
            with restoring(first):
                return loss_of(setup, collate(setup, [other.dataset[i] for i in range(MIN_SAMPLES)])).item()
        except Exception:
            return math.nan

    right = loss(own)
    if (
        math.isfinite(right)
        and math.isclose(right, loss(own))
        and not math.isclose(right, loss(first), rel_tol=1e-3)
    ):
        raise InputError(
            "the task's collate() or loss() depends on its root, so one worker cannot mix its shards in a "
            "batch. Let dataset() give whole samples, or start a worker for each --data-root."
        )
