"""What the built-in tasks' data sets have in common."""

import logging
import os
import re
import unicodedata
import zlib
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from ..common.errors import InputError

VALIDATION_NAMES = ("val", "valid", "validation", "dev", "eval", "test", "testing")  # the limit wanted first
SYSTEM_FILES = ("__macosx", "thumbs.db", "desktop.ini", "@eadir")


class Unreadable(InputError, OSError):
    """The error for one file that cannot be used. It is an OSError, so a run skips just that sample."""


class Augmented(ABC):
    """A data set of image files, augmented with a generator for each sample so that threads share none."""

    @abstractmethod
    def draw(self, index: int, rng: np.random.Generator | None) -> Any:
        """The sample, augmented if there is a generator."""

    def __getitem__(self, index: int) -> Any:
        return self.draw(index, None)


def locate(written: str, key: str, base: Path | None = None) -> Path:
    """An existing path. A relative one is tried under `base` first, so that it moves with --data-root."""
    forms = [Path(text).expanduser() for text in (written, written.replace("\\", "/"))]
    for path in [*(base / form for form in forms if base), *forms]:
        if written and os.path.exists(path):
            return path
    places = f" in {base} or in {os.getcwd()}" if base else f" in {os.getcwd()}"
    raise InputError(f'task.{key} "{written}" does not exist{"" if forms[0].is_absolute() else places}.')


def split_named(name: str) -> str:
    """The split that a file or folder is named for: "train", one of VALIDATION_NAMES, or "".

    >>> [split_named(name) for name in ("seg_Training2", "wiki.valid.raw", "contest")]
    ['train', 'valid', '']
    """
    words = ("train" if word == "training" else word for word in re.findall("[a-z]+", name.lower()))
    return next((word for word in words if word in ("train", *VALIDATION_NAMES)), "")


def locate_root(written: str, advice: str = "", passes: Callable[[Path], bool] = lambda _: True) -> Path:
    """A folder, past any that hold nothing but one folder, as unpacking an archive leaves them."""
    root = locate(written, "root")
    if not root.is_dir():
        raise InputError(f"task.root {written} must be a folder{advice}.")
    for _ in range(3):
        inside = entries(root)
        if len(inside) != 1 or not inside[0].is_dir() or split_named(inside[0].name) or not passes(inside[0]):
            break
        root = inside[0]
    return root


def canonical(name: str) -> str:
    """Normalise a name: macOS spells an accented letter as two characters, and other systems as one."""
    return unicodedata.normalize("NFC", name)


def entries(folder: Path) -> list[Path]:
    """List a folder in the same order on every system, without hidden files and those of file managers."""
    kept = [p for p in folder.iterdir() if not p.name.startswith(".") and p.name.lower() not in SYSTEM_FILES]
    return sorted(kept, key=lambda p: canonical(p.name))


def walk(folder: Path, above: frozenset[str] = frozenset()) -> Iterator[Path]:
    """Every file below a folder. Links are followed, but not in circles."""
    real = os.path.realpath(folder)
    if real not in above:
        for path in entries(folder):
            yield from walk(path, above | {real}) if path.is_dir() else [path]


def hold_out(names: Sequence[str], fraction: float, fewest: int = 1) -> tuple[list[int], list[int]]:
    """Training and validation indices. They depend on the names alone, not on the seed or the machine.

    At least `fewest` are held out, or none where that would leave nothing to train on.
    """
    order = sorted(range(len(names)), key=lambda i: zlib.crc32(canonical(names[i]).encode(errors="replace")))
    count = min(max(round(fraction * len(names)), fewest if fraction > 0 else 0), len(names) - 1)
    count = count if count >= fewest else 0
    return sorted(order[count:]), sorted(order[:count])


def readable_batches(dataset: Any, limit: int | None, size: int) -> Iterator[list[Any]]:
    """For evaluation: up to `limit` evenly spaced samples in batches, without those that cannot be read."""
    count = min(limit or len(dataset), len(dataset))
    read = 0
    for start in range(0, count, size):
        batch = []
        for place in range(start, min(start + size, count)):
            try:
                batch.append(dataset[place * len(dataset) // count])
            except Unreadable as error:
                logging.getLogger(__name__).warning("left out of the evaluation: %s", error)
        if batch:
            read += len(batch)
            yield batch
    if count and not read:
        raise InputError(
            f"none of the {count:,} validation samples can be read. `gc-master check` lists them."
        )
