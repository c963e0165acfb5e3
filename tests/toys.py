"""Small tasks, each with one awkward property."""

import os
import threading
import time
from pathlib import Path

import torch
from torch import nn
from torch.utils.data import TensorDataset

from gradcode.tasks import Task


class Regression(Task):
    """101 samples, so that no count of partitions divides them."""

    def __init__(self, hidden=8, samples=101, root=None):
        self.hidden = hidden
        if root:
            samples = int(Path(root, "count").read_text())
        generator = torch.Generator().manual_seed(0)
        self.x = torch.randn(samples, 4, generator=generator) * 2 + 1
        self.y = torch.sin(self.x[:, :1]) + self.x[:, 1:2] / 2

    def model(self):
        return nn.Sequential(nn.Linear(4, self.hidden), nn.Tanh(), nn.Linear(self.hidden, 1))

    def dataset(self):
        return TensorDataset(self.x, self.y)

    def loss(self, model, batch):
        return (model(batch[0]) - batch[1]).square().mean()

    def evaluate(self, model):
        return {"loss": self.loss(model, (self.x, self.y))}


class Wide(Regression):
    """Mostly ballast, which makes it as large as wanted at almost no computation."""

    def __init__(self, size=1_000_000):
        super().__init__()
        self.size = size

    def model(self):
        model = super().model()
        model.ballast = nn.Parameter(torch.ones(self.size))
        return model

    def loss(self, model, batch):
        return super().loss(model, batch) + model.ballast[:10].square().sum()


class Deep(Regression):
    """Any number of large tensors, each with a dense gradient."""

    def __init__(self, layers):
        super().__init__()
        self.layers = layers

    def model(self):
        return nn.ParameterList(torch.rand(10_000_000) for _ in range(self.layers))

    def loss(self, model, batch):
        return sum(torch.dot(layer, layer) for layer in model) / 2

    def evaluate(self, model):
        return {}


class Based(Regression):
    """A head on a frozen base of several pieces. With `own`, the master's differs from model()'s."""

    def __init__(self, megabytes=12, own=False):
        super().__init__()
        self.rows, self.own = megabytes * 2**20 // 16, own

    def model(self):
        model = super().model()
        model.base = nn.Parameter(torch.randn(self.rows, 4), requires_grad=False)
        return model

    def initialize(self, model):
        if self.own:
            model.base.add_(1)

    def loss(self, model, batch):
        every_piece = model.base[:: self.rows // 24].mean(0)
        return super().loss(model, (batch[0] + every_piece, batch[1]))


class Drifting(Task):
    """One weight that rises by the rate each round. It scores best at `peak`, and not at all without one."""

    def __init__(self, peak=1.0):
        self.peak = peak

    def model(self):
        model = nn.Linear(1, 1, bias=False)
        nn.init.zeros_(model.weight)
        return model

    def dataset(self):
        return torch.ones(100, 1)

    def loss(self, model, batch):
        return -model(batch).mean()

    def evaluate(self, model):
        if self.peak is False:
            raise KeyError("no scores")
        while os.path.exists(os.environ.get("HOLD_FILE", "no hold")):
            time.sleep(0.02)
        return {"weight": model.weight.item(), "distance": abs(model.weight.item() - self.peak)}


class Normalised(Regression):
    def model(self):
        return nn.Sequential(
            nn.BatchNorm1d(4), nn.Linear(4, self.hidden), nn.Tanh(), nn.Linear(self.hidden, 1)
        )


class Faulty(Regression):
    """Does what the file named by $FAULT_FILE says, while that file exists."""

    def loss(self, model, batch):
        path = Path(os.environ.get("FAULT_FILE", "no fault"))
        fault = path.read_text() if path.exists() else ""
        if fault in ("exception", f"rank {os.environ.get('RANK')}"):
            raise KeyError("no such [bold]label\x1b[2J")
        if fault == "slow":
            time.sleep(0.6)
        if fault == "memory":
            torch.empty(2**60, dtype=torch.uint8)
        return super().loss(model, batch) * (float("nan") if fault == "nan" else 1)


class Cramped(Faulty):
    """With $NO_ROOM, its optimizer does not fit in memory."""

    def optimizer(self, model):
        if os.environ.get("NO_ROOM"):
            torch.empty(2**60, dtype=torch.uint8)
        return torch.optim.SGD(model.parameters(), 0.01)


class Stuck(Regression):
    """Its first step never ends."""

    def optimizer(self, model):
        optimizer = torch.optim.SGD(model.parameters())
        optimizer.step = lambda: (print("stuck", flush=True), threading.Event().wait())
        return optimizer


class OddModel(nn.Module):
    def __init__(self):
        super().__init__()
        self.embedding = nn.Embedding(7, 6, sparse=True)
        self.first, self.tied = nn.Linear(6, 6), nn.Linear(6, 6)
        self.tied.weight = self.first.weight
        self.unused = nn.Parameter(torch.randn(5))
        self.frozen = nn.Parameter(torch.randn(5000, dtype=torch.float64), requires_grad=False)
        self.scalar = nn.Parameter(torch.tensor(1.0))
        self.empty = nn.Parameter(torch.empty(0, 3))
        self.half_sized = nn.Parameter(torch.randn(3, 2).bfloat16().t())
        self.register_buffer("steps", torch.tensor(2**62 + 1))
        self.register_buffer("mask", torch.rand(3) > 0.5)
        self.register_buffer(
            "constant", torch.cat([torch.randn(5000), torch.tensor([-torch.inf])]).bfloat16()
        )
        self.register_buffer("nothing", torch.empty(0, dtype=torch.int64))
        self.register_buffer("cache", torch.ones(1), persistent=False)

    def forward(self, x):
        if self.training:
            self.steps = self.steps + 1
        hidden = self.tied(self.first(self.embedding(x[:, 0].abs().long() % 7)))
        return (
            hidden.sum(1, keepdim=True) * self.scalar + self.half_sized.float().sum() + self.frozen[0].float()
        )


class Odd(Regression):
    def model(self):
        return OddModel()

    def initialize(self, model):
        model.frozen.add_(1 / 3)
        model.constant[:10] = 7


class LosesItsDevice(Regression):
    """Once the file "lose" exists, it acts as CUDA does after a fatal fault: no tensor can be made."""

    def loss(self, model, batch):
        def fail(*_, **__):
            raise RuntimeError("CUDA error: an illegal memory access was encountered")

        if Path("lose").exists():
            torch.zeros = fail
            fail()
        return super().loss(model, batch)
