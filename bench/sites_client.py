"""The settings of FedAvg and FedProx, and a client's training. The search and real Flower both use them."""

import math
from typing import NamedTuple

import numpy as np
import torch
from sites_task import MACHINES, Device
from torch.nn import functional

SITE_PERCENTS = (30, 25, 20, 15, 10)  # of the training images
TIME_LIMIT = 210  # seconds, for every contestant


class Setting(NamedTuple):
    """What the search chooses."""

    steps: int  # local steps in a round
    batch: int
    lr: float
    momentum: float = 0.0
    keep_momentum: bool = False  # a client keeps its momentum from round to round
    by_size: bool = False  # steps follow a site's size, as with local epochs, and `steps` is their mean
    decay_seconds: float = TIME_LIMIT  # the rate falls to 0 along a cosine, and the run ends there
    hold: float = 0.0  # the part of those seconds before it begins to fall
    partial_after: float = math.inf  # times the longest work without stalls; a client then sends what it has
    timeout: float = math.inf  # times the longest round without stalls; the server then drops who is late
    mu: float = 0.0  # above 0, it is FedProx

    def rate(self, seconds):
        progress = max(0.0, seconds / self.decay_seconds - self.hold) / (1 - self.hold)
        return self.lr * (1 + math.cos(math.pi * progress)) / 2

    def steps_at(self, place):
        scale = SITE_PERCENTS[place] / np.mean(SITE_PERCENTS) if self.by_size else 1
        return max(1, round(self.steps * scale))

    def steady_work(self):
        """Each site's seconds of work in a round without stalls."""
        calls = [Device(machine, 0).steady_seconds(self.batch) for machine in MACHINES.values()]
        return np.array([self.steps_at(place) * seconds for place, seconds in enumerate(calls)])

    def timeout_seconds(self, model):
        return self.timeout * float(max(self.steady_work() + 2 * transfer_seconds(model)))


def transfer_seconds(model):
    """How long the model takes over each site's link, one way."""
    bits = 32 * sum(parameter.numel() for parameter in model.parameters())
    return np.array([bits / (1e6 * each.mbit) + each.round_trip / 2 for each in MACHINES.values()])


def weights_of(model):
    return [parameter.detach().numpy().copy() for parameter in model.parameters()]


@torch.no_grad()
def load_weights(model, weights):
    for parameter, values in zip(model.parameters(), weights, strict=True):
        parameter.copy_(torch.from_numpy(values))
    return model


class Client:
    """One site's local SGD. It does not sleep, but says when its device would be done."""

    def __init__(self, task, place, device, setting, seed):
        self.data, self.model, self.device, self.setting = task.dataset(), task.model(), device, setting
        self.steps, self.generator = setting.steps_at(place), torch.Generator().manual_seed(seed)
        self.optimizer = torch.optim.SGD(self.model.parameters(), setting.lr, setting.momentum, fused=True)
        partial_seconds = setting.partial_after * max(setting.steady_work())
        self.max_seconds = min(partial_seconds, setting.timeout_seconds(self.model))
        self.order = torch.empty(0, dtype=torch.long)

    def _next_batch(self):
        if len(self.order) < self.setting.batch:
            self.order = torch.randperm(len(self.data), generator=self.generator)
        indices, self.order = self.order[: self.setting.batch], self.order[self.setting.batch :]
        return [tensor.index_select(0, indices) for tensor in self.data.tensors]

    def fit(self, weights, lr, mu, start):
        """Returns the new weights, and the time on the device's clock at which they are ready."""
        parameters, now = list(load_weights(self.model, weights).parameters()), start
        self.optimizer.param_groups[0]["lr"] = lr
        if not self.setting.keep_momentum:
            self.optimizer.state.clear()
        for _ in range(self.steps):
            images, labels = self._next_batch()
            self.optimizer.zero_grad()
            functional.cross_entropy(self.model(images), labels).backward()
            if mu:  # the gradient of μ/2 · |w − w_global|²
                for parameter, anchor in zip(parameters, weights, strict=True):
                    parameter.grad.add_(parameter.detach() - torch.from_numpy(anchor), alpha=mu)
            self.optimizer.step()
            now = self.device.finish(now, self.setting.batch)
            if now - start >= self.max_seconds:
                break
        return weights_of(self.model), now
