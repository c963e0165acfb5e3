"""Give a worker no work for a while if it keeps failing, or keeps sending uploads that are out of line."""

import logging
from collections import deque
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from weakref import WeakKeyDictionary

from ..common.text import duration
from ..training.config import Config
from .participant import Participant
from .round import Outcome, Round, Step

log = logging.getLogger(__name__)

# With local data, a worker rests after failing in so many rounds in a row, or in several that took so long.
MAX_FAILURES, MAX_FAILING_SECONDS = 20, 600.0
MAX_OUTLIERS, OUTLIER_WINDOW = 3, 100  # any worker rests after so many in so many rounds of its own
FIRST_REST, LONGEST_REST = 10.0, 3600.0  # seconds; each is twice the one before


@dataclass
class _Record:
    """One worker's recent faults."""

    failures: int = 0  # rounds in a row in which it gave nothing that more patience would have brought
    failing_seconds: float = 0.0
    outliers: deque[int] = field(default_factory=lambda: deque(maxlen=OUTLIER_WINDOW))  # in each round
    rest: float = 0.0  # the length of its latest


class Rests:
    """The keeper of `Participant.rests_until`. A worker that is restarted begins with a clean record."""

    def __init__(self, config: Config) -> None:
        self.config = config
        self._records: WeakKeyDictionary[Participant, _Record] = WeakKeyDictionary()

    def stepped(
        self, closed: Round, step: Step, workers: Mapping[str, Participant], seconds: float, now: float
    ) -> None:
        for name in sorted(closed.outcomes.keys() & workers.keys()):
            worker = workers[name]
            record = self._records.setdefault(worker, _Record())
            record.outliers.append(closed.set_aside[name])
            # Where all fail, the run ends by another rule.
            if (
                self.config.local
                and step.loss is not None
                and self._keeps_failing(closed, name, record, seconds)
            ):
                why = f"has given no usable gradient in {record.failures} rounds in a row"
                _rest(worker, record, why, seconds, now)
            elif closed.set_aside[name] and sum(record.outliers) >= MAX_OUTLIERS:
                if _can_be_spared(worker, workers.values(), now):
                    why = f"has had {sum(record.outliers)} uploads set aside of late. Check its hardware"
                    _rest(worker, record, why, seconds, now)
            elif not record.failures and not any(record.outliers):
                record.rest = 0.0

    def _keeps_failing(self, closed: Round, name: str, record: _Record, seconds: float) -> bool:
        patient = closed.responses[name].assignment.deadline >= self.config.cluster.max_deadline
        if closed.outcomes[name] is Outcome.ON_TIME:
            record.failures, record.failing_seconds = 0, 0.0
        elif closed.outcomes[name] is not Outcome.LEFT and (patient or name in closed.failures):
            record.failures, record.failing_seconds = record.failures + 1, record.failing_seconds + seconds
            too_long = record.failures > 1 and record.failing_seconds >= MAX_FAILING_SECONDS
            return too_long or record.failures >= MAX_FAILURES
        return False


def _can_be_spared(worker: Participant, workers: Iterable[Participant], now: float) -> bool:
    """Whether others are here who hold all its data."""
    others = [each for each in workers if each is not worker and each.rests_until <= now]
    held = {shard.name for each in others for shard in each.shards}
    return bool(others) and all(shard.name in held for shard in worker.shards)


def _rest(worker: Participant, record: _Record, why: str, round_seconds: float, now: float) -> None:
    if worker.rests_until <= now:  # work that it still held may come in during a rest
        record.rest = max(min(2 * record.rest, LONGEST_REST), FIRST_REST, round_seconds)
        worker.rests_until = now + record.rest
        rest = duration(record.rest)
        log.warning('worker "%s" %s. It rests for %s, or until it is restarted', worker.name, why, rest)
