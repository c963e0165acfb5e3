"""Cut running text between its windows, so that the shards give the very windows that the whole gives."""

import logging
from bisect import bisect_left
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from itertools import pairwise
from pathlib import Path
from typing import NamedTuple

from ..text.corpus import ending_in_newline
from ..text.files import DataFiles
from ..text.task import Text
from .dealing import MIN_SAMPLES, Division
from .output import Folders, Shard, with_parent

log = logging.getLogger(__name__)

MAX_WINDOWS_TRIED = 20  # for a cut that does not change the tokens
MAX_TOKENS_REPEATED = 4  # at the end of a shard, and again at the start of the next


class Coding(NamedTuple):
    """From text to tokens, and back. The way back need not give the same text."""

    encode: Callable[[str], Sequence[int]]
    decode: Callable[[Sequence[int]], str]


BYTES = Coding(str.encode, lambda tokens: bytes(tokens).decode(errors="replace"))


class TextWriter:
    """Writes numbered text files that the task reads back as the text that it was given.

    The task tokenizes a long file in chunks, and a chunk's end can change a token. With `file_per_chunk`
    the chunks stay those of the original.
    """

    def __init__(self, folder: Path, split: str, *, file_per_chunk: bool) -> None:
        self.folder, self.split, self.file_per_chunk = folder, split, file_per_chunk
        self.files, self.starts_file = 0, True

    def write(self, text: str) -> None:
        if not text:
            return
        if self.starts_file:
            self.files += 1
            text = "\ufeff" * text.startswith("\ufeff") + text  # the first is taken for a byte-order mark
        with with_parent(self.folder / f"{self.split}-{self.files:06}.txt").open("ab") as file:
            file.write(text.encode())
        self.starts_file = self.file_per_chunk and text.endswith("\n")


@dataclass(frozen=True)
class Chunk:
    """Text that the task tokenizes in one piece. `first` is the place of its first token in the whole."""

    text: str
    tokens: Sequence[int]
    first: int
    coding: Coding

    @property
    def end(self) -> int:
        return self.first + len(self.tokens)

    def place_of(self, token: int) -> int:
        """The character at which this token starts, or the next one if it starts inside a character."""
        before = self.coding.decode(self.tokens[: token - self.first])
        if self.text.startswith(before):
            return len(before)

        def is_past(place: int) -> bool:
            return len(self.coding.encode(self.text[place:])) <= self.end - token

        return bisect_left(range(len(self.text)), True, key=is_past)

    def can_start_at(self, token: int) -> bool:
        """False where a cut would fall inside a character, or give the text after it other tokens."""
        return self.coding.encode(self.text[self.place_of(token) :]) == self.tokens[token - self.first :]

    def end_after(self, token: int, context: int) -> int | None:
        """Where to end a file so that it keeps this token and gains no window, if there is such a place."""
        wanted = self.tokens[: token + 1 - self.first]
        for repeated in range(1, MAX_TOKENS_REPEATED + 1):
            place = self.place_of(token + repeated)
            found = self.coding.encode(self.text[:place].removesuffix("\n") + "\n")
            if found[: len(wanted)] == wanted and len(found) < len(wanted) + context:
                return place
        return None


def write_windows(task: Text, files: DataFiles, division: Division, folders: Folders) -> list[Shard]:
    """Each shard is one stretch of the text. It also has the token that starts the next, as windows do."""
    reads_bytes, context = task.language_model.source.reads_bytes, task.train.context
    tokenizer = task.language_model.tokenizer
    coding = BYTES if reads_bytes else Coding(tokenizer.encode, tokenizer.library.decode)
    writers = [TextWriter(folder, "train", file_per_chunk=not reads_bytes) for folder in folders.shards]
    validation = TextWriter(folders.validation, "validation", file_per_chunk=not reads_bytes)
    edges = division.edges(len(task.train))  # in windows. One moves on if the text cannot be cut there
    shard, tried, is_exact = 0, 0, True
    for chunk in _chunks(files.train, coding):
        start = 0
        while shard < len(writers) and (token := edges[shard + 1] * context) < chunk.end:
            is_last, end = shard + 1 == len(writers), chunk.end_after(token, context)
            if end is None or not (is_last or chunk.can_start_at(token)):
                next_can_spare = not is_last and edges[shard + 2] - edges[shard + 1] > MIN_SAMPLES
                if next_can_spare and tried < MAX_WINDOWS_TRIED:
                    edges[shard + 1], tried = edges[shard + 1] + 1, tried + 1
                    continue
                is_exact = False
            writers[shard].write(chunk.text[start : end or chunk.place_of(token + 1)])
            start, shard, tried = chunk.place_of(token), shard + 1, 0
        if shard < len(writers):
            writers[shard].write(chunk.text[start:])
        if (held_out := len(task.train.tokens)) < chunk.end:
            validation.write(chunk.text[chunk.place_of(held_out) if held_out > chunk.first else 0 :])
    for path in files.val:
        for text in ending_in_newline(path):
            validation.write(text)
    if not is_exact:
        log.warning("a cut changes the tokens beside it, so some windows start elsewhere than in the whole")
    return [Shard(end - start) for start, end in pairwise(edges)]


def _chunks(paths: Sequence[Path], coding: Coding) -> Iterator[Chunk]:
    first = 0
    for path in paths:
        for text in ending_in_newline(path):
            chunk = Chunk(text, coding.encode(text), first, coding)
            first = chunk.end
            yield chunk
