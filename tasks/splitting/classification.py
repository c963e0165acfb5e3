"""Write the data of the `classification` task as shards: IDX files, or a folder for each class."""

import struct
from collections.abc import Sequence
from pathlib import Path

from ...common.files import numbered
from ..classification import Classification
from ..data import canonical
from ..idx import ImageTensors
from .dealing import Division
from .output import Folders, Shard, copy_file, with_parent


def validates_every_class(task: Classification) -> bool:
    val = task.val
    labels = val.labels.tolist() if isinstance(val, ImageTensors) else [label for _, label in val.files]
    return len(set(labels)) == len(task.classes)


def write_shards(task: Classification, division: Division, folders: Folders) -> list[Shard]:
    if isinstance(task.train, ImageTensors):
        labels = task.train.labels.tolist()
        dealt = division.deal(labels)
        for indices, folder in zip(dealt, folders.shards, strict=True):
            _write_idx(task.train.subset(indices), folder, "train")
        if len(task.val):
            _write_idx(task.val, folders.validation, "t10k")
    else:
        labels = [label for _, label in task.train.files]
        dealt = division.deal(labels)
        for indices, folder in zip(dealt, folders.shards, strict=True):
            _copy_images([task.train.files[i] for i in indices], task.classes, folder / "train")
        _copy_images(task.val.files, task.classes, folders.validation / "val")
    return [
        Shard(len(indices), [task.classes[label] for label in sorted({labels[i] for i in indices})])
        for indices in dealt
    ]


def _write_idx(data: ImageTensors, folder: Path, split: str) -> None:
    """Uncompressed, since gzip's bytes differ between versions of zlib."""
    for kind, values in (("images", data.images[:, 0]), ("labels", data.labels.byte())):
        header = struct.pack(f">4B{values.ndim}I", 0, 0, 8, values.ndim, *values.shape)
        path = with_parent(folder / f"{split}-{kind}-idx{values.ndim}-ubyte")
        path.write_bytes(header + values.numpy().tobytes())


def _copy_images(files: Sequence[tuple[Path, int]], classes: Sequence[str], folder: Path) -> None:
    """Folders below a class are flattened. Names that would then clash on some system get a number."""
    taken: set[tuple[int, str]] = set()
    for path, label in files:
        names = (stem + path.suffix for stem in numbered(path.stem))
        name = next(name for name in names if (label, canonical(name).casefold()) not in taken)
        taken.add((label, canonical(name).casefold()))
        copy_file(path, folder / classes[label] / canonical(name))
