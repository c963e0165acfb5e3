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
from .split import MIN_BOX_SIDE, Split

Augmentation = Literal["crop", "flip", "none"]
Boxes = NDArray[np.float32]
Target = dict[str, torch.Tensor]
MIN_OVERLAPS = (0.0, 0.1, 0.3, 0.5, 0.7, 0.9, None)  # SSD's; None leaves the image whole
CROP_TRIES = 40


@dataclass
class Samples(Augmented):
    """The data set of a split: each sample is an image and its target, as torchvision's detectors take it."""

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
        kept = (boxes[:, 2:] - boxes[:, :2] >= MIN_BOX_SIDE / 2).all(axis=1)
        labels = rows["label"].astype(np.int64)
        target = {"boxes": boxes[kept], "labels": labels[kept], "index": np.array(index)}
        return to_tensor(image), {key: torch.from_numpy(value) for key, value in target.items()}


def _crop(image: Image.Image, boxes: Boxes, rng: np.random.Generator) -> tuple[Image.Image, Boxes]:
    """SSD's crop: one that overlaps some box well enough. A box centred outside it becomes empty."""
    min_overlap = MIN_OVERLAPS[rng.integers(len(MIN_OVERLAPS))]
    centres = (boxes[:, :2] + boxes[:, 2:]) / 2
    for _ in range(0 if min_overlap is None else CROP_TRIES):
        crop = random_crop(image.size, rng, min_area=0.09, max_stretch=2)
        window = np.array(crop, np.float32)
        within = np.asarray(((centres > window[:2]) & (centres < window[2:])).all(axis=1))
        overlaps = box_iou(torch.from_numpy(boxes[within]), torch.from_numpy(window[None]))
        if within.any() and overlaps.max() >= min_overlap:
            return image.crop(crop), (boxes - np.tile(window[:2], 2)) * within[:, None]
    return image, boxes
