"""Spread a kernel's blocks over threads. The result is the same on any number of them."""

import functools
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from itertools import pairwise
from typing import TypeVar

T = TypeVar("T")

MIN_BLOCKS_PER_THREAD = 1024  # less work than this is done before another thread would wake

_threads = 1


def use_threads(count: int) -> None:
    global _threads
    _threads = count


@functools.cache
def _pool(threads: int) -> ThreadPoolExecutor:
    return ThreadPoolExecutor(threads - 1, "codec")


def over_blocks(work: Callable[[int, int], T], blocks: int) -> list[T]:
    """Call work(first, last) on ranges that cover the blocks, the first of them in this thread."""
    parts = max(1, min(_threads, blocks // MIN_BLOCKS_PER_THREAD))
    own, *others = pairwise(blocks * i // parts for i in range(parts + 1))
    started = [_pool(_threads).submit(work, *each) for each in others]
    return [work(*own), *(future.result() for future in started)]
