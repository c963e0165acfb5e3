"""Handwritten digits of 8 × 8 pixels: real data that needs no download.

They are the test set of the UCI Optical Recognition of Handwritten Digits data (Alpaydin and Kaynak), which
scikit-learn bundles. A fixed fifth of the 1,797 images is held out.
"""

import numpy as np
import torch
from sklearn.datasets import load_digits
from torch import nn
from torch.utils.data import TensorDataset

from ..common.fields import Count
from .task import Task


class Digits(Task):
    """The task of classifying the digits with a network of one hidden layer."""

    def __init__(self, hidden: Count = 256) -> None:
        self.hidden = hidden
        digits = load_digits()
        order = np.random.RandomState(0).permutation(len(digits.target))
        images = torch.tensor((digits.data[order] - 5) / 6, dtype=torch.float32)  # about mean 0, spread 1
        labels = torch.tensor(digits.target[order])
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
