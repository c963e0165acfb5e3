"""What is written down about a round, and the totals over a run."""

from collections import defaultdict
from collections.abc import Iterable, Iterator
from dataclasses import replace
from pathlib import Path
from typing import Annotated, Literal

from pydantic import BaseModel, Field, PlainSerializer, ValidationError

from ..common.errors import InputError
from ..training.config import TrainConfig
from .assignment import Response
from .round import Outcome, Round, Step

MAX_WORKERS_LISTED = 5000
RECENT_ROUNDS = 20  # about how many the present speed is taken over
Ending = Literal["stop", "patience"]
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
    samples: int = 0  # that counted in this round
    lag: int = 0  # the most of its uploads that counted
    busy: Time = 0.0  # its device's seconds on those samples
    set_aside: int = 0  # uploads that were out of line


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
    alone_seconds: Time = 0.0  # that the fastest device would have taken for the samples that counted
    other_answers: list[Answer] = []  # to earlier rounds and to trial work, since the line before
    alpha: dict[str, dict[int, float]] | None = None  # by worker and partition; only in some rounds
    shards: dict[str, float] = {}  # with local data: each shard's weight in the step, and 0 for a missing one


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
    plan, counted = closed.plan, defaultdict(list)
    for arrival in closed.counted:
        counted[arrival.name].append(arrival)
    workers = []
    for name, response in sorted(closed.responses.items()):
        work = plan.assignments.get(name) or replace(response.assignment, share=0.0)  # of an earlier plan
        workers.append(
            WorkerRecord(
                name=name,
                p=work.p,
                bits=work.bits,
                share=work.share,
                batch=work.batch,
                on_time=closed.outcomes[name] is Outcome.ON_TIME,
                latency=response.seconds if response.answered else None,
                outcome=closed.outcomes[name],
                **_phases(response),
                samples=sum(each.response.assignment.batch * train.local_steps for each in counted[name]),
                lag=max((each.lag for each in counted[name]), default=0),
                busy=round(sum(each.device_seconds for each in counted[name]), 6),
                set_aside=closed.set_aside[name],
            )
        )
    whole = (
        sum(work.batch for work in plan.assignments.values())
        if train.batch_size == "full"
        else train.batch_size
    )
    batches = sum(each.response.assignment.batch for each in closed.counted) / whole
    number, alpha = closed.plan.round, None
    if number in (1, train.rounds) or number % train.checkpoint_every == 0:
        places = {shard: place for place, shard in enumerate(plan.due)}
        alpha = {
            name: dict(zip([places[s] for s in work.shards] or work.partitions, work.weights, strict=True))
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
        alone_seconds=round(plan.alone_seconds * batches, 6),
        other_answers=[
            _answer(name, each) for name, each in others if each.answered and not each.assignment.serial
        ],
        alpha=alpha,
        shards={name: round(weight, 6) for name, weight in step.shards.items()},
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
    shard_metrics: dict[str, dict[str, float | None]] = {}  # by shard, where the holders evaluate
    unscored: list[str] = []  # the shards that `metrics` then leaves out


class ShardTotals(BaseModel):
    """A shard of local data, and the weight that it has had."""

    samples: int
    due: float = 0.0  # its part of all samples
    achieved: float = 0.0  # its part of the weight in all steps
    weight: float = 0.0  # the sum over all steps
    missing_rounds: int = 0  # that ran without a holder of it
    holders: dict[str, str] = {}  # the newest worker's name for each copy, by a digest of where that lies
    earlier_names: list[str] = []  # from before its content changed


class WorkerTotals(BaseModel):
    """Counts over the rounds in which the worker had a share, and its terms in the last of them."""

    rounds: int = 0
    missed: int = 0
    set_aside: int = 0  # uploads
    p: float = 0.0
    bits: Bits = 0
    share: float = 0.0  # 0 if it had none in the newest round
    latency: float | None = None  # smoothed, over its answers
    lag: float = 0.0  # likewise
    samples: int = 0  # that counted
    busy: float = 0.0  # the part of `seconds` that its device spent on those
    seconds: float = 0.0  # of the rounds in which it was here

    def add_time(self, seconds: float, busy_seconds: float) -> None:
        busy_seconds, self.seconds = busy_seconds + self.busy * self.seconds, self.seconds + seconds
        self.busy = min(busy_seconds / self.seconds, 1.0) if self.seconds else 0.0


class Totals(Traffic):
    """The sums over all rounds so far."""

    rounds: int = 0
    steps: int = 0
    rollbacks: int = 0  # how often the run went back to a checkpoint
    seconds: float = 0.0
    loss: float | None = None  # of the newest step
    deadline: float | None = None
    samples: int = 0  # that counted
    speedup: float | None = None  # samples a second, over those of the fastest device alone
    timed_seconds: float = 0.0  # of the rounds that `speedup` is the mean of
    round_seconds: float = 0.0  # of a recent round
    round_samples: float = 0.0  # likewise
    workers: dict[str, WorkerTotals] = {}
    shards: dict[str, ShardTotals] = {}  # by name; a shard's place here is its partition in `alpha`

    @property
    def samples_per_second(self) -> float | None:
        return self.round_samples / self.round_seconds if self.round_seconds else None

    def seconds_left(self, rounds: int) -> float | None:
        """Until round `rounds` has ended, at the recent speed."""
        return max(rounds - self.rounds, 0) * self.round_seconds if self.round_seconds else None

    def add(self, record: RoundRecord) -> None:
        self.rounds, self.deadline = record.round, record.deadline
        self.seconds += record.seconds
        # The first rounds are slow, so they are forgotten quickly.
        weight = max(2 / (record.round + 1), 1 / RECENT_ROUNDS) if self.round_seconds else 1.0
        self.round_seconds += weight * (record.seconds - self.round_seconds)
        self.round_samples += weight * (sum(seen.samples for seen in record.workers) - self.round_samples)
        self.bytes_up += record.bytes_up
        self.bytes_down += record.bytes_down
        self.float32_bytes += record.float32_bytes
        if record.loss is not None:
            self.steps, self.loss = self.steps + 1, record.loss
        if record.alone_seconds or (self.speedup and record.loss is None):
            alone = (self.speedup or 0.0) * self.timed_seconds + record.alone_seconds
            self.timed_seconds += record.seconds
            self.speedup = alone / self.timed_seconds if self.timed_seconds else None
        for worker in self.workers.values():
            worker.share = 0.0
        for name in record.idle.keys() & self.workers.keys():
            self.workers[name].add_time(record.seconds, 0.0)
        for seen in record.workers:
            worker = self.workers[seen.name] = self.workers.pop(seen.name, WorkerTotals())
            worker.rounds += 1
            worker.missed += not seen.on_time
            worker.set_aside += seen.set_aside
            worker.p, worker.bits, worker.share = seen.p, seen.bits, seen.share
            worker.add_time(record.seconds, seen.busy)
            if seen.samples:
                worker.lag += (seen.lag - worker.lag) * (0.1 if worker.samples else 1)
            worker.samples, self.samples = worker.samples + seen.samples, self.samples + seen.samples
            if seen.latency is not None:
                worker.latency = 0.9 * (worker.latency or seen.latency) + 0.1 * seen.latency
        most = max((worker.samples for worker in self.workers.values()), default=0)
        if self.speedup and most:  # alone, a worker would get through no fewer samples than it did here
            self.speedup = min(self.speedup, self.samples / most)
        while len(self.workers) > MAX_WORKERS_LISTED:
            del self.workers[next(iter(self.workers))]


class Summary(Totals):
    """The content of `summary.json`."""

    parameters: int
    metrics: dict[str, float | None]
    shard_metrics: dict[str, dict[str, float | None]] = {}
    unscored: list[str] = []
    error: str | None  # why the run failed
    ended_by: Ending | None = None  # if it ended well before its last round
    best: Evaluation | None = None
