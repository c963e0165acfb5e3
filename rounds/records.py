"""What is written down about a round, and the totals over a run."""

from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Annotated

from pydantic import BaseModel, Field, PlainSerializer, ValidationError

from ..common.errors import InputError
from ..training.config import TrainConfig
from .assignment import Response
from .round import Outcome, Round, Step

MAX_WORKERS_LISTED = 5000
Time = Annotated[float, Field(ge=0, allow_inf_nan=False)]
Bits = Annotated[float, Field(ge=0, le=32), PlainSerializer(lambda bits: bits if bits % 1 else int(bits))]


class Traffic(BaseModel):
    """Bytes of gradients and of the model that were sent."""

    bytes_up: int = 0
    bytes_down: int = 0
    float32_bytes: int = 0  # what the same uploads and transfers would have taken unquantized


class Answer(BaseModel):
    """A whole upload: the load, how long it took, and the parts of that time which depend on the load."""

    name: str
    round: int
    batch: int
    bits: Bits
    down_bits: Bits
    latency: Time
    compute: Time
    upload: Time
    download: Time


class WorkerRecord(BaseModel):
    """A worker's assignment in a round, and what became of it."""

    name: str
    p: float
    bits: Bits
    share: float
    batch: int
    on_time: bool
    latency: Time | None  # None unless the whole upload had arrived when the round closed
    outcome: Outcome
    compute: Time = 0.0
    upload: Time = 0.0
    download: Time = 0.0


class RoundRecord(Traffic):
    """One line of `rounds.jsonl`."""

    round: int
    seconds: Time
    deadline: Time
    loss: float | None
    lr: float | None
    workers: list[WorkerRecord]  # those with a share
    idle: dict[str, str]  # the state of each of the others
    down_bits: Bits = 0  # of the update that went before the round
    other_answers: list[Answer] = []  # to earlier rounds and to trial work, since the line before
    alpha: dict[str, dict[int, float]] | None = None  # by worker and partition; only in some rounds


def _phases(response: Response) -> dict[str, float]:
    return {phase: round(seconds, 6) for phase, seconds in response.phases._asdict().items()}


def _answer(name: str, response: Response) -> Answer:
    work = response.assignment
    return Answer(
        name=name,
        round=work.round,
        batch=work.batch,
        bits=work.bits,
        down_bits=work.down_bits,
        latency=response.seconds,
        **_phases(response),
    )


def record_round(
    closed: Round,
    step: Step,
    seconds: float,
    traffic: Traffic,
    idle: dict[str, str],
    others: Iterable[tuple[str, Response]],
    train: TrainConfig,
) -> RoundRecord:
    workers = [
        WorkerRecord(
            name=name,
            p=work.p,
            bits=work.bits,
            share=work.share,
            batch=work.batch,
            on_time=closed.outcomes[name] is Outcome.ON_TIME,
            latency=closed.responses[name].seconds if closed.responses[name].answered else None,
            outcome=closed.outcomes[name],
            **_phases(closed.responses[name]),
        )
        for name, work in closed.plan.assignments.items()
    ]
    number, alpha = closed.plan.round, None
    if number in (1, train.rounds) or number % train.checkpoint_every == 0:
        alpha = {
            name: dict(zip(work.partitions, work.weights, strict=True))
            for name, work in closed.plan.assignments.items()
        }
    return RoundRecord(
        **dict(traffic),
        round=number,
        seconds=seconds,
        deadline=closed.plan.deadline,
        loss=step.loss,
        lr=step.rate,
        workers=workers,
        idle=idle,
        down_bits=next(iter(closed.plan.assignments.values())).down_bits,
        other_answers=[_answer(name, response) for name, response in others if response.answered],
        alpha=alpha,
    )


def parse_rounds(lines: Iterable[str], path: Path) -> Iterator[RoundRecord]:
    """The lines of a `rounds.jsonl`. A last one that is cut short is skipped; other damage is an error."""
    count = 0
    for number, line in enumerate(lines, start=1):
        if not line.strip():
            continue
        try:
            record = RoundRecord.model_validate_json(line)
        except ValidationError as invalid:
            error = invalid.errors()[0]
            if error["type"] == "json_invalid" and not line.endswith("\n"):
                break
            where = ".".join(map(str, error["loc"]))
            raise InputError(
                f"{path}: line {number} is not a round's record ({where}{': ' * bool(where)}{error['msg']}). "
                "Mend or remove that line."
            ) from None
        count += 1
        yield record
    if not count:
        raise InputError(f"{path} holds no rounds yet. Try again once the run has begun.")


class Evaluation(BaseModel):
    """One line of `evaluations.jsonl`."""

    round: int
    seconds: float  # of training, up to that round
    metrics: dict[str, float | None]


class WorkerTotals(BaseModel):
    """Counts over the rounds in which the worker had a share, and its terms in the last of them."""

    rounds: int = 0
    missed: int = 0
    p: float = 0.0
    bits: Bits = 0
    share: float = 0.0  # 0 if it had none in the newest round
    latency: float | None = None  # smoothed, over its answers


class Totals(Traffic):
    """The sums over all rounds so far."""

    rounds: int = 0
    steps: int = 0
    seconds: float = 0.0
    loss: float | None = None  # of the newest step
    deadline: float | None = None
    workers: dict[str, WorkerTotals] = {}

    def add(self, record: RoundRecord) -> None:
        self.rounds, self.deadline = record.round, record.deadline
        self.seconds += record.seconds
        self.bytes_up += record.bytes_up
        self.bytes_down += record.bytes_down
        self.float32_bytes += record.float32_bytes
        if record.loss is not None:
            self.steps, self.loss = self.steps + 1, record.loss
        for worker in self.workers.values():
            worker.share = 0.0
        for seen in record.workers:
            worker = self.workers[seen.name] = self.workers.pop(seen.name, WorkerTotals())
            worker.rounds += 1
            worker.missed += not seen.on_time
            worker.p, worker.bits, worker.share = seen.p, seen.bits, seen.share
            if seen.latency is not None:
                worker.latency = 0.9 * (worker.latency or seen.latency) + 0.1 * seen.latency
        while len(self.workers) > MAX_WORKERS_LISTED:
            del self.workers[next(iter(self.workers))]


class Summary(Totals):
    """The content of `summary.json`."""

    parameters: int
    metrics: dict[str, float | None]
    error: str | None  # why the run ended early
