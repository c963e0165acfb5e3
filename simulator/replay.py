"""Response times from a live run's `rounds.jsonl`.

A time is split as the master splits it: what the load explains, which follows the simulated plan, and a
rest, which is replayed. The log has no time for a worker that gave up late work, or had none. Such a rest is
drawn: beyond that round's deadline if it was late, and from the worker's own distribution if it was idle.
"""

import itertools
import logging
import math
from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

import numpy as np
import xxhash

from ..common.errors import InputError
from ..common.files import text_lines
from ..planner.code import FloatArray
from ..planner.latency import late_curve
from ..planner.pace import Pace
from ..rounds.records import Answer, RoundRecord, WorkerRecord, parse_rounds
from ..rounds.round import Outcome
from .stragglers import FAILED, Draw

log = logging.getLogger(__name__)

GRID = np.append(0, np.geomspace(1e-5, 1e4, 1000))  # seconds past a worker's quickest rest


class LoggedResponse(NamedTuple):
    """One worker's response in one round, as far as the log has it."""

    seconds: float
    known: bool  # or else `seconds` is only a lower limit
    load: tuple[float, float, float] = (0, 0, 0)
    phases: tuple[float, float, float] = (0, 0, 0)


IDLE = LoggedResponse(-math.inf, False)


@dataclass(frozen=True)
class Replay:
    """The response times of a live run, as a source of draws."""

    source: str
    rounds: list[tuple[dict[str, tuple[float, bool]], float]]  # the rests, and the master's own seconds
    late: dict[str, FloatArray]  # P(rest > fastest + GRID)
    fastest: dict[str, float]
    paces: dict[str, Pace]

    def describe(self) -> str:
        return f"A replay of the workers in {self.source}, {len(self.rounds):,} rounds long."

    def key(self) -> str:
        return xxhash.xxh3_64_hexdigest(repr((self.rounds, self.paces)).encode())

    def draws(self, seed: int, *, punctual: bool) -> Iterator[Draw]:
        rng = np.random.default_rng(seed)
        for workers, overhead in itertools.cycle(self.rounds):
            rests = {name: t if known else self._beyond(name, t, rng) for name, (t, known) in workers.items()}
            yield Draw(self.fastest if punctual else rests, overhead, self.paces)

    def _beyond(self, name: str, seconds: float, rng: np.random.Generator) -> float:
        if name not in self.fastest:
            return math.inf
        late, times = self.late[name], self.fastest[name] + GRID
        level = rng.random() * float(np.interp(seconds, times, late, left=1.0))
        return max(float(np.interp(-level, -late, times, right=math.inf)), seconds + 1e-9)

    def given_p(self, seed: int, deadline: float) -> None:
        return None


def _answered(answer: Answer | WorkerRecord, down_bits: float) -> LoggedResponse:
    phases = answer.compute, answer.upload, answer.download
    return LoggedResponse(answer.latency or 0.0, True, (answer.batch, answer.bits, down_bits), phases)


def _seen(worker: WorkerRecord, record: RoundRecord) -> LoggedResponse:
    if worker.latency is not None:
        return _answered(worker, record.down_bits)
    if worker.outcome is Outcome.LATE:
        return LoggedResponse(record.deadline, False, (worker.batch, worker.bits, record.down_bits))
    return LoggedResponse(FAILED, True)


def _read(path: Path) -> list[tuple[dict[str, LoggedResponse], float]]:
    rounds: list[tuple[dict[str, LoggedResponse], float]] = []
    by_number: dict[int, dict[str, LoggedResponse]] = {}
    lagged = False
    for record in parse_rounds(text_lines(path), path):
        lagged |= any(worker.lag for worker in record.workers)
        workers = {worker.name: _seen(worker, record) for worker in record.workers}
        waits = [
            min(seen.seconds, record.deadline) for seen in workers.values() if seen.seconds is not FAILED
        ]
        by_number[record.round] = workers | {
            name: IDLE for name, state in record.idle.items() if state == "ready"
        }
        rounds.append((by_number[record.round], max(record.seconds - max(waits, default=0.0), 0.0)))
        for answer in record.other_answers:
            by_number.get(answer.round, {})[answer.name] = _answered(answer, answer.down_bits)
    if lagged:
        log.warning("that run overlapped, and a replay is in lockstep. Describe its machines with --fleet")
    return [each for each in rounds if each[0]]


def load_replay(path: Path) -> Replay:
    """`path` is the file, or its run folder."""
    path = path / "rounds.jsonl" if path.is_dir() else path
    rounds = _read(path)
    histories: defaultdict[str, list[LoggedResponse]] = defaultdict(list)
    for workers, _ in rounds:
        for name, seen in workers.items():
            histories[name] += [seen] if math.isfinite(seen.seconds) else []

    late, fastest, paces = {}, {}, {}
    for name, history in histories.items():
        if not any(seen.known for seen in history):
            log.warning('%s has no answer from "%s", so it never answers in the replay either', path, name)
            continue
        seconds, known, loads, phases = map(np.array, zip(*history, strict=True))
        paces[name] = Pace().refit(loads[known], phases[known])
        rests = seconds - loads @ paces[name].slopes
        fastest[name] = float(rests[known].min())
        late[name] = late_curve(rests, known, fastest[name] + GRID, "shifted_exponential")
    if not fastest:
        raise InputError(f"{path}: no worker ever answered, so there are no latencies to replay.")

    slopes = {name: paces.get(name, Pace()).slopes for name in histories}
    replayed = [
        (
            {
                name: (seen.seconds - float(slopes[name] @ seen.load), seen.known)
                for name, seen in workers.items()
            },
            own,
        )
        for workers, own in rounds
    ]
    return Replay(str(path), replayed, late, fastest, paces)
