"""Images with one class each, from IDX files or from a folder for each class."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import torch
from PIL import Image, ImageOps

from ..common.errors import InputError
from .data import VALIDATION_NAMES, Augmented, canonical, entries, hold_out, split_named, walk
from .findings import Findings
from .idx import ImageTensors, find_idx
from .images import SUFFIXES, open_rgb, random_crop

ClassByFile = dict[Path, str]
Prepare = Callable[[Image.Image], torch.Tensor]


@dataclass
class ImageFiles(Augmented):
    """A data set of labelled image files, each read when asked for."""

    files: Sequence[tuple[Path, int]]
    prepare: Prepare
    augment: bool

    def __len__(self) -> int:
        return len(self.files)

    def draw(self, index: int, rng: np.random.Generator | None) -> tuple[torch.Tensor, int]:
        path, label = self.files[index]
        image = open_rgb(path)
        if rng and self.augment:
            image = image.crop(random_crop(image.size, rng, min_area=0.25, max_stretch=4 / 3))
            image = ImageOps.mirror(image) if rng.random() < 0.5 else image
        return self.prepare(image), label


@dataclass
class PreparedImages:
    """A data set of the images of IDX files, each prepared as a picture when asked for."""

    stored: ImageTensors
    prepare: Prepare

    def __len__(self) -> int:
        return len(self.stored)

    def __getitem__(self, index: int) -> tuple[torch.Tensor, int]:
        pixels, label = self.stored[index]
        return self.prepare(Image.fromarray(pixels[0].numpy()).convert("RGB")), int(label)


def idx_splits(root: Path, val_fraction: float) -> tuple[list[str], ImageTensors, ImageTensors] | None:
    """The classes, the training images and the validation images, or None if there are no IDX files."""
    train = find_idx(root, "train")
    if train is None:
        return None
    val = find_idx(root, "t10k|test|val")
    if val is None:
        train, val = map(train.subset, hold_out([str(i) for i in range(len(train))], val_fraction))
    if train.images.shape[1:] != val.images.shape[1:]:
        raise InputError(f"{root}: the training and the test images differ in size.")
    count = int(torch.cat([train.labels, val.labels]).max()) + 1
    return [str(label) for label in range(count)], train, val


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
        names = ", ".join(path.name for path in splits["train"])
        raise InputError(f"{root} has several training folders: {names}.")
    folder = splits["train"][0] if "train" in splits else root
    train = _by_class(folder, findings)
    classes = sorted(set(train.values()))
    if len(classes) < 2 or all(map(split_named, classes)):
        raise InputError(f"{folder} holds neither IDX files nor a folder of images for each class.")
    val: ClassByFile = {}
    if "train" in splits:
        for candidate in (path for name in VALIDATION_NAMES for path in splits.get(name, [])):
            val = val or _by_class(candidate, findings)
        for other in [] if val else splits.get("", []):
            findings.note("folders that are no split of classes, left out", str(other))
    labels = {name: label for label, name in enumerate(classes)}
    labelled = [(path, labels[name]) for path, name in train.items()]
    if not val:
        kept, held = hold_out([f"{name}/{path.name}" for path, name in train.items()], val_fraction)
        return classes, [labelled[i] for i in kept], [labelled[i] for i in held]
    for name in sorted(set(val.values()) - labels.keys()):
        advice = "Rename or remove them."
        findings.note("validation classes that training lacks", name, fatal=True, advice=advice)
    return classes, labelled, [(path, labels[name]) for path, name in val.items() if name in labels]


def _by_class(folder: Path, findings: Findings) -> ClassByFile:
    files: ClassByFile = {}
    for entry in entries(folder):
        if not entry.is_dir():
            if entry.suffix.lower() in SUFFIXES:
                findings.note("images outside any class's folder, left out", str(entry))
            continue
        before = len(files)
        for path in walk(entry):
            if path.suffix.lower() in SUFFIXES:
                files[path] = canonical(entry.name)
            else:
                findings.note("files of no known image type, left out", str(path))
        if len(files) == before:
            findings.note("folders without images, left out", str(entry))
    return files
