"""Images with their boxes, read when asked for, and the usual augmentation."""

from dataclasses import dataclass
from typing import Literal

import numpy as np
import torch
from numpy.typing import NDArray
from PIL import Image, ImageOps
from torchvision.ops import box_iou

from ..data import Augmented
from ..images import open_rgb, random_crop, to_tensor
from .split import SLIVER, Split

Augmentation = Literal["crop", "flip", "none"]
Boxes = NDArray[np.float32]
Target = dict[str, torch.Tensor]
LEAST_OVERLAPS = (0.0, 0.1, 0.3, 0.5, 0.7, 0.9, None)  # SSD's; None leaves the image whole
TRIES = 40


@dataclass
class Samples(Augmented):
    split: Split
    augmentation: Augmentation = "none"

    def __len__(self) -> int:
        return len(self.split)

    def draw(self, index: int, rng: np.random.Generator | None) -> tuple[torch.Tensor, Target]:
        split = self.split
        image = open_rgb(split.folder / split.files[index], split.sizes[index])
        rows = split.boxes(index)
        rows = rows[~rows["crowd"]]
        boxes = rows["box"].astype(np.float32)
        if rng and self.augmentation == "crop":
            image, boxes = _crop(image, boxes, rng)
        if rng and self.augmentation != "none" and rng.random() < 0.5:
            image = ImageOps.mirror(image)
            boxes[:, [0, 2]] = image.width - boxes[:, [2, 0]]
        boxes = boxes.clip(0, np.array(image.size * 2, np.float32))
        kept = (boxes[:, 2:] - boxes[:, :2] >= SLIVER / 2).all(axis=1)
        target = {
            "boxes": boxes[kept],
            "labels": rows["label"][kept].astype(np.int64),
            "index": np.array(index),
        }
        return to_tensor(image), {key: torch.from_numpy(value) for key, value in target.items()}


def _crop(image: Image.Image, boxes: Boxes, rng: np.random.Generator) -> tuple[Image.Image, Boxes]:
    """SSD's crop: one that overlaps some box well enough. A box centred outside it becomes empty."""
    least = LEAST_OVERLAPS[rng.integers(len(LEAST_OVERLAPS))]
    centres = (boxes[:, :2] + boxes[:, 2:]) / 2
    for _ in range(0 if least is None else TRIES):
        crop = random_crop(image.size, rng, least_area=0.09, most_stretch=2)
        window = np.array(crop, np.float32)
        within = np.asarray(((centres > window[:2]) & (centres < window[2:])).all(axis=1))
        if (
            within.any()
            and box_iou(torch.from_numpy(boxes[within]), torch.from_numpy(window[None])).max() >= least
        ):
            return image.crop(crop), (boxes - np.tile(window[:2], 2)) * within[:, None]
    return image, boxes
