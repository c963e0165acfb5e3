"""Read a built-in task's data as a run on shared data would, and lay it out in a folder for each worker."""

import filecmp
import os
import shutil
from collections.abc import Mapping, Sequence
from importlib import import_module
from pathlib import Path
from typing import Any

from ...common.errors import InputError
from ..data import locate, locate_root, walk
from ..internal import CheckedTask
from ..loading import load_task
from .dealing import Division
from .output import Folders, Shard

TASKS = ("classification", "coco", "text")  # each has a module here, with a `write_shards`
VALIDATION_FOLDER = "validation"
# These have no bearing on which images there are, and reading without them downloads nothing.
IMAGE_MODEL_KEYS = ("model", "hidden", "image_size", "pretrained", "revision", "lora_rank", "weights")
LAYOUT_KEYS = ("train_annotations", "train_images", "val_annotations", "val_images")
MODEL_PATH_KEYS = ("weights", "pretrained", "checkpoint", "tokenizer")


def read_task(name: str, options: Mapping[str, Any]) -> CheckedTask:
    if name not in TASKS:
        raise InputError(
            f'the task "{name}" cannot be split. Give a CONFIG whose task.name is one of {", ".join(TASKS)}.'
        )
    if name == "classification":
        dropped = (*IMAGE_MODEL_KEYS, "gradient_checkpointing")
        options = {key: value for key, value in options.items() if key not in dropped}
    task = load_task(name, options)
    assert isinstance(task, CheckedTask)
    task.findings.raise_errors()
    return task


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
    name: str, task: CheckedTask, division: Division, workers: Mapping[str, Sequence[Path]], out: Path
) -> list[Shard]:
    first_copies = {own.name: out / own for own, *_ in workers.values()}
    folders = Folders(list(first_copies.values()), out / VALIDATION_FOLDER)
    shards: list[Shard] = import_module(f".{name}", __package__).write_shards(task, division, folders)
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
