"""Who is here, and who may come in."""

import asyncio
import logging
import time
from dataclasses import dataclass, field

from grpc import StatusCode

from ..common.logs import Progress
from ..common.threads import wait_for
from ..proto import gradcode_pb2 as pb
from ..rounds.participant import Participant
from ..training.update import Update
from ..transport.options import PROTOCOL, name_fault

log = logging.getLogger(__name__)

MAX_DEPARTED_WORKERS = 100
PING_TIMEOUT = 3.0
RECENT_SECONDS = 60.0


@dataclass(eq=False)
class ScoreRequest:
    """A model for a worker to evaluate on some of its shards, and its answer."""

    model: Update
    places: list[int]  # in its own list of shards
    began: float
    sent: bool = False
    report: pb.Report | None = None


@dataclass(eq=False)
class ConnectedWorker(Participant):
    """A participant with a gRPC stream, and the events by which that stream's tasks are woken."""

    instance: str = ""
    admitted: bool = False  # its model and data match ours
    wake: asyncio.Event = field(default_factory=asyncio.Event)  # there may be something to send
    heard: asyncio.Event = field(default_factory=asyncio.Event)
    dismissed: asyncio.Event = field(default_factory=asyncio.Event)
    lacks_frozen: list[int] | None = None  # the pieces to send it; None: it does not say, and gets them all
    frozen_progress: Progress | None = None  # while they are on their way
    to_score: ScoreRequest | None = None
    ping_due: bool = False
    error: str = ""  # its newest
    left_at: float = 0.0


class Refusal(Exception):
    """The reason for which a worker's call is ended, and its gRPC status."""

    def __init__(self, code: StatusCode, reason: str) -> None:
        super().__init__(reason)
        self.code = code


def check_hello(hello: pb.Hello, *, local_data: bool) -> None:
    if hello.protocol != PROTOCOL:
        raise Refusal(
            StatusCode.FAILED_PRECONDITION,
            f"it speaks protocol {hello.protocol} and the master speaks {PROTOCOL}. "
            "Install the same gradcode on both.",
        )
    if local_data and not hello.holds_shards:
        raise Refusal(
            StatusCode.FAILED_PRECONDITION, 'its gradcode predates cluster.data = "local". Upgrade it.'
        )
    if fault := name_fault(hello.name):
        raise Refusal(StatusCode.INVALID_ARGUMENT, f"{fault}.")


class Roster:
    """The connected workers by name, and the last few that left."""

    def __init__(self, max_workers: int) -> None:
        self.max_workers = max_workers
        self.workers: dict[str, ConnectedWorker] = {}
        self.changed = asyncio.Event()  # something happened that may let the round loop go on
        self.departed: dict[str, ConnectedWorker] = {}

    async def enter(self, hello: pb.Hello) -> ConnectedWorker:
        while namesake := self.workers.get(hello.name):
            # The old connection of a worker that was restarted can look open for a while. Ask it.
            if namesake.instance != hello.instance[:64] and await self._answers(namesake):
                raise Refusal(
                    StatusCode.ALREADY_EXISTS,
                    "another worker of that name is running. Choose another --name, or another invitation.",
                )
            namesake.dismissed.set()
            self.leave(namesake)
        if len(self.workers) >= self.max_workers:
            raise Refusal(
                StatusCode.RESOURCE_EXHAUSTED,
                f"the master is full (cluster.max_workers = {self.max_workers}).",
            )
        worker = self.workers[hello.name] = ConnectedWorker(
            hello.name, hello.overlaps, instance=hello.instance[:64]
        )
        self.departed.pop(worker.name, None)
        return worker

    async def _answers(self, worker: ConnectedWorker) -> bool:
        worker.heard.clear()
        worker.ping_due = True
        worker.wake.set()
        return await wait_for(worker.heard, PING_TIMEOUT) and self.workers.get(worker.name) is worker

    def leave(self, worker: ConnectedWorker) -> None:
        if self.workers.get(worker.name) is worker:
            del self.workers[worker.name]
            worker.heard.set()
            if worker.admitted or worker.error:
                worker.left_at, self.departed[worker.name] = time.monotonic(), worker
                if len(self.departed) > MAX_DEPARTED_WORKERS:
                    del self.departed[next(iter(self.departed))]
            self.changed.set()

    def recently_left(self) -> list[str]:
        now = time.monotonic()
        return [m.name for m in self.departed.values() if m.admitted and now - m.left_at < RECENT_SECONDS]
