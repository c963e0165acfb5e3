"""Plan each round on local data, where a worker may be left out only if others hold its shards."""

import logging
import math
from collections.abc import Collection, Mapping
from dataclasses import replace

import numpy as np

from ...common.text import duration
from ...training.config import Config
from ...training.shards import MIN_SAMPLES
from ..assignment import Assignment, PlanRequest, RoundPlan, WorkerStatus
from ..codec_variance import CodecVariance
from ..noise import MAX_NU
from ..round import Round, Step
from .lockstep import NEVER_ON_TIME, Conditions, Draft
from .scheduler import NEW, TOO_SLOW, Scheduler
from .shard_loads import ShardLoads, by_due, choose_shard_loads
from .shard_lockstep import ShardPlanner
from .timings import MIN_RESPONSES

log = logging.getLogger(__name__)

WARN_AFTER = 10  # rounds in a row with a longer deadline than the user's


class ShardScheduler(Scheduler):
    """The scheduler for local data. Its rounds are always in lockstep."""

    lockstep: ShardPlanner

    def __init__(self, config: Config, variance: CodecVariance, min_batch: int) -> None:
        super().__init__(config, variance, np.zeros(0, np.int64), max(min_batch, MIN_SAMPLES), ShardPlanner)
        self._holdings: tuple[object, object] | None = None
        self._shard_loads: dict[tuple[str, ...], ShardLoads] = {}  # the newest, by their workers
        self._missed: dict[str, int] = {}  # by shard: the rounds in a row without an upload of it
        self._kept_deadline = 0  # the newest round with the user's own
        self._has_warned = False

    def plan(self, number: int, request: PlanRequest, nu: float | None) -> RoundPlan:
        held = {name: status.shards for name, status in request.ready.items()}
        if self._holdings != (held, request.shards):
            self._holdings, self._changed = (held, request.shards), True
            self.lockstep.use(held, request.shards)
            self.total = self.lockstep.total
        # Sites share too little signal to measure ν by, and the decoder's memory cancels what they differ in.
        return self._waiting_for_overdue(super().plan(number, request, MAX_NU))

    def observe_round(self, closed: Round, step: Step) -> None:
        super().observe_round(closed, step)
        came = {shard for arrival in closed.counted for shard in arrival.response.assignment.shards}
        self._missed = {name: self._missed.get(name, 0) + 1 for name in closed.plan.due.keys() - came}

    def _waiting_for_overdue(self, plan: RoundPlan) -> RoundPlan:
        """The round waits for the likeliest holder of each shard that has missed too many in a row.

        The decoder's memory of a shard goes stale in a few steps. That holder's p is 0 for this one round.
        """
        cluster, waits = self.config.cluster, self.config.coding.scheme == "adaptive"
        limit = cluster.max_missed_rounds if waits and cluster.max_missed_rounds else math.inf
        overdue, awaited = {name for name, count in self._missed.items() if count >= limit}, {}
        for name, work in sorted(plan.assignments.items(), key=lambda item: item[1].p) if overdue else ():
            if not overdue.isdisjoint(work.shards):
                overdue -= {*work.shards}
                awaited[name] = replace(work, p=0.0, deadline=max(work.deadline, cluster.max_deadline))
        if not awaited:
            return plan

        def decoder(arrived: Collection[str]) -> dict[str, float]:
            return {n: awaited[n].share if n in awaited else w for n, w in plan.decoder(arrived).items()}

        return replace(plan, assignments={**plan.assignments, **awaited}, decoder=decoder)

    def _trials(
        self, number: int, plan: RoundPlan, ready: Mapping[str, WorkerStatus]
    ) -> dict[str, Assignment]:
        return {
            name: self.lockstep.over(name, dict.fromkeys(ready[name].shards, 1.0), work)
            for name, work in super()._trials(number, plan, ready).items()
        }

    def _replan(self, number: int, ready: Mapping[str, WorkerStatus], nu: float | None) -> RoundPlan:
        self._forget_departed(ready)
        everyone, planner = sorted(ready), self.lockstep
        new = {name for name in everyone if len(self.timings[name]) < MIN_RESPONSES and not planner.given_p}
        left_out = dict.fromkeys(new - planner.needed(new, everyone), NEW)
        names = [name for name in everyone if name not in left_out]
        for name in names:
            self.timings[name].refit(ready[name])
        shortest = self._shortest if number <= self._shortest_until else 0.0
        deadline = planner.fixed_deadline(names, starting=not new.isdisjoint(names), shortest=shortest)
        given = Conditions(deadline, shortest, self._step_seconds, nu, self.down_bits, self._last_work)

        draft, down_bits, used = self._draft(number, names, ready, given)
        hopeless = set(planner.never_on_time(draft, used))
        if hopeless := hopeless - planner.needed(hopeless, draft.names):
            left_out |= dict.fromkeys(hopeless, NEVER_ON_TIME)
            names = [name for name in names if name not in hopeless]
            draft, down_bits, used = self._draft(number, names, ready, given)
        plan = planner.finish(draft, down_bits, used)
        left_out |= {name: TOO_SLOW for name in names if name not in draft.names} | dict(plan.left_out)
        plan = replace(plan, left_out=dict(sorted(left_out.items())))
        self._stands_until = number + self._lifetime(plan)
        self._announce(plan)
        self._announce_deadline(number, plan)
        return plan

    def _draft(
        self, number: int, names: list[str], ready: Mapping[str, WorkerStatus], given: Conditions
    ) -> tuple[Draft, float, Conditions]:
        """With the update's bits, and the conditions under which it holds."""
        loads = self._fitted_loads(number, names, ready)
        draft = self.lockstep.draft_team(names, loads.batches, loads.bits, given)
        if given.deadline and self.lockstep.is_too_short(draft, given):  # the weights come before the clock
            given = replace(given, deadline=None, shortest=given.deadline)
            draft = self.lockstep.draft_team(names, loads.batches, loads.bits, given)
        return draft, loads.down_bits, given

    def _fitted_loads(self, number: int, names: list[str], ready: Mapping[str, WorkerStatus]) -> ShardLoads:
        coding, holdings = self.config.coding, self.lockstep.holdings(names)
        fits = coding.scheme == "adaptive" and not self.lockstep.full
        timed = fits and all(self.timings[name].has_recent_answer() for name in names)
        if not (timed and (machines := self._machines(names, ready))):
            batches = by_due(holdings, self.total, self.min_batch)
            return ShardLoads(batches, np.full(len(names), coding.mean_bits), coding.mean_down_bits)
        on_time = [
            (self.timings[name].on_time_answers() + 1) / (len(self.timings[name]) + 1) for name in names
        ]
        machines = machines._replace(on_time=np.array(on_time))  # over as long a time as p is
        options = self._options(number, machines, lockstep=True)
        loads = choose_shard_loads(
            holdings, machines, options, self._standing.deadline if self._standing else 0.0
        )
        current = self._shard_loads.get(tuple(names))
        loads = current if current and loads.is_close_to(current) else loads  # p is best known for those
        self._shard_loads = {tuple(names): loads}
        return loads

    def _announce_deadline(self, number: int, plan: RoundPlan) -> None:
        wanted = self.config.cluster.deadline
        if wanted == "auto" or plan.deadline <= wanted or not self._kept_deadline:
            self._kept_deadline = number
        elif number - self._kept_deadline >= WARN_AFTER and not self._has_warned:
            self._has_warned = True
            log.warning(
                "no holder of some shard makes cluster.deadline (%s), so the rounds wait for up to %s. "
                "A copy of that shard on a quicker worker would help",
                *(duration(wanted), duration(plan.deadline)),
            )
