"""What every contestant trains, and how its progress is recorded.

A contestant only saves its parameters now and then, in files named by step and time. They are scored later,
so no clock includes an evaluation.
"""

import math
import os
import time
from pathlib import Path

import torch
from torch.optim.optimizer import register_optimizer_step_post_hook

from gradcode.tasks.classification import Classification

BATCH, RATE, MOMENTUM = 256, 0.05, 0.9
MEAN, SPREAD = 72.94, 90.02  # of the training pixels
EVERY, LONGEST = 10, 1.0  # steps between saves, and seconds


class Standardised(Classification):
    def __init__(self, root):
        super().__init__(root, model="mlp", hidden=(1024, 256))

    def _logits(self, model, images):
        return model((images.float() - MEAN) / SPREAD)

    def evaluate(self, model):
        with torch.no_grad():
            return {
                "accuracy": float(
                    (self._logits(model, self.val.images).argmax(1) == self.val.labels).float().mean()
                )
            }


class Work(Standardised):
    def initialize(self, model):
        """Only gradcode's master calls this."""
        record(model, int(os.environ["RACE_LOCAL_STEPS"]))


def record(model, stride=1):
    """Save after every so many steps of any optimizer here. One of its steps stands for `stride`."""
    folder, steps, last = Path(os.environ["RACE_FOLDER"]), 0, -math.inf

    def save(*_):
        nonlocal steps, last
        steps += stride
        if steps % EVERY < stride or (time.monotonic() > last + LONGEST):
            name = f"{steps:07}-{(last := time.monotonic()):.4f}"
            with (folder / "partial").open("wb") as file:
                for parameter in model.parameters():
                    file.write(parameter.detach().numpy().data)
            (folder / "partial").rename(folder / f"{name}.saved")

    register_optimizer_step_post_hook(save)
