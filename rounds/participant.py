"""What the master knows about one connected worker, and whether it is fit for a share."""

from collections import deque
from dataclasses import dataclass, field
from enum import StrEnum

from .assignment import Assignment

QUICK_TRANSFER = 1.0  # seconds; this never counts as falling behind, however short the rounds are
MAX_UNCONFIRMED = 2
MAX_UNANSWERED = 8
MAX_FUTILE_TRANSFERS = 2  # slow ones in a row that gained no ground, before a link is too slow
LONGEST_REST = 60.0


class State(StrEnum):
    """How far a worker's replica is in step with the master's. Only a ready worker gets work."""

    JOINING = "joining"  # building its task, or fetching its first snapshot
    READY = "ready"
    CATCHING_UP = "catching up"
    LINK_TOO_SLOW = "link too slow"
    SILENT = "silent"


class Link:
    """A record of the replica's versions that were sent to a worker, and how long each took to confirm."""

    def __init__(self) -> None:
        self.version: int | None = None  # None: it needs a snapshot
        self.last_transfer: float | None = None  # seconds
        self.rest_until = 0.0  # a link that cannot keep up leaves our bandwidth to the others meanwhile
        self._slow = self._overdue = self._silent = False
        self._futile_transfers = 0
        self._unconfirmed: deque[tuple[int, float]] = deque()  # version, and when its transfer began
        self._heard = 0.0

    @property
    def has_room(self) -> bool:
        return len(self._unconfirmed) < (1 if self._slow or self.last_transfer is None else MAX_UNCONFIRMED)

    def heard(self, now: float) -> None:
        self._heard, self._silent = now, False

    def sending(self, version: int, now: float) -> None:
        self.version = version
        self._unconfirmed.append((version, now))

    def confirmed(self, version: int, now: float, deadline: float, newest: int) -> None:
        while self._unconfirmed and self._unconfirmed[0][0] <= version:
            before, seconds = self.last_transfer or 0.0, now - self._unconfirmed.popleft()[1]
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
        if self._unconfirmed and now - self._unconfirmed[0][1] >= limit:
            self._overdue = True  # until it confirms, however the deadline grows meanwhile
            self._silent |= now - self._heard >= limit
        if self._overdue:
            return State.SILENT if self._silent else State.CATCHING_UP
        return State.CATCHING_UP if self._slow or self.version is None else State.READY


@dataclass
class Pending:
    """An assignment that has not been answered yet."""

    assignment: Assignment
    started: float
    waited: float = 0.0  # from then, for the update that goes before its round
    download: float = 0.0  # all of that update's transfer, which began a little earlier

    @property
    def due(self) -> float:
        return self.started + self.assignment.deadline

    def split(self, now: float, compute: float, encode: float, busy: float) -> dict[str, float]:
        """Parts that add up to the time until `now`, whatever the worker claims. The rest is upload."""
        claims = {
            "compute": compute,
            "encode": encode,
            "wait": busy - compute - encode,
            "download": self.waited,
        }
        rest, spent = now - self.started, {}
        for phase, claim in claims.items():
            spent[phase] = min(claim, rest) if claim > 0 else 0.0
            rest -= spent[phase]
        return spent | {"upload": rest}


@dataclass(eq=False)
class Participant:
    """One worker as the round loop sees it, from joining until leaving."""

    name: str
    link: Link = field(default_factory=Link)
    pending: dict[int, Pending] = field(default_factory=dict)  # by round
    unsent: Assignment | None = None

    def assign(self, assignment: Assignment, now: float) -> None:
        if self.unsent:
            self.pending.pop(self.unsent.round, None)
        self.unsent = assignment
        self.pending[assignment.round] = Pending(assignment, now)
        if len(self.pending) > MAX_UNANSWERED:
            del self.pending[min(self.pending)]

    def downloaded(self, version: int, now: float) -> None:
        if pending := self.pending.get(version + 1):
            pending.waited, pending.download = now - pending.started, self.link.last_transfer or 0.0

    def on_trial(self, now: float, longest: float) -> bool:
        newest = self.pending[max(self.pending)] if self.pending else None
        return newest is not None and not newest.assignment.share and now - newest.started < longest
