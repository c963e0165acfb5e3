"""The data files under `task.root`, and which of them are for training and for validation."""

from dataclasses import dataclass
from pathlib import Path

from ...common.errors import InputError
from ..data import VALIDATION_NAMES, split_named, walk
from ..findings import Findings
from ..sites import note_training_only, serves_as_validation
from . import tables

TEXT_SUFFIXES = {".txt", ".text", ".md", ".raw", ".tokens"}
NOT_DATA = {"dataset_info.json", "dataset_infos.json", "dataset_dict.json", "state.json"}
UNREAD_FORMATS = {".xlsx", ".xls", ".ods", ".arrow", ".gz", ".zip", ".zst", ".bz2", ".xz"}


@dataclass(frozen=True)
class DataFiles:
    """Without files for validation, a part of the others is held out."""

    train: list[Path]
    val: list[Path]

    @property
    def are_tables(self) -> bool:
        """By their names."""
        return _is_table(self.first)

    @property
    def first(self) -> Path:
        return (self.train or self.val)[0]


def find_files(root: Path, findings: Findings, *, fine_tuning: bool) -> DataFiles:
    if not root.is_dir():
        if root.suffix.lower() in UNREAD_FORMATS:
            raise InputError(f"{root} is not read as it is. Unpack it, or save it as CSV or JSON Lines.")
        return DataFiles([root], [])
    splits: dict[str, list[Path]] = {}
    files = _data_in(root, findings, fine_tuning)
    for path in files:
        splits.setdefault(_split_of(path, root), []).append(path)
    if "train" not in splits:
        for path in (path for name in VALIDATION_NAMES for path in splits.get(name, [])):
            advice = 'Name the rest "train".'
            findings.note("files named for validation, but trained on", str(path), advice=advice)
        return DataFiles(files, [])
    train, val = splits.pop("train"), next((splits.pop(n) for n in VALIDATION_NAMES if n in splits), [])
    for path in (path for paths in splits.values() for path in paths):
        findings.note("files of neither the training nor the validation split, left out", str(path))
    return DataFiles(train, val)


def find_validation(root: Path, findings: Findings, *, fine_tuning: bool) -> DataFiles | None:
    """For a master that must open no training file. None if there are only those."""
    if not root.is_dir():
        files = find_files(root, findings, fine_tuning=fine_tuning).train
    else:
        files = _data_in(root, findings, fine_tuning)
        splits = [_split_of(path, root) for path in files]
        if name := next((name for name in VALIDATION_NAMES if name in splits), None):
            return DataFiles([], [path for path, split in zip(files, splits, strict=True) if split == name])
        if "train" in splits:
            note_training_only(root, findings)
            return None
    return DataFiles([], files) if serves_as_validation(root, findings) else None


def _data_in(root: Path, findings: Findings, fine_tuning: bool) -> list[Path]:
    """Text files or tables, never both. Training from scratch prefers the text files."""
    paths = [path for path in walk(root) if not _is_about_the_data(path)]
    usable = paths
    if fine_tuning or not any(path.suffix.lower() in TEXT_SUFFIXES for path in paths):
        # A folder with a config.json holds a model or a run.
        others = {path.parent for path in paths if path.name == "config.json"} - {root}
        paths = [path for path in paths if others.isdisjoint(path.parents)]
        usable = [path for path in paths if path.name not in NOT_DATA]
    texts = [path for path in usable if path.suffix.lower() in TEXT_SUFFIXES]
    rows = [path for path in usable if _is_table(path)]
    files = texts or rows
    if texts and rows and fine_tuning:
        named = [kind for kind in (texts, rows) if any(_split_of(path, root) == "train" for path in kind)]
        if len(named) != 1:
            raise InputError(
                f"{root} holds both running text, as in {texts[0].name}, and rows, as in {rows[0].name}. "
                "Name one file as task.root, or keep one kind in the folder."
            )
        files = named[0]
    if not files:
        raise InputError(
            f"{root} holds no text files. Name one as task.root, or give them the ending .txt, .jsonl, .csv "
            "or .parquet."
        )
    suffixes = tables.SUFFIXES if _is_table(files[0]) else TEXT_SUFFIXES
    for path in (path for path in paths if path.suffix.lower() not in suffixes):
        findings.note(f"files that are not {', '.join(sorted(suffixes))}, left out", str(path))
    return files


def _is_table(path: Path) -> bool:
    return path.suffix.lower() in tables.SUFFIXES


def _is_about_the_data(path: Path) -> bool:
    return path.stem.lower() in ("readme", "license", "licence") or path.name == "SOURCE.md"


def _split_of(path: Path, root: Path) -> str:
    return split_named(str(path.relative_to(root)))
