"""Text files as one run of tokens, cut into windows."""

from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import cast

import numpy as np
import torch
from numpy.typing import NDArray

from ...common.errors import InputError
from ...common.files import read_text
from ..data import VALIDATION_NAMES, split_named, walk
from ..findings import Findings

Tokens = NDArray[np.uint8] | NDArray[np.int32]
SUFFIXES = {".txt", ".text", ".md", ".raw", ".tokens"}


@dataclass
class Windows:
    """A data set of runs of `context` + 1 tokens. Each starts at the last token of the one before."""

    tokens: Tokens
    context: int

    def __len__(self) -> int:
        return max(0, len(self.tokens) - 1) // self.context

    def __getitem__(self, index: int) -> torch.Tensor:
        if not 0 <= index < len(self):
            raise IndexError(index)
        return torch.from_numpy(self.tokens[index * self.context :][: self.context + 1].astype(np.int64))


def as_bytes(text: str) -> Tokens:
    return np.frombuffer(text.encode(), np.uint8)


def read_corpus(
    root: Path, encode: Callable[[str], Tokens], val_fraction: float, findings: Findings
) -> tuple[Tokens, Tokens]:
    """Training and validation tokens. Without files named for validation, the end of the text serves."""
    files = []
    for path in walk(root) if root.is_dir() else [root]:
        about_the_data = path.stem.lower() in ("readme", "license", "licence") or path.name == "SOURCE.md"
        if path == root or (path.suffix.lower() in SUFFIXES and not about_the_data):
            files.append(path)
        elif not about_the_data:
            findings.note(f"files that are not {', '.join(sorted(SUFFIXES))}, left out", str(path))
    if not files:
        raise InputError(f"{root} holds no text files. Name one as task.root, or give them the ending .txt.")

    splits: dict[str, list[Path]] = {}
    for path in files:
        splits.setdefault(split_named(str(path.relative_to(root))), []).append(path)

    def tokens(paths: list[Path]) -> Tokens:
        parts = [encode(_read(path, findings)) for path in paths]
        return parts[0] if len(parts) == 1 else cast(Tokens, np.concatenate(parts))

    if "train" in splits:
        files, val = splits.pop("train"), next((splits.pop(n) for n in VALIDATION_NAMES if n in splits), None)
        for path in (path for paths in splits.values() for path in paths):
            findings.note("files of neither the training nor the validation split, left out", str(path))
        if val:
            return tokens(files), tokens(val)
    else:
        for path in (path for name in VALIDATION_NAMES for path in splits.get(name, [])):
            advice = 'Name the rest "train".'
            findings.note("files named for validation, but trained on", str(path), advice=advice)
    whole = tokens(files)
    cut = len(whole) - round(val_fraction * len(whole))
    return whole[:cut], whole[cut:]


def _read(path: Path, findings: Findings) -> str:
    try:
        text = read_text(path)
        if "\0" in text:
            raise InputError(
                f"{path}: it has zero bytes, so it is binary, or UTF-16 without a byte-order mark."
            )
    except InputError as error:
        findings.note("unreadable text files", str(error), fatal=True)
        return ""
    if not text.strip():
        findings.note("empty text files", str(path))
    return text if text.endswith("\n") or not text else text + "\n"
