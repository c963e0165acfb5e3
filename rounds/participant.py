"""What the master knows about one connected worker, and whether it is fit for a share."""

import math
from collections import deque
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from enum import StrEnum
from typing import NamedTuple

from ..training.shards import Shard
from .assignment import Assignment, Key, Phases, Response, WorkerStatus

QUICK_TRANSFER = 1.0  # seconds; this never counts as falling behind, however short the rounds are
MAX_UNCONFIRMED = 2
MAX_UNANSWERED = 8
MAX_FUTILE_TRANSFERS = 2  # slow ones in a row that gained no ground, before a link is too slow
LONGEST_REST = 60.0
ROUND_TRIPS = 6  # the shortest of the latest so many counts
CLOCK_READINGS = 256  # likewise; older ones are forgotten, since clocks drift and pause


class State(StrEnum):
    """Whether a worker is fit for work, chiefly by how far its replica is in step. Only a ready one is."""

    JOINING = "joining"  # building its task, or fetching its first snapshot
    READY = "ready"
    CATCHING_UP = "catching up"
    LINK_TOO_SLOW = "link too slow"
    SILENT = "silent"
    RESTING = "resting"  # after repeated faults


class _Transfer(NamedTuple):
    """Updates, or a snapshot, on their way to a worker."""

    version: int
    began: float
    bits: float


class Link:
    """A record of the replica's versions that were sent to a worker, and how long each took to confirm."""

    def __init__(self) -> None:
        self.version: int | None = None  # None: it needs a snapshot
        self.last_transfer: float | None = None  # seconds
        self.rest_until = 0.0  # a link that cannot keep up leaves our bandwidth to the others meanwhile
        self._slow = self._overdue = self._silent = False
        self._futile_transfers = 0
        self.last_bits = 0.0  # a value, in that transfer
        self.round_trips: deque[float] = deque(maxlen=ROUND_TRIPS)
        self._unconfirmed: deque[_Transfer] = deque()
        self.heard_at = 0.0
        self._clock_offsets: deque[float] = deque(maxlen=CLOCK_READINGS)  # to our clock, with the way up

    @property
    def has_room(self) -> bool:
        return len(self._unconfirmed) < (1 if self._slow or self.last_transfer is None else MAX_UNCONFIRMED)

    @property
    def round_trip(self) -> float:
        return min(self.round_trips, default=0.0)

    def heard(self, now: float, stamp: float = 0.0) -> float:
        """A message has come, with the worker's clock as its `stamp` if it sends that.

        Returns when it would have come had it been tiny, and the link empty.
        """
        self.heard_at, self._silent = now, False
        if not stamp or not math.isfinite(stamp):
            return now
        self._clock_offsets.append(now - stamp)
        return stamp + min(self._clock_offsets)

    def sending(self, version: int, now: float, bits: float = 0.0) -> None:
        self.version = version
        self._unconfirmed.append(_Transfer(version, now, bits))

    def confirmed(self, version: int, now: float, deadline: float, newest: int) -> None:
        while self._unconfirmed and self._unconfirmed[0].version <= version:
            _, began, self.last_bits = self._unconfirmed.popleft()
            before, seconds = self.last_transfer or 0.0, max(now - began, 0.0)
            slow = seconds > max(deadline, QUICK_TRANSFER) and newest - version > 1
            self._overdue = False
            stuck = slow and self._slow and seconds > 0.9 * before
            self.last_transfer, self._slow = seconds, slow
            self._futile_transfers = self._futile_transfers + 1 if stuck else 0
            # It takes two transfers to see whether a link gains ground, so it rests after every second one.
            rests = stuck and self._futile_transfers % MAX_FUTILE_TRANSFERS == 0
            self.rest_until = now + min(3 * seconds, LONGEST_REST) if rests else 0.0

    def lose_step(self) -> None:
        self.version, self._overdue = None, False
        self._unconfirmed.clear()

    def state(self, now: float, deadline: float, newest: int) -> State:
        if self.last_transfer is None:
            return State.JOINING
        if not self._unconfirmed and self.version is not None and newest - self.version <= 1:
            return State.READY
        if self._futile_transfers >= MAX_FUTILE_TRANSFERS:
            return State.LINK_TOO_SLOW
        limit = max(deadline, 3 * min(self.last_transfer, QUICK_TRANSFER))
        if self._unconfirmed and now - self._unconfirmed[0].began >= limit:
            self._overdue = True  # until it confirms, however the deadline grows meanwhile
            self._silent |= now - self.heard_at >= limit
        if self._overdue:
            return State.SILENT if self._silent else State.CATCHING_UP
        return State.CATCHING_UP if self._slow or self.version is None else State.READY


