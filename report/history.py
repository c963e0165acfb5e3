"""Reduce a `rounds.jsonl`, in one pass, to what the pictures need."""

import math
import re
from collections import defaultdict, deque
from collections.abc import Iterable
from dataclasses import dataclass, field

import numpy as np

from ..planner.code import FloatArray
from ..planner.latency import BoolArray
from ..rounds.records import RoundRecord, Totals, WorkerRecord
from ..rounds.round import Outcome

COLUMNS = 400  # fewer than a panel has pixels; longer runs put several rounds in a column
MAX_RESPONSES = 5000  # the longest window of the master's own estimate
ROUNDS, LATE, FAILED, BITS, SHARE, P, COUNTED, LAG, BUSY = range(9)


@dataclass
class WorkerResponses:
    """One worker's newest response times: negative if the work was abandoned then, infinite if it failed."""

    name: str
    row: int
    responses: deque[float] = field(default_factory=lambda: deque(maxlen=MAX_RESPONSES))
    seconds: float = 0.0  # of the rounds in which it was here, from its first share on

    def observed(self) -> tuple[FloatArray, BoolArray]:
        """`times` and `answered`, as `planner.latency` takes them."""
        signed = np.array(self.responses)
        return np.abs(signed), np.isfinite(signed) & ~np.signbit(signed)


@dataclass(frozen=True)
class History:
    """A run's rounds as arrays, ready to draw."""

    round: FloatArray
    seconds: FloatArray  # so far
    bits: FloatArray  # sent up so far
    deadline: FloatArray
    loss: FloatArray  # NaN where there was no step
    speedup: float | None  # samples a second, over those of the fastest worker alone
    bytes_down: int
    workers: list[WorkerResponses]  # by name
    sums: FloatArray  # (workers, columns, 9): ROUNDS with a share, and the sums of the rest over those
    column_rounds: int  # how many a column sums; the first column starts at round 1
    last_with_alpha: RoundRecord | None
    shard_weights: dict[str, FloatArray]  # (columns,) for each shard of local data: the sum of its weights

    def mean(self, quantity: int) -> FloatArray:
        """(workers, columns), over the rounds with a share. NaN where there were none."""
        rounds = self.sums[..., ROUNDS]
        return self.sums[..., quantity] / np.where(rounds > 0, rounds, np.nan)


def _response(seen: WorkerRecord, deadline: float) -> float:
    if seen.outcome not in (Outcome.ON_TIME, Outcome.LATE):
        return math.inf
    return -deadline if seen.latency is None else seen.latency


def _natural_order(worker: WorkerResponses) -> list[str]:
    """Puts worker-2 before worker-10."""
    return [part.zfill(20) if part.isdigit() else part for part in re.split(r"(\d+)", worker.name)]


def history_of(records: Iterable[RoundRecord]) -> History:
    """Memory grows with the rounds and with the workers, but not with their product."""
    workers: dict[str, WorkerResponses] = {}
    sums, column_rounds, last_with_alpha, bytes_down = np.zeros((1, COLUMNS, 9)), 1, None, 0
    series, totals = [], Totals()
    shard_weights: dict[str, FloatArray] = defaultdict(lambda: np.zeros(COLUMNS))
    for record in records:
        loss = math.nan if record.loss is None else record.loss
        series.append((record.round, record.seconds, 8 * record.bytes_up, record.deadline, loss))
        totals.add(record)
        bytes_down += record.bytes_down
        last_with_alpha = record if record.alpha else last_with_alpha
        rows, values = [], []
        for seen in record.workers:
            if seen.name not in workers:
                workers[seen.name] = WorkerResponses(seen.name, len(workers))
            worker, response = workers[seen.name], _response(seen, record.deadline)
            worker.responses.append(response)
            rows.append(worker.row)
            failed = response == math.inf
            use = seen.samples > 0, seen.lag, seen.busy
            values.append((1, not (seen.on_time or failed), failed, seen.bits, seen.share, seen.p, *use))
        for name in workers.keys() & {*record.idle, *(seen.name for seen in record.workers)}:
            workers[name].seconds += record.seconds
        while len(workers) > len(sums):
            sums = np.concatenate([sums, np.zeros_like(sums)])
        while record.round > COLUMNS * column_rounds:
            for columns in (sums.swapaxes(0, 1), *shard_weights.values()):
                columns[: COLUMNS // 2] = columns[::2] + columns[1::2]
                columns[COLUMNS // 2 :] = 0
            column_rounds *= 2
        column = max(record.round - 1, 0) // column_rounds
        if rows:
            sums[rows, column] += values
        for name, weight in record.shards.items():
            shard_weights[name][column] += weight if math.isfinite(weight) else 0
    number, seconds, bits, deadline, losses = np.array(series, dtype=np.float64).T
    ordered = sorted(workers.values(), key=_natural_order)
    sums = sums[[worker.row for worker in ordered], : max(math.ceil(number.max() / column_rounds), 1)]
    by_round = number, seconds.cumsum(), bits.cumsum(), deadline, losses
    by_shard = {name: weights[: sums.shape[1]] for name, weights in shard_weights.items()}
    return History(
        *by_round, totals.speedup, bytes_down, ordered, sums, column_rounds, last_with_alpha, by_shard
    )
