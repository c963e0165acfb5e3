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
from .parsing import annotation_kinds

OTHER_JSON_PREFIXES = (
    *("captions", "person_keypoints", "panoptic", "stuff", "image_info"),
    *("notes.json", "dataset_meta.json"),
)


def _split_of(path: Path) -> str:
    """train2017 for instances_train2017.json, and valid for valid/_annotations.coco.json."""
    stem = re.sub(r"instances|annotations?|coco|labels", "", path.stem, flags=re.IGNORECASE).strip("_.- ")
    return stem or path.parent.name


def find_annotations(
    root: Path, train: Path | None, val: Path | None, findings: Findings
) -> tuple[Path, Path | None]:
    """The training file, and the validation file if there is one. Given paths are kept."""
    given = {path.resolve() for path in (train, val) if path}
    by_split: dict[str, list[Path]] = {}
    for folder in (root, *(entry for entry in entries(root) if entry.is_dir())):
        for path in sorted(folder.glob("*.[jJ][sS][oO][nN]")):
            if not path.name.lower().startswith((".", *OTHER_JSON_PREFIXES)) and path.resolve() not in given:
                name = path.stem if folder == root else f"{path.stem} {folder.name}"
                by_split.setdefault(split_named(name), []).append(path)

    def only(found: list[Path], key: str) -> Path | None:
        found = _for_detection(found) if len(found) > 1 else found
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


def _for_detection(paths: list[Path]) -> list[Path]:
    """Of one split's files, those that may be meant. Datumaro writes a file for each kind of annotation.

    The content decides, since other tools put their boxes in a labels.json. Keypoints come with boxes, but
    only for some objects, so such a file yields to one that is named for instances.
    """
    instances = [path for path in paths if "instances" in path.stem.lower()]

    def may_be_meant(path: Path) -> bool:
        kinds = annotation_kinds(path)
        return bool(kinds & {"bbox", "segmentation"}) and not (instances and "keypoints" in kinds)

    return [path for path in paths if path in instances or may_be_meant(path)] or paths


def _relative(name: str) -> str | None:
    """With forward slashes, or None if it is absolute or climbs out of its folder."""
    name = os.path.normpath(name.replace("\\", "/"))
    return None if re.match(r"/|\.\.(/|$)|[A-Za-z]+:/", name) else name


def base_name(name: str) -> str:
    return name.replace("\\", "/").rpartition("/")[2]


def _normalized(name: str) -> str:
    return canonical(unquote(name)).casefold()


def find_image_folder(annotations: Path, root: Path, names: Sequence[str], fallbacks: Sequence[Path]) -> Path:
    """Of the usual places, the first that has the most of these files."""
    split, beside = _split_of(annotations), annotations.parent
    places = (split, f"images/{split}", f"{split}/images", f"{split}_images", f"images_{split}", "images")
    usual = [top / place for top in (beside, root) for place in places if (top / place).is_dir()]
    # A split's own folder comes first: training and validation may use the same file names.
    folders = usual if beside == root else [beside, *usual]
    sample = names[:: max(1, len(names) // 50)]

    def hits(folder: Path) -> tuple[int, int]:
        exact = sum(os.path.isfile(folder / relative) for name in sample if (relative := _relative(name)))
        return exact, sum(os.path.isfile(folder / base_name(name)) for name in sample)

    best = max([*folders, root, *fallbacks], key=hits)
    return best if any(hits(best)) else next((f for f in usual if f != beside), beside)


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
    for key in (_normalized, lambda name: _normalized(base_name(name))):
        offered, wanted = Counter(map(key, files)), Counter(map(key, set(slashed)))
        unique = {key(f): f for f in files if offered[key(f)] == wanted[key(f)] == 1 and f not in taken}
        for i, name in enumerate(slashed):
            file = None if found[i] else unique.get(key(name))
            if file and _ends_alike(name, file):
                found[i] = file
    return found


def _ends_alike(name: str, file: str) -> bool:
    """Whether one path is the end of the other: 7.png matches cam1/7.png, and cam2/7.png does not."""
    name_parts, file_parts = (_normalized(path).removeprefix("./").split("/") for path in (name, file))
    return all(a == b for a, b in zip(reversed(name_parts), reversed(file_parts), strict=False))


def differs_only_in_spelling(name: str, file: str) -> bool:
    """Whether the name leads to the file, apart from its spelling."""
    return _normalized(_relative(name) or "") == _normalized(file)


def leaves_folder(name: str) -> bool:
    return _relative(name) is None
