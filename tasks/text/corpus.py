"""Text files as one run of tokens, cut into windows."""

from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray

from ...common.errors import InputError
from ..findings import Findings
from .decoding import chunks
from .files import DataFiles
from .token_cache import Append, stored
from .tokenizer import Tokenizer

Tokens = NDArray[np.uint8] | NDArray[np.int32]
CHUNK = 2**18  # characters. A tokenizer needs a hundred bytes for each that it takes at once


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
        start = index * self.context
        return torch.from_numpy(np.array(self.tokens[start : start + self.context + 1], np.int64))


def read_corpus(
    files: DataFiles, tokenizer: Tokenizer | None, val_fraction: float, findings: Findings
) -> tuple[Tokens, Tokens]:
    """Training and validation tokens, or bytes. Without files for validation, the end of the text serves."""
    paths = files.train + files.val

    encode = tokenizer.encode if tokenizer else _as_bytes

    def write(append: Append) -> list[dict[str, Any]]:
        report = []
        for index, path in enumerate(paths):
            split, has_text, fault = "train" if index < len(files.train) else "val", False, ""
            try:
                for text in ending_in_newline(path):
                    append(split, encode(text))
                    has_text = has_text or not text.isspace()
            except InputError as error:
                fault = str(error).removeprefix(f"{path}: ")  # a copy elsewhere shares this report
            report.append({"has_text": has_text, "fault": fault})
        return report

    dtypes = dict.fromkeys(("train", "val"), np.int32 if tokenizer else np.uint8)
    found = stored(paths, ["windows", len(files.train), tokenizer and tokenizer.fingerprint()], dtypes, write)
    for path, file in zip(paths, found.report, strict=True):
        if file["fault"]:
            findings.note("unreadable text files", f"{path}: {file['fault']}", fatal=True)
        elif not file["has_text"]:
            findings.note("empty text files", str(path))
    train, val = found.arrays["train"], found.arrays["val"]
    if files.val:
        return train, val
    cut = len(train) - round(val_fraction * len(train))
    return train[:cut], train[cut:]


def _as_bytes(text: str) -> Tokens:
    return np.frombuffer(text.encode(), np.uint8)


def ending_in_newline(path: Path) -> Iterator[str]:
    previous = ""
    for chunk in chunks(path, CHUNK):
        if previous:
            yield previous
        previous = chunk
    if previous:
        yield previous if previous.endswith("\n") else previous + "\n"
