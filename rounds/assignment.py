"""What the master decides before a round, and what it learns from each worker afterwards."""

from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass, field
from typing import NamedTuple

from ..training.work import Work

Decoder = Callable[[Collection[str]], Mapping[str, float]]  # from who arrived in lockstep to their weights
Key = tuple[int, int]  # an assignment's round and serial


@dataclass(frozen=True, kw_only=True)
class Assignment(Work):
    """One worker's part of one round, with what only the master needs to know."""

    share: float  # 0 for trial work, which only measures the worker and may run past the deadline
    p: float
    deadline: float
    down_bits: float = 0.0  # of the update that goes before it; 0 if that is empty
    shards: tuple[str, ...] = ()  # the names of its partitions, with local data
    # The rest is for overlapped work.
    depth: int = 0  # the worker holds this many such assignments that have not counted yet
    weight: float = 0.0

    @property
    def trial(self) -> bool:
        return not self.share

    @property
    def key(self) -> Key:
        return self.round, self.serial


@dataclass(frozen=True)
class RoundPlan:
    """Everyone's assignment for one round, its deadline, and how its uploads will be weighted."""

    round: int
    deadline: float
    assignments: Mapping[str, Assignment]  # the workers with a share
    trials: Mapping[str, Assignment]
    down_bits: float  # for the update after this round
    utility: float  # S = Σ 1/c_i, without the mini-batch noise
    decoder: Decoder
    max_lag: int = 0
    free: bool = False  # the round takes whichever uploads come first, and not one from each worker
    alone_seconds: float = 0.0  # that the fastest device would take for a whole batch, or 0 if unknown
    left_out: Mapping[str, str] = field(default_factory=dict)  # why each other ready worker has no share
    due: Mapping[str, float] = field(default_factory=dict)  # to each shard of local data; 0 if it is missing


class Phases(NamedTuple):
    """The seconds of a response that depend on the batch, the upload's bits and the update's bits."""

    compute: float = 0.0
    upload: float = 0.0
    download: float = 0.0


@dataclass(frozen=True)
class Response:
    """How long an assignment took or, if not `answered`, how long it had taken when it was given up.

    A failure, which no deadline would have cured, takes infinitely long. Overlapped work is timed without
    its waits in queues.
    """

    assignment: Assignment
    seconds: float
    answered: bool = False
    phases: Phases = field(default_factory=Phases)

    @property
    def on_time(self) -> bool:
        return self.answered and self.seconds <= self.assignment.deadline


@dataclass(frozen=True)
class WorkerStatus:
    """What the loop knows of a ready worker, beyond its responses."""

    overlaps: bool = False  # it can compute ahead of the updates
    busy: bool = False  # with trial work, or with overlapped work
    quiet_seconds: float = 0.0  # for which it has held overlapped work without answering
    round_trip: float = 0.0
    seconds_a_bit: float = 0.0  # in the newest transfer to it
    shards: tuple[str, ...] = ()  # of local data, in its own order


@dataclass(frozen=True)
class PlanRequest:
    """What the loop knows when a round is to begin. `Scheduler.plan` turns it into a RoundPlan."""

    ready: Mapping[str, WorkerStatus]  # the workers that are in step with the model
    # Since the last request: the responses that were part of no round.
    other_responses: list[tuple[str, Response]] = field(default_factory=list)
    step_seconds: float = 0.0  # the master's own time in the last round
    too_short: RoundPlan | None = None  # a plan whose deadline nobody made, and which is to be doubled
    shards: Mapping[str, int] = field(default_factory=dict)  # the samples in each, with local data
