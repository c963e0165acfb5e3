"""The shards of local data: which there are, who holds them, and whether a round may go without one."""

import logging
import math
from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass

from ..common.errors import InputError
from ..training.config import ClusterConfig
from ..training.shards import Shard
from .participant import Participant, State
from .records import MAX_WORKERS_LISTED, ShardTotals, Totals
from .round import Round, Step

log = logging.getLogger(__name__)

SILENCE = 5.0  # seconds, after which a silent holder is taken to be gone


@dataclass(frozen=True)
class Presence:
    """Where the shards' holders are at one moment."""

    ready: Mapping[str, tuple[str, ...]]  # the shards of each worker that can be given work
    holders: Mapping[str, list[str]]  # by shard: those, and those that soon can
    missing: list[str]  # the shards with neither
    blocking: list[str]  # the shards for which the next round must wait
    changes_at: float  # when that may change without any event


class Coverage:
    """The keeper of `Totals.shards`. With shared data there are none, and it has no effect."""

    def __init__(self, cluster: ClusterConfig, totals: Totals) -> None:
        self.cluster, self.totals = cluster, totals

    def add(self, worker: str, shards: Sequence[Shard], others: Iterable[Shard] = ()) -> None:
        """Note what a worker holds, beside the others here. Raises InputError, having changed nothing."""
        known = self.totals.shards
        for shard in shards:
            if shard.name in known and known[shard.name].samples != shard.samples:
                raise InputError(
                    f"its copy of the shard {shard.name} gives {shard.samples:,} samples, and the run knows "
                    f"it with {known[shard.name].samples:,}. The same files must give the same data set."
                )
        # Machines may have the same name and path. What is still held there, or was before, is no change.
        in_use = {(each.place, each.name) for each in others}
        before = {p: name for name, each in known.items() for p in each.holders if (p, name) not in in_use}
        before |= {s.place: s.name for s in shards if s.name in known and s.place in known[s.name].holders}
        names, new = {each.name for each in shards}, [shard for shard in shards if shard.name not in known]
        for shard in shards:
            holders = known.setdefault(shard.name, ShardTotals(samples=shard.samples)).holders
            holders[shard.place] = worker
            if len(holders) > MAX_WORKERS_LISTED:
                del holders[next(iter(holders))]
        for shard in shards:
            was = before.get(shard.place, shard.name)
            if was != shard.name:
                del self.totals.shards[was].holders[shard.place]
            if was not in names:  # or it has only moved to another folder
                self._changed(worker, was, shard)
            elif shard in new:
                late = f" Rounds 1 to {self.totals.rounds} ran without it" if self.totals.rounds else ""
                news = f'worker "{worker}" brings the shard {shard.name}, of {shard.samples:,} samples'
                log.log(logging.WARNING if late else logging.INFO, "%s%s", news, late and f".{late}")
        self._share_out()

    def _changed(self, worker: str, was: str, shard: Shard) -> None:
        known = self.totals.shards
        old, new = known[was], known[shard.name]
        news = (
            f'the shard {was} of worker "{worker}" has changed, and is now {shard.name}: it had '
            f"{old.samples:,} samples and has {new.samples:,}"
        )
        if old.holders:
            others = ", ".join(f'"{name}"' for name in sorted(set(old.holders.values()))[:5])
            log.warning("%s. The copy of %s has not, so what the two share counts twice", news, others)
            return
        log.warning("%s", news)
        new.weight, new.missing_rounds = new.weight + old.weight, max(new.missing_rounds, old.missing_rounds)
        new.earlier_names += [*old.earlier_names, was]
        self.totals.shards = {shard.name if name == was else name: known[name] for name in known}
        self.totals.shards[shard.name] = new

    def _share_out(self) -> None:
        shards = self.totals.shards.values()
        samples, weight = sum(each.samples for each in shards), sum(each.weight for each in shards)
        for each in shards:
            each.due, each.achieved = each.samples / samples, each.weight / weight if weight else 0.0

    def presence(self, workers: Iterable[Participant], states: Mapping[str, State], now: float) -> Presence:
        """A round waits for a holder that is only behind, or its shard would weigh less than its due."""
        known, changes_at = self.totals.shards, math.inf
        ready: dict[str, tuple[str, ...]] = {}
        holders: defaultdict[str, list[str]] = defaultdict(list)
        for worker in workers if known else ():
            state = states[worker.name]
            gone_at = worker.link.heard_at + SILENCE if state is State.SILENT else math.inf
            changes_at = min(changes_at, gone_at) if gone_at > now else changes_at
            held = [shard.name for shard in worker.shards]
            if state is not State.RESTING and now < gone_at and (current := known.keys() & held):
                for name in current:
                    holders[name].append(worker.name)
                if state is State.READY:
                    ready[worker.name] = tuple(held)
        covered, waits = (
            {name for held in ready.values() for name in held},
            self.cluster.missing_shard == "wait",
        )
        missing = [name for name in known if name not in holders]
        blocking = [name for name in known if name not in covered and (waits or name in holders or not ready)]
        return Presence(ready, dict(holders), missing, blocking, changes_at)

    def stepped(self, closed: Round, step: Step) -> None:
        if not self.totals.shards or step.loss is None:
            return
        for name, each in self.totals.shards.items():
            each.weight += step.shards.get(name, 0.0)
            each.missing_rounds += closed.plan.due.get(name) == 0
        self._share_out()
