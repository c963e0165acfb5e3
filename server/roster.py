"""Who is here, and who may come in."""

import asyncio
import logging
import time

from grpc import StatusCode

from ..common.threads import wait_for
from ..proto import gradcode_pb2 as pb
from ..rounds.participant import ConnectedWorker
from ..transport.options import PROTOCOL, name_fault

log = logging.getLogger(__name__)

REMEMBERED = 100  # workers that left
NAMESAKE_TIMEOUT = 3.0
RECENTLY = 60.0


class Refusal(Exception):
    def __init__(self, code: StatusCode, reason: str) -> None:
        super().__init__(reason)
        self.code = code


def check_hello(hello: pb.Hello) -> None:
    if hello.protocol != PROTOCOL:
        raise Refusal(
            StatusCode.FAILED_PRECONDITION,
            f"it speaks protocol {hello.protocol} and the master speaks {PROTOCOL}. "
            "Install the same gradcode on both.",
        )
    if fault := name_fault(hello.name):
        raise Refusal(StatusCode.INVALID_ARGUMENT, f"{fault}.")


class Roster:
    def __init__(self, max_workers: int) -> None:
        self.max_workers = max_workers
        self.members: dict[str, ConnectedWorker] = {}
        self.changed = asyncio.Event()
        self.departed: dict[str, ConnectedWorker] = {}

    async def enter(self, hello: pb.Hello) -> ConnectedWorker:
        while namesake := self.members.get(hello.name):
            # The old connection of a worker that was restarted can look open for a while. Ask it.
            if namesake.instance != hello.instance[:64] and await self._answers(namesake):
                raise Refusal(
                    StatusCode.ALREADY_EXISTS,
                    "another worker of that name is running. Choose another --name.",
                )
            namesake.dismissed.set()
            self.leave(namesake)
        if len(self.members) >= self.max_workers:
            raise Refusal(
                StatusCode.RESOURCE_EXHAUSTED,
                f"the master is full (cluster.max_workers = {self.max_workers}).",
            )
        member = self.members[hello.name] = ConnectedWorker(hello.name, hello.instance[:64])
        self.departed.pop(member.name, None)
        return member

    async def _answers(self, member: ConnectedWorker) -> bool:
        member.heard.clear()
        member.ping_due = True
        member.wake.set()
        return await wait_for(member.heard, NAMESAKE_TIMEOUT) and self.members.get(member.name) is member

    def leave(self, member: ConnectedWorker) -> None:
        if self.members.get(member.name) is member:
            del self.members[member.name]
            member.heard.set()
            if member.admitted or member.error:
                member.left_at, self.departed[member.name] = time.monotonic(), member
                if len(self.departed) > REMEMBERED:
                    del self.departed[next(iter(self.departed))]
            self.changed.set()

    def recently_left(self) -> list[str]:
        now = time.monotonic()
        return [m.name for m in self.departed.values() if m.admitted and now - m.left_at < RECENTLY]
