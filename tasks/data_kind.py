"""Tell from a look at some files which built-in task they are for."""

import itertools
import os
import re
from pathlib import Path
from typing import Literal

from ..common.errors import InputError
from .data import locate_root, walk
from .findings import Findings
from .idx import is_idx
from .images import SUFFIXES
from .labelled_images import folder_splits

Kind = Literal["text", "image folders", "idx", "coco"]

TEXT_SUFFIXES = {
    *(".txt", ".text", ".md", ".raw", ".tokens"),
    *(".jsonl", ".ndjson", ".json", ".csv", ".tsv", ".parquet"),
}
MAX_FILES_SEEN = 500_000
COCO_KEYS = re.compile(rb'"(images|annotations|categories)"\s*:\s*\[\s*\{')
BYTES_SEARCHED = 2**20


def examine(path: Path) -> tuple[Kind, Path | None]:
    """The kind of data, and one of its pictures if it has any."""
    if not os.path.exists(path):
        raise InputError(f"--data {path} does not exist.")
    try:
        files = list(itertools.islice(walk(path), MAX_FILES_SEEN)) if path.is_dir() else [path]
        pictures = [file for file in files if file.suffix.lower() in SUFFIXES]
        texts = [file for file in files if file.suffix.lower() in TEXT_SUFFIXES]
        has_idx = any(map(is_idx, files))
        is_coco = any(map(_is_coco, [file for file in texts if file.suffix.lower() == ".json"][:100]))
    except OSError as error:
        raise InputError(f"{error.filename or path} cannot be read: {error.strerror}.") from None
    if not path.is_dir() and (pictures or has_idx or is_coco):
        raise InputError(
            f"--data {path} is one file of an image data set. Name the folder that holds it all."
        )
    if has_idx:
        return "idx", None
    if is_coco and pictures:
        return "coco", pictures[0]
    if pictures and len(pictures) * 2 >= len(
        texts
    ):  # a corpus may have a figure, and pictures a caption each
        _, train, val = folder_splits(locate_root(str(path)), 0.1, Findings())
        return "image folders", (val or train)[0][0]
    if texts or (not path.is_dir() and not path.suffix):
        return "text", None
    raise InputError(
        f"--data {path} is neither text (.txt, .jsonl, .csv or .parquet) nor images (a folder for each "
        "class, COCO's format or IDX files). For other data, leave --data out and edit the task it writes."
    )


def _is_coco(path: Path) -> bool:
    with path.open("rb") as file:
        start = file.read(BYTES_SEARCHED).replace(b"\0", b"")  # which makes UTF-16 searchable
    return bool(COCO_KEYS.search(start)) and (b'"file_name"' in start or b'"bbox"' in start)
