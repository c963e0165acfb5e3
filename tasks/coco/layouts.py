"""Find the annotation files and the images under a root, however the exporting tool laid them out."""

import os
import re
from collections import Counter
from collections.abc import Sequence
from pathlib import Path
from urllib.parse import unquote

from ...common.errors import InputError
from ..data import VALIDATION_NAMES, canonical, entries, walk

NOT_BOXES = ("captions", "person_keypoints", "panoptic", "stuff", "image_info")
TRAINING_NAMES = ("train", "training")


def _split_of(path: Path) -> str:
    """train2017 for instances_train2017.json, and valid for valid/_annotations.coco.json."""
    stem = re.sub(r"instances|annotations?|coco|labels", "", path.stem, flags=re.IGNORECASE).strip("_.- ")
    return stem or path.parent.name


def find_annotations(root: Path, given_val: Path | None) -> tuple[Path, Path | None]:
    """The training file, and the validation file if there is one."""
    files = [
        path
        for folder in (root, *(entry for entry in entries(root) if entry.is_dir()))
        for path in sorted(folder.glob("*.[jJ][sS][oO][nN]"))
        if not path.name.lower().startswith((".", *NOT_BOXES))
    ]
    by_split: dict[str, list[Path]] = {}
    for path in files:
        words = re.findall(
            "[a-z]+", f"{_split_of(path)} {path.parent.name if path.parent != root else ''}".lower()
        )
        word = next((word for word in words if word in (*TRAINING_NAMES, *VALIDATION_NAMES)), "")
        by_split.setdefault("train" if word in TRAINING_NAMES else word, []).append(path)
    train = by_split.get("train") or by_split.get("") or []
    train = [
        path for path in train if path.name == "result.json"
    ] or train  # beside Label Studio's notes.json
    val = (
        [given_val]
        if given_val
        else next((by_split[name] for name in VALIDATION_NAMES if name in by_split), [])
    )
    if not train:
        raise InputError(
            f"{root} has no annotations for training. Name the JSON file as task.train_annotations."
        )
    for found, key in ((train, "train"), (val, "val")):
        if len(found) > 1:
            names = ", ".join(str(path.relative_to(root)) for path in found[:5])
            raise InputError(
                f"{root} has several annotation files ({names}). Name one as task.{key}_annotations."
            )
    return train[0], val[0] if val else None


def _relative(name: str) -> str | None:
    """With forward slashes, or None if it is absolute or climbs out of its folder."""
    name = os.path.normpath(name.replace("\\", "/"))
    return None if re.match(r"/|\.\.(/|$)|[A-Za-z]+:/", name) else name


def base_name(name: str) -> str:
    return name.replace("\\", "/").rpartition("/")[2]


def _loose(name: str) -> str:
    return canonical(unquote(name)).casefold()


def find_image_folder(annotations: Path, root: Path, names: Sequence[str]) -> Path:
    """Of the usual places, the first that has the most of these files."""
    split = _split_of(annotations)
    tops = dict.fromkeys([annotations.parent, root])
    folders = [
        top / place for top in tops for place in (split, f"images/{split}", f"{split}/images", "images")
    ]
    # A split's own folder comes first: training and validation may use the same file names.
    folders = [
        folder
        for folder in ([annotations.parent] * (annotations.parent != root) + folders)
        if folder.is_dir()
    ]
    some = names[:: max(1, len(names) // 50)]

    def hits(folder: Path) -> tuple[int, int]:
        exact = sum(os.path.isfile(folder / relative) for name in some if (relative := _relative(name)))
        return exact, sum(os.path.isfile(folder / base_name(name)) for name in some)

    best = max([*folders, root], key=hits)
    return (
        best if any(hits(best)) else next((f for f in folders if f != annotations.parent), annotations.parent)
    )


def find_images(folder: Path, names: Sequence[str]) -> list[str | None]:
    """Each name's path below the folder, or None. No path leads out of it, but for links that are in it.

    A name may differ from the file's in letter case, accents' spelling or URL escapes. Failing that its last
    part serves, if just one file and one image have it: tools write the paths of their own machines.
    """
    relatives = [_relative(name) for name in names]
    found = [name if name and os.path.isfile(os.path.join(folder, name)) else None for name in relatives]
    if all(found):
        return found
    files = [str(path.relative_to(folder)) for path in walk(folder)]
    taken = set(found)
    for key in (_loose, lambda name: _loose(base_name(name))):
        offered, wanted = Counter(map(key, files)), Counter(key(name.replace("\\", "/")) for name in names)
        unique = {
            key(file): file
            for file in files
            if offered[key(file)] == wanted[key(file)] == 1 and file not in taken
        }
        found = [
            path or unique.get(key(name.replace("\\", "/"))) for name, path in zip(names, found, strict=True)
        ]
    return found


def leaves_folder(name: str) -> bool:
    return _relative(name) is None
