"""Where the parts of a data set are written, and what is reported of them."""

import shutil
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

from ...common.errors import InputError


@dataclass(frozen=True)
class Folders:
    """A folder for each shard, and one for the validation data. None exists until a file is put in it."""

    shards: Sequence[Path]
    validation: Path


@dataclass(frozen=True)
class Shard:
    """What was written to one shard. `classes` are those of which it has a sample."""

    samples: int
    classes: Sequence[str] = ()


def with_parent(path: Path) -> Path:
    """The path, once its folder exists."""
    path.parent.mkdir(parents=True, exist_ok=True)
    return path


def copy_file(source: Path, target: Path) -> None:
    """A copy and not a link, so that a later change to the original does not change a shard."""
    try:
        source.open("rb").close()
    except OSError as error:
        raise InputError(f"{source} cannot be read: {error.strerror}. Repair or remove it.") from None
    shutil.copyfile(source, with_parent(target))
