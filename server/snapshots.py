"""Snapshots of the replica: shared between the workers that need one, and few at a time."""

import asyncio
from collections import Counter
from collections.abc import AsyncIterator, Callable
from contextlib import asynccontextmanager

from ..common.threads import SerialThread
from ..rounds.downlink import UpdateLog
from ..training.update import Update

BUDGET = 2**29  # bytes that the snapshots being sent may hold, if that is more than `FEWEST` of them
FEWEST = 3


class Snapshots:
    def __init__(self, take: Callable[[], Update], lane: SerialThread, updates: UpdateLog) -> None:
        self._take, self._lane, self._updates = take, lane, updates
        self._most = max(FEWEST, BUDGET // updates.limit)
        self._latest: Update | None = None
        self._senders: Counter[int] = Counter()
        self._taking = asyncio.Lock()
        self._returned = asyncio.Event()

    def expire(self) -> None:
        """After a round, keep the latest snapshot only if it is being sent and updates lead on from it."""
        latest = self._latest
        if latest and (latest.version not in self._senders or self._updates.since(latest.version) is None):
            self._latest = None

    async def latest(self) -> Update:
        async with self._taking:
            if self._latest is None:
                self._latest = await self._lane.run(self._take)
            return self._latest

    @asynccontextmanager
    async def borrow(self, *, urgent: bool) -> AsyncIterator[Update]:
        """A round may be waiting for an `urgent` borrower. Others wait while too many snapshots are out."""
        while (
            not urgent
            and len(self._senders) >= self._most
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
