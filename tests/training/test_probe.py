"""A fixed batch tells machines with other code apart, and lets those in that differ only by chance."""

import numpy as np
import pytest
import torch
from idioms import task_with
from torch import nn
from toys import Regression

from gradcode.rounds.trainer import Trainer
from gradcode.training.config import Config
from gradcode.training.description import first_difference
from gradcode.training.probe import why_not_comparable
from gradcode.training.trial import set_up_worker


def descriptions(workers_task, masters_task):
    _, theirs = set_up_worker(workers_task, Config(), probe=True)
    return theirs, Trainer(masters_task, Config(), probe=True).description


def random_model(activation):
    return lambda net: nn.Sequential(nn.BatchNorm1d(4), nn.Dropout(), net[0], activation, net[2])


def noisy(noise):
    return lambda self, samples: [part + noise(part.shape) for part in Regression.collate(self, samples)]


def unseeded(shape):
    return torch.from_numpy(np.random.default_rng().normal(size=shape)).float()


def zero_head(model):
    nn.init.zeros_(model[2].weight)


@pytest.mark.parametrize(
    ("theirs", "ours"),
    [
        ({"model": random_model(nn.ReLU())}, {"model": random_model(nn.Tanh())}),
        ({"collate": noisy(lambda shape: torch.randn(shape) + 1)}, {"collate": noisy(torch.randn)}),
        ({"loss": lambda self, model, batch: (model(batch[0]) - batch[1]).abs().mean()}, {}),
        ({"model": lambda m: zero_head(m) or m.__setitem__(1, nn.ReLU())}, {"model": zero_head}),
    ],
)
def test_other_code_is_caught(theirs, ours):
    assert "on a fixed batch" in first_difference(*descriptions(task_with(**theirs), task_with(**ours)))


@pytest.mark.parametrize(
    "both",
    [
        {"model": random_model(nn.ReLU())},
        {"collate": noisy(torch.randn)},
        {"before_loss": lambda model, x: x.add_(torch.randn_like(x))},
        {"initialize": lambda self, model: model[0].weight.mul_(5)},
    ],
)
def test_dropout_augmentation_and_starting_weights_do_not_trip_it(both):
    theirs, ours = descriptions(task_with(**both), task_with(**both))
    assert why_not_comparable(theirs.probe, ours.probe) is None
    assert first_difference(theirs, ours) is None


def test_augmentation_that_no_seed_controls_does_not_trip_it():
    task = task_with(collate=noisy(unseeded))
    assert [first_difference(*descriptions(task, task)) for _ in range(30)] == [None] * 30


def test_coarser_arithmetic_does_not_trip_it():
    def in_half_precision(self, model, batch):
        with torch.autocast("cpu", torch.float16):
            return Regression.loss(self, model, batch)

    assert first_difference(*descriptions(task_with(loss=in_half_precision), Regression())) is None


def test_a_model_with_unseeded_values_is_let_in_uncompared():
    task = task_with(model=lambda model: setattr(model[0].weight, "data", unseeded((8, 4))))
    theirs, ours = descriptions(task, task)
    assert first_difference(theirs, ours) is None
    assert "other values" in why_not_comparable(theirs.probe, ours.probe)
