"""Tell the log about workers' troubles, without repeating one every round."""

import logging
import time
from collections.abc import Collection, Mapping
from dataclasses import dataclass, field

from ..common.logs import RateLimitedWarnings
from ..rounds.participant import State
from ..rounds.records import ShardTotals, Totals
from ..rounds.round import Outcome
from ..training.config import ClusterConfig
from .metrics import Metrics
from .roster import ConnectedWorker

log = logging.getLogger(__name__)

REPEAT_AFTER = 30.0
MAX_ERROR_KINDS = 10
SILENT_FOR = 2.0  # seconds; a shorter silence is ordinary straggling
FAILURE_WORDS = {
    Outcome.NON_FINITE: "had a non-finite upload",
    Outcome.INVALID: "sent an invalid upload",
    Outcome.SET_ASIDE: "had an upload set aside",
}


def describe_shard(name: str, shard: ShardTotals) -> str:
    holders = ", ".join(f'"{holder}"' for holder in sorted(set(shard.holders.values()))[:3])
    return f"the shard {name} ({shard.due:.1%} of the data, last held by {holders})"


@dataclass
class _Logged:
    """What the log has already said about one worker."""

    errors: int = 0
    logged_at: float = -REPEAT_AFTER
    kinds: set[str] = field(default_factory=set)  # of error, that the log has had
    state: State = State.JOINING
    since: float = 0.0
    told: bool = False


class Notices:
    """The log's warnings about workers. The metrics count every failure, also those that are not logged."""

    def __init__(self, metrics: Metrics) -> None:
        self._metrics = metrics
        self._workers: dict[str, _Logged] = {}
        self._unreadable = RateLimitedWarnings(log, "samples were left out")
        self._missing: set[str] = set()

    def shards(self, missing: Collection[str], totals: Totals, cluster: ClusterConfig) -> None:
        outcome = "The run waits" if cluster.missing_shard == "wait" else "The run goes on without its data"
        for name in missing:
            if name not in self._missing:
                shard = describe_shard(name, totals.shards[name])
                log.warning("no holder of %s is here. %s (cluster.missing_shard)", shard, outcome)
        for name in sorted(self._missing.difference(missing) & totals.shards.keys()):
            log.info("the shard %s has a holder again", name)
        self._missing = set(missing)

    def unreadable(self, worker: ConnectedWorker, detail: str) -> None:
        worker.error = f"left out a sample: {detail}"
        self._unreadable.warn(f'worker "{worker.name}" {worker.error}')

    def error(self, worker: ConnectedWorker, number: int, outcome: Outcome, error: str) -> None:
        name, worker.error = worker.name, f"round {number}: {error}"
        logged, now = self._workers.setdefault(name, _Logged()), time.monotonic()
        logged.errors += 1
        if not worker.left_at:  # or its series would never be removed
            self._metrics.failed(name, outcome)
        kind = error.partition(":")[0]
        if now - logged.logged_at >= REPEAT_AFTER or (
            kind not in logged.kinds and len(logged.kinds) < MAX_ERROR_KINDS
        ):
            logged.logged_at = now
            if len(logged.kinds) < MAX_ERROR_KINDS:
                logged.kinds.add(kind)
            count = f" ({logged.errors} failures so far)" if logged.errors > 1 else ""
            log.warning(
                'worker "%s" %s in round %d: %s%s',
                name,
                FAILURE_WORDS.get(outcome, "failed"),
                number,
                error,
                count,
            )

    def states(self, states: Mapping[str, State]) -> None:
        self._workers = {name: self._workers.get(name) or _Logged() for name in states}
        now = time.monotonic()
        for name, state in states.items():
            logged = self._workers[name]
            if state is not logged.state:
                logged.state, logged.since = state, now
            if logged.told and state is State.READY:
                log.info('worker "%s" is back in step', name)
                logged.told = False
            elif not logged.told and state is State.SILENT and now - logged.since >= SILENT_FOR:
                log.warning('worker "%s" is silent, and gets no share until it answers', name)
                logged.told = True
            elif logged.since == now and state is State.LINK_TOO_SLOW:
                log.warning(
                    'worker "%s": its link cannot keep up with the updates, so it gets no share. '
                    "A lower coding.downlink_bits or a larger train.batch_size would give it time",
                    name,
                )
                logged.told = True
