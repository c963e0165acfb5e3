"""What a simulation leaves behind: `results.json`, and the parts that it is made of."""

import math
from statistics import fmean
from typing import Any, Self

from pydantic import BaseModel

FORMAT = 1


class Curve(BaseModel):
    """The loss on a fixed sample of the training data, from round 0 on. It ends early if the run did."""

    round: list[int] = []
    seconds: list[float] = []  # on the virtual clock
    bits: list[float] = []  # `bits_sent` so far
    loss: list[float] = []


class RunResult(BaseModel):
    """One scheme at one rate under one seed."""

    final_loss: float | None  # None: the run failed, as `error` says
    error: str | None
    faults: int = 0  # exceptions of the task. Their cause may pass, so such a run is never reused
    first_fault: str | None = None
    seconds: float
    bits_sent: float  # up, as if every worker with a share had sent its whole upload
    bits_received: float  # those that came in time
    metrics: dict[str, float | None]  # from the task's `evaluate`
    curve: Curve
    parameters: int


class AtRate(BaseModel):
    """One scheme at one rate. Every list has one entry a seed, and the bits are means over the seeds."""

    lr: float | None  # None: the task brings its own optimizer
    final_loss: list[float | None]
    errors: list[str | None]
    seconds: list[float]
    bits_sent: float
    bits_received: float
    metrics: list[dict[str, float | None]]
    curves: list[Curve]

    @classmethod
    def of(cls, lr: float | None, runs: list[RunResult], **more: Any) -> Self:
        return cls(
            lr=lr,
            final_loss=[run.final_loss for run in runs],
            errors=[run.error for run in runs],
            seconds=[run.seconds for run in runs],
            bits_sent=fmean(run.bits_sent for run in runs),
            bits_received=fmean(run.bits_received for run in runs),
            metrics=[run.metrics for run in runs],
            curves=[run.curve for run in runs],
            **more,
        )

    @property
    def mean_loss(self) -> float:
        """Infinite if any seed failed."""
        return fmean(math.inf if loss is None else loss for loss in self.final_loss)


class SchemeResult(AtRate):
    """At the config's rate."""

    rounds_file: str  # the first seed's `rounds.jsonl`, relative to the folder of `results.json`
    tuned: AtRate | None = None  # at the best rate of the grid
    grid: list[tuple[float, float | None]] = []  # each rate tried, and its mean final loss


class Results(BaseModel):
    """The content of `results.json`."""

    format: int = FORMAT
    config: dict[str, Any]  # the keys that were set
    stragglers: str  # a sentence
    seeds: list[int]
    parameters: int
    schemes: dict[str, SchemeResult]
