"""The master's writing end of one worker's stream.

There is no queue. Whenever the link has room, this sends what the worker lacks at that moment, so a stuck
worker costs no memory.
"""

import time
from collections.abc import Awaitable, Callable
from dataclasses import replace

from ..common.threads import wait_for
from ..proto import gradcode_pb2 as pb
from ..rounds.participant import ConnectedWorker, State
from ..training.update import Update
from ..transport.chunks import Window, split
from .master import Master


class Sender:
    def __init__(
        self, master: Master, member: ConnectedWorker, write: Callable[[pb.FromMaster], Awaitable[None]]
    ) -> None:
        self.master, self.member, self._write = master, member, write
        self.window = Window()
        self.received = 0
        self.receipt_due = False
        self.farewell: pb.Finish | None = None
        self._has_frozen = False

    async def run(self) -> None:
        """Returns once the farewell is sent."""
        member, link = self.member, self.member.link
        await self._send(pb.FromMaster(welcome=pb.Welcome(config=self.master.config.to_json())))
        while not self.farewell:
            member.wake.clear()
            work = member.unsent
            behind = member.admitted and (link.version is None or link.version < self.master.updates.version)
            rest = 0.0 if self.master.waiting else link.rest_until - self.master.clock.now()
            if work and link.version is not None and link.version >= work.round - 1:
                await self._send_assignment()
            elif behind and (work or (link.has_room and rest <= 0)):
                await self._catch_up()
            elif not await self._send_small():
                await wait_for(member.wake, rest if behind and rest > 0 else None)
        await self._send(pb.FromMaster(finish=self.farewell))

    async def _send(self, message: pb.FromMaster) -> None:
        message.received, self.receipt_due = self.received, False
        await self._write(message)

    async def _send_small(self) -> bool:
        if self.member.ping_due:
            self.member.ping_due = False
            await self._send(pb.FromMaster(ping=pb.Ping()))
        elif self.receipt_due:
            await self._send(pb.FromMaster())
        else:
            return False
        return True

    async def _send_assignment(self) -> None:
        work, self.member.unsent = self.member.unsent, None
        assert work
        if work.share and work.round <= self.master.updates.version:
            self.member.work.pop(work.round, None)  # its round ended before it could be sent
            return
        message = pb.Assignment(
            round=work.round,
            partitions=work.partitions,
            weights=work.weights,
            batch=work.batch,
            bits=work.bits,
            seed=work.seed,
            next_seed=work.next_seed,
            counted=work.counted,
            trial=not work.share,
        )
        await self._send(pb.FromMaster(assignment=message))

    async def _catch_up(self) -> None:
        master, link = self.master, self.member.link
        updates = None if link.version is None else master.updates.since(link.version)
        if updates:
            await self._transfer(updates)
        else:
            in_step = link.state(master.clock.now(), master.deadline, master.updates.version) is State.READY
            async with master.snapshots.borrow(urgent=in_step) as snapshot:
                await self._transfer([replace(snapshot, frozen=b"" if self._has_frozen else master.frozen)])
                self._has_frozen = True

    async def _transfer(self, updates: list[Update]) -> None:
        master, member = self.master, self.member
        member.link.sending(updates[-1].version, master.clock.now())
        if any(update.values for update in updates):
            master.traffic.float32_bytes += (
                master.float32_size + len(updates[-1].buffers) + len(updates[0].frozen)
            )
        for update in updates:
            parts = (update.values, update.buffers, update.frozen)
            header = pb.Update.Header(
                sizes=map(len, parts),
                version=update.version,
                snapshot=update.snapshot,
                checksum=update.checksum,
            )
            for offset, data in split(parts, self.window.chunk_size):
                while not (self.window.open or self.farewell):
                    member.wake.clear()
                    if not await self._send_small():
                        await member.wake.wait()
                if self.farewell:
                    return
                self.window.sent(len(data), time.monotonic())
                master.traffic.bytes_down += len(data)
                chunk = pb.Update(header=None if offset else header, offset=offset, data=data)
                await self._send(pb.FromMaster(update=chunk))
