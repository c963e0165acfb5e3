"""The master's writing end of one worker's stream."""

import logging
import math
import time
from collections.abc import Awaitable, Callable, Sequence
from dataclasses import fields, replace

from ..common.logs import Progress
from ..common.threads import wait_for
from ..proto import gradcode_pb2 as pb
from ..rounds.assignment import Assignment
from ..rounds.loop import SendSnapshot, Wait
from ..training.update import Update
from ..training.work import Work
from ..transport.chunks import Window, split
from .master import Master
from .roster import ConnectedWorker

log = logging.getLogger(__name__)

PING_EVERY = 5.0  # seconds, to time the round trip


class Sender:
    """A writer that sends one worker what the round loop has for it, as fast as its link allows."""

    def __init__(
        self, master: Master, worker: ConnectedWorker, write: Callable[[pb.FromMaster], Awaitable[None]]
    ) -> None:
        self.master, self.worker, self._write = master, worker, write
        self.window = Window()
        self.received = 0
        self.receipt_due = False
        self.farewell: pb.Finish | None = None
        self._pinged_at: float | None = None  # while a timed ping is on its way
        self._next_ping = 0.0

    def ponged(self, now: float) -> None:
        if self._pinged_at is not None:
            self.worker.link.round_trips.append(max(now - self._pinged_at, 0.0))
            self._pinged_at = None

    async def run(self) -> None:
        """Returns once the farewell is sent."""
        master, worker = self.master, self.worker
        welcome = pb.Welcome(
            config=master.config.for_workers(), may_overlap=master.config.may_overlap, takes_zeros=True
        )
        welcome.frozen.CopyFrom(pb.FrozenDigests(digests=master.frozen.digests))
        await self._send(pb.FromMaster(welcome=welcome))
        while not self.farewell:
            worker.wake.clear()
            if worker.lacks_frozen:
                await self._send_frozen(worker.lacks_frozen)
                continue
            message = master.loop.next_message(worker, master.clock.now()) if worker.admitted else Wait()
            if isinstance(message, Assignment):
                await self._send_assignment(message)
            elif isinstance(message, list):
                await self._transfer(message)
            elif isinstance(message, SendSnapshot):
                async with master.snapshots.borrow(urgent=message.urgent) as snapshot:
                    if worker.lacks_frozen is None:
                        snapshot = replace(snapshot, frozen=await master.frozen.packed())
                        worker.lacks_frozen = []
                    await self._transfer([snapshot])
            elif (request := worker.to_score) and not request.sent:
                request.sent = True
                master.loop.traffic.float32_bytes += request.model.size
                await self._send_update(request.model, score_on=request.places)
            elif not await self._send_small():
                await wait_for(
                    worker.wake, message.until - master.clock.now() if message.until < math.inf else None
                )
        await self._send(pb.FromMaster(finish=self.farewell))

    async def _send(self, message: pb.FromMaster) -> None:
        message.received, self.receipt_due = self.received, False
        await self._write(message)

    async def _send_small(self) -> bool:
        if self.worker.ping_due:
            self.worker.ping_due = False
            await self._send(pb.FromMaster(ping=pb.Ping()))
        elif self.receipt_due:
            await self._send(pb.FromMaster())
        else:
            return False
        return True

    async def _send_assignment(self, work: Assignment) -> None:
        values = {field.name: getattr(work, field.name) for field in fields(Work)}
        message = pb.Assignment(**values, trial=work.trial)
        await self._send(pb.FromMaster(assignment=message))

    async def _transfer(self, updates: list[Update]) -> None:
        master, worker = self.master, self.worker
        now = master.clock.now()
        updates = master.loop.sending(worker, updates, now)
        if self._pinged_at is None and now >= self._next_ping:
            self._pinged_at, self._next_ping = now, now + PING_EVERY
            await self._send(pb.FromMaster(ping=pb.Ping()))
        if any(update.values for update in updates):
            master.loop.traffic.float32_bytes += (
                master.trainer.float32_size + len(updates[-1].buffers) + len(updates[0].frozen)
            )
        for update in updates:
            await self._send_update(update)

    async def _send_update(self, update: Update, score_on: Sequence[int] = ()) -> None:
        parts = (update.values, update.buffers, update.frozen)
        header = pb.Update.Header(
            sizes=map(len, parts),
            version=update.version,
            snapshot=update.snapshot,
            checksum=update.checksum,
            step_energy=update.step_energy,
            settled=update.settled,
            score_on=score_on,
        )
        for offset, data in split(parts, self.window.chunk_size):
            if not await self._make_room(len(data)):
                return
            message = pb.FromMaster(update=pb.Update(header=None if offset else header, offset=offset))
            message.update.data = data  # in place, because a constructor copies the messages given to it
            await self._send(message)

    async def _send_frozen(self, numbers: list[int]) -> None:
        worker, frozen = self.worker, self.master.frozen
        what = f'sending frozen weights to the worker "{worker.name}"'
        progress = worker.frozen_progress = Progress(log, what, sum(frozen.pieces[n].size for n in numbers))
        for number in numbers:
            piece = await frozen.read(number)
            for offset, data in split([piece], self.window.chunk_size) if piece else ():
                if not await self._make_room(len(data)):
                    return
                self.master.loop.traffic.float32_bytes += len(data)
                await self._send(pb.FromMaster(frozen=pb.FrozenChunk(piece=number, offset=offset, data=data)))
                progress.add(len(data))
        worker.lacks_frozen, worker.frozen_progress = [], None

    async def _make_room(self, size: int) -> bool:
        """Wait until the link can take a chunk, and count it as sent. False if the run has ended."""
        while not (self.window.open or self.farewell):
            self.worker.wake.clear()
            if not await self._send_small():
                await self.worker.wake.wait()
        if self.farewell:
            return False
        self.window.sent(size, time.monotonic())
        self.master.loop.traffic.bytes_down += size
        return True
