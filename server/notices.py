"""Tell the log about workers' troubles, without repeating one every round."""

import logging
import time
from collections.abc import Mapping
from dataclasses import dataclass, field

from ..common.logs import RateLimitedWarnings
from ..rounds.participant import ConnectedWorker, State
from ..rounds.round import Outcome

log = logging.getLogger(__name__)

REPEAT_AFTER = 30.0
MOST_KINDS = 10
SILENT_FOR = 2.0  # seconds; a shorter silence is ordinary straggling
WORDS = {Outcome.NON_FINITE: "had a non-finite upload", Outcome.INVALID: "sent an invalid upload"}


@dataclass
class _Worker:
    errors: int = 0
    logged_at: float = -REPEAT_AFTER
    kinds: set[str] = field(default_factory=set)  # of error, that the log has had
    state: State = State.JOINING
    since: float = 0.0
    told: bool = False


class Notices:
    def __init__(self) -> None:
        self._workers: dict[str, _Worker] = {}
        self._unreadable = RateLimitedWarnings(log, "samples were left out")

    def unreadable(self, member: ConnectedWorker, detail: str) -> None:
        member.error = f"left out a sample: {detail}"
        self._unreadable.warn(f'worker "{member.name}" {member.error}')

    def error(self, member: ConnectedWorker, number: int, outcome: Outcome, error: str) -> None:
        name, member.error = member.name, f"round {number}: {error}"
        worker, now = self._workers.setdefault(name, _Worker()), time.monotonic()
        worker.errors += 1
        kind = error.partition(":")[0]
        if now - worker.logged_at >= REPEAT_AFTER or (
            kind not in worker.kinds and len(worker.kinds) < MOST_KINDS
        ):
            worker.logged_at = now
            if len(worker.kinds) < MOST_KINDS:
                worker.kinds.add(kind)
            count = f" ({worker.errors} failures so far)" if worker.errors > 1 else ""
            log.warning(
                'worker "%s" %s in round %d: %s%s', name, WORDS.get(outcome, "failed"), number, error, count
            )

    def states(self, states: Mapping[str, State]) -> None:
        self._workers = {name: self._workers.get(name) or _Worker() for name in states}
        now = time.monotonic()
        for name, state in states.items():
            worker = self._workers[name]
            if state is not worker.state:
                worker.state, worker.since = state, now
            if worker.told and state is State.READY:
                log.info('worker "%s" is back in step', name)
                worker.told = False
            elif not worker.told and state is State.SILENT and now - worker.since >= SILENT_FOR:
                log.warning('worker "%s" is silent, and gets no share until it answers', name)
                worker.told = True
            elif worker.since == now and state is State.LINK_TOO_SLOW:
                log.warning(
                    'worker "%s": its link cannot keep up with the updates, so it gets no share. '
                    "A lower coding.downlink_bits or a larger train.batch_size would give it time",
                    name,
                )
                worker.told = True
