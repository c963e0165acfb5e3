"""From a parsed file to a split to train on or score: images found, boxes labelled and checked."""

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
from .layouts import find_images, is_respelt, leaves_folder
from .parsing import Category, CocoFile, Id

ROW = np.dtype([("box", np.float64, 4), ("area", np.float64), ("label", np.int32), ("crowd", np.bool_)])
Rows = NDArray[np.void]  # `box` is left, top, right, bottom; `label` counts from 1, as 0 is the background
SLIVER = 0.01  # pixels


@dataclass(frozen=True)
class Split:
    """Every list is by image. The boxes of all are in one array, which keeps a large data set small."""

    folder: Path
    files: list[str]
    sizes: list[Size]
    spans: list[tuple[int, int]]
    rows: Rows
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


def classes_of(file: CocoFile) -> list[Category]:
    """Every category but a parent that has no box itself, such as the one that Roboflow puts first."""
    used = {box.category for box in file.boxes}
    return [
        category
        for category in file.categories
        if category.id in used
        or not any(o.parent == category.name and o.id != category.id for o in file.categories)
    ]


def labels_for(file: CocoFile, classes: Sequence[Category], findings: Findings) -> dict[Id, int]:
    """A file's ids as the training file's labels. Names decide, because exports number each split afresh."""
    exact = {(category.id, category.name): label for label, category in enumerate(classes, start=1)}
    by_name = {category.name.casefold(): label for label, category in enumerate(classes, start=1)}
    labels = {}
    for key, name, _ in classes_of(file):
        if label := exact.get((key, name)):
            labels[key] = label
        elif label := by_name.get(name.casefold()):
            labels[key], other = label, classes[label - 1]
            case = f'"{name}" is {key} here, and "{other.name}" is {other.id} there'
            findings.note(f"{file.path}: categories that differ from training's, matched by name", case)
        else:
            findings.note(
                f"{file.path}: categories that training lacks, left out of the scores", f'"{name}" (id {key})'
            )
    if file.boxes and not labels:
        findings.note("validation files with none of training's categories", str(file.path), fatal=True)
    return labels


def build_split(
    file: CocoFile, folder: Path, labels: Mapping[Id, int], findings: Findings, *, skip_missing: bool
) -> Split:
    files, sizes = _locate_images(file, folder, findings, fatal=not skip_missing)
    boxes = [box for box in file.boxes if box.category in labels and files[box.picture]]
    owners = np.array([box.picture for box in boxes], dtype=np.int64)
    rows = np.empty(len(boxes), ROW)
    corners = np.array([box[2:6] for box in boxes], dtype=np.float64).reshape(-1, 4)
    corners[:, 2:] += corners[:, :2]
    rows["box"], rows["area"] = corners, [box.area for box in boxes]
    rows["label"], rows["crowd"] = [labels[box.category] for box in boxes], [box.crowd for box in boxes]

    frames = np.tile(np.array(sizes, dtype=np.float64)[owners], 2)
    inside = corners.clip(0, frames)
    empty = (corners[:, 2:] - corners[:, :2] < SLIVER).any(axis=1)
    outside = ~empty & (inside[:, 2:] - inside[:, :2] < SLIVER).any(axis=1)
    overhanging = ~empty & ~outside & (np.abs(corners - inside) > 1.5).any(axis=1)
    for what, mask in [
        ("dropped boxes of zero size", empty),
        ("dropped boxes outside their image", outside),
        ("boxes that overhang their image, clipped for training", overhanging),
    ]:
        for i in np.flatnonzero(mask):
            findings.note(
                f"{file.path}: {what}", f"annotations[{boxes[i].number}] in {file.pictures[owners[i]].name}"
            )
    _check_convention(file, corners[~empty], overhanging[~empty], findings)

    kept = np.flatnonzero(~empty & ~outside)
    kept = kept[np.argsort(owners[kept], kind="stable")]
    edges = np.searchsorted(owners[kept], np.arange(len(files) + 1)).tolist()
    dropped = file.malformed + len(file.boxes) - len(kept)
    whole = Split(folder, files, sizes, list(pairwise(edges)), rows[kept], dropped)
    return whole.subset([i for i, name in enumerate(files) if name])


def _locate_images(
    file: CocoFile, folder: Path, findings: Findings, *, fatal: bool
) -> tuple[list[str], list[Size]]:
    """An image that cannot be used gets an empty name."""
    files, sizes = [], []
    advice = "Check the image folder, or set task.skip_missing = true." if fatal else "They are left out."
    for (name, size), found in zip(
        file.pictures, find_images(folder, [p.name for p in file.pictures]), strict=True
    ):
        if not found:
            what = f"paths that leave {folder}" if leaves_folder(name) else f"images missing from {folder}"
            findings.note(f"{file.path}: {what}", name, fatal=fatal, advice=advice)
        elif found != name and not is_respelt(name, found):
            findings.note(
                f"{file.path}: images found in {folder} by their path's last part", f"{name} as {found}"
            )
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
    """Boxes in another convention would train without complaint, and teach the model nonsense."""
    advice = "A COCO bbox is [left, top, width, height] in pixels."
    if len(corners) and corners.max() <= 2:
        findings.note(
            "files whose boxes look like fractions of the image", str(file.path), fatal=True, advice=advice
        )
    elif (
        len(corners) >= 10
        and (corners[:, 2:] > 2 * corners[:, :2]).all()
        and (overhanging.mean() > 0.2 or _areas_say_corners(file))
    ):
        findings.note("files whose boxes look like two corners", str(file.path), fatal=True, advice=advice)
    elif len(corners) >= 10 and overhanging.mean() > 0.2:
        case = f"{file.path}: {overhanging.mean():.0%}"
        findings.note("files where many boxes overhang, as if given by their centres", case, advice=advice)


def _areas_say_corners(file: CocoFile) -> bool:
    some = file.boxes[:100]
    fitting = sum(
        math.isclose(b.area, (b.width - b.x) * (b.height - b.y), rel_tol=0.01) for b in some if b.x or b.y
    )
    return fitting > 0.9 * len(some)
