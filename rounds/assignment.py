"""What the master decides before a round, and what it learns from each worker afterwards."""

from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass, field
from typing import NamedTuple

from ..training.work import Work


@dataclass(frozen=True)
class Assignment(Work):
    """One worker's part of one round, with what only the master needs to know."""

    share: float  # 0 for trial work, which only measures the worker and may run past the deadline
    p: float
    deadline: float
    down_bits: float  # of the update that goes before it; 0 if that is empty


@dataclass(frozen=True)
class RoundPlan:
    """Everyone's assignment for one round, its deadline, and how its uploads will be weighted."""

    round: int
    deadline: float
    assignments: Mapping[str, Assignment]  # the workers with a share
    trials: Mapping[str, Assignment]
    down_bits: float  # for the update after this round
    utility: float  # S = Σ 1/c_i, without the mini-batch noise
    decoder: Callable[[Collection[str]], Mapping[str, float]]  # from who arrived to their weights


class Phases(NamedTuple):
    """The seconds of a response that depend on the batch, the upload's bits and the update's bits."""

    compute: float = 0.0
    upload: float = 0.0
    download: float = 0.0


@dataclass(frozen=True)
class Response:
    """How long an assignment took or, if not `answered`, how long it had taken when it was given up.

    A failure, which no deadline would have cured, takes infinitely long.
    """

    assignment: Assignment
    seconds: float
    answered: bool = False
    phases: Phases = field(default_factory=Phases)

    @property
    def on_time(self) -> bool:
        return self.answered and self.seconds <= self.assignment.deadline


@dataclass(frozen=True)
class PlanRequest:
    """What the loop knows when a round is to begin. `Trainer.plan` turns it into a RoundPlan."""

    ready: list[str]  # the workers that are in step with the model
    busy: set[str]  # those of them that still have trial work
    late_responses: list[tuple[str, Response]]  # to earlier rounds and to trial work, since the last request
    step_seconds: float  # the master's own time in the last round
    too_short: RoundPlan | None  # a plan whose deadline nobody made, and which is to be doubled


def is_stale(number: int, version: int, *, trial: bool) -> bool:
    """Whether a worker drops its work on round `number` when the update to `version` begins to arrive."""
    return version >= number and not trial
