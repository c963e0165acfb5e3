"""Plan each round from what earlier rounds showed: who gets a share, who gets trial work, and of what."""

import logging
import math
from collections import defaultdict
from collections.abc import Collection, Mapping
from dataclasses import replace

import numpy as np

from ...planner.code import FloatArray, IntArray
from ...planner.pace import COMPUTE, DOWN, Line
from ...training.config import Config
from ...training.seeds import SeedUse, derive
from ..assignment import Assignment, PlanRequest, Response, RoundPlan, WorkerStatus
from ..codec_variance import CodecVariance
from ..round import Round, Step
from .lag_watch import LagWatch, lag_cost
from .loads import DOWN_BITS, FREE, UP_BITS, Loads, Machines, Options, choose_loads
from .lockstep import NEVER_ON_TIME, NO_TURN, Conditions, LockstepPlanner
from .overlapped import plan_overlap
from .timings import MIN_RESPONSES, Timings

log = logging.getLogger(__name__)

REPLAN_EVERY = TRIAL_EVERY = DOUBLED_FOR = 10  # rounds
MAX_DEPARTED_WORKERS = 1000  # whose timings are kept
MAX_PIPELINE = 3  # rounds

# Why a worker has no share.
NEW = "it is being timed"
STUCK = "it has not answered for a long time"
TOO_SLOW = "its link or its fixed costs would slow the rounds by more than it adds"
OVERLAP = "overlap"  # no reason, but news as they are


def _expected_samples(plan: RoundPlan) -> float:
    return sum(work.batch * (1 - work.p) for work in plan.assignments.values())


