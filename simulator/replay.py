"""Response times from a live run's `rounds.jsonl`.

The log has no time for a worker that was late, or had no share. Such a time is drawn: beyond that round's
deadline if it was late, and from the worker's own distribution if it was idle.
"""

import itertools
import math
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import xxhash

from ..common.errors import InputError
from ..planner.code import FloatArray
from ..planner.latency import BoolArray, late_curve
from ..training.records import RoundRecord, WorkerRecord
from ..training.round import Outcome
from .rounds_file import read_rounds
from .stragglers import FAILED, Draw

GRID = np.geomspace(1e-4, 1e4, 1000)  # seconds: a tenth of a millisecond to three hours

Seen = tuple[float, bool]  # a time, and whether it is the latency or only a lower limit to it


@dataclass(frozen=True)
class Replay:
    source: str
    rounds: list[tuple[dict[str, Seen], float]]  # who was there, and the master's own seconds
    late: dict[str, FloatArray]  # P(T > t) on GRID
    fastest: dict[str, float]

    def describe(self) -> str:
        return f"A replay of the {len(self.late)} workers in {self.source}, {len(self.rounds):,} rounds long."

    def key(self) -> str:
        return xxhash.xxh3_64_hexdigest(repr(self.rounds).encode())

    def draws(self, seed: int, *, punctual: bool) -> Iterator[Draw]:
        rng = np.random.default_rng(seed)
        for workers, overhead in itertools.cycle(self.rounds):
            if punctual:
                yield Draw(self.fastest, overhead)
            else:
                yield Draw(
                    {n: t if known else self._beyond(n, t, rng) for n, (t, known) in workers.items()},
                    overhead,
                )

    def _beyond(self, name: str, seconds: float, rng: np.random.Generator) -> float:
        late = self.late[name]
        level = rng.random() * float(np.interp(seconds, GRID, late))
        return max(float(np.interp(-level, -late, GRID, right=math.inf)), math.nextafter(seconds, math.inf))

    def given_p(self, seed: int, deadline: float) -> None:
        return None


def _seen(worker: WorkerRecord, record: RoundRecord) -> Seen:
    if worker.latency is not None:
        return worker.latency, True
    return (record.deadline, False) if worker.outcome is Outcome.LATE else (FAILED, True)


def load_replay(path: Path) -> Replay:
    """`path` is the file, or its run folder."""
    path = path / "rounds.jsonl" if path.is_dir() else path
    rounds: list[tuple[dict[str, Seen], float]] = []
    histories: dict[str, list[Seen]] = {}
    for record in read_rounds(path):
        workers = {worker.name: _seen(worker, record) for worker in record.workers}
        waited = max((min(t, record.deadline) for t, _ in workers.values() if t is not FAILED), default=0.0)
        for name, seen in workers.items():
            histories.setdefault(name, []).append(seen)
        workers |= {name: (0.0, False) for name, state in record.idle.items() if state == "ready"}
        rounds.append((workers, max(record.seconds - waited, 0.0)))

    late, fastest = {}, {}
    for name in {name: None for workers, _ in rounds for name in workers}:
        seen_times = [seen for seen in histories.get(name, []) if seen[0] is not FAILED]
        times = np.array([t for t, _ in seen_times], dtype=np.float64)
        answered: BoolArray = np.array([known for _, known in seen_times], dtype=bool)
        late[name] = late_curve(times, answered, GRID, "shifted_exponential")
        if answered.any():
            fastest[name] = float(times[answered].min())
    if not fastest:
        raise InputError(f"{path}: no worker ever answered, so there are no latencies to replay.")
    return Replay(str(path), [each for each in rounds if each[0]], late, fastest)
