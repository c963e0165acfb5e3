"""The round loop: it is told what happened and when, and says what to do next.

It has no sockets, threads or clock. `server/master.py` drives it with gRPC messages and the real time, and
`simulator/virtual.py` with made-up ones. A driver reports events as they come, and after each calls
`next_action` for the master and `next_message` for the workers.
"""

import math
from dataclasses import dataclass

from ..training.config import Config
from ..training.update import Update
from ..training.upload import Upload
from .assignment import Assignment, Phases, PlanRequest, Response, RoundPlan
from .downlink import UpdateLog
from .participant import Participant, State
from .records import RoundRecord, Totals, Traffic, record_round
from .round import Outcome, Round, Step
from .streak import EmptyStreak

PAUSE_AFTER_FAILURE = 0.25  # seconds; failing is quick, and would use up the rounds before help could come


@dataclass(frozen=True)
class Wait:
    """Nothing to do before the next event, or this time."""

    until: float = math.inf


class WaitForWorkers:
    """No round can begin: too few workers are here, or none is ready."""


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
        self._streak = EmptyStreak(config.cluster)
        self._states: dict[str, State] = {}  # when the newest round began
        self._ready: dict[str, Participant] = {}
        self._request = PlanRequest([], set(), [], 0.0, None)
        self._round: Round | None = None  # while it is open
        self._late_responses: list[tuple[str, Response]] = []  # to earlier rounds and to trial work
        self._unjudged: tuple[Round, Step] | None = None  # the last round, until the next begins
        self._deadline = self._step_seconds = 0.0
        self._began = self._closes_at = self._closed_at = self._paused_until = 0.0
        self._too_short: RoundPlan | None = None  # a plan whose deadline is to be doubled

    # What to do.

    def next_action(self, now: float) -> Wait | WaitForWorkers | PlanRequest | TakeStep | Finish:
        """Answer a PlanRequest with `planned`, and TakeStep with `stepped`, before asking again.

        Raises RunError if the run cannot go on.
        """
        if current := self._round:
            # A round is over when everyone with a share has answered, failed or left, or at its deadline.
            if not current.complete and now < self._closes_at:
                return Wait(self._closes_at)
            current.close()
            self._round, self._closed_at = None, now
            return TakeStep(current)
        self._judge_last_round(now)
        if now < self._paused_until:
            return Wait(self._paused_until)
        if self.updates.version >= self.config.train.rounds:
            self._streak.check_end(self.totals.steps)
            return Finish()
        states = self.states(now)
        joined = sum(state is not State.JOINING for state in states.values())
        self.waiting_for_workers = (
            joined < self.config.cluster.min_workers or State.READY not in states.values()
        )
        return WaitForWorkers() if self.waiting_for_workers else self._begin_round(states, now)

    def _judge_last_round(self, now: float) -> None:
        if self._unjudged:
            (closed, step), self._unjudged = self._unjudged, None
            double = self._streak.add(closed, stepped=step.loss is not None)
            self._too_short = closed.plan if double else None
            self._paused_until = now + PAUSE_AFTER_FAILURE if self._streak.failing else 0.0

    def _begin_round(self, states: dict[str, State], now: float) -> PlanRequest:
        self._began, self._states = now, states
        self._ready = {name: self.workers[name] for name, state in states.items() if state is State.READY}
        longest = max(self.config.cluster.max_deadline, self._deadline)
        busy = {name for name, worker in self._ready.items() if worker.on_trial(now, longest)}
        late, self._late_responses = self._late_responses, []
        self._request = PlanRequest(list(self._ready), busy, late, self._step_seconds, self._too_short)
        return self._request

    def next_message(
        self, worker: Participant, now: float
    ) -> Assignment | list[Update] | SendSnapshot | Wait:
        """What to send this worker. Nothing is queued, so a worker that is stuck costs no memory.

        Tell `worker.link` when a transfer of updates or of a snapshot begins.
        """
        link, newest = worker.link, self.updates.version
        if (work := worker.unsent) and link.version is not None and link.version >= work.round - 1:
            worker.unsent = None
            if work.round > newest or not work.share:
                return work
            worker.pending.pop(work.round, None)  # its round ended before it could be sent
        if link.version is not None and link.version >= newest:
            return Wait()
        if not worker.unsent and now < link.rest_until and not self.waiting_for_workers:
            return Wait(link.rest_until)
        if not worker.unsent and not link.has_room:
            return Wait()
        updates = None if link.version is None else self.updates.since(link.version)
        return updates or SendSnapshot(urgent=link.state(now, self._deadline, newest) is State.READY)

    def states(self, now: float) -> dict[str, State]:
        newest = self.updates.version
        return {name: worker.link.state(now, self._deadline, newest) for name, worker in self.workers.items()}

    def awaits(self, worker: Participant, number: int) -> bool:
        """Whether round `number` is open, and still waits for this worker."""
        return bool(self._round and self._round.plan.round == number and self._round.awaits(worker.name))

    # What the master did.

    def planned(self, plan: RoundPlan, now: float) -> None:
        self._round, self._deadline, self._closes_at = Round(plan), plan.deadline, now + plan.deadline
        for name, assignment in {**plan.assignments, **plan.trials}.items():
            worker = self._ready[name]
            worker.assign(assignment, now)
            if self.workers.get(name) is not worker:  # it left while the plan was being made
                self.left(worker)

    def stepped(self, closed: Round, step: Step, now: float) -> RoundRecord:
        self.updates.append(step.update)
        self._unjudged, self._step_seconds = (closed, step), now - self._closed_at
        traffic, self.traffic = self.traffic, Traffic()
        idle = {
            name: str(state) for name, state in self._states.items() if name not in closed.plan.assignments
        }
        late = self._request.late_responses
        record = record_round(closed, step, now - self._began, traffic, idle, late, self.config.train)
        self.totals.add(record)
        return record

    def stalled(self, seconds: float) -> None:
        """The master stood still, and its clock too. That makes nobody late, but the round took longer."""
        self._began -= seconds
        self._closed_at -= seconds

    # What the workers did.

    def joined(self, worker: Participant) -> None:
        self.workers[worker.name] = worker

    def applied(self, worker: Participant, version: int, now: float) -> None:
        """Its replica has reached this version."""
        worker.link.confirmed(version, now, self._deadline, self.updates.version)
        worker.downloaded(version, now)

    def answered(
        self, worker: Participant, number: int, upload: Upload | None, phases: Phases, now: float
    ) -> None:
        """A whole upload has come. The upload itself is needed only if the round `awaits` it."""
        if pending := worker.pending.pop(number, None):
            response = Response(pending.assignment, now - pending.started, True, phases)
            if self._round and upload and self.awaits(worker, number):
                self._round.answer(worker.name, response, upload)
            else:
                self._late_responses.append((worker.name, response))

    def failed(self, worker: Participant, number: int, outcome: Outcome, error: str) -> None:
        if pending := worker.pending.pop(number, None):
            if self._round and self.awaits(worker, number):
                self._round.reject(worker.name, outcome, error)
            elif outcome is not Outcome.LEFT:
                self._late_responses.append((worker.name, Response(pending.assignment, math.inf)))

    def gave_up(self, worker: Participant, number: int, now: float) -> None:
        """It dropped work that had gone stale, which says how long that would have taken at least."""
        if self.awaits(worker, number):
            self.failed(worker, number, Outcome.ERROR, "it gave up before the deadline")
        elif (pending := worker.pending.pop(number, None)) and now >= pending.due:
            self._late_responses.append((worker.name, Response(pending.assignment, now - pending.started)))

    def left(self, worker: Participant) -> None:
        if self.workers.get(worker.name) is worker:  # and not one that has since taken its name
            del self.workers[worker.name]
        for number in list(worker.pending):
            self.failed(worker, number, Outcome.LEFT, "it left during the round")
