"""Evaluate the master's model at a site, and join the shards' scores into overall ones."""

import logging
from collections.abc import Mapping, Sequence

import numpy as np
import torch

from ..common.errors import InputError
from ..tasks import Task
from ..tasks.internal import CheckedTask
from ..tasks.sites import MASTER_VALIDATES
from .completion import has_root
from .config import Config
from .evaluation import evaluate
from .gradient import GradientComputer
from .layout import put_tensor
from .setup import eval_modules, set_modes
from .site_data import OpenShard
from .update import Update

log = logging.getLogger(__name__)

Scores = dict[str, float | None]


def holders_evaluate(masters_task: Task, config: Config) -> bool:
    """They do where the master has no validation data."""
    if not config.local or type(masters_task).evaluate is Task.evaluate:
        return False
    return not (len(masters_task.val) if isinstance(masters_task, CheckedTask) else has_root(config))


def check_who_evaluates(masters_task: Task, config: Config) -> None:
    """Raises InputError if the sites count on validation data that the master no longer has."""
    if config.survey.agreed.get(MASTER_VALIDATES) and holders_evaluate(masters_task, config):
        raise InputError(
            "this run began with validation data on the master, and task.root gives none now. Set it again."
        )
    if config.local and "root" in config.task.options and not has_root(config):
        log.warning('task.root "%s" does not exist here, so the sites evaluate', config.task.options["root"])


def score_shards(
    computer: GradientComputer, config: Config, sent: Update, shards: Sequence[OpenShard]
) -> dict[str, Scores]:
    """It borrows the worker's own model, which the next batch fills from the replica again."""
    setup, layout = computer.setup, computer.setup.layout
    frozen, modes = layout.frozen_list.unpack(sent.frozen), set(eval_modules(setup.model))
    with torch.no_grad():
        for parameter, values in layout.views(
            torch.from_numpy(np.frombuffer(sent.values, np.float32).copy())
        ):
            parameter.copy_(values)
    for name, values in (layout.buffer_list.unpack(sent.buffers) | frozen).items():
        put_tensor(setup.model, name, values)
    computer.frozen_changed(frozen)
    try:
        return {each.shard.name: evaluate(each.task, each.model_like(setup, config)) for each in shards}
    finally:
        set_modes(setup.model, modes)
        computer.watch.forget()


def overall(by_shard: Mapping[str, Scores], weights: Mapping[str, float]) -> Scores:
    """Each score's weighted mean over the shards that have it.

    >>> overall({"a": {"x": 1.0, "y": None}, "b": {"x": 0.0}}, {"a": 3, "b": 1})
    {'x': 0.75, 'y': None}
    """
    means: Scores = {}
    for key in dict.fromkeys(key for scores in by_shard.values() for key in scores):
        known = {name: value for name, scores in by_shard.items() if (value := scores.get(key)) is not None}
        total = sum(weights[name] for name in known)
        means[key] = sum(weights[name] * value for name, value in known.items()) / total if total else None
    return means
