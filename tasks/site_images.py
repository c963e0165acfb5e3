"""Labelled images where the data stays at its sites: a site's shard, and the master's validation data."""

from collections.abc import Collection
from pathlib import Path

from ..common.errors import InputError, Shareable
from .data import canonical, entries, locate_root, split_named
from .findings import Findings
from .idx import find_idx, is_idx
from .labelled_images import (
    IDX_VALIDATION,
    LabelledImages,
    files_by_class,
    labelled,
    split_folders,
    validation_files,
)
from .sites import note_training_only, serves_as_validation


def locate_images(written: str, classes: Collection[str]) -> Path:
    """As `locate_root`, for data that may have a single class, whose folder must not be passed."""

    def wraps_the_data(folder: Path) -> bool:
        inner = [path for path in entries(folder) if path.is_dir()]
        if _has_named_parts(folder) or (len(inner) == 1 and _has_named_parts(inner[0])):
            return True
        if not inner or canonical(folder.name) in classes:
            return False
        if any(canonical(path.name) in classes for path in inner):
            return True
        # A guess could make classes of folders that are named after people, and those names would be sent.
        raise Shareable(
            "the data is one folder with folders in it, which may be one class or may hold the classes. If "
            'it is a class, move it into a folder "train". If it holds the classes, name it as the root.'
        )

    return locate_root(written, passes=wraps_the_data)


def _has_named_parts(folder: Path) -> bool:
    return any(map(is_idx, entries(folder))) or bool(split_folders(folder).keys() - {""})


def read_validation(root: Path, findings: Findings) -> LabelledImages | None:
    """The validation part alone, or None if there is only training data. No training file is opened."""
    if val := find_idx(root, IDX_VALIDATION):
        return LabelledImages([str(n) for n in range(int(val.labels.max()) + 1)], val.subset([]), val)
    splits = split_folders(root)
    files = validation_files(splits, findings)
    if not files and ("train" in splits or any(map(is_idx, entries(root)))):
        note_training_only(root, findings)
        return None
    if not files and not serves_as_validation(root, findings):
        return None
    files = files or files_by_class(root, findings)
    classes = sorted(set(files.values()))
    if all(map(split_named, classes)):
        raise InputError(
            f"task.root {root} holds no validation data: neither t10k IDX files nor a folder of images for "
            "each class. Correct it, or remove it so that the sites evaluate."
        )
    return LabelledImages(classes, [], labelled(files, classes))
