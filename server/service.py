"""The gRPC service: it lets workers in and carries their messages to the master."""

import asyncio
import logging
from collections.abc import AsyncIterator, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any
from urllib.parse import unquote

import grpc
from google.protobuf.message import DecodeError
from grpc import StatusCode

from ..common.errors import describe
from ..common.logs import RateLimitedWarnings
from ..common.text import duration, printable
from ..common.threads import wait_for
from ..proto import gradcode_pb2 as pb
from ..proto.gradcode_pb2_grpc import MasterServicer
from ..training.config import Config
from ..transport.options import HELLO_TIMEOUT, MAX_NAME, REFUSED_BY_MASTER
from .access_check import AccessCheck, bearer_token
from .master import Master
from .metrics import Metrics
from .receiver import Receiver
from .roster import ConnectedWorker, Refusal, Roster, check_hello
from .sender import Sender
from .site_survey import Surveyor
from .status import run_status, survey_status

log = logging.getLogger(__name__)

SPARE_CALLS = 64  # beyond cluster.max_workers, that may be waiting to be let in
SHORTEST_GRACE = 1.0
LONGEST_GRACE = 5.0

Context = grpc.aio.ServicerContext[Any, Any]


async def _read(context: Context) -> pb.FromWorker | None:
    """None at the end of the stream."""
    try:
        message = await context.read()
    except DecodeError:
        raise Refusal(
            StatusCode.INVALID_ARGUMENT, "it sent something that is not of this protocol."
        ) from None
    return message if isinstance(message, pb.FromWorker) else None


