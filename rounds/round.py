"""One round: whose uploads enter the estimate, and what became of the others."""

import math
from collections import Counter
from dataclasses import dataclass, field
from enum import StrEnum
from typing import TYPE_CHECKING, NamedTuple

from .assignment import Response, RoundPlan

if TYPE_CHECKING:  # reading records needs no torch
    from ..training.update import Update
    from ..training.upload import Upload


class Outcome(StrEnum):
    """What became of an assignment. These words appear in `rounds.jsonl` and in the metrics."""

    ON_TIME = "on_time"
    LATE = "late"
    NON_FINITE = "non_finite"
    INVALID = "invalid"
    SET_ASIDE = "set_aside"
    ERROR = "error"
    LEFT = "left"


class Failure(NamedTuple):
    """Why an assignment gave no usable upload."""

    outcome: Outcome
    error: str


@dataclass(eq=False)
class Arrival:
    """A whole upload that may enter an estimate."""

    name: str
    response: Response
    upload: "Upload | None"  # until the step has used it
    lag: int = 0  # how many updates its gradient is behind, once it counts
    weight: float = 0.0  # likewise, if it is overlapped or the data is local

    @property
    def device_seconds(self) -> float:
        seconds, phases = self.response.seconds, self.response.phases
        return max(seconds - phases.upload - phases.download, phases.compute)


@dataclass
class Round:
    """One round's plan, and what has become of each assignment so far."""

    plan: RoundPlan
    outcomes: dict[str, Outcome] = field(default_factory=dict)
    responses: dict[str, Response] = field(default_factory=dict)
    counted: list[Arrival] = field(default_factory=list)  # the uploads that enter the estimate
    failures: dict[str, Failure] = field(default_factory=dict)  # the newest, even if other uploads counted
    set_aside: Counter[str] = field(default_factory=Counter)  # uploads that were out of line, by worker

    def __post_init__(self) -> None:
        self.awaited = {name for name, work in self.plan.assignments.items() if not work.depth}  # in lockstep
        given = {name: self.plan.assignments[name].deadline for name in self.awaited}
        self._longer = {name: each for name, each in given.items() if each > self.plan.deadline}

    @property
    def deadline(self) -> float:
        """The plan's, unless a worker that has been given longer is still awaited."""
        return next((each for name, each in self._longer.items() if name in self.awaited), self.plan.deadline)

    def answer(self, name: str, response: Response, upload: "Upload") -> None:
        """A whole upload in lockstep. It counts once, and only in time."""
        if name in self.awaited:
            self.awaited.remove(name)
            self.responses[name], self.outcomes[name] = response, Outcome.LATE
            if response.on_time:
                self.count(Arrival(name, response, upload))

    def count(self, arrival: Arrival) -> None:
        self.counted.append(arrival)
        self._credit(arrival)

    def credit_counted(self) -> None:
        """After the step: a worker was on time if any upload of it counted, whatever became of its others."""
        for arrival in self.counted:
            self._credit(arrival)

    def _credit(self, arrival: Arrival) -> None:
        self.responses[arrival.name], self.outcomes[arrival.name] = arrival.response, Outcome.ON_TIME

    def reject(self, name: str, outcome: Outcome, error: str) -> None:
        """One of this worker's assignments has given no usable upload, and never will."""
        work = self.plan.assignments.get(name) or self.responses[name].assignment
        self.awaited.discard(name)
        self.outcomes[name], self.responses[name] = outcome, Response(work, math.inf)
        self.failures[name] = Failure(outcome, error)

    def discard(self, arrival: Arrival, outcome: Outcome, error: str) -> None:
        """An upload that was to count is not usable. The worker's others still count."""
        self.counted.remove(arrival)
        self.set_aside[arrival.name] += outcome is Outcome.SET_ASIDE
        self.reject(arrival.name, outcome, error)

    def close(self) -> None:
        """Whoever has not been heard from is late."""
        self.awaited.clear()
        for name, assignment in self.plan.assignments.items():
            if name not in self.outcomes:
                self.outcomes[name] = Outcome.LATE
                self.responses[name] = Response(assignment, assignment.deadline)


@dataclass(frozen=True)
class Step:
    """What the master made of a round."""

    update: "Update | None"  # None: every worker needs a snapshot
    loss: float | None = None  # None: the round made no step
    rate: float | None = None
    shards: dict[str, float] = field(default_factory=dict)  # the weight of each, with local data
    norm: float = 0.0  # of the parameters after the step
