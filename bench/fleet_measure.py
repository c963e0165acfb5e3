"""The measure of a run on a fleet: its speed-up over the fastest device alone at equal loss."""

import functools
import time

import numpy as np
import torch

from gradcode.tasks.loading import load_task
from gradcode.training.config import Config
from gradcode.training.evaluation import evaluate
from gradcode.training.optimizer import rate_factor

# Of the rounds: the lengths of the plain loops that are tried.
PARTS = (0.1, 0.25, 0.4, 0.55, 0.7, 0.85, 1.0, 1.2, 1.5, 2.0)


@functools.cache
def _task(name, root):
    return load_task(name, {"root": root})


def task_of(config):
    return _task(config.task.name, config.task.options["root"])


def optimizer_for(model, train):
    if train.optimizer == "sgd":
        return torch.optim.SGD(model.parameters(), train.lr, train.momentum)
    return torch.optim.AdamW(model.parameters(), train.lr, (train.momentum, train.beta2))


def plain_step(task, model, optimizer, train, number, batch, weight=1.0):
    """Step `number`, counted from 1, of an ordinary PyTorch loop."""
    data = task.dataset()
    for group in optimizer.param_groups:
        group["lr"] = train.lr * rate_factor(train, number)
    optimizer.zero_grad()
    (weight * task.loss(model, data[torch.randint(len(data), (batch,))])).backward()
    if train.clip:
        torch.nn.utils.clip_grad_norm_(model.parameters(), train.clip)
    optimizer.step()


@functools.cache
def plain_loop(config_json, steps):
    """The held-out loss of a plain PyTorch loop that is annealed over so many steps, and its seconds."""
    config = Config.model_validate_json(config_json).changed(train={"rounds": steps})
    task, train = task_of(config), config.train
    torch.manual_seed(train.seed)
    model = task.model()
    optimizer, began = optimizer_for(model, train), time.monotonic()
    for number in range(1, steps + 1):
        plain_step(task, model, optimizer, train, number, train.batch_size)
    return {"seconds": time.monotonic() - began, "loss": evaluate(task, model)["loss"]}


def plain_steps(config, loss, loop=plain_loop):
    """How many steps the plain loop needs for this loss, from the same starting weights.

    It interpolates between the two nearest lengths. Beyond the longest it claims no more than that.
    """
    if not np.isfinite(loss):
        return 0.0
    lengths, losses = [round(part * config.train.rounds) for part in PARTS], {}
    place = PARTS.index(1.0)
    while 0 <= place < len(lengths) and lengths[place] not in losses:
        losses[lengths[place]] = loop(config.to_json(), lengths[place])["loss"]
        place += 1 if losses[lengths[place]] > loss else -1
    tried = sorted(losses)
    curve = np.minimum.accumulate([losses[steps] for steps in tried])
    return float(np.interp(-loss, -curve, tried, left=0))


def mean_speeds(fleet):
    """Samples a second, with the stalls."""
    return np.array([10**9 / machine.mean_seconds(10**9) for machine in fleet.machines().values()])


def speedup(speeds, config, loss, seconds, loop=plain_loop):
    """Over the fastest device, and the limit: the sum of the mean speeds over the fastest."""
    alone = plain_steps(config, loss, loop) * config.train.batch_size / max(speeds)
    return alone / seconds, sum(speeds) / max(speeds)
