"""Read a batch's samples: ahead of time if the task allows, and past any that turn out unreadable."""

import itertools
from collections import Counter, deque
from collections.abc import Iterable, Mapping
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np

from ..common.errors import InputError, describe
from ..planner.code import IntArray
from ..tasks.data import Augmented
from .seeds import SeedUse, derive

MAX_REPORTED = 1000


class Draw(NamedTuple):
    """One use of a sample in one round."""

    seed: int  # the round's
    sample: int  # its index in the data set
    repeat: int  # how often the round has drawn it before


class Loader:
    """A reader of samples. It uses threads, since forked processes crash beside gRPC."""

    def __init__(self, dataset: Any, threads: int, fewest: int = 1) -> None:
        """Where some samples of a batch cannot be read, `fewest` different ones must be left."""
        self._fewest = fewest
        self.dataset, self.threaded = dataset, threads > 0
        self._pool = ThreadPoolExecutor(threads, "loader") if threads else None
        self._ahead: dict[Draw, Future[Any]] = {}
        self._drawn: Counter[tuple[int, int]] = Counter()
        self._reported: set[int] = set()
        self._unreadable: deque[str] = deque()

    def expect(self, rounds: Mapping[int, IntArray]) -> None:
        """Start reading these indices, by their round's seed and in this order, and forget any others."""
        self._drawn.clear()
        draws = [draw for seed, indices in rounds.items() for draw in self._draws(indices, seed)]
        self._drawn.clear()
        ahead = {draw: self._start(draw) for draw in draws}
        for unwanted in self._ahead.values():
            unwanted.cancel()
        self._ahead = ahead

    def read(self, indices: IntArray, seed: int) -> Any:
        """An unreadable sample's place goes to one of the others, so the batch keeps its size and weight."""
        if not self._pool and getattr(self.dataset, "__getitems__", None):
            with suppress(OSError):  # then read one by one, to find which
                return self.dataset.__getitems__(indices.tolist())
        draws = self._draws(indices, seed)
        pending = [self._start(draw) if self._pool else None for draw in draws]
        samples, readable, failure = [], set(), ""
        for draw, future in zip(draws, pending, strict=True):
            try:
                samples.append(future.result() if future else self._sample(draw))
                readable.add(draw.sample)
            except OSError as error:
                place = "" if isinstance(error, InputError) else f"dataset[{draw.sample}]: "
                failure = place + describe(error)
                if draw.sample not in self._reported and len(self._reported) < MAX_REPORTED:
                    self._reported.add(draw.sample)
                    self._unreadable.append(failure)
        if not samples:
            raise InputError(f"no sample of the batch can be read, such as {failure}")
        if failure and len(readable) < self._fewest:
            raise InputError(f"too few samples of the batch can be read, such as {failure}")
        return list(itertools.islice(itertools.cycle(samples), len(draws)))

    def take_unreadable(self) -> list[str]:
        return [self._unreadable.popleft() for _ in range(len(self._unreadable))]

    def add_unreadable(self, details: Iterable[str]) -> None:
        self._unreadable.extend(details)

    def _start(self, draw: Draw) -> Future[Any]:
        assert self._pool
        return self._ahead.pop(draw) if draw in self._ahead else self._pool.submit(self._sample, draw)

    def _draws(self, indices: IntArray, seed: int) -> list[Draw]:
        if self._drawn and next(reversed(self._drawn))[0] != seed:
            self._drawn.clear()
        draws = []
        for index in indices.tolist():
            draws.append(Draw(seed, index, self._drawn[seed, index]))
            self._drawn[seed, index] += 1
        return draws

    def _sample(self, draw: Draw) -> Any:
        seed, index, repeat = draw
        if isinstance(self.dataset, Augmented):
            rng = np.random.default_rng(derive(seed, SeedUse.AUGMENTATION, index, repeat))
            return self.dataset.draw(index, rng)
        return self.dataset[index]
