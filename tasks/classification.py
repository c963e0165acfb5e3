"""The `classification` task: one class for each image."""

from collections.abc import Sequence
from itertools import pairwise
from typing import Annotated, Any, Literal

import torch
from torch import nn
from torch.nn import functional

from ..common.errors import InputError
from ..common.fields import Count, Fraction, Word
from .data import locate, locate_root, readable_batches
from .findings import Findings
from .internal import CheckedTask
from .labelled_images import ImageFiles, folder_splits, idx_splits
from .pooling import AdaptiveMaxPool
from .weights import download_weights, load_matching, read_weights

TORCHVISION_MODELS = {"mobilenet_v3": "mobilenet_v3_large", "resnet50": "resnet50"}
WEIGHTS = {"mobilenet_v3": "MobileNet_V3_Large_Weights.DEFAULT", "resnet50": "ResNet50_Weights.DEFAULT"}
IMAGENET_MEAN, IMAGENET_STD = (0.485, 0.456, 0.406), (0.229, 0.224, 0.225)
EVALUATION_BATCH = 64


class Classification(CheckedTask):
    """The task of classifying images, which come from IDX files or from a folder for each class."""

    def __init__(
        self,
        root: str,
        model: Annotated[Literal["mlp", "cnn", "mobilenet_v3", "resnet50"], Word] = "cnn",
        hidden: Sequence[Count] = (1024, 256),
        image_size: Count | None = None,
        augment: bool | None = None,
        weights: str | None = None,
        val_fraction: Fraction = 0.1,
        eval_samples: Count | None = None,
        sort: bool = False,
    ) -> None:
        self.root, self.kind, self.hidden, self.weights = locate_root(root), model, hidden, weights
        self.eval_samples, self.findings = eval_samples, Findings()
        self.large = model in TORCHVISION_MODELS
        splits = idx_splits(self.root, val_fraction)
        if splits:
            if augment:
                raise InputError("task.augment is for folders of images, and task.root holds IDX files.")
            self.classes, self.train, self.val = splits
            if sort:
                self.train = self.train.subset(self.train.labels.argsort(stable=True))
            channels, height, width = self.train[0][0].shape
        else:
            self.classes, train, val = folder_splits(self.root, val_fraction, self.findings)
            channels = 3
            height = width = image_size or (224 if self.large else 32)
            self.train = ImageFiles(train, width, self.large if augment is None else augment)
            self.val = ImageFiles(val, width, False)
            self.loader_threads = 4
        self.shape = (3 if self.large else channels, image_size or height, image_size or width)
        self.findings.facts = {"classes": self.classes, "validation_samples": len(self.val)}

    def model(self) -> nn.Module:
        channels, height, width = self.shape
        if self.large:
            from torchvision.models import get_model

            large: nn.Module = get_model(TORCHVISION_MODELS[self.kind], num_classes=len(self.classes))
            return large
        if self.kind == "mlp":
            sizes = [channels * height * width, *self.hidden]
            layers = [layer for pair in pairwise(sizes) for layer in (nn.Linear(*pair), nn.ReLU())]
            return nn.Sequential(nn.Flatten(), *layers, nn.Linear(sizes[-1], len(self.classes)))
        return nn.Sequential(
            *(nn.Conv2d(channels, 16, 3, padding=1), nn.ReLU(), nn.MaxPool2d(2, ceil_mode=True)),
            *(nn.Conv2d(16, 32, 3, padding=1), nn.ReLU(), AdaptiveMaxPool(7), nn.Flatten()),
            *(nn.Linear(32 * 7 * 7, 128), nn.ReLU(), nn.Linear(128, len(self.classes))),
        )

    def initialize(self, model: nn.Module) -> None:
        if not self.weights:
            return
        if self.weights.lower() != "imagenet":
            tensors = read_weights(locate(self.weights, "weights", self.root))
        elif self.large:
            tensors = download_weights(WEIGHTS[self.kind])
        else:
            raise InputError(f'task.weights is "imagenet", and there are none for the model "{self.kind}".')
        last_layer = [name for name, layer in model.named_modules() if isinstance(layer, nn.Linear)][-1]
        load_matching(model, tensors, f'task.weights "{self.weights}"', head=(f"{last_layer}.",))

    def collate(self, samples: Any) -> Any:
        return samples if isinstance(samples, tuple) else super().collate(samples)

    def _logits(self, model: nn.Module, images: torch.Tensor) -> torch.Tensor:
        x = images.float() / 255
        if x.shape[2:] != self.shape[1:]:
            x = functional.interpolate(x, self.shape[1:], mode="bilinear")
        if self.large:
            mean, std = x.new_tensor([IMAGENET_MEAN, IMAGENET_STD])[:, :, None, None]
            x = (x - mean) / std  # which also turns one grey channel into three
        logits: torch.Tensor = model(x)
        return logits

    def loss(self, model: nn.Module, batch: tuple[torch.Tensor, torch.Tensor]) -> torch.Tensor:
        return functional.cross_entropy(self._logits(model, batch[0]), batch[1])

    def evaluate(self, model: nn.Module) -> dict[str, float | None]:
        device = next(model.parameters()).device
        count = correct = loss = 0.0
        for samples in readable_batches(self.val, self.eval_samples, EVALUATION_BATCH):
            images, labels = (part.to(device) for part in self.collate(samples))
            logits = self._logits(model, images)
            count, correct = count + len(labels), correct + float((logits.argmax(1) == labels).sum())
            loss += float(functional.cross_entropy(logits, labels, reduction="sum"))
        return {"accuracy": correct / count, "loss": loss / count} if count else {}
