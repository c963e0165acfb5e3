"""Snapshots of the replica: shared between the workers that need one, and few at a time."""

import asyncio
from collections import Counter
from collections.abc import AsyncIterator, Callable
from contextlib import asynccontextmanager

from ..common.threads import SerialThread
from ..rounds.downlink import UpdateLog
from ..training.update import Update

MEMORY_BUDGET = 2**29  # bytes for the snapshots being sent, if that holds more than `MIN_SNAPSHOTS`
MIN_SNAPSHOTS = 3


class Snapshots:
    """The copies of the replica that are being sent to workers."""

    def __init__(self, take: Callable[[], Update], thread: SerialThread, updates: UpdateLog) -> None:
        self._take, self._thread, self._updates = take, thread, updates
        self._max_snapshots = max(MIN_SNAPSHOTS, MEMORY_BUDGET // updates.limit)
        self._latest: Update | None = None
        self._senders: Counter[int] = Counter()
        self._taking = asyncio.Lock()
        self._returned = asyncio.Event()

    def expire(self) -> None:
        """After a round, keep the latest snapshot only if it is being sent and updates lead on from it."""
        latest = self._latest
        if latest and (latest.version not in self._senders or self._updates.since(latest.version) is None):
            self._latest = None

    async def renew(self) -> None:
        async with self._taking:
            self._latest = None  # or two would be in memory at once
            self._latest = await self._thread.run(self._take)

    async def latest(self) -> Update:
        async with self._taking:
            if self._latest is None:
                self._latest = await self._thread.run(self._take)
            return self._latest

    @asynccontextmanager
    async def borrow(self, *, urgent: bool) -> AsyncIterator[Update]:
        """A round may be waiting for an `urgent` borrower. Others wait while too many snapshots are out."""
        while (
            not urgent
            and len(self._senders) >= self._max_snapshots
            and not (self._latest and self._latest.version in self._senders)
        ):
            self._returned.clear()
            await self._returned.wait()
        snapshot = await self.latest()
        self._senders[snapshot.version] += 1
        self._returned.set()
        try:
            yield snapshot
        finally:
            self._senders -= Counter([snapshot.version])
            self._returned.set()
