"""Tasks that do what real training code does, besides taking a mean and its gradient."""

import multiprocessing
import os

import torch
from torch import nn
from torch.nn import functional
from torch.utils.data import TensorDataset
from toys import Regression

from gradcode.tasks import Task


def task_with(before_loss=None, model=None, **methods):
    """A Regression whose `loss` first calls `before_loss(model, x)`, and whose model `model` may amend."""

    class Changed(Regression):
        def model(self):
            net = super().model()
            return (model(net) if model else None) or net

        def loss(self, model, batch):
            if before_loss:
                before_loss(model, batch[0])
            return super().loss(model, batch)

    return type("Changed", (Changed,), methods)()


def after_calls(count, change):
    """Something for `before_loss` that acts once, at each model's own call of that number."""

    def counting(model, x):
        model.calls = getattr(model, "calls", 0) + 1
        if model.calls == count:
            change(model)

    return counting


class Tokens(Task):
    """Samples hold 0 to 6 labels that count, and the longer ones lean to another class."""

    def __init__(self):
        generator = torch.Generator().manual_seed(0)
        self.x = torch.randn(61, 6, 3, generator=generator)
        lengths = torch.randint(7, (61, 1), generator=generator)
        self.y = (self.x[..., 0] + lengths > 3).long().masked_fill(torch.arange(6) >= lengths, -100)

    def model(self):
        return nn.Linear(3, 2)

    def dataset(self):
        return TensorDataset(self.x, self.y)

    def loss(self, model, batch):
        return functional.cross_entropy(model(batch[0]).flatten(0, 1), batch[1].flatten())


class CountedTokens(Tokens):
    def mean_over(self, batch):
        return (batch[1] != -100).sum()


class Thawing(Regression):
    def model(self):
        model = super().model()
        model[0].requires_grad_(False)
        return model

    def loss(self, model, batch):
        after_calls(30, lambda model: model[0].requires_grad_())(model, batch[0])
        return super().loss(model, batch)


class ByProcess(Regression):
    """Its `collate` differs in a process that Python spawned, or that has $OTHER_CODE."""

    def collate(self, samples):
        x, y = super().collate(samples)
        return x, y + bool(multiprocessing.parent_process() or os.environ.get("OTHER_CODE"))


class Labelled(nn.Linear):
    classes = ("low", "high")

    def get_extra_state(self):
        return {"classes": self.classes, "scale": torch.ones(2)}

    def set_extra_state(self, state):
        self.classes = state["classes"]


class ShapedOnUse(Regression):
    """With extra state, and a buffer that its first batch makes."""

    def model(self):
        model = Labelled(4, 1)
        model.register_buffer("centre", None)
        return model

    def loss(self, model, batch):
        if model.centre is None:
            model.centre = batch[0].mean(0)
        return super().loss(model, (batch[0] - model.centre, batch[1]))
