"""Read a built-in task's data as a run on shared data would, and lay it out in a folder for each worker."""

import filecmp
import os
import shutil
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from ...common.errors import InputError
from ..classification import Classification
from ..coco.task import Coco
from ..data import locate, locate_root, walk
from ..image_model import ModelKeys
from ..internal import CheckedTask
from ..loading import load_task
from . import classification, coco
from .dealing import Division
from .output import Folders, Shard

TASKS = ("classification", "coco", "text")
VALIDATION_FOLDER = "validation"
# These have no bearing on which images there are, and reading without them downloads nothing.
IMAGE_MODEL_KEYS = (*ModelKeys.model_fields, "weights")
LAYOUT_KEYS = ("train_annotations", "train_images", "val_annotations", "val_images")
MODEL_PATH_KEYS = ("weights", "pretrained", "checkpoint", "tokenizer")


def read_task(name: str, options: Mapping[str, Any]) -> CheckedTask:
    """The task on the whole data. No model's weights are downloaded."""
    if name == "classification":
        options = {key: value for key, value in options.items() if key not in IMAGE_MODEL_KEYS}
    elif name == "text":
        from .text import without_weights

        options = without_weights(options)
    task = load_task(name, options)
    assert isinstance(task, CheckedTask)
    task.findings.raise_errors()
    return task


def changed_options(task: CheckedTask, options: Mapping[str, Any]) -> dict[str, Any]:
    """The keys under [task] that must change, beside `root` and `model_paths`, to train on the shards."""
    changes: dict[str, Any] = {"val_fraction": 0}  # it has been held out, and no shard is to hold out more
    changes |= {key: "" for key in LAYOUT_KEYS if options.get(key)}
    # Unless they are listed, the master takes the classes from its validation data.
    if isinstance(task, Classification) and not classification.validates_every_class(task):
        changes["classes"] = task.classes
    return changes


def model_paths(name: str, options: Mapping[str, Any]) -> dict[str, str]:
    """The whole path for each key that names a model's files relative to task.root, which no shard holds."""
    if "root" not in options:
        return {}
    root = locate(options["root"], "root") if name == "text" else locate_root(options["root"])
    base = root if root.is_dir() else root.parent
    paths = {}
    for key in MODEL_PATH_KEYS:
        written = options.get(key)
        if not isinstance(written, str) or (key == "weights" and written.lower() in ("imagenet", "coco")):
            continue
        try:
            path = locate(written, key, base)
        except InputError:
            continue  # a name on the hub, or a fault that the run will report
        if os.path.abspath(path) != os.path.abspath(os.path.expanduser(written)):
            paths[key] = os.path.abspath(path)
    return paths


def worker_folders(shards: int, copies: int) -> dict[str, list[Path]]:
    """Each worker's shards, relative to the output. Worker i holds shard i and the ones after it.

    >>> [str(folder) for folder in worker_folders(3, 2)["worker-3"]]
    ['worker-3/shard-3', 'worker-3/shard-1']
    """
    numbers = [str(number).zfill(len(str(shards))) for number in range(1, shards + 1)]
    return {
        f"worker-{own}": [Path(f"worker-{own}", f"shard-{numbers[(i + c) % shards]}") for c in range(copies)]
        for i, own in enumerate(numbers)
    }


def write_all(
    task: Any,
    options: Mapping[str, Any],
    division: Division,
    workers: Mapping[str, Sequence[Path]],
    out: Path,
) -> list[Shard]:
    first_copies = {own.name: out / own for own, *_ in workers.values()}
    folders = Folders(list(first_copies.values()), out / VALIDATION_FOLDER)
    if isinstance(task, Classification):
        shards = classification.write_shards(task, division, folders)
    elif isinstance(task, Coco):
        shards = coco.write_shards(task, division, folders)
    else:
        from . import text  # which needs an extra

        shards = text.write_shards(task, options, division, folders)
    _refuse_equal_shards(folders.shards)
    for _, *others in workers.values():
        for folder in others:
            shutil.copytree(first_copies[folder.name], out / folder, copy_function=_link_or_copy)
    return shards


def _link_or_copy(source: str, target: str) -> None:
    try:
        os.link(source, target)
    except OSError:
        shutil.copyfile(source, target)


def _refuse_equal_shards(folders: Sequence[Path]) -> None:
    """A run would take them for copies of one shard, and give their samples half their weight."""
    alike: dict[tuple[tuple[Path, int], ...], list[Path]] = {}
    for folder in folders:
        listing = tuple((path.relative_to(folder), path.stat().st_size) for path in walk(folder))
        for other in alike.setdefault(listing, []):
            if all(filecmp.cmp(folder / file, other / file, shallow=False) for file, _ in listing):
                raise InputError(
                    f"{other.name} and {folder.name} would be the same, since the data repeats itself, and a "
                    "run would count them once. Remove the repeats, or choose other --sizes."
                )
        alike[listing].append(folder)
