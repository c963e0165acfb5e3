"""The rows of tables as samples of unequal length, in which only some tokens count for the loss."""

import math
import random
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from torch.nn.utils.rnn import pad_sequence

from ...common.errors import InputError
from ...common.text import printable
from ..findings import Findings
from .columns import Columns, find_columns, table_rows
from .files import DataFiles
from .options import Form
from .token_cache import Append, stored
from .tokenizer import Sample, Tokenizer

IGNORED = -100  # the label of a token that the loss leaves out, in PyTorch and transformers
ARRAYS = {"tokens": np.int32, "learned": np.bool_, "ends": np.int64}
# What may happen to a row, by its key in the facts: how the findings put it, and their advice.
LOSSES = {
    "rows_truncated": ("files with rows whose end is cut off", "Raise task.context to keep it."),
    "rows_too_long": ("files with rows whose answer starts too late, left out", "Raise task.context."),
    "rows_empty": ("files with rows whose text, prompt or answer is empty, left out", ""),
}


@dataclass
class Rows:
    """A data set of `input_ids` and `labels`, as transformers takes them. Sample i ends at `ends[i]`."""

    tokens: NDArray[np.int32]
    learned: NDArray[np.bool_]
    ends: NDArray[np.int64]

    def __len__(self) -> int:
        return len(self.ends)

    def __getitem__(self, index: int) -> dict[str, torch.Tensor]:
        if not 0 <= index < len(self):
            raise IndexError(index)
        span = slice(self.ends[index - 1] if index else 0, self.ends[index])
        tokens = np.array(self.tokens[span], np.int64)
        labels = np.where(self.learned[span], tokens, IGNORED)
        return {"input_ids": torch.from_numpy(tokens), "labels": torch.from_numpy(labels)}


def padded(samples: list[dict[str, torch.Tensor]]) -> dict[str, torch.Tensor]:
    """Padded at the end, where a causal model's other tokens cannot see it."""
    tokens, labels = ([sample[key] for sample in samples] for key in ("input_ids", "labels"))
    return {
        "input_ids": pad_sequence(tokens, batch_first=True),
        "attention_mask": pad_sequence([torch.ones_like(each) for each in tokens], batch_first=True),
        "labels": pad_sequence(labels, batch_first=True, padding_value=IGNORED),
    }


class Tables:
    """Files of rows, all of one form. `wanted` is `task.column`."""

    def __init__(self, files: DataFiles, wanted: Sequence[str], findings: Findings) -> None:
        self.files, self.wanted, self.findings = files, wanted, findings
        self.columns: dict[Path, Columns] = {}
        for path in files.train + files.val:
            if columns := find_columns(path, wanted):
                self.columns[path] = columns
            else:
                findings.note("files without rows", str(path))
        if not any(path in self.columns for path in files.train or files.val):
            raise InputError(f"{files.first} has no rows to {'train on' if files.train else 'evaluate'}.")
        first = next(iter(self.columns))
        self.form = self.columns[first].form
        for path, columns in self.columns.items():
            if columns.form is not self.form:
                raise InputError(
                    f"{first} holds {self.form}, and {path} holds {columns.form}. Keep to one form in a run."
                )
        for name in dict.fromkeys(name for columns in self.columns.values() for name in columns.unused):
            findings.note("columns that are not used", printable(name, 40), advice="task.column chooses.")

    def read(self, tokenizer: Tokenizer, context: int, val_fraction: float) -> tuple[Rows, Rows]:
        """Training and validation samples."""
        paths = list(self.columns)
        fraction = 0.0 if any(path in self.files.val for path in paths) else val_fraction
        dtypes = {f"{split}.{name}": dtype for split in ("train", "val") for name, dtype in ARRAYS.items()}
        layout = [[self.columns[path].names, bool(self.wanted), path in self.files.val] for path in paths]
        settings = ["rows", layout, tokenizer.fingerprint(), context, fraction]
        found = stored(
            paths, settings, dtypes, lambda append: self._write(append, tokenizer, context, fraction)
        )

        self.findings.facts["columns"] = list(self.columns[paths[0]].names)
        for key, (what, advice) in LOSSES.items():
            self.findings.facts[key] = sum(losses[key]["count"] for losses in found.report if key in losses)
            for path, losses in zip(paths, found.report, strict=True):
                if key in losses:
                    case = f"{path} has {losses[key]['count']:,}, the first at {losses[key]['place']}"
                    self.findings.note(what, case, advice=advice)
        train, val = (Rows(*(found.arrays[f"{s}.{name}"] for name in ARRAYS)) for s in ("train", "val"))
        return train, val

    def _write(self, append: Append, tokenizer: Tokenizer, context: int, fraction: float) -> list[Any]:
        """Returns for each file how often each of LOSSES happened, and where first."""
        report, ends, is_held_out = [], {"train": 0, "val": 0}, held_out(fraction)
        for path in self.columns:
            losses: dict[str, Any] = {}
            for place, whole in self._samples(path, tokenizer):
                samples, loss = fitted(whole, context, self.form)
                if loss:
                    losses.setdefault(loss, {"count": 0, "place": place})["count"] += 1
                split = "val" if samples and (path in self.files.val or next(is_held_out)) else "train"
                for tokens, learned in samples:
                    ends[split] += len(tokens)
                    append(f"{split}.tokens", tokens)
                    append(f"{split}.learned", learned)
                    append(f"{split}.ends", ends[split])
            report.append(losses)
        return report

    def _samples(self, path: Path, tokenizer: Tokenizer) -> Iterator[tuple[str, list[Sample]]]:
        with table_rows(path, self.wanted) as rows:
            for row in rows:
                try:
                    yield row.place, self.columns[path].samples(row, tokenizer)
                except InputError as error:
                    cause = printable(str(error), 300).removesuffix(".")
                    raise InputError(f"{path}: {row.place}: {cause}. Correct or remove that row.") from None


def held_out(fraction: float) -> Iterator[bool]:
    """For row after row, whether it is for validation: one by a fixed seed from each 1 / fraction rows.

    So sorted files are covered evenly, nothing is held in memory, and two rows are enough for both splits.

    >>> import itertools
    >>> sum(itertools.islice(held_out(0.1), 1000))
    100
    """
    generator, start, groups = random.Random(0), 0, 0
    while not fraction:
        yield False
    while True:
        groups += 1
        end = max(start + 1, 2, math.ceil(round(groups / fraction, 6)))
        chosen = start + int(generator.random() * (end - start)) if start else 1
        yield from (row == chosen for row in range(start, end))
        start = end


def fitted(whole: list[Sample], context: int, form: Form) -> tuple[list[Sample], str | None]:
    """A row's samples within the context, and which of LOSSES that took. A long text becomes several."""
    if form is Form.TEXT:
        spans = [
            (sample, slice(start, start + context))
            for sample in whole
            for start in range(0, len(sample.tokens) - 1, context - 1)
        ]
    else:
        spans = [(sample, slice(context)) for sample in whole]
    # Nothing comes before the first token, so it cannot be predicted.
    cut = [Sample(sample.tokens[span], [False, *sample.learned[span][1:]]) for sample, span in spans]
    kept = [sample for sample in cut if any(sample.learned)]
    too_long = form is not Form.TEXT and any(len(sample.tokens) > context for sample in whole)
    if not kept:
        return [], "rows_too_long" if too_long else "rows_empty"
    return kept, "rows_truncated" if too_long else None
