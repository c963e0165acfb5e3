"""Turn a parsed file into a split to train on or score: find the images, label and check the boxes."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import pairwise
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from ..data import Unreadable
from ..findings import Findings
from ..images import Size, image_size
from .layouts import differs_only_in_spelling, find_images, leaves_folder
from .parsing import Category, CocoFile, Id

ROW = np.dtype([("box", np.float64, 4), ("area", np.float64), ("label", np.int32), ("crowd", np.bool_)])
Rows = NDArray[np.void]  # `box` is left, top, right, bottom; `label` counts from 1, as 0 is the background
MIN_BOX_SIDE = 0.01  # pixels


@dataclass(frozen=True)
class Split:
    """The training or validation images and their boxes. Every list has one entry an image."""

    folder: Path
    files: list[str]
    sizes: list[Size]
    spans: list[tuple[int, int]]  # where its boxes start and end in `rows`
    rows: Rows  # the boxes of all the images in one array, which keeps a large data set small
    dropped: int

    def __len__(self) -> int:
        return len(self.files)

    def boxes(self, index: int) -> Rows:
        return self.rows[slice(*self.spans[index])]

    def count(self, *, crowd: bool) -> int:
        before = np.concatenate([[0], np.cumsum(self.rows["crowd"] == crowd)])
        return int(sum(before[end] - before[start] for start, end in self.spans))

    def subset(self, indices: Sequence[int]) -> "Split":
        return replace(
            self,
            files=[self.files[i] for i in indices],
            sizes=[self.sizes[i] for i in indices],
            spans=[self.spans[i] for i in indices],
        )


NO_IMAGES = Split(Path(), [], [], [], np.empty(0, ROW), 0)


def classes_of(file: CocoFile) -> list[Category]:
    """Every category but a parent that has no box itself, such as the one that Roboflow puts first."""
    used = {box.category for box in file.boxes}

    def is_parent(category: Category) -> bool:
        return any(other.parent == category.name and other.id != category.id for other in file.categories)

    return [category for category in file.categories if category.id in used or not is_parent(category)]


def labels_for(file: CocoFile, classes: Sequence[Category], findings: Findings) -> dict[Id, int]:
    """A file's ids as the training file's labels. Names decide, because exports number each split afresh."""
    exact = {(category.id, category.name): label for label, category in enumerate(classes, start=1)}
    by_name = {category.name.casefold(): label for label, category in enumerate(classes, start=1)}
    labels = {}
    for key, name, _ in classes_of(file):
        if (key, name) in exact:
            labels[key] = exact[key, name]
        elif name.casefold() in by_name:
            labels[key] = by_name[name.casefold()]
            other = classes[labels[key] - 1]
            case = f'"{name}" is {key} here, and "{other.name}" is {other.id} there'
            findings.note(f"{file.path}: categories that differ from training's, matched by name", case)
        else:
            case = f'"{name}" (id {key})'
            findings.note(f"{file.path}: categories that training lacks, left out of the scores", case)
    if file.boxes and not labels:
        findings.note("validation files with none of training's categories", str(file.path), fatal=True)
    return labels


def build_split(
    file: CocoFile, folder: Path, labels: Mapping[Id, int], findings: Findings, *, skip_missing: bool
) -> Split:
    files, sizes = _locate_images(file, folder, findings, fatal=not skip_missing)
    boxes = [box for box in file.boxes if box.category in labels and files[box.picture]]
    image_of = np.array([box.picture for box in boxes], dtype=np.int64)
    rows = np.empty(len(boxes), ROW)
    corners = np.array([(b.x, b.y, b.width, b.height) for b in boxes], dtype=np.float64).reshape(-1, 4)
    corners[:, 2:] += corners[:, :2]
    rows["box"], rows["area"] = corners, [box.area for box in boxes]
    rows["label"], rows["crowd"] = [labels[box.category] for box in boxes], [box.crowd for box in boxes]

    frames = np.tile(np.array(sizes, dtype=np.float64)[image_of], 2)
    inside = corners.clip(0, frames)
    empty = (corners[:, 2:] - corners[:, :2] < MIN_BOX_SIDE).any(axis=1)
    outside = ~empty & (inside[:, 2:] - inside[:, :2] < MIN_BOX_SIDE).any(axis=1)
    overhanging = ~empty & ~outside & (np.abs(corners - inside) > 1.5).any(axis=1)
    for what, mask in [
        ("dropped boxes of zero size", empty),
        ("dropped boxes outside their image", outside),
        ("boxes that overhang their image, clipped for training", overhanging),
    ]:
        for i in np.flatnonzero(mask):
            case = f"annotations[{boxes[i].number}] in {file.pictures[image_of[i]].name}"
            findings.note(f"{file.path}: {what}", case)
    _check_convention(file, corners[~empty], overhanging[~empty], findings)

    kept = np.flatnonzero(~empty & ~outside)
    kept = kept[np.argsort(image_of[kept], kind="stable")]
    edges = np.searchsorted(image_of[kept], np.arange(len(files) + 1)).tolist()
    dropped = file.malformed + len(file.boxes) - len(kept)
    whole = Split(folder, files, sizes, list(pairwise(edges)), rows[kept], dropped)
    return whole.subset([i for i, name in enumerate(files) if name])


def _locate_images(
    file: CocoFile, folder: Path, findings: Findings, *, fatal: bool
) -> tuple[list[str], list[Size]]:
    """An image that cannot be used gets an empty name."""
    files, sizes = [], []
    advice = "Check the image folder, or set task.skip_missing = true." if fatal else "They are left out."
    paths = find_images(folder, [picture.name for picture in file.pictures])
    for (name, size), found in zip(file.pictures, paths, strict=True):
        if not found:
            what = f"paths that leave {folder}" if leaves_folder(name) else f"images missing from {folder}"
            findings.note(f"{file.path}: {what}", name, fatal=fatal, advice=advice)
        elif found != name and not differs_only_in_spelling(name, found):
            what = f"images found in {folder} by their path's last part"
            findings.note(f"{file.path}: {what}", f"{name} as {found}")
        try:
            size = size or (image_size(folder / found) if found else None)
        except Unreadable as error:
            findings.note(f"{file.path}: unreadable images", str(error), fatal=fatal, advice=advice)
        files.append(found if found and size else "")
        sizes.append(size or (0, 0))
    return files, sizes


def _check_convention(
    file: CocoFile, corners: NDArray[np.float64], overhanging: NDArray[np.bool_], findings: Findings
) -> None:
    """Note boxes that seem to be in another format, which would train without error and teach nonsense."""
    advice = "A COCO bbox is [left, top, width, height] in pixels."
    enough = len(corners) >= 10
    many_overhang = enough and overhanging.mean() > 0.2
    could_be_corners = enough and (corners[:, 2:] > 2 * corners[:, :2]).all()
    if len(corners) and corners.max() <= 2:
        what = "files whose boxes look like fractions of the image"
        findings.note(what, str(file.path), fatal=True, advice=advice)
    elif could_be_corners and (many_overhang or _areas_suggest_corners(file)):
        findings.note("files whose boxes look like two corners", str(file.path), fatal=True, advice=advice)
    elif many_overhang:
        case = f"{file.path}: {overhanging.mean():.0%}"
        findings.note("files where many boxes overhang, as if given by their centres", case, advice=advice)


def _areas_suggest_corners(file: CocoFile) -> bool:
    some = file.boxes[:100]
    fitting = sum(
        math.isclose(b.area, (b.width - b.x) * (b.height - b.y), rel_tol=0.01) for b in some if b.x or b.y
    )
    return fitting > 0.9 * len(some)
