"""The round loop: it is told what happened and when, and says what to do next.

It has no sockets, threads or clock. `server/master.py` drives it with gRPC messages and the real time, and
`simulator/virtual.py` with made-up ones. A driver reports events as they come, and after each calls
`next_action` for the master and `next_message` for the workers.
"""

import itertools
import math
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, replace

from ..common.errors import RunError
from ..training.config import EXACT, Config
from ..training.seeds import SeedUse, derive
from ..training.shards import Shard
from ..training.update import Update
from ..training.upload import Upload
from .assignment import Assignment, Key, PlanRequest, Response, RoundPlan
from .coverage import Coverage, Presence
from .downlink import UpdateLog
from .inbox import Inbox
from .participant import Participant, State
from .records import RoundRecord, Totals, Traffic, record_round
from .rests import Rests
from .round import Arrival, Outcome, Round, Step
from .streak import EmptyStreak

PAUSE_AFTER_FAILURE = 0.25  # seconds; failing is quick, and would use up the rounds before help could come


@dataclass(frozen=True)
class Wait:
    """Nothing to do before the next event, or this time."""

    until: float = math.inf


@dataclass(frozen=True)
class WaitForWorkers:
    """The next round lacks workers, at least until the next event or this time."""

    until: float = math.inf


@dataclass(frozen=True)
class TakeStep:
    """The round is over. Hand it to `Trainer.finish`, and the result to `stepped`."""

    round: Round


class Finish:
    """All rounds are done."""


@dataclass(frozen=True)
class SendSnapshot:
    """The worker needs the whole replica. If `urgent`, a round may be waiting for it."""

    urgent: bool


