"""One stay with the master: apply its updates, work through its assignments, and drop what goes stale."""

import asyncio
import logging
import threading
import time
from collections.abc import Awaitable, Callable, Sequence
from typing import TYPE_CHECKING

import grpc

from ..common.errors import describe
from ..common.text import printable
from ..common.threads import SerialThread
from ..proto import gradcode_pb2 as pb
from ..rounds.work_queue import WorkQueue
from ..transport.chunks import Assembler, Bytes, Window, split
from .privacy import for_master, is_local

if TYPE_CHECKING:
    from .engine import Answer, Engine

log = logging.getLogger(__name__)

RECEIPT_EVERY = 5.0  # seconds

Call = grpc.aio.StreamStreamCall[pb.FromWorker, pb.FromMaster]


class Connection:
    """One gRPC call to the master, from Hello until it ends."""

    def __init__(
        self,
        call: Call,
        build: Callable[[str], Awaitable["Engine"]],
        survey: Callable[[pb.Survey], Awaitable[str]],
        compute: SerialThread,
        updates: SerialThread,
    ) -> None:
        self._call, self._build, self._compute, self._updates = call, build, compute, updates
        self._survey = survey
        self.welcomed = False
        self.failure: Exception | None = None  # of building the task
        self._engine: Engine | None = None
        self._tasks = asyncio.TaskGroup()
        # One task writes, because cancelling a write would end the whole call. The window bounds this queue.
        self._outbox: asyncio.Queue[pb.FromWorker] = asyncio.Queue()
        self._window, self._window_moved = Window(), asyncio.Event()
        self._received = 0
        self._awaiting_master = False
        self._incoming: tuple[pb.Update.Header, Assembler] | None = None
        self._in_step = True
        self._queue: WorkQueue[pb.Assignment] = WorkQueue()
        self._jobs: dict[tuple[int, int], asyncio.Task[None]] = {}  # by round and serial
        self._device, self._uplink = asyncio.Lock(), asyncio.Lock()  # the jobs take each in their order

    async def run(self, hello: pb.Hello) -> pb.Finish | None:
        """Returns the master's last word, or None if it hung up without one. Raises AioRpcError."""
        self._send(pb.FromWorker(hello=hello))
        try:
            async with self._tasks:
                self._tasks.create_task(self._write())
                self._tasks.create_task(self._repeat_receipt())
                raise _Ended(await self._read())
        except ExceptionGroup as group:
            cause = group.exceptions[0]
        if isinstance(cause, _Ended):
            return cause.finish
        raise cause

    def _send(self, message: pb.FromWorker) -> None:
        message.received, message.clock = self._received, time.monotonic()
        self._outbox.put_nowait(message)

    async def _write(self) -> None:
        try:
            while True:
                await self._call.write(await self._outbox.get())
        except (grpc.RpcError, grpc.aio.BaseError, asyncio.InvalidStateError):
            return  # the reading side finds out why

    async def _repeat_receipt(self) -> None:
        """Traefik tells us that it has lost the master only when we next send something."""
        while True:
            await asyncio.sleep(RECEIPT_EVERY)
            if self._awaiting_master:  # a worker that is stuck in an update must look silent
                self._send(pb.FromWorker())

    async def _next_message(self) -> pb.FromMaster | None:
        self._awaiting_master = True
        message = await self._call.read()
        self._awaiting_master = False
        return message if isinstance(message, pb.FromMaster) else None

    async def _read(self) -> pb.Finish | None:
        while (message := await self._next_message()) is not None:
            body = message.WhichOneof("body")
            self._window.received(message.received, time.monotonic(), prompt=body is None)
            self._window_moved.set()
            if body == "finish":
                return message.finish
            if body == "welcome":
                self.welcomed = True
                self._tasks.create_task(self._get_ready(message.welcome))
            elif body == "survey":
                self.welcomed = True
                self._tasks.create_task(self._answer_survey(message.survey))
            elif body == "ping":
                self._send(pb.FromWorker(pong=pb.Ping()))
            elif body == "update" and self._engine:
                await self._update(self._engine, message.update)
            elif body == "frozen" and self._engine:
                self._received += len(message.frozen.data)
                await self._compute.run(self._engine.frozen.take, message.frozen)
                self._send(pb.FromWorker())
            elif body == "assignment" and self._engine:
                work = message.assignment
                self._abandon(self._queue.assigned(work))
                self._jobs[work.round, work.serial] = self._tasks.create_task(self._work(self._engine, work))
        return None

    async def _get_ready(self, welcome: pb.Welcome) -> None:
        try:
            self._engine = await self._build(welcome.config)
            self._engine.computer.marks_zeros = welcome.takes_zeros
            if welcome.may_overlap:
                await self._compute.run(self._engine.warm_optimizers)
            ready = pb.Ready(description=self._engine.description)
            digests = list(welcome.frozen.digests) if welcome.HasField("frozen") else None
            await self._updates.run(self._engine.computer.replica.forget_frozen)
            lacking = await self._compute.run(self._engine.frozen.begin, digests)
            ready.frozen.CopyFrom(pb.FrozenRequest(pieces=lacking))
        except Exception as error:
            self.failure = error
            told = for_master(error) if is_local(welcome.config) else describe(error)
            ready = pb.Ready(error=printable(told))  # the master logs it, and refuses us
        self._send(pb.FromWorker(ready=ready))

    async def _answer_survey(self, asked: pb.Survey) -> None:
        try:
            report = pb.Report(content=await self._survey(asked))
        except Exception as error:
            self.failure, report = error, pb.Report(error=printable(for_master(error)))
        self._send(pb.FromWorker(report=report))

    async def _score(self, engine: "Engine", header: pb.Update.Header, parts: list[memoryview]) -> None:
        try:
            report = pb.Report(content=await self._compute.run(engine.score, header, parts))
        except Exception as error:
            log.warning("the evaluation failed: %s", describe(error))
            report = pb.Report(error=printable(for_master(error)))
        self._send(pb.FromWorker(report=report))

    async def _update(self, engine: "Engine", chunk: pb.Update) -> None:
        if chunk.HasField("header"):
            self._incoming = chunk.header, Assembler(chunk.header.sizes)
            self._abandon(self._queue.update_begins(chunk.header.version))
        assert self._incoming
        header, assembler = self._incoming
        data = chunk.data  # read once, because protobuf makes a copy each time
        self._received += len(data)
        parts = assembler.add(chunk.offset, data)
        if parts is not None and header.score_on:
            self._tasks.create_task(self._score(engine, header, parts))
            self._incoming = parts = None
        if parts is None or not (self._in_step or header.snapshot):
            self._send(pb.FromWorker())
            return
        self._incoming = None
        self._in_step = await self._updates.run(engine.apply, header, parts)
        self._send(pb.FromWorker(applied=pb.Applied(version=header.version, out_of_step=not self._in_step)))

    def _abandon(self, dropped: list[pb.Assignment]) -> None:
        for work in dropped:
            self._jobs.pop((work.round, work.serial)).cancel()
            self._send(pb.FromWorker(gave_up=pb.GaveUp(round=work.round, serial=work.serial)))

    async def _work(self, engine: "Engine", assignment: pb.Assignment) -> None:
        result = await self._answer(engine, assignment)
        for unreadable in engine.unreadable():
            self._send(pb.FromWorker(unreadable=unreadable))
        if isinstance(result, pb.GaveUp):
            self._send(pb.FromWorker(gave_up=result))
        else:
            async with self._uplink:
                await self._upload(assignment, *result)
        self._queue.drop([assignment])
        del self._jobs[assignment.round, assignment.serial]

    async def _answer(self, engine: "Engine", assignment: pb.Assignment) -> "Answer | pb.GaveUp":
        stale = threading.Event()
        try:
            async with self._device:
                began = time.monotonic()
                if delay := engine.delay(assignment):
                    await asyncio.sleep(delay)
                if assignment.serial:
                    encode = await self._compute.run(engine.take_gradient, assignment, stale.is_set)
                else:
                    result = await self._compute.run(engine.compute, assignment, stale.is_set)
                busy = time.monotonic() - began
        finally:
            stale.set()
        if assignment.serial:
            result = await self._updates.run(encode)  # beside the next batch
        if not isinstance(result, pb.GaveUp):
            result[0].busy_seconds = busy + (result[0].encode_seconds if assignment.serial else 0.0)
        return result

    async def _upload(self, work: pb.Assignment, header: pb.Upload.Header, parts: Sequence[Bytes]) -> None:
        for offset, data in split(parts, self._window.chunk_size):
            while not self._window.open:
                self._window_moved.clear()
                await self._window_moved.wait()
            self._window.sent(len(data), time.monotonic())
            first = None if offset else header
            chunk = pb.Upload(header=first, offset=offset, data=data, round=work.round, serial=work.serial)
            self._send(pb.FromWorker(upload=chunk))


class _Ended(Exception):
    """The end of the call. Raising it leaves the task group, which cancels whatever is still running."""

    def __init__(self, finish: pb.Finish | None) -> None:
        self.finish = finish
