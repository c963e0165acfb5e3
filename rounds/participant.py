"""What the master knows about one connected worker, and whether it is fit for a share."""

import asyncio
from collections import deque
from dataclasses import dataclass, field
from enum import StrEnum

from .assignment import Assignment

PATIENCE = 1.0  # seconds; a transfer this quick never counts as falling behind, however short the rounds are
MOST_UNCONFIRMED = 2
MOST_UNANSWERED = 8
STRIKES = 2  # slow transfers in a row that gained no ground, before a link is said not to keep up
LONGEST_REST = 60.0


class State(StrEnum):
    JOINING = "joining"  # building its task, or fetching its first snapshot
    READY = "ready"
    CATCHING_UP = "catching up"
    LINK_TOO_SLOW = "link too slow"
    SILENT = "silent"


class Link:
    """Which versions of the replica were sent to a worker, and how long it took to confirm them."""

    def __init__(self) -> None:
        self.version: int | None = None  # None: it needs a snapshot
        self.last_transfer: float | None = None  # seconds
        self.rest_until = 0.0  # a link that cannot keep up leaves our bandwidth to the others meanwhile
        self._slow = self._overdue = self._silent = False
        self._strikes = 0
        self._unconfirmed: deque[tuple[int, float]] = deque()  # version, and when its transfer began
        self._heard = 0.0

    @property
    def has_room(self) -> bool:
        return len(self._unconfirmed) < (1 if self._slow or self.last_transfer is None else MOST_UNCONFIRMED)

    def heard(self, now: float) -> None:
        self._heard, self._silent = now, False

    def sending(self, version: int, now: float) -> None:
        self.version = version
        self._unconfirmed.append((version, now))

    def confirmed(self, version: int, now: float, deadline: float, newest: int) -> None:
        while self._unconfirmed and self._unconfirmed[0][0] <= version:
            before, seconds = self.last_transfer or 0.0, now - self._unconfirmed.popleft()[1]
            slow = seconds > max(deadline, PATIENCE) and newest - version > 1
            self._overdue = False
            stuck = slow and self._slow and seconds > 0.9 * before
            self.last_transfer, self._slow, self._strikes = seconds, slow, self._strikes + 1 if stuck else 0
            # It takes two transfers to see whether a link gains ground, so it rests after every second one.
            self.rest_until = (
                now + min(3 * seconds, LONGEST_REST) if stuck and self._strikes % STRIKES == 0 else 0.0
            )

    def lose_step(self) -> None:
        self.version, self._overdue = None, False
        self._unconfirmed.clear()

    def state(self, now: float, deadline: float, newest: int) -> State:
        if self.last_transfer is None:
            return State.JOINING
        if not self._unconfirmed and self.version is not None and newest - self.version <= 1:
            return State.READY
        if self._strikes >= STRIKES:
            return State.LINK_TOO_SLOW
        limit = max(deadline, 3 * min(self.last_transfer, PATIENCE))
        if self._unconfirmed and now - self._unconfirmed[0][1] >= limit:
            self._overdue = True  # until it confirms, however the deadline grows meanwhile
            self._silent |= now - self._heard >= limit
        if self._overdue:
            return State.SILENT if self._silent else State.CATCHING_UP
        return State.CATCHING_UP if self._slow or self.version is None else State.READY


@dataclass
class Pending:
    assignment: Assignment
    started: float
    waited: float = 0.0  # from then, for the update that goes before its round
    download: float = 0.0  # all of that update's transfer, which began a little earlier


@dataclass(eq=False)
class ConnectedWorker:
    name: str
    instance: str
    admitted: bool = False  # its model and data match ours
    link: Link = field(default_factory=Link)
    work: dict[int, Pending] = field(default_factory=dict)  # by round, until answered or given up
    unsent: Assignment | None = None
    wake: asyncio.Event = field(default_factory=asyncio.Event)  # there may be something to send
    heard: asyncio.Event = field(default_factory=asyncio.Event)
    dismissed: asyncio.Event = field(default_factory=asyncio.Event)
    ping_due: bool = False
    error: str = ""  # its newest
    left_at: float = 0.0

    def assign(self, assignment: Assignment, now: float) -> None:
        if self.unsent:
            self.work.pop(self.unsent.round, None)
        self.unsent = assignment
        self.work[assignment.round] = Pending(assignment, now)
        if len(self.work) > MOST_UNANSWERED:
            del self.work[min(self.work)]
        self.wake.set()

    def downloaded(self, version: int, now: float) -> None:
        if pending := self.work.get(version + 1):
            pending.waited, pending.download = now - pending.started, self.link.last_transfer or 0.0

    def on_trial(self, now: float, longest: float) -> bool:
        newest = self.work[max(self.work)] if self.work else None
        return newest is not None and not newest.assignment.share and now - newest.started < longest
