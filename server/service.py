"""The gRPC service: it lets workers in and carries their messages to the master."""

import asyncio
import logging
from collections.abc import AsyncIterator
from typing import Any

import grpc
from grpc import StatusCode

from ..common.text import plain
from ..common.threads import wait_for
from ..proto import gradcode_pb2 as pb
from ..proto.gradcode_pb2_grpc import MasterServicer
from .master import Master
from .member import Member
from .metrics import Metrics
from .receiver import Receiver
from .roster import Refusal, Roster
from .sender import Sender

log = logging.getLogger(__name__)

HELLO_TIMEOUT = 10.0
SHORTEST_GRACE = 1.0
LONGEST_GRACE = 5.0

Context = grpc.aio.ServicerContext[Any, Any]


class Service(MasterServicer):
    def __init__(self, roster: Roster, metrics: Metrics) -> None:
        self.roster, self.metrics = roster, metrics
        self.master: Master | None = None
        self._decided = asyncio.Event()  # there is a master, or there will be none
        self._farewell: pb.Finish | None = None
        self._senders: set[Sender] = set()
        self._told: set[str] = set()

    def open(self, master: Master) -> None:
        self.master = master
        self._decided.set()

    async def dismiss(self, error: str = "") -> None:
        """Tell every worker that the run is over, and give absent ones a moment to come back and hear it."""
        self._farewell = pb.Finish(error=plain(error))
        self._decided.set()
        for sender in self._senders:
            sender.farewell = self._farewell
            sender.member.wake.set()
        loop = asyncio.get_running_loop()
        end = loop.time() + LONGEST_GRACE
        await asyncio.sleep(SHORTEST_GRACE)
        while (self.roster.members or set(self.roster.recently_left()) - self._told) and loop.time() < end:
            self.roster.changed.clear()
            await wait_for(self.roster.changed, end - loop.time())

    def hang_up(self) -> None:
        """End every call without a farewell, so that the workers look for a master again."""
        self.master = None
        self._decided.set()
        for member in self.roster.members.values():
            member.dismissed.set()

    async def Join(self, request_iterator: AsyncIterator[pb.FromWorker], context: Context) -> None:  # type: ignore[override]
        name = ""
        try:
            hello = await self._hello(context)
            name = hello.name
            await self._decided.wait()
            if self._farewell is not None:
                await context.write(pb.FromMaster(finish=self._farewell))
                self._heard_the_end(name)
            elif self.master:
                await self._stay(self.master, await self.roster.enter(hello), context)
        except Refusal as refusal:
            reason = plain(f'worker "{plain(name, 300)}" refused: {refusal}', 1000)
            log.warning("%s", reason)
            await context.abort(refusal.code, reason)

    async def _hello(self, context: Context) -> pb.Hello:
        try:
            first = await asyncio.wait_for(context.read(), HELLO_TIMEOUT)
        except TimeoutError:
            raise Refusal(StatusCode.DEADLINE_EXCEEDED, f"it said nothing for {HELLO_TIMEOUT:g} s.") from None
        if not isinstance(first, pb.FromWorker) or not first.HasField("hello"):
            raise Refusal(StatusCode.INVALID_ARGUMENT, "its first message is not Hello.")
        return first.hello

    async def _stay(self, master: Master, member: Member, context: Context) -> None:
        sender = Sender(master, member, context.write)
        sender.farewell = self._farewell
        self._senders.add(sender)
        reading = asyncio.create_task(self._read(Receiver(master, member, sender), context))
        writing = asyncio.create_task(self._write(sender, reading))
        dismissed = asyncio.create_task(member.dismissed.wait())
        try:
            done, _ = await asyncio.wait([reading, writing, dismissed], return_when=asyncio.FIRST_COMPLETED)
            for task in done:
                task.result()
        finally:
            for task in (reading, writing, dismissed):
                task.cancel()
            self._senders.discard(sender)
            self.roster.leave(member)
            master.left(member)
            if member.name not in self.roster.members:
                self.metrics.forget(member.name)
            if self._farewell:
                self._heard_the_end(member.name)
            elif member.admitted and not master.stopping:
                log.info('worker "%s" left', member.name)

    async def _read(self, receiver: Receiver, context: Context) -> None:
        while isinstance(message := await context.read(), pb.FromWorker):
            receiver.handle(message)

    async def _write(self, sender: Sender, reading: asyncio.Task[None]) -> None:
        try:
            await sender.run()
        except grpc.aio.BaseError:
            return  # the connection is gone
        await asyncio.wait([reading])  # the worker hangs up once it has heard

    def _heard_the_end(self, name: str) -> None:
        self._told.add(name)
        self.roster.changed.set()
