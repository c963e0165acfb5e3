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
from ..sites import note_training_only, serves_as_validation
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
    by_split = _files_by_split(root, train, val)
    named = bool(train or val)
    train = train or _only(root, by_split.pop("train", []) or by_split.pop("", []), "train")
    if not train:
        raise InputError(
            f"{root} has no annotations for training. Name the JSON file as task.train_annotations."
        )
    val = val or _named_for_validation(root, by_split)
    for path in [] if named else by_split.get("", []):
        findings.note("JSON files of no known split, left out", str(path), advice="See task.val_annotations.")
    return train, val


def find_validation(root: Path, train: Path | None, findings: Findings) -> Path | None:
    """For a master that must open no training file. None if there are only those."""
    by_split = _files_by_split(root, train)
    if val := _named_for_validation(root, by_split):
        return val
    if train or "train" in by_split:
        note_training_only(root, findings)
        return None
    if len(by_split.get("", [])) != 1:
        raise InputError(
            f"task.root {root} has {'several JSON files' if by_split else 'no JSON file'}, and none is named "
            "for validation. Name one as task.val_annotations, or remove task.root so that the sites "
            "evaluate."
        )
    return by_split[""][0] if serves_as_validation(root, findings) else None


def _files_by_split(root: Path, *left_out: Path | None) -> dict[str, list[Path]]:
    given = {path.resolve() for path in left_out if path}
    by_split: dict[str, list[Path]] = {}
    for folder in (root, *(entry for entry in entries(root) if entry.is_dir())):
        for path in sorted(folder.glob("*.[jJ][sS][oO][nN]")):
            if not path.name.lower().startswith((".", *OTHER_JSON_PREFIXES)) and path.resolve() not in given:
                name = path.stem if folder == root else f"{path.stem} {folder.name}"
                by_split.setdefault(split_named(name), []).append(path)
    return by_split


def _named_for_validation(root: Path, by_split: dict[str, list[Path]]) -> Path | None:
    return _only(root, next((by_split[name] for name in VALIDATION_NAMES if name in by_split), []), "val")


def _only(root: Path, found: list[Path], key: str) -> Path | None:
    found = _for_detection(found) if len(found) > 1 else found
    if len(found) > 1:
        names = ", ".join(str(path.relative_to(root)) for path in found[:5])
        raise InputError(
            f"{root} has several annotation files ({names}). Name one as task.{key}_annotations."
        )
    return found[0] if found else None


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
