"""Find the annotation files and the images under a root, however the exporting tool laid them out."""

import os
import re
from collections import Counter
from collections.abc import Sequence
from pathlib import Path
from urllib.parse import unquote

from ...common.errors import InputError
from ..data import VALIDATION_NAMES, canonical, entries, split_named, walk
from ..findings import Findings

NOT_BOXES = ("captions", "person_keypoints", "panoptic", "stuff", "image_info", "notes.json")


def _split_of(path: Path) -> str:
    """train2017 for instances_train2017.json, and valid for valid/_annotations.coco.json."""
    stem = re.sub(r"instances|annotations?|coco|labels", "", path.stem, flags=re.IGNORECASE).strip("_.- ")
    return stem or path.parent.name


def find_annotations(
    root: Path, train: Path | None, val: Path | None, findings: Findings
) -> tuple[Path, Path | None]:
    """The training file, and the validation file if there is one. Those that are given stand."""
    given = {path.resolve() for path in (train, val) if path}
    by_split: dict[str, list[Path]] = {}
    for folder in (root, *(entry for entry in entries(root) if entry.is_dir())):
        for path in sorted(folder.glob("*.[jJ][sS][oO][nN]")):
            if not path.name.lower().startswith((".", *NOT_BOXES)) and path.resolve() not in given:
                by_split.setdefault(split_named(f"{path.stem} {folder.name * (folder != root)}"), []).append(
                    path
                )

    def only(found: list[Path], key: str) -> Path | None:
        if len(found) > 1:
            names = ", ".join(str(path.relative_to(root)) for path in found[:5])
            raise InputError(
                f"{root} has several annotation files ({names}). Name one as task.{key}_annotations."
            )
        return found[0] if found else None

    train = train or only(by_split.pop("train", []) or by_split.pop("", []), "train")
    if not train:
        raise InputError(
            f"{root} has no annotations for training. Name the JSON file as task.train_annotations."
        )
    val = val or only(next((by_split.pop(name) for name in VALIDATION_NAMES if name in by_split), []), "val")
    for path in [] if given else by_split.get("", []):
        findings.note("JSON files of no known split, left out", str(path), advice="See task.val_annotations.")
    return train, val


def _relative(name: str) -> str | None:
    """With forward slashes, or None if it is absolute or climbs out of its folder."""
    name = os.path.normpath(name.replace("\\", "/"))
    return None if re.match(r"/|\.\.(/|$)|[A-Za-z]+:/", name) else name


def base_name(name: str) -> str:
    return name.replace("\\", "/").rpartition("/")[2]


def _loose(name: str) -> str:
    return canonical(unquote(name)).casefold()


def find_image_folder(
    annotations: Path, root: Path, names: Sequence[str], last_resorts: Sequence[Path]
) -> Path:
    """Of the usual places, the first that has the most of these files."""
    split = _split_of(annotations)
    tops = dict.fromkeys([annotations.parent, root])
    folders = [
        top / place
        for top in tops
        for place in (
            split,
            f"images/{split}",
            f"{split}/images",
            f"{split}_images",
            f"images_{split}",
            "images",
        )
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

    best = max([*folders, root, *last_resorts], key=hits)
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
    taken, slashed = set(found), [name.replace("\\", "/") for name in names]
    for key in (_loose, lambda name: _loose(base_name(name))):
        offered, wanted = Counter(map(key, files)), Counter(map(key, set(slashed)))
        unique = {key(f): f for f in files if offered[key(f)] == wanted[key(f)] == 1 and f not in taken}
        for i, name in enumerate(slashed):
            if not found[i] and (file := unique.get(key(name))) and _ends_alike(name, file):
                found[i] = file
    return found


def _ends_alike(name: str, file: str) -> bool:
    """cam1/7.png is not cam2/7.png, though either may be 7.png."""
    return all(
        a == b
        for a, b in zip(
            *(reversed(_loose(n).removeprefix("./").split("/")) for n in (name, file)), strict=False
        )
    )


def is_respelt(name: str, file: str) -> bool:
    """Whether the name leads to the file, apart from its spelling."""
    return _loose(_relative(name) or "") == _loose(file)


def leaves_folder(name: str) -> bool:
    return _relative(name) is None
