"""Read a batch's samples: ahead of time if the task allows, and past any that turn out unreadable."""

import itertools
from collections import Counter, deque
from collections.abc import Iterable, Mapping
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Any

import numpy as np

from ..common.errors import InputError, describe
from ..planner.code import IntArray
from ..tasks.data import Augmented
from .seeds import SeedUse, derive

MAX_REPORTED = 1000
Key = tuple[int, int, int]  # the round's seed, the index, and how often that round has drawn it before


class Loader:
    """A reader of samples. It uses threads, since forked processes crash beside gRPC."""

    def __init__(self, dataset: Any, threads: int) -> None:
        self.dataset, self.threaded = dataset, threads > 0
        self._pool = ThreadPoolExecutor(threads, "loader") if threads else None
        self._ahead: dict[Key, Future[Any]] = {}
        self._drawn: Counter[tuple[int, int]] = Counter()
        self._reported: set[int] = set()
        self._unreadable: deque[str] = deque()

    def expect(self, rounds: Mapping[int, IntArray]) -> None:
        """Start reading these indices, by their round's seed and in this order, and forget any others."""
        self._drawn.clear()
        keys = [key for seed, indices in rounds.items() for key in self._keys(indices, seed)]
        self._drawn.clear()
        ahead = {key: self._start(key) for key in keys}
        for unwanted in self._ahead.values():
            unwanted.cancel()
        self._ahead = ahead

    def read(self, indices: IntArray, seed: int) -> Any:
        """An unreadable sample's place goes to one of the others, so the batch keeps its size and weight."""
        if not self._pool and (together := getattr(self.dataset, "__getitems__", None)):
            try:
                return together(indices.tolist())
            except OSError:
                pass  # one by one, to find which
        keys = self._keys(indices, seed)
        pending = [self._start(key) if self._pool else None for key in keys]
        samples, failure = [], ""
        for key, future in zip(keys, pending, strict=True):
            try:
                samples.append(future.result() if future else self._sample(key))
            except OSError as error:
                failure = (
                    describe(error)
                    if isinstance(error, InputError)
                    else f"dataset[{key[1]}]: {describe(error)}"
                )
                if key[1] not in self._reported and len(self._reported) < MAX_REPORTED:
                    self._reported.add(key[1])
                    self._unreadable.append(failure)
        if not samples:
            raise InputError(f"no sample of the batch can be read, such as {failure}")
        return list(itertools.islice(itertools.cycle(samples), len(keys)))

    def take_unreadable(self) -> list[str]:
        return [self._unreadable.popleft() for _ in range(len(self._unreadable))]

    def add_unreadable(self, details: Iterable[str]) -> None:
        self._unreadable.extend(details)

    def _start(self, key: Key) -> Future[Any]:
        assert self._pool
        return self._ahead.pop(key) if key in self._ahead else self._pool.submit(self._sample, key)

    def _keys(self, indices: IntArray, seed: int) -> list[Key]:
        if self._drawn and next(reversed(self._drawn))[0] != seed:
            self._drawn.clear()
        keys = []
        for index in indices.tolist():
            keys.append((seed, index, self._drawn[seed, index]))
            self._drawn[seed, index] += 1
        return keys

    def _sample(self, key: Key) -> Any:
        seed, index, repeat = key
        if isinstance(self.dataset, Augmented):
            return self.dataset.draw(
                index, np.random.default_rng(derive(seed, SeedUse.AUGMENTATION, index, repeat))
            )
        return self.dataset[index]
