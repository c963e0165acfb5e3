"""One round: who answered in time, and so whose upload enters the estimate."""

import math
from dataclasses import dataclass, field
from enum import StrEnum
from typing import TYPE_CHECKING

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
    ERROR = "error"
    LEFT = "left"


@dataclass
class Round:
    """One round's plan, and what has become of each assignment so far."""

    plan: RoundPlan
    outcomes: dict[str, Outcome] = field(default_factory=dict)
    responses: dict[str, Response] = field(default_factory=dict)
    uploads: dict[str, "Upload"] = field(default_factory=dict)  # only those that enter the estimate
    errors: dict[str, str] = field(default_factory=dict)

    def awaits(self, name: str) -> bool:
        return name in self.plan.assignments and name not in self.outcomes

    @property
    def complete(self) -> bool:
        return len(self.outcomes) == len(self.plan.assignments)

    def answer(self, name: str, response: Response, upload: "Upload") -> None:
        """A whole upload. It counts once, and only in time."""
        if self.awaits(name):
            self.responses[name] = response
            self.outcomes[name] = Outcome.ON_TIME if response.on_time else Outcome.LATE
            if response.on_time:
                self.uploads[name] = upload

    def reject(self, name: str, outcome: Outcome, error: str) -> None:
        """No usable upload has come or will come from this worker."""
        self.uploads.pop(name, None)
        self.outcomes[name], self.errors[name] = outcome, error
        self.responses[name] = Response(self.plan.assignments[name], math.inf)

    def close(self) -> None:
        """Whoever has not been heard from is late."""
        for name, assignment in self.plan.assignments.items():
            if name not in self.outcomes:
                self.outcomes[name] = Outcome.LATE
                self.responses[name] = Response(assignment, self.plan.deadline)


@dataclass(frozen=True)
class Step:
    """What the master made of a round."""

    update: "Update | None"  # None: every worker needs a snapshot
    loss: float | None = None  # None: the round made no step
    rate: float | None = None
