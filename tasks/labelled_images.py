"""Images with one class each, from IDX files or from a folder for each class."""

from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import torch
from PIL import Image, ImageOps

from ..common.errors import InputError
from .data import VALIDATION_NAMES, Augmented, canonical, entries, hold_out, split_named, walk
from .findings import Findings
from .idx import ImageTensors, find_idx
from .images import SUFFIXES, open_rgb, random_crop

ClassByFile = dict[Path, str]
LabelledFiles = list[tuple[Path, int]]
Prepare = Callable[[Image.Image], torch.Tensor]

IDX_VALIDATION = "t10k|test|val"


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


class LabelledImages(NamedTuple):
    """Both parts of a data set, as ImageTensors or as LabelledFiles. A label is a place in `classes`."""

    classes: list[str]
    train: Any
    val: Any

    @property
    def in_memory(self) -> bool:
        return isinstance(self.train, ImageTensors)

    def classes_in(self, *parts: Any) -> list[str]:
        """Those that have an image in these parts."""
        labels = (part.labels.tolist() if self.in_memory else [label for _, label in part] for part in parts)
        return [self.classes[label] for label in sorted(set().union(*labels))]

    def numbered_as(self, classes: list[str]) -> "LabelledImages":
        """With labels that are places in another list, which has every class that has an image."""
        places = {name: place for place, name in enumerate(classes)}
        new = [places.get(name, -1) for name in self.classes]

        def renumber(part: Any) -> Any:
            if self.in_memory:
                return ImageTensors(part.images, torch.tensor(new)[part.labels])
            return [(path, new[label]) for path, label in part]

        return LabelledImages(classes, renumber(self.train), renumber(self.val))

    def holding_out(self, fraction: float, fewest: int = 1) -> "LabelledImages":
        """With some training images for validation, unless there is a validation part already."""
        if len(self.val) or not fraction:
            return self
        if self.in_memory:
            parts = hold_out([str(i) for i in range(len(self.train))], fraction, fewest)
            return LabelledImages(self.classes, *map(self.train.subset, parts))
        names = [f"{self.classes[label]}/{path.name}" for path, label in self.train]
        train, val = ([self.train[i] for i in part] for part in hold_out(names, fraction, fewest))
        return LabelledImages(self.classes, train, val)


def idx_splits(root: Path, val_fraction: float) -> LabelledImages | None:
    """None if there are no IDX files."""
    train = find_idx(root, "train")
    if train is None:
        return None
    val = find_idx(root, IDX_VALIDATION) or train.subset([])
    if train.images.shape[1:] != val.images.shape[1:]:
        raise InputError(f"{root}: the training and the test images differ in size.")
    count = int(torch.cat([train.labels, val.labels]).max()) + 1
    return LabelledImages([str(label) for label in range(count)], train, val).holding_out(val_fraction)


def folder_splits(
    root: Path, val_fraction: float, findings: Findings, *, among: Collection[str] | None = None
) -> LabelledImages:
    """`among` is given where training may lack classes of the run. It has those that are known so far."""
    splits = split_folders(root)
    if len(splits.get("train", [])) > 1:
        names = ", ".join(path.name for path in splits["train"])
        raise InputError(f"{root} has several training folders: {names}.")
    folder = splits["train"][0] if "train" in splits else root
    train = files_by_class(folder, findings)
    classes = sorted(set(train.values()))
    only_splits = all(split_named(name) and name not in (among or ()) for name in classes)
    if only_splits or (among is None and len(classes) < 2):
        raise InputError(f"{folder} holds neither IDX files nor a folder of images for each class.")
    val: ClassByFile = {}
    if "train" in splits:
        val = validation_files(splits, findings)
        for other in [] if val else splits.get("", []):
            findings.note("folders that are no split of classes, left out", str(other))
    if among is not None:
        classes = sorted({*classes, *val.values()})
    for name in sorted(set(val.values()) - set(classes)):
        advice = "Rename or remove them."
        findings.note("validation classes that training lacks", name, fatal=True, advice=advice)
    return LabelledImages(classes, labelled(train, classes), labelled(val, classes)).holding_out(val_fraction)


def split_folders(root: Path) -> dict[str, list[Path]]:
    """The folders in `root` by the split that they are, or by "" if they are none."""
    splits: dict[str, list[Path]] = {}
    for path in filter(Path.is_dir, entries(root)):
        # A split holds classes. A folder of images called "train" is a class of vehicles.
        is_split = any(inner.is_dir() for inner in entries(path))
        splits.setdefault(split_named(path.name) if is_split else "", []).append(path)
    return splits


def validation_files(splits: Mapping[str, list[Path]], findings: Findings) -> ClassByFile:
    """From the first validation folder that has any."""
    folders = (path for name in VALIDATION_NAMES for path in splits.get(name, []))
    return next(filter(None, (files_by_class(folder, findings) for folder in folders)), {})


def labelled(files: ClassByFile, classes: Sequence[str]) -> LabelledFiles:
    labels = {name: label for label, name in enumerate(classes)}
    return [(path, labels[name]) for path, name in files.items() if name in labels]


def files_by_class(folder: Path, findings: Findings) -> ClassByFile:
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