class Scheduler:
    """The maker of plans, and its memory of every worker's response times."""

    def __init__(
        self,
        config: Config,
        variance: CodecVariance,
        sizes: IntArray,
        min_batch: int,
        planner: type[LockstepPlanner] = LockstepPlanner,
    ) -> None:
        self.config, self.variance, self.min_batch = config, variance, min_batch
        self.timings: defaultdict[str, Timings] = defaultdict(Timings)
        self.lockstep, self.lag_watch = planner(config, variance, sizes, min_batch, self.timings), LagWatch()
        self.total = self.lockstep.total
        self.counted: dict[str, int] = {}  # the newest round in which each worker's upload had a weight
        self.down_bits = 0.0  # of the newest update
        self._step_seconds = 0.0
        self._last_work: dict[str, int] = {}
        self._standing: RoundPlan | None = None  # it serves several rounds, each with seeds of its own
        self._planned_for: list[str] = []
        self._stands_until = 0
        self._loads: dict[tuple[str, ...], Loads] = {}  # the newest, by the workers that they are for
        self._shortest, self._shortest_until = 0.0, 0  # a doubled deadline
        self._changed = False
        self._announced: set[str] = set()

    def observe(self, name: str, response: Response) -> None:
        if not self.lockstep.given_p:
            timings = self.timings[name]
            self._changed |= timings.add(response) or len(timings) <= MIN_RESPONSES
            self._changed |= response.answered and not response.assignment.share  # it may have earned one

    def observe_round(self, closed: Round, step: Step) -> None:
        self.down_bits = 0.0 if step.loss is None else closed.plan.down_bits
        counted = {arrival.name for arrival in closed.counted}
        for arrival in closed.counted:
            if arrival.response.assignment.serial:
                self.observe(arrival.name, arrival.response)
        for name, work in closed.plan.assignments.items():
            if work.depth:
                self.timings[name].add_round(missed=name not in counted)
            else:
                self.observe(name, closed.responses[name])
        if step.loss is not None and self.config.train.max_lag == "auto":
            lag = sum(arrival.lag for arrival in closed.counted) / len(closed.counted)
            self._changed |= self.lag_watch.add(step.loss, lag)

    def restore(self, rows: Mapping[str, FloatArray]) -> None:
        self.timings.update({name: Timings(each) for name, each in rows.items()})

    def plan(self, number: int, request: PlanRequest, nu: float | None) -> RoundPlan:
        self._learn(request)
        plan, ready = self._standing, request.ready
        if self._changed or not plan or self._planned_for != sorted(ready) or number >= self._stands_until:
            plan = self._standing = self._replan(number, ready, nu)
            self._changed, self._planned_for = False, sorted(ready)
        seats = {name: seat for seat, name in enumerate([*plan.assignments, *plan.left_out])}

        def dated(name: str, work: Assignment) -> Assignment:
            self._last_work[name], rounds = number, (number, number + 1)
            seed, next_seed = (
                derive(self.config.train.seed, SeedUse.ASSIGNMENT, n, seats[name]) for n in rounds
            )
            p = self.timings[name].missed_rounds if work.depth else work.p
            work = replace(work, counted=self.counted.get(name, 0), down_bits=self.down_bits, p=p)
            return replace(work, round=number, seed=seed, next_seed=next_seed)

        trials = {name: dated(name, work) for name, work in self._trials(number, plan, ready).items()}
        assignments = {name: dated(name, work) for name, work in plan.assignments.items()}
        return replace(plan, round=number, assignments=assignments, trials=trials)

    def _learn(self, request: PlanRequest) -> None:
        # The master's own time falls at once and rises slowly, past any one slow step.
        self._step_seconds = min(request.step_seconds, 0.9 * self._step_seconds + 0.1 * request.step_seconds)
        if too_short := request.too_short:
            self._shortest = min(2 * too_short.deadline, self.config.cluster.max_deadline)
            self._shortest_until, self._changed = too_short.round + DOUBLED_FOR, True
        for name, response in request.other_responses:
            self.observe(name, response)
        for name, work in self._standing.assignments.items() if self._standing else ():
            if work.depth and (status := request.ready.get(name)):
                self._changed |= not status.overlaps or self._is_stuck(status)

    def _is_stuck(self, status: WorkerStatus) -> bool:
        return self._standing is not None and status.quiet_seconds > 2 * self._standing.deadline

    def _trials(
        self, number: int, plan: RoundPlan, ready: Mapping[str, WorkerStatus]
    ) -> dict[str, Assignment]:
        """On an even batch, and then in turn on a smaller one, which tells fixed costs from slowness."""
        lightest, trials = min(plan.assignments.values(), key=lambda work: work.bits), {}
        batch = lightest.batch if self.lockstep.full else max(self.total // len(ready), self.min_batch)
        for name, why in plan.left_out.items():
            due = why == NEW or number - self._last_work.get(name, 0) >= TRIAL_EVERY
            if due and why != NO_TURN and not ready[name].busy and not self.lockstep.given_p:
                small = (
                    why != NEW
                    and self.timings[name].last_answered_batch() >= batch
                    and not self.lockstep.full
                )
                size = max(batch // 4, self.min_batch) if small else batch
                trials[name] = replace(lightest, batch=size, share=0.0, depth=0, p=float(why != NEW))
        return trials

    def _replan(self, number: int, ready: Mapping[str, WorkerStatus], nu: float | None) -> RoundPlan:
        self._forget_departed(ready)
        everyone, timings = sorted(ready), self.timings
        starting = max(len(timings[name]) for name in everyone) < MIN_RESPONSES  # these rounds wait for all
        shortest = self._shortest if number <= self._shortest_until else 0.0
        deadline = self.lockstep.fixed_deadline(everyone, starting, shortest)
        given = Conditions(deadline, shortest, self._step_seconds, nu, self.down_bits, self._last_work)

        # A newcomer's speed and p are guesses, so it does trial work first, unless everyone is new.
        enough = 1 if self._standing and self._standing.max_lag else MIN_RESPONSES  # overlap needs no p
        left_out = {name: NEW for name in everyone if not starting and len(timings[name]) < enough}
        left_out |= {name: STUCK for name in everyone if self._is_stuck(ready[name])}
        names = [name for name in everyone if name not in left_out] or everyone
        for name in names:
            timings[name].refit(ready[name])
        timed = [name for name in names if timings[name].has_recent_answer()]
        machines = self._machines(timed, ready) if timed == names or not starting else None

        plan = self._fitted_plan(number, timed, machines, given) if machines else None
        if not plan or min(work.p for work in plan.assignments.values()) > 0.5:
            # The whole batch may be too much for those who could be on time.
            evenly = self.lockstep.plan_evenly(names, given)
            plan = plan if plan and _expected_samples(evenly) <= 2 * _expected_samples(plan) else evenly
        left_out = {name: TOO_SLOW if name in timed else NEVER_ON_TIME for name in names} | left_out
        left_out = {
            name: plan.left_out.get(name, why)
            for name, why in left_out.items()
            if name not in plan.assignments
        }
        alone = float((machines.call + machines.per_sample * self.total).min()) if machines else 0.0
        plan = replace(plan, left_out=left_out, alone_seconds=alone)
        self._stands_until = number + self._lifetime(plan)
        self._announce(plan)
        return plan

    def _lifetime(self, plan: RoundPlan) -> int:
        """A plan stands for longer as the evidence grows, unless p was estimated for other bits."""
        timings = [self.timings[name] for name in plan.assignments]
        other_bits = plan.down_bits != self.down_bits and any(each.pace.slopes[DOWN] for each in timings)
        if other_bits or NO_TURN in plan.left_out.values():
            return 1
        return (
            REPLAN_EVERY if self.lockstep.given_p else min(max(min(map(len, timings)) // 10, 1), REPLAN_EVERY)
        )

    def _fitted_plan(
        self, number: int, names: list[str], machines: Machines, given: Conditions
    ) -> RoundPlan | None:
        """With batches and bits that fit the machines, or None where the settings call for even batches."""
        config = self.config
        if (
            config.coding.scheme != "adaptive"
            or self.lockstep.full
            or len(names) * self.min_batch > self.total
        ):
            return None
        loads = choose_loads(machines, self._options(number, machines), self._loads.get(tuple(names)))
        self._loads = {tuple(names): loads}
        if loads.lag:
            return plan_overlap(names, loads, machines, self.lockstep, given, self._max_lag())
        plan, hopeless = self.lockstep.plan_loads(names, loads, given)
        if hopeless:  # the rest must take on their batches, which may make those late in their turn
            rest = np.array([name not in hopeless for name in names])
            fewer = choose_loads(machines.only(rest), self._options(number, machines, lockstep=True), None)
            other, _ = self.lockstep.plan_loads(
                [name for name in names if name not in hopeless], fewer, given
            )
            if _expected_samples(other) >= _expected_samples(plan) / 2:
                return replace(other, left_out=dict.fromkeys(hopeless, NEVER_ON_TIME))
        return plan

    def _machines(self, names: list[str], ready: Mapping[str, WorkerStatus]) -> Machines | None:
        """None while no speed is known."""
        if all(self.timings[name].pace.lines[COMPUTE] == Line() for name in names):
            return None
        return Machines(*np.array([(*self.timings[n].machine(), ready[n].overlaps) for n in names]).T)

    def _options(self, number: int, machines: Machines, *, lockstep: bool = False) -> Options:
        config, coding, cluster = self.config, self.config.coding, self.config.cluster
        max_lag = self._max_lag() if machines.overlaps.any() and not lockstep else 0
        lags = [*range(1, int(min(max_lag, MAX_PIPELINE)) + 1), FREE] if max_lag else []
        free_up = coding.bits == "auto" and coding.codec == "rotated" and machines.up.any()
        free_down = coding.downlink_bits == "auto" and machines.down.any()
        return Options(
            self.total,
            self.min_batch,
            UP_BITS if free_up else np.array([coding.mean_bits]),
            DOWN_BITS if free_down else np.array([coding.mean_down_bits]),
            [0, *lags] if config.train.max_lag == "auto" else lags or [0],
            max_lag,
            self.variance.at,
            lag_cost(number, plain_sgd=self.variance.plain_sgd),
            cluster.max_variance,
            self._step_seconds,
            math.inf if cluster.deadline == "auto" else cluster.deadline,
            cluster.sideline and cluster.deadline == "auto",
        )

    def _max_lag(self) -> float:
        if self.config.train.max_lag != "auto":
            return self.config.train.max_lag
        return self.lag_watch.limit if self.config.may_overlap else 0

    def _announce(self, plan: RoundPlan) -> None:
        """Log each kind of plan that a user may not expect, the first time that it is made."""
        working = f"{len(plan.assignments)} of {len(plan.assignments) + len(plan.left_out)} workers"
        news = {
            OVERLAP: "the workers compute while the updates travel (train.max_lag)",
            TOO_SLOW: f"training is quicker with {working}. `gc-master status` says why",
            NO_TURN: f"train.batch_size is enough for only {working}, so they take turns",
        }
        kinds = {*plan.left_out.values(), OVERLAP if plan.max_lag else ""}
        for kind in sorted(news.keys() & kinds - self._announced):
            self._announced.add(kind)
            log.log(logging.WARNING if kind == NO_TURN else logging.INFO, "%s", news[kind])

    def _forget_departed(self, present: Collection[str]) -> None:
        if len(self.timings) > len(present) + MAX_DEPARTED_WORKERS:
            gone = sorted(self.timings.keys() - present, key=lambda name: self._last_work.get(name, 0))
            for name in gone[:-MAX_DEPARTED_WORKERS]:
                del self.timings[name]
                self._last_work.pop(name, None)
                self.counted.pop(name, None)
