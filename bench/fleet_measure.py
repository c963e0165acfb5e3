"""The measure of a run on a fleet: its speed-up over the fastest device alone at equal loss."""

import functools

import numpy as np
import torch

from gradcode.tasks.loading import load_task
from gradcode.training.config import Config
from gradcode.training.evaluation import evaluate
from gradcode.training.optimizer import rate_factor

PARTS = (0.25, 0.4, 0.55, 0.7, 0.85, 1.0, 1.2)  # of the rounds: the lengths of the plain loops that are tried


@functools.cache
def _task(name, root):
    return load_task(name, {"root": root})


def task_of(config):
    return _task(config.task.name, config.task.options["root"])


@functools.cache
def plain_loss(config_json, steps):
    """The held-out loss of a plain PyTorch loop that is annealed over so many steps."""
    config = Config.model_validate_json(config_json).changed(train={"rounds": steps})
    task, train = task_of(config), config.train
    torch.manual_seed(train.seed)
    model, data = task.model(), task.dataset()
    if train.optimizer == "sgd":
        optimizer = torch.optim.SGD(model.parameters(), train.lr, train.momentum)
    else:
        optimizer = torch.optim.AdamW(model.parameters(), train.lr, (train.momentum, train.beta2))
    schedule = torch.optim.lr_scheduler.LambdaLR(optimizer, lambda done: rate_factor(train, done + 1))
    for _ in range(steps):
        optimizer.zero_grad()
        task.loss(model, data[torch.randint(len(data), (train.batch_size,))]).backward()
        if train.clip:
            torch.nn.utils.clip_grad_norm_(model.parameters(), train.clip)
        optimizer.step()
        schedule.step()
    return evaluate(task, model)["loss"]


def plain_steps(config, loss):
    """How many steps the plain loop needs for this loss, from the same starting weights.

    It interpolates between the two nearest lengths. Beyond the longest it claims no more than that.
    """
    lengths = [round(part * config.train.rounds) for part in PARTS]
    losses = {}
    for steps in sorted(lengths, key=lambda steps: abs(steps - 0.9 * config.train.rounds)):
        losses[steps] = plain_loss(config.to_json(), steps)
        if min(losses.values()) <= loss <= max(losses.values()):
            break
    tried = sorted(losses)
    curve = np.minimum.accumulate([losses[steps] for steps in tried])
    return float(np.interp(-loss, -curve, tried, left=0))


def speedup(fleet, config, loss, seconds):
    """Over the fastest device, and the limit: the sum of the mean speeds over the fastest."""
    speeds = [10**9 / machine.mean_seconds(10**9) for machine in fleet.machines().values()]
    alone = plain_steps(config, loss) * config.train.batch_size / max(speeds)
    return alone / seconds, sum(speeds) / max(speeds)
