"""The two models that fleets are measured on, and devices played by sleeping.

A worker's device is a [[worker]] table, as JSON in FLEET_DEVICE. Its time is a sleep inside `loss`, which
nothing interrupts, so two cores can play many accelerators. Without the variable the tasks are ordinary.
"""

import os
import time
from pathlib import Path

import numpy as np
import torch
from torch import nn
from torch.nn import functional
from torch.utils.data import TensorDataset

from gradcode.simulator.fleet import Machine
from gradcode.tasks import Task
from gradcode.tasks.classification import Classification

MEAN, SPREAD = 72.94, 90.02  # of Fashion-MNIST's training pixels
CONTEXT, WIDTH, LAYERS, HEADS = 32, 64, 2, 4


class Emulated(Task):
    """A task whose `loss` takes as long as on the device in FLEET_DEVICE."""

    def __init__(self):
        table = os.environ.get("FLEET_DEVICE")
        self.play(Machine.model_validate_json(table) if table else None, int(os.environ.get("FLEET_SEED", 0)))

    def play(self, machine, seed):
        self.machine, self.rng = machine, np.random.default_rng(seed)

    def loss(self, model, batch):
        if self.machine:
            time.sleep(self.machine.seconds(len(batch[0]), self.rng))
        return functional.cross_entropy(model(batch[0]).flatten(0, -2), batch[1].flatten())

    @torch.no_grad()
    def evaluate(self, model):
        logits, labels = model(self.held_out[0]).flatten(0, -2), self.held_out[1].flatten()
        accuracy = (logits.argmax(1) == labels).float().mean()
        return {"loss": functional.cross_entropy(logits, labels), "accuracy": accuracy}

    def collate(self, samples):
        return samples

    def dataset(self):
        return self.train


class Rows(TensorDataset):
    """A data set that reads a whole batch with one index."""

    def __getitems__(self, indices):
        return self[indices]


class Pixels(nn.Module):
    def forward(self, images):
        return (images.flatten(1).float() - MEAN) / SPREAD


class Mlp(Emulated):
    """784-256-128-10 on Fashion-MNIST."""

    def __init__(self, root):
        super().__init__()
        splits = Classification(f"{root}/fashion-mnist")
        self.train = Rows(splits.train.images, splits.train.labels)
        self.held_out = splits.val.images, splits.val.labels

    def model(self):
        hidden = nn.Linear(784, 256), nn.ReLU(), nn.Linear(256, 128), nn.ReLU()
        return nn.Sequential(Pixels(), *hidden, nn.Linear(128, 10))


class WideMlp(Classification):
    """784-1024-256-10 on standardised Fashion-MNIST, for widths.py."""

    def __init__(self, root):
        super().__init__(root, model="mlp", hidden=(1024, 256))

    def _logits(self, model, images):
        return model((images.float() - MEAN) / SPREAD)


class Transformer(nn.Module):
    """GPT-2's architecture and starting weights, without the time that transformers takes to import."""

    def __init__(self):
        super().__init__()
        self.bytes, self.places = nn.Embedding(256, WIDTH), nn.Embedding(CONTEXT, WIDTH)
        self.blocks = nn.ModuleList(
            nn.TransformerEncoderLayer(
                WIDTH, HEADS, 4 * WIDTH, 0.0, "gelu", batch_first=True, norm_first=True
            )
            for _ in range(LAYERS)
        )
        self.norm, self.head = nn.LayerNorm(WIDTH), nn.Linear(WIDTH, 256, bias=False)
        self.head.weight = self.bytes.weight
        for name, parameter in self.named_parameters():
            if parameter.ndim > 1:
                into_residual = "out_proj" in name or "linear2" in name
                nn.init.normal_(parameter, std=0.02 / (2 * LAYERS) ** 0.5 if into_residual else 0.02)
            elif "bias" in name:
                nn.init.zeros_(parameter)

    def forward(self, tokens):
        hidden = self.bytes(tokens) + self.places.weight
        mask = nn.Transformer.generate_square_subsequent_mask(CONTEXT)
        for block in self.blocks:
            hidden = block(hidden, mask, is_causal=True)
        return self.head(self.norm(hidden))


class Gpt(Emulated):
    """Two layers of width 64 on the bytes of Tiny Shakespeare, of which the last tenth is held out."""

    def __init__(self, root):
        super().__init__()
        text = torch.tensor(np.fromfile(Path(root, "tinyshakespeare/input.txt"), np.uint8)).long()
        cut = len(text) * 9 // 10
        train, held_out = text[:cut].unfold(0, CONTEXT + 1, 1), text[cut:].unfold(0, CONTEXT + 1, 2 * CONTEXT)
        self.train = Rows(train[:, :-1], train[:, 1:])
        self.held_out = held_out[:, :-1], held_out[:, 1:]

    def model(self):
        return Transformer()
