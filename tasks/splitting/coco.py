"""Write the data of the `coco` task as shards, in COCO's own layout whatever layout it came in."""

import json
from collections import Counter
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from ...common.errors import InputError
from ..coco.parsing import Category
from ..coco.split import Split
from ..coco.task import Coco
from .dealing import Division
from .output import Folders, Shard, copy_file, with_parent


def write_shards(task: Coco, division: Division, folders: Folders) -> list[Shard]:
    """An image's label is the rarest class in it. The commonest would be the same for most images."""
    train = task.train.split
    shown = [_labels_in(train, index) for index in range(len(train))]
    images_with = Counter(label for labels in shown for label in labels)
    rarest = [min(labels, key=images_with.__getitem__, default=None) for labels in shown]
    shards = []
    for number, (indices, folder) in enumerate(zip(division.deal(rarest), folders.shards, strict=True), 1):
        labels = sorted({label for index in indices for label in shown[index]})
        if not labels:
            raise InputError(f"shard {number} would get no image with a box. Ask for fewer --shards.")
        _write(train.subset(indices), task.classes, folder, "train")
        shards.append(Shard(len(indices), [task.classes[label - 1].name for label in labels]))
    if len(task.val):
        _write(task.val.split, task.classes, folders.validation, "val")
    return shards


def _labels_in(split: Split, index: int) -> list[int]:
    rows = split.boxes(index)
    return sorted(set(rows["label"][~rows["crowd"]].tolist()))


def _write(split: Split, classes: Sequence[Category], folder: Path, name: str) -> None:
    """The boxes as the task read them, so without masks and without those that it dropped."""
    images: list[dict[str, Any]] = []
    annotations: list[dict[str, Any]] = []
    for index, (file, (width, height)) in enumerate(zip(split.files, split.sizes, strict=True)):
        copy_file(split.folder / file, folder / name / file)
        images.append({"id": index + 1, "file_name": file, "width": width, "height": height})
        for row in split.boxes(index):
            left, top, right, bottom = row["box"].tolist()
            annotations.append(
                {
                    "id": len(annotations) + 1,
                    "image_id": index + 1,
                    "category_id": classes[row["label"] - 1].id,
                    "bbox": [left, top, right - left, bottom - top],
                    "area": float(row["area"]),
                    "iscrowd": int(row["crowd"]),
                }
            )
    categories = [{"id": category.id, "name": category.name} for category in classes]
    content = json.dumps({"images": images, "annotations": annotations, "categories": categories})
    with_parent(folder / "annotations" / f"instances_{name}.json").write_bytes(content.encode())