@dataclass
class Pending:
    """An assignment that has not been answered yet."""

    assignment: Assignment
    started: float
    after: int  # the version that the worker must have been sent first
    waited: float = 0.0  # from then, for the update that goes before its round
    download: float = 0.0  # all of that update's transfer, which began a little earlier

    @property
    def due(self) -> float:
        return self.started + self.assignment.deadline


class Claims(NamedTuple):
    """The times that come with an upload. All but the last are the worker's word."""

    compute: float
    encode: float
    busy: float  # those two and any wait for the device, but not a wait behind other overlapped work
    sent: float  # when its first chunk was sent, as `Link.heard` gives it


def split_seconds(seconds: float, claims: Claims, download: float) -> dict[str, float]:
    """Parts that add up to `seconds`, whatever the worker claims. The rest is upload."""
    wait, spent = claims.busy - claims.compute - claims.encode, {}
    parts = {"compute": claims.compute, "encode": claims.encode, "wait": wait, "download": download}
    for phase, claim in parts.items():
        spent[phase] = min(claim, seconds) if claim > 0 else 0.0
        seconds -= spent[phase]
    return spent | {"upload": seconds}


@dataclass(eq=False)
class Participant:
    """One worker as the round loop sees it, from joining until leaving."""

    name: str
    overlaps: bool = False  # it can compute ahead of the updates
    link: Link = field(default_factory=Link)
    pending: dict[Key, Pending] = field(default_factory=dict)  # oldest first
    unsent: deque[Pending] = field(default_factory=deque)
    settled: int = 0  # its overlapped uploads up to this serial have counted, or never will
    next_seed: int = 0  # for its overlapped work
    quiet_since: float = 0.0
    shards: Sequence[Shard] = ()  # of local data
    rests_until: float = 0.0

    @property
    def unanswered_ahead(self) -> int:
        """How many overlapped assignments it has yet to answer."""
        return sum(serial > 0 for _, serial in self.pending)

    def state(self, now: float, deadline: float, newest: int) -> State:
        return State.RESTING if now < self.rests_until else self.link.state(now, deadline, newest)

    def assign(self, assignment: Assignment, now: float, version: int) -> None:
        if not assignment.serial:  # it replaces all other work; only a late answer in lockstep is of interest
            unwanted = {each.assignment.key for each in self.unsent} | {key for key in self.pending if key[1]}
            self.pending = {key: each for key, each in self.pending.items() if key not in unwanted}
            self.unsent.clear()
            if len(self.pending) >= MAX_UNANSWERED:
                del self.pending[next(iter(self.pending))]
        elif not self.unanswered_ahead:
            self.quiet_since = now
        self.pending[assignment.key] = Pending(assignment, now, version)
        self.unsent.append(self.pending[assignment.key])

    def downloaded(self, version: int, now: float) -> None:
        if pending := self.pending.get((version + 1, 0)):
            pending.waited, pending.download = now - pending.started, self.link.last_transfer or 0.0

    def response(self, key: Key, claims: Claims, now: float) -> tuple[Response, dict[str, float]]:
        """The response of an upload that is whole now, and its time by the phases that the metrics have."""
        pending, link = self.pending[key], self.link
        work, seconds, waited, download = (
            pending.assignment,
            now - pending.started,
            pending.waited,
            pending.download,
        )
        if work.serial:
            work = replace(work, down_bits=link.last_bits)
            waited = download = link.last_transfer or 0.0
            busy = min(claims.busy, seconds) if claims.busy > 0 else 0.0
            seconds = download + busy + min(now - claims.sent, seconds)
        spent = split_seconds(seconds, claims, waited)
        upload = spent["upload"]
        if not download:  # with no update before it, the round trip is in the rest
            download = min(link.round_trip, upload)
            upload -= download
        return Response(work, seconds, True, Phases(spent["compute"], upload, download)), spent

    def status(self, now: float, longest_trial: float) -> WorkerStatus:
        link, newest = self.link, next(reversed(self.pending.values()), None)
        on_trial = newest is not None and newest.assignment.trial and now - newest.started < longest_trial
        quiet = now - self.quiet_since if self.unanswered_ahead else 0.0
        on_wire = max((link.last_transfer or 0.0) - link.round_trip, 0.0)
        seconds_a_bit = on_wire / link.last_bits if link.last_bits else 0.0
        busy, shards = on_trial or self.unanswered_ahead > 0, tuple(shard.name for shard in self.shards)
        return WorkerStatus(self.overlaps, busy, quiet, link.round_trip, seconds_a_bit, shards)
