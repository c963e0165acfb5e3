"""Images with one class each, from IDX files or from a folder for each class."""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import torch
from PIL import Image, ImageOps

from ..common.errors import InputError
from .data import VALIDATION_NAMES, Augmented, canonical, entries, hold_out, split_named, walk
from .findings import Findings
from .idx import find_idx
from .images import SUFFIXES, open_rgb, random_crop, to_tensor

Files = list[tuple[Path, str]]  # with the name of its class


@dataclass
class Photos(Augmented):
    files: Sequence[tuple[Path, int]]
    size: int
    augment: bool

    def __len__(self) -> int:
        return len(self.files)

    def draw(self, index: int, rng: np.random.Generator | None) -> tuple[torch.Tensor, int]:
        path, label = self.files[index]
        image, size = open_rgb(path), (self.size, self.size)
        if rng and self.augment:
            image = image.crop(random_crop(image.size, rng, least_area=0.25, most_stretch=4 / 3))
            image = ImageOps.mirror(image) if rng.random() < 0.5 else image
        return to_tensor(ImageOps.fit(image, size, Image.Resampling.BILINEAR)), label


@dataclass
class Stack:
    """Images that are all in memory, so that a batch is one indexing operation."""

    images: torch.Tensor
    labels: torch.Tensor

    def __len__(self) -> int:
        return len(self.labels)

    def __getitem__(self, index: int | torch.Tensor) -> tuple[torch.Tensor, torch.Tensor]:
        return self.images[index], self.labels[index]

    def __getitems__(self, indices: list[int]) -> tuple[torch.Tensor, torch.Tensor]:
        """A tuple, and not a list of samples: the task's `collate` lets it through."""
        chosen = torch.from_numpy(np.array(indices))
        return self.images.index_select(0, chosen), self.labels.index_select(0, chosen)


def idx_splits(root: Path, val_fraction: float) -> tuple[list[str], Stack, Stack] | None:
    if not (train := find_idx(root, "train")):
        return None
    if not (val := find_idx(root, "t10k|test|val")):
        kept, held = hold_out([str(i) for i in range(len(train[1]))], val_fraction)
        train, val = (train[0][kept], train[1][kept]), (train[0][held], train[1][held])
    if train[0].shape[1:] != val[0].shape[1:]:
        raise InputError(f"{root}: the training and the test images differ in size.")
    count = int(torch.cat([train[1], val[1]]).max()) + 1
    return [str(label) for label in range(count)], Stack(*train), Stack(*val)


def folder_splits(
    root: Path, val_fraction: float, findings: Findings
) -> tuple[list[str], list[tuple[Path, int]], list[tuple[Path, int]]]:
    """The classes, then the training and the validation files with their labels."""
    splits: dict[str, list[Path]] = {}
    for path in filter(Path.is_dir, entries(root)):
        # A split holds classes. A folder of images called "train" is a class of vehicles.
        is_split = any(inner.is_dir() for inner in entries(path))
        splits.setdefault(split_named(path.name) if is_split else "", []).append(path)
    if len(splits.get("train", [])) > 1:
        raise InputError(
            f"{root} has several training folders: {', '.join(p.name for p in splits['train'])}."
        )
    train_folder = splits["train"][0] if "train" in splits else None
    train = _by_class(train_folder or root, findings)
    classes = sorted({name for _, name in train})
    if len(classes) < 2 or all(map(split_named, classes)):
        raise InputError(
            f"{train_folder or root} holds neither IDX files nor a folder of images for each class."
        )
    val: Files = []
    for folder in (f for name in VALIDATION_NAMES for f in splits.get(name, []) if train_folder):
        val = val or _by_class(folder, findings)
    for folder in splits.get("", []) if train_folder and not val else []:
        findings.note("folders that are no split of classes, left out", str(folder))
    if not val:
        kept, held = hold_out([f"{name}/{path.name}" for path, name in train], val_fraction)
        train, val = [train[i] for i in kept], [train[i] for i in held]
    labels = {name: label for label, name in enumerate(classes)}
    for name in sorted({name for _, name in val} - labels.keys()):
        findings.note(
            "validation classes that training lacks", name, fatal=True, advice="Rename or remove them."
        )
    known = [(path, labels[name]) for path, name in val if name in labels]
    return classes, [(path, labels[name]) for path, name in train], known


def _by_class(folder: Path, findings: Findings) -> Files:
    files: Files = []
    for entry in entries(folder):
        if not entry.is_dir():
            if entry.suffix.lower() in SUFFIXES:
                findings.note("images outside any class's folder, left out", str(entry))
            continue
        before = len(files)
        for path in walk(entry):
            if path.suffix.lower() in SUFFIXES:
                files.append((path, canonical(entry.name)))
            else:
                findings.note("files of no known image type, left out", str(path))
        if len(files) == before:
            findings.note("folders without images, left out", str(entry))
    return files
