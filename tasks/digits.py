"""Handwritten digits of 8 × 8 pixels: real data that needs no download.

They are the test set of the UCI Optical Recognition of Handwritten Digits data (Alpaydin and Kaynak), which
scikit-learn bundles. A fixed fifth of the 1,797 images is held out.
"""

import importlib.util
from pathlib import Path

import numpy as np
import torch
from torch import nn
from torch.utils.data import TensorDataset

from ..common.fields import Count
from .task import Task

FILE = "datasets/data/digits.csv.gz"


def read_digits() -> tuple[np.ndarray, np.ndarray]:
    """The pixels and labels, straight from scikit-learn's file: importing that library takes seconds."""
    library = importlib.util.find_spec("sklearn")
    path = Path(library.origin).parent / FILE if library and library.origin else None
    if not path or not path.is_file():  # a release that keeps it elsewhere
        from sklearn.datasets import load_digits

        digits = load_digits()
        return digits.data, digits.target
    table = np.loadtxt(path, delimiter=",")
    return table[:, :-1], table[:, -1].astype(np.int64)


class Digits(Task):
    """The task of classifying the digits with a network of one hidden layer."""

    def __init__(self, hidden: Count = 256) -> None:
        self.hidden = hidden
        pixels, digits = read_digits()
        order = np.random.RandomState(0).permutation(len(digits))
        images = torch.tensor((pixels[order] - 5) / 6, dtype=torch.float32)  # about mean 0, spread 1
        labels = torch.tensor(digits[order])
        held_out = len(labels) // 5
        self.training = TensorDataset(images[held_out:], labels[held_out:])
        self.held_out = images[:held_out], labels[:held_out]

    def model(self) -> nn.Module:
        return nn.Sequential(nn.Linear(64, self.hidden), nn.ReLU(), nn.Linear(self.hidden, 10))

    def dataset(self) -> TensorDataset:
        return self.training

    def loss(self, model: nn.Module, batch: tuple[torch.Tensor, torch.Tensor]) -> torch.Tensor:
        images, labels = batch
        return nn.functional.cross_entropy(model(images), labels)

    def evaluate(self, model: nn.Module) -> dict[str, float | None]:
        device = next(model.parameters()).device
        images, labels = (part.to(device) for part in self.held_out)
        correct = int((model(images).argmax(dim=1) == labels).sum())
        return {"accuracy": correct / len(labels), "loss": float(self.loss(model, (images, labels)))}
