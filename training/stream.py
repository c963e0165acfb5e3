"""Let a shard that is an IterableDataset stand in for one with indexing."""

import itertools
import logging
import random
import threading
import time
from collections.abc import Iterable, Iterator, Sized
from contextlib import suppress
from typing import Any

from ..common.errors import InputError, Unsupported
from ..tasks.loading import explain

log = logging.getLogger(__name__)

FIRST_SAMPLES = 32  # that the trial batches are drawn from
SHUFFLED_TOGETHER = 1024
COUNTING_SECONDS, SKIPPING_SECONDS = 60.0, 2.0


class Stream:
    """A stream of samples, read pass after pass. Whatever the index, it gives the next one.

    Until `start`, an index always gives the same one of the first samples, as the trial batches need.
    """

    def __init__(self, source: Iterable[Any]) -> None:
        self._source, self._length = source, _length_of(source)
        self._first = list(itertools.islice(source, FIRST_SAMPLES))
        if self._length and not self._first:
            raise InputError("the task's dataset() gives no sample when it is read again. It must restart.")
        self._pass: Iterator[Any] | None = None
        self._read = 0  # in this pass
        self._waiting: list[Any] = []
        self._block = 1
        self._has_warned = False
        self._fault = ""  # of the newest try to read
        self._cut_short_at: int | None = None  # where a fault ended the pass before
        self._random, self._lock = random.Random(), threading.Lock()

    def __len__(self) -> int:
        return self._length

    def start(self, *, shuffle: bool) -> None:
        """Shuffled, it begins at a random place, so that copies and restarts do not favour its beginning."""
        self._pass, self._first = iter(self._source), []
        if shuffle:
            self._block, end = min(SHUFFLED_TOGETHER, self._length), time.monotonic() + SKIPPING_SECONDS
            for _ in range(self._random.randrange(self._length)):
                if time.monotonic() > end:
                    break
                self._next()

    def __getitem__(self, index: int) -> Any:
        if self._pass is None:
            return self._first[index % len(self._first)]
        with self._lock:
            if not self._waiting:
                try:
                    while len(self._waiting) < self._block:
                        self._waiting.append(self._next())
                finally:
                    self._random.shuffle(self._waiting)
            return self._waiting.pop()

    def _next(self) -> Any:
        """A fault is never an OSError, which would leave out one sample: here it may end the whole pass."""
        assert self._pass is not None
        try:
            try:
                sample = next(self._pass)
            except StopIteration:
                self._begin_pass()
                sample = next(self._pass)
        except Unsupported:
            raise
        except StopIteration:
            raise InputError("the task's dataset() has ended, and gives no sample when read again.") from None
        except Exception as error:
            self._fault = explain(error)
            raise InputError(f"the task's dataset() failed as it was read: {self._fault}") from error
        self._read, self._fault = self._read + 1, ""
        return sample

    def _begin_pass(self) -> None:
        if self._fault and self._read == self._cut_short_at:
            raise Unsupported(
                f"the task's dataset() fails after {self._read:,} of its {self._length:,} samples each time, "
                f"so the rest would never be trained on: {self._fault}"
            )
        self._cut_short_at = self._read if self._fault else None
        if self._read != self._length and not self._has_warned:
            self._has_warned = True
            log.warning("a pass over a shard gave %d samples, and it weighs as %d", self._read, self._length)
        self._pass, self._read = iter(self._source), 0


def _length_of(source: Iterable[Any]) -> int:
    with suppress(TypeError):  # a wrapper may have the method, and what it wraps not
        if isinstance(source, Sized):
            return len(source)
    count, end = 0, time.monotonic() + COUNTING_SECONDS
    log.info("the task's dataset() has no len, so it is read through to count its samples")
    for count, _ in enumerate(source, start=1):
        if time.monotonic() > end:
            raise InputError(
                f"the task's dataset() has not ended after {count:,} samples. A shard weighs as much as it "
                "has samples, so give it a __len__."
            )
    return count