class Service(MasterServicer):
    """The RPCs: a worker's whole stay, the run's status, and its early end."""

    def __init__(self, config: Config, access: AccessCheck) -> None:
        self.config, self.access = config, access
        self.roster = roster = Roster(config.cluster.max_workers)
        self.metrics = Metrics(lambda: sum(worker.admitted for worker in list(roster.workers.values())))
        self._awaiting_hello = 0
        self._refusals = RateLimitedWarnings(log)
        self.surveyor = Surveyor(is_open=config.local and not config.survey.samples)
        self.master: Master | None = None
        self._decided = asyncio.Event()  # there is a master, or there will be none
        self._farewell: pb.Finish | None = None
        self._senders: set[Sender] = set()
        self._told: set[str] = set()
        self._outcome = pb.Stopped(error="the master ended without saving a result. Its log says why.")
        self._ended = asyncio.Event()

    def open(self, master: Master) -> None:
        self.master = master
        self._decided.set()

    def close(self) -> None:
        """End every worker's call. They call again, and wait for `open`."""
        self.master = None
        self._decided.clear()
        for worker in self.roster.workers.values():
            worker.dismissed.set()

    async def dismiss(self, error: str = "") -> None:
        """Tell every worker that the run is over, and give absent ones a moment to come back and hear it."""
        self._farewell = pb.Finish(error=printable(error))
        self._decided.set()
        for sender in self._senders:
            sender.farewell = self._farewell
            sender.worker.wake.set()
        loop = asyncio.get_running_loop()
        end = loop.time() + LONGEST_GRACE
        await asyncio.sleep(SHORTEST_GRACE)
        while (self.roster.workers or set(self.roster.recently_left()) - self._told) and loop.time() < end:
            self.roster.changed.clear()
            await wait_for(self.roster.changed, end - loop.time())

    def saved(self, rounds: int, folder: Path, error: str) -> None:
        """The run is over, and its files are written."""
        self._outcome = pb.Stopped(
            round=rounds, folder=printable(str(folder.absolute())), error=printable(error)
        )
        self._ended.set()

    def hang_up(self) -> None:
        """End every call without a farewell, so that the workers look for a master again."""
        self.close()
        self._decided.set()
        self._ended.set()

    async def Status(self, request: pb.StatusRequest, context: Context) -> pb.RunStatus:
        if self.surveyor.is_open:
            return survey_status(self.config, self.surveyor.names)
        return run_status(self.config, self.master, finished=self._farewell is not None)

    async def Stop(self, request: pb.StopRequest, context: Context) -> pb.Stopped:
        if self.surveyor.is_open:
            return pb.Stopped(error="the run has not begun, so it has no result. End the master's process.")
        await self._decided.wait()
        if self.master and self._farewell is None:
            log.info("%s has asked to end the run", printable(unquote(context.peer())))
            self.master.end("stop")
        await self._ended.wait()
        return self._outcome

    async def Join(self, request_iterator: AsyncIterator[pb.FromWorker], context: Context) -> None:  # type: ignore[override]
        if self._awaiting_hello >= self.config.cluster.max_workers + SPARE_CALLS:
            await context.abort(StatusCode.UNAVAILABLE, "too many connections are waiting to join")
        name = ""
        try:
            with self._waiting_to_be_let_in():
                hello = await self._hello(context)
            name = hello.name
            await self._stay_while_allowed(hello, context)
        except Refusal as refusal:
            peer = unquote(context.peer())
            who = f'worker "{printable(name, MAX_NAME)}"' if name else f"the caller at {peer}"
            reason = printable(f"{who} refused: {refusal}", 1000)
            self._refusals.warn(reason)
            await context.abort(refusal.code, reason, REFUSED_BY_MASTER)

    @contextmanager
    def _waiting_to_be_let_in(self) -> Iterator[None]:
        self._awaiting_hello += 1
        try:
            yield
        finally:
            self._awaiting_hello -= 1

    async def _stay_while_allowed(self, hello: pb.Hello, context: Context) -> None:
        """A revoked invitation ends the call wherever it stands: in the survey, waiting, or training."""
        token = bearer_token(context.invocation_metadata())
        self.access.check_worker(token, hello.name)
        staying = asyncio.create_task(self._stay(hello, context))
        refused = asyncio.create_task(self.access.until_refused(token, hello.name))
        try:
            await asyncio.wait([staying, refused], return_when=asyncio.FIRST_COMPLETED)
            if staying.done():
                return staying.result()
            worker = self.roster.workers.get(hello.name)
            if worker and worker.instance == hello.instance:
                worker.error = f"refused: {refused.exception()}"
            refused.result()
        finally:
            staying.cancel()
            refused.cancel()
            await asyncio.gather(staying, refused, return_exceptions=True)

    async def _stay(self, hello: pb.Hello, context: Context) -> None:
        with self._waiting_to_be_let_in():
            patience = self.config.cluster.join_timeout
            await self.surveyor.attend(hello.name, lambda: _read(context), context.write, patience)
            await self._decided.wait()  # until the master has loaded its task, or will not
        if self._farewell is not None:
            await context.write(pb.FromMaster(finish=self._farewell))
            self._heard_the_end(hello.name)
        elif self.master:
            await self._serve_worker(self.master, await self.roster.enter(hello), context)

    async def _hello(self, context: Context) -> pb.Hello:
        try:
            first = await asyncio.wait_for(_read(context), HELLO_TIMEOUT)
            if first is None or not first.HasField("hello"):
                raise Refusal(StatusCode.INVALID_ARGUMENT, "its first message is not a readable Hello.")
            check_hello(first.hello, local_data=self.config.local)
            # Otherwise the first write carries them. A refusal during that write would send them again,
            # which fails inside gRPC and leaves the call open for ever.
            await context.send_initial_metadata(())
        except TimeoutError:
            raise Refusal(StatusCode.DEADLINE_EXCEEDED, f"it said nothing for {HELLO_TIMEOUT:g} s.") from None
        return first.hello

    async def _serve_worker(self, master: Master, worker: ConnectedWorker, context: Context) -> None:
        if master is not self.master:  # it was closed while this worker waited for its name
            worker.dismissed.set()
        master.loop.joined(worker)
        sender = Sender(master, worker, context.write)
        sender.farewell = self._farewell
        self._senders.add(sender)
        reading = asyncio.create_task(self._read(Receiver(master, worker, sender), context))
        writing = asyncio.create_task(self._write(sender, reading))
        dismissed = asyncio.create_task(self._watch(worker))
        try:
            done, _ = await asyncio.wait([reading, writing, dismissed], return_when=asyncio.FIRST_COMPLETED)
            for task in done:
                task.result()
        except Refusal as refusal:
            worker.error = f"refused: {refusal}"
            raise
        except Exception as error:  # or the worker would come back, and meet the same fault, for ever
            log.exception('serving the worker "%s" failed', worker.name)
            worker.error = f"the master failed to serve it: {describe(error)}"
            raise Refusal(StatusCode.FAILED_PRECONDITION, worker.error) from None
        finally:
            for task in (reading, writing, dismissed):
                task.cancel()
            self._senders.discard(sender)
            self.roster.leave(worker)
            master.loop.left(worker)
            if worker.name not in self.roster.workers:
                self.metrics.forget(worker.name)
            if self._farewell:
                self._heard_the_end(worker.name)
            elif worker.admitted and not master.stopping:
                log.info('worker "%s" left', worker.name)

    async def _read(self, receiver: Receiver, context: Context) -> None:
        while (message := await _read(context)) is not None:
            receiver.handle(message)

    async def _watch(self, worker: ConnectedWorker) -> None:
        """Returns when the worker is dismissed, and refuses one that never gets ready."""
        limit = self.config.cluster.join_timeout
        if not await wait_for(worker.dismissed, limit) and not worker.admitted:
            reason = f"it was not ready within cluster.join_timeout ({duration(limit)})."
            raise Refusal(StatusCode.FAILED_PRECONDITION, reason)
        await worker.dismissed.wait()

    async def _write(self, sender: Sender, reading: asyncio.Task[None]) -> None:
        try:
            await sender.run()
        except (grpc.aio.BaseError, grpc.aio.InternalError, asyncio.InvalidStateError):
            return  # the connection is gone
        await asyncio.wait([reading])  # the worker hangs up once it has heard

    def _heard_the_end(self, name: str) -> None:
        self._told.add(name)
        self.roster.changed.set()
