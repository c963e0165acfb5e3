"""Complete a config with what only its task knows: the task's own defaults, and the length of an epoch."""

import math
import os
from typing import Any

from pydantic import ValidationError

from ..common.errors import InputError
from ..tasks import Task
from ..tasks.internal import InternalTask, findings_of
from ..tasks.loading import is_built_in, load_task
from .config import Config
from .setup import new_dataset, new_model, role_of

LENGTH = {"train.rounds", "train.epochs"}
EVALUATIONS_FOR_BEST = 10  # in a run that keeps its best model and does not say when to evaluate


def has_root(config: Config) -> bool:
    """Whether task.root is given, and is on this machine."""
    root = config.task.options.get("root")
    return isinstance(root, str) and os.path.exists(os.path.expanduser(root.replace("\\", "/")))


def masters_options(config: Config) -> dict[str, Any]:
    """With local data, a config may name a root that only the sites have."""
    dropped = config.local and is_built_in(config.task.name) and not has_root(config)
    return {key: value for key, value in config.task.options.items() if not (dropped and key == "root")}


def load_masters_task(config: Config) -> Task:
    return load_task(config.task.name, masters_options(config), role_of(config, holds_shard=False))


def load_run(config: Config) -> tuple[Task, Config]:
    """The task, and the config that workers get. That counts in rounds, and needs no more completing."""
    task = load_masters_task(config)
    return task, complete(task, config)


def complete(task: Task, config: Config) -> Config:
    return _in_rounds(task, with_defaults(task, config))


def _changed(config: Config, **sections: dict[str, Any]) -> Config:
    try:
        return config.changed(**sections)
    except ValidationError as invalid:
        error = invalid.errors()[0]
        key, cause = ".".join(map(str, error["loc"][:2])), error["msg"].removeprefix("Value error, ")
        raise InputError(f"with the settings that the task brings, {key}{': ' * bool(key)}{cause}") from None


def with_defaults(task: Task, config: Config) -> Config:
    if not isinstance(task, InternalTask):
        return config
    tables = config.model_dump(exclude_unset=True)
    given = {f"{name}.{key}" for name, table in tables.items() for key in table}
    if config.train.epochs or "train.rounds" in given:
        given |= LENGTH
    sections: dict[str, dict[str, Any]] = {}
    for key, value in task.default_settings(given).items():
        if key not in given:
            section, _, name = key.partition(".")
            sections.setdefault(section, {})[name] = value
    return _changed(config, **sections)


def _in_rounds(task: Task, config: Config) -> Config:
    train = config.train
    if train.patience and not train.keep_best:
        raise InputError('train.patience needs a score to watch. Set train.keep_best, as in "min:loss".')
    rounds, every = train.rounds, train.eval_every
    epoch = _rounds_in_epoch(task, config) if train.epochs or every == "epoch" else 0
    values: dict[str, Any] = {}
    if train.epochs:
        rounds = math.ceil(round(train.epochs * epoch, 6))
        values |= {"epochs": None, "rounds": max(1, rounds)}
    if every == "epoch":
        values["eval_every"] = epoch
    elif train.keep_best and not every:
        values["eval_every"] = max(1, rounds // EVALUATIONS_FOR_BEST)
    return _changed(config, train=values) if values else config


def _rounds_in_epoch(task: Task, config: Config) -> int:
    """As many as a DataLoader has batches."""
    train = config.train
    if train.batch_size == "full":
        return 1
    samples = config.survey.samples if config.local else _samples(task, config)
    return max(1, math.ceil(samples / (train.batch_size * train.local_steps)))


def _samples(task: Task, config: Config) -> int:
    findings_of(task).raise_errors()
    if not isinstance(task, InternalTask):
        new_model(task, config)  # a task may count on `model` being called before `dataset`
    return len(new_dataset(task, config))
