"""Your own model as a task: a small convolutional network with BatchNorm, on scikit-learn's digits.

From this folder:  gc-master demo own_task.toml
"""

import torch
from sklearn.datasets import load_digits
from torch import nn
from torch.utils.data import TensorDataset, random_split

from gradcode.tasks import Task


class ConvDigits(Task):
    def __init__(self, channels=16):  # the keys under [task] arrive here
        self.channels = channels
        digits = load_digits()
        images = torch.tensor(digits.images, dtype=torch.float32).unsqueeze(1) / 16
        data = TensorDataset(images, torch.tensor(digits.target))
        # Seeded, because every machine must have the same samples in the same order.
        self.train_set, self.test_set = random_split(data, [0.8, 0.2], torch.Generator().manual_seed(0))

    def model(self):
        return nn.Sequential(
            nn.Conv2d(1, self.channels, 3, padding=1),
            nn.BatchNorm2d(self.channels),
            nn.ReLU(),
            nn.Flatten(),
            nn.Linear(64 * self.channels, 10),
        )

    def dataset(self):
        return self.train_set

    def loss(self, model, batch):
        images, labels = batch
        return nn.functional.cross_entropy(model(images), labels)

    def evaluate(self, model):
        device = next(model.parameters()).device
        images, labels = (part.to(device) for part in self.test_set[:])
        return {"accuracy": (model(images).argmax(1) == labels).float().mean()}
