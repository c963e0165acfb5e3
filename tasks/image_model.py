"""The models of the `classification` task, apart from its data, so that a trained one is used without it."""

import json
from abc import ABC, abstractmethod
from collections.abc import Sequence
from itertools import pairwise
from pathlib import Path
from typing import Annotated, Literal

import torch
from PIL import Image, ImageOps
from pydantic import BaseModel
from torch import nn
from torch.nn import functional

from ..common.errors import InputError
from ..common.fields import Count, Off, Word
from .images import to_tensor
from .pooling import AdaptiveMaxPool
from .state_file import write_state

TORCHVISION_MODELS = {"mobilenet_v3": "mobilenet_v3_large", "resnet50": "resnet50"}
IMAGENET_MEAN, IMAGENET_STD = (0.485, 0.456, 0.406), (0.229, 0.224, 0.225)

Kind = Annotated[Literal["mlp", "cnn", "mobilenet_v3", "resnet50"] | None, Word]
Rank = Annotated[Count | None, Off]
Shape = tuple[int, int, int]  # channels, height, width


class ModelKeys(BaseModel):
    """The keys under [task] that say what the model is."""

    model: Kind = None
    hidden: Sequence[Count] = (1024, 256)
    image_size: Count | None = None
    pretrained: str | None = None
    revision: str | None = None
    lora_rank: Rank = None
    gradient_checkpointing: bool = False

    def check(self) -> None:
        if self.pretrained and self.model:
            raise InputError("task.model and task.pretrained both say what the model is. Give one.")
        for key in ("revision", "lora_rank", "gradient_checkpointing"):
            if getattr(self, key) and not self.pretrained:
                raise InputError(f"task.{key} is for a pretrained model. Set task.pretrained, or remove it.")


class ImageModel(ABC):
    """How to build a classifier, feed it and write it out. It holds no weights."""

    classes: list[str]

    @abstractmethod
    def build(self) -> nn.Module:
        """A new model."""

    @abstractmethod
    def prepare(self, image: Image.Image) -> torch.Tensor:
        """A sample from an RGB picture of any size."""

    @abstractmethod
    def logits(self, model: nn.Module, images: torch.Tensor) -> torch.Tensor:
        """(batch, classes), from stacked samples."""

    @abstractmethod
    def export(self, model: nn.Module, folder: Path, *, merge: bool) -> None:
        """Write the model, with its class names and preprocessing, into an existing folder."""

    def opening_line(self, folder: Path, *, merge: bool) -> str | None:
        """The Python that opens an export, where its files alone do not tell."""
        return None

    def probabilities(self, model: nn.Module, image: Image.Image) -> dict[str, float]:
        """By class, the likeliest first."""
        with torch.no_grad():
            logits = self.logits(model, self.prepare(image)[None].to(next(model.parameters()).device))
        pairs = zip(self.classes, logits[0].float().softmax(0).tolist(), strict=True)
        return dict(sorted(pairs, key=lambda pair: -pair[1]))


class BuiltInModel(ImageModel):
    """One of the choices of `task.model`. Its samples are bytes, of the shape `stored`."""

    def __init__(self, keys: ModelKeys, classes: list[str], stored: Shape) -> None:
        self.kind, self.hidden, self.classes, self.stored = keys.model or "cnn", keys.hidden, classes, stored
        self.large = self.kind in TORCHVISION_MODELS
        channels, height, width = stored
        self.shape = (3 if self.large else channels, keys.image_size or height, keys.image_size or width)

    def build(self) -> nn.Module:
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

    def prepare(self, image: Image.Image) -> torch.Tensor:
        channels, height, width = self.stored
        image = ImageOps.fit(image, (width, height), Image.Resampling.BILINEAR)
        return to_tensor(image) if channels == 3 else to_tensor(image.convert("L").convert("RGB"))[:1]

    def logits(self, model: nn.Module, images: torch.Tensor) -> torch.Tensor:
        x = images.float() / 255
        if x.shape[2:] != self.shape[1:]:
            x = functional.interpolate(x, self.shape[1:], mode="bilinear")
        if self.large:
            mean, std = x.new_tensor([IMAGENET_MEAN, IMAGENET_STD])[:, :, None, None]
            x = (x - mean) / std  # which also turns one grey channel into three
        logits: torch.Tensor = model(x)
        return logits

    def export(self, model: nn.Module, folder: Path, *, merge: bool) -> None:
        write_state(model, folder)
        channels = self.shape[0]
        description = {
            "model": self.kind,
            "classes": self.classes,
            "input_size": self.shape,
            "interpolation": "bilinear",
            "mean": IMAGENET_MEAN if self.large else [0] * channels,
            "std": IMAGENET_STD if self.large else [1] * channels,
        }
        (folder / "task.json").write_text(json.dumps(description, indent=2) + "\n")

    def opening_line(self, folder: Path, *, merge: bool) -> str | None:
        if not self.large:
            return None
        return (
            "import safetensors.torch, torchvision; "
            f"model = torchvision.models.{TORCHVISION_MODELS[self.kind]}(num_classes={len(self.classes)}); "
            f"safetensors.torch.load_model(model, {str(folder / 'model.safetensors')!r})"
        )