class RoundLoop:
    """The master's decisions in a run: when a round begins and ends, what counts, and who is sent what."""

    def __init__(self, config: Config, updates: UpdateLog, totals: Totals) -> None:
        self.config, self.updates, self.totals = config, updates, totals
        self.workers: dict[str, Participant] = {}
        self.traffic = Traffic()  # since the last record; the driver counts the bytes
        self.waiting_for_workers = False
        self.coverage = Coverage(config.cluster, totals)
        self._rests = Rests(config)
        self.streak = EmptyStreak(config.cluster)
        self._states: dict[str, State] = {}  # when the newest round began
        self._ready: dict[str, Participant] = {}
        self._request = PlanRequest({})
        self.plan: RoundPlan | None = None  # the newest
        self._inbox = Inbox(0 if config.train.batch_size == "full" else config.train.batch_size)
        self._taken: list[Arrival] = []  # from the inbox, for the newest step
        self._serials = itertools.count(1)
        self._round: Round | None = None  # while it is open
        self._other_responses: list[tuple[str, Response]] = []  # all but those of the round in lockstep
        self._unjudged: tuple[Round, Step] | None = None  # the last round, until the next begins
        self._deadline = self._step_seconds = 0.0
        self._began = self._opened_at = self._closed_at = self._paused_until = 0.0
        self._too_short: RoundPlan | None = None  # a plan whose deadline is to be doubled
        self._refusal = ""  # why the task cannot be trained, once a worker has found that

    # What to do.

    def next_action(self, now: float) -> Wait | WaitForWorkers | PlanRequest | TakeStep | Finish:
        """Answer a PlanRequest with `planned`, and TakeStep with `stepped`, before asking again.

        Raises RunError if the run cannot go on.
        """
        if self._refusal:
            raise RunError(self._refusal)
        if current := self._round:
            closes_at = self._opened_at + current.deadline
            if now < closes_at and not self._is_over(current):
                return Wait(closes_at)
            self._taken = self._inbox.take(current.plan)
            for arrival in self._taken:
                current.count(arrival)
            current.close()
            self._round, self._closed_at = None, now
            return TakeStep(current)
        self._judge_last_round(now)
        if now < self._paused_until:
            return Wait(self._paused_until)
        if self.updates.version >= self.config.train.rounds:
            self.streak.check_end(self.totals.steps)
            return Finish()
        return self.lacks_workers(now) or self._begin_round(now)

    def lacks_workers(self, now: float) -> WaitForWorkers | None:
        states = self.states(now)
        joined, presence = sum(state is not State.JOINING for state in states.values()), self.presence(now)
        too_few = joined < self.needed_workers or State.READY not in states.values()
        self.waiting_for_workers = too_few or bool(presence.blocking)
        if not self.waiting_for_workers:
            return None
        rests = [worker.rests_until for worker in self.workers.values() if worker.rests_until > now]
        return WaitForWorkers(min([presence.changes_at, *rests]))

    @property
    def needed_workers(self) -> int:
        """With local data, the shards decide once the first round has begun."""
        return 1 if self.config.local and self.plan else self.config.cluster.min_workers

    def presence(self, now: float) -> Presence:
        states = self.states(now) if self.config.local else {}
        return self.coverage.presence(self.workers.values(), states, now)

    def _is_over(self, current: Round) -> bool:
        """A round ends before its deadline when nobody in lockstep is missing and the inbox has enough."""
        return not current.awaited and self._inbox.has_enough(current.plan)

    def _stop_waiting_if_done(self, worker: Participant) -> None:
        """Call this whenever a worker has one assignment fewer."""
        if self._ready.get(worker.name) is worker and not worker.unanswered_ahead:
            self._inbox.expect_no_more(worker.name)

    def _drop(self, dropped: list[Arrival]) -> None:
        self._other_responses += [(arrival.name, arrival.response) for arrival in dropped]
        self._settle(dropped)

    def _settle(self, arrivals: list[Arrival]) -> None:
        """The next update will tell their workers that these have counted, or never will."""
        for arrival in arrivals:
            if worker := self.workers.get(arrival.name):
                worker.settled = max(worker.settled, arrival.response.assignment.serial)

    def _judge_last_round(self, now: float) -> None:
        if self._unjudged:
            (closed, step), self._unjudged = self._unjudged, None
            double = self.streak.add(closed, stepped=step.loss is not None)
            self._too_short = closed.plan if double else None
            self._paused_until = now + PAUSE_AFTER_FAILURE if self.streak.failing else 0.0

    def _begin_round(self, now: float) -> PlanRequest:
        self._began, self._states = now, self.states(now)
        ready = [name for name, state in self._states.items() if state is State.READY]
        ready = list(self.presence(now).ready) if self.config.local else ready
        self._ready = {name: self.workers[name] for name in ready}
        longest = max(self.config.cluster.max_deadline, self._deadline)
        statuses = {name: worker.status(now, longest) for name, worker in self._ready.items()}
        others, self._other_responses = self._other_responses, []
        shards = {name: shard.samples for name, shard in self.totals.shards.items()}
        self._request = PlanRequest(statuses, others, self._step_seconds, self._too_short, shards)
        return self._request

    def next_message(
        self, worker: Participant, now: float
    ) -> Assignment | list[Update] | SendSnapshot | Wait:
        """What to send this worker. Only a few assignments queue up, so one that is stuck costs no memory.

        Updates and snapshots are chosen when its link has room, and go through `sending` then.
        """
        link, newest = worker.link, self.updates.version
        while worker.unsent and link.version is not None and link.version >= worker.unsent[0].after:
            work = worker.unsent.popleft().assignment
            if work.round > newest or work.trial or work.serial:
                return work
            worker.pending.pop(work.key, None)  # its round ended before it could be sent
        if link.version is not None and link.version >= newest:
            return Wait()
        if not worker.unsent and now < link.rest_until and not self.waiting_for_workers:
            return Wait(link.rest_until)
        if not worker.unsent and not link.has_room:
            return Wait()
        updates = None if link.version is None else self.updates.since(link.version)
        return updates or SendSnapshot(urgent=link.state(now, self._deadline, newest) is State.READY)

    def sending(self, worker: Participant, updates: list[Update], now: float) -> list[Update]:
        """Returns them with the news of which of this worker's uploads they hold."""
        *earlier, last = updates
        worker.link.sending(last.version, now, min(sum(update.bits for update in updates), EXACT))
        return [
            *earlier,
            replace(last, settled=worker.settled if last.version >= self.updates.version else 0),
        ]

    def states(self, now: float) -> dict[str, State]:
        newest = self.updates.version
        return {name: worker.state(now, self._deadline, newest) for name, worker in self.workers.items()}

    def awaits(self, worker: Participant, key: Key) -> bool:
        """Whether the open round waits for this assignment in lockstep."""
        return bool(self._round and key == (self._round.plan.round, 0) and worker.name in self._round.awaited)

    # What the master did.

    def planned(self, plan: RoundPlan, now: float) -> None:
        self.plan, self._round = plan, Round(plan)
        self._deadline, self._opened_at = plan.deadline, now
        self._drop(self._inbox.begin(plan))
        waiting = Counter(arrival.name for arrival in self._inbox.arrivals)
        for name, assignment in {**plan.assignments, **plan.trials}.items():
            worker = self._ready[name]
            if not assignment.depth:
                worker.assign(assignment, now, self.updates.version)
            for _ in range(assignment.depth - worker.unanswered_ahead - waiting[name]):
                worker.assign(self._next_overlapped(worker, assignment), now, self.updates.version)
            self._stop_waiting_if_done(worker)
            if self.workers.get(name) is not worker:  # it left while the plan was being made
                self.left(worker)

    def _next_overlapped(self, worker: Participant, like: Assignment) -> Assignment:
        """Each seed follows from the one before, so that a worker can read its next batch ahead."""
        seed = worker.next_seed or like.seed
        worker.next_seed = derive(seed, SeedUse.ASSIGNMENT)
        return replace(like, serial=next(self._serials), seed=seed, next_seed=worker.next_seed)

    def stepped(self, closed: Round, step: Step, now: float) -> RoundRecord:
        self.updates.append(step.update)
        self._settle(self._taken)
        closed.credit_counted()
        self._unjudged, self._step_seconds = (closed, step), now - self._closed_at
        traffic, self.traffic = self.traffic, Traffic()
        idle = {name: str(state) for name, state in self._states.items() if name not in closed.outcomes}
        others = self._request.other_responses
        record = record_round(closed, step, now - self._began, traffic, idle, others, self.config.train)
        self.totals.add(record)
        self.coverage.stepped(closed, step)
        self._rests.stepped(closed, step, self.workers, record.seconds, now)
        return record

    def stalled(self, seconds: float) -> None:
        """The master stood still, and its clock too. That makes nobody late, but the round took longer."""
        self._began -= seconds
        self._closed_at -= seconds

    # What the workers did.

    def joined(self, worker: Participant) -> None:
        self.workers[worker.name] = worker

    def holds(self, worker: Participant, shards: Sequence[Shard]) -> None:
        """With local data, a worker gets no work before this. Raises InputError."""
        others = (shard for each in self.workers.values() for shard in each.shards)
        self.coverage.add(worker.name, shards, others)
        worker.shards = shards

    def applied(self, worker: Participant, version: int, now: float) -> None:
        """Its replica has reached this version."""
        worker.link.confirmed(version, now, self._deadline, self.updates.version)
        worker.downloaded(version, now)

    def answered(self, worker: Participant, response: Response, upload: Upload | None, now: float) -> None:
        """A whole upload has come. The upload itself is needed only if it is overlapped or awaited."""
        work = response.assignment
        pending = worker.pending.pop(work.key, None)
        if not pending:
            return None
        self._stop_waiting_if_done(worker)
        if self._round and upload and self.awaits(worker, work.key):
            return self._round.answer(worker.name, response, upload)
        if not (work.serial and upload):
            self._other_responses.append((worker.name, response))
        else:  # the scheduler hears of it once it is known whether it was usable
            version = min(upload.version, self.updates.version)  # or its lag could be negative
            arrival = Arrival(worker.name, response, replace(upload, version=version))
            if not self._inbox.add(arrival):
                self._drop([arrival])
            worker.quiet_since = now
        return None

    def failed(self, worker: Participant, key: Key, outcome: Outcome, error: str) -> bool:
        """Returns whether this is news that no round's record will hold."""
        pending, current, name = worker.pending.pop(key, None), self._round, worker.name
        if not pending:
            return False
        self._stop_waiting_if_done(worker)
        awaited = self.awaits(worker, key)
        if not awaited and outcome is not Outcome.LEFT:
            self._other_responses.append((name, Response(pending.assignment, math.inf)))
        if current and (awaited or (pending.assignment.serial and name in current.plan.assignments)):
            current.reject(name, outcome, error)
            return False
        return True

    def refused(self, worker: Participant, why: str) -> None:
        """The task did something that would make the model wrong. The run ends before the next step."""
        self._refusal = f'worker "{worker.name}" stopped the run after round {self.updates.version}: {why}'

    def gave_up(self, worker: Participant, key: Key, now: float) -> None:
        """It dropped work that had gone stale, which says how long that would have taken at least."""
        if self.awaits(worker, key):
            self.failed(worker, key, Outcome.ERROR, "it gave up before the deadline")
            return
        pending = worker.pending.pop(key, None)
        self._stop_waiting_if_done(worker)
        if pending and now >= pending.due and not pending.assignment.serial:
            self._other_responses.append((worker.name, Response(pending.assignment, now - pending.started)))

    def left(self, worker: Participant) -> None:
        if self.workers.get(worker.name) is worker:  # and not one that has since taken its name
            del self.workers[worker.name]
        for key in list(worker.pending):
            self.failed(worker, key, Outcome.LEFT, "it left during the round")
