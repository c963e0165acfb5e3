"""What all contestants in the race of sites share: the model, the data, the scores and the devices."""

import functools
import math
import os
import time
from pathlib import Path

import numpy as np
import torch
from fleet_task import Pixels, Rows
from torch import nn
from torch.nn import functional

from gradcode.simulator.fleet import Machine, load_fleet
from gradcode.tasks import Task
from gradcode.tasks.idx import find_idx

FLEETS = Path(__file__).parent / "fleets"
MACHINES = load_fleet(FLEETS / "sites.toml").machines()
CLASSES = 10


class Device:
    """A machine's device, which works and stalls by turns, for exponential times.

    Unlike those of `Machine.seconds`, the stalls follow the clock and not the work. So they are the same
    however much a contestant computes, and in however many calls.
    """

    def __init__(self, machine, seed):
        self.machine, self.rng = machine, np.random.default_rng(seed)
        self.works_from, self.works_until = 0.0, 0.0 if machine.stall_every else math.inf

    def steady_seconds(self, samples):
        return self.machine.call_time + samples / self.machine.samples_per_second

    def finish(self, start, samples):
        """When a call ends that begins at `start`, which is not before the end of the last one."""
        work = self.steady_seconds(samples)
        while (start := max(start, self.works_from)) + work > self.works_until:
            work -= max(0.0, self.works_until - start)
            self.works_from = self.works_until + self.rng.exponential(self.machine.stall_mean)
            self.works_until = self.works_from + self.rng.exponential(self.machine.stall_every)
        return start + work


def device_from_environment():
    """The device in FLEET_DEVICE and FLEET_SEED, as for fleet_task.py, or None."""
    table = os.environ.get("FLEET_DEVICE")
    return Device(Machine.model_validate_json(table), int(os.environ["FLEET_SEED"])) if table else None


class Site(Task):
    """784-64-10 on a folder of IDX files. Training and test images are each read only when needed."""

    def __init__(self, root):
        self.root, self.device, self.began = Path(root), device_from_environment(), time.monotonic()

    @functools.cached_property
    def train(self):
        found = find_idx(self.root, "train")
        return Rows(found.images, found.labels)

    @functools.cached_property
    def test(self):
        found = find_idx(self.root, "t10k")
        return Pixels()(found.images), found.labels

    def model(self):
        return nn.Sequential(Pixels(), nn.Linear(784, 64), nn.ReLU(), nn.Linear(64, CLASSES))

    def dataset(self):
        return self.train

    def collate(self, samples):
        return samples if isinstance(samples, tuple) else super().collate(samples)

    def loss(self, model, batch):
        if self.device:
            now = time.monotonic() - self.began
            time.sleep(self.device.finish(now, len(batch[0])) - now)
        return functional.cross_entropy(model(batch[0]), batch[1])

    @torch.no_grad()
    def evaluate(self, model):
        pixels, labels = self.test
        right = model[1:](pixels).argmax(1) == labels
        by_class = labels[right].bincount(minlength=CLASSES) / labels.bincount()
        scores = {f"class_{label}": score for label, score in enumerate(by_class.tolist())}
        return {"accuracy": right.float().mean().item(), **scores}


def starting_model(task, seed):
    torch.manual_seed(seed)
    return task.model()
