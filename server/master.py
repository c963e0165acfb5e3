"""The master's loop: wait for workers, plan, push, collect until the deadline, step."""

import asyncio
import logging
import math
import time
from collections.abc import Awaitable, Callable

from ..common.errors import RunError
from ..common.text import duration
from ..common.threads import SerialThread, wait_for
from ..rounds.assignment import Response, RoundPlan
from ..rounds.downlink import UpdateLog
from ..rounds.participant import ConnectedWorker, State
from ..rounds.records import RoundRecord, Totals, Traffic, record_round
from ..rounds.round import Outcome, Round
from ..rounds.streak import EmptyStreak
from ..rounds.trainer import Step, Trainer
from ..training.layout import Bytes
from ..training.upload import Upload
from .clock import Clock
from .metrics import Header, Metrics, phases
from .notices import Notices
from .roster import Roster
from .snapshots import Snapshots

log = logging.getLogger(__name__)

REMIND_EVERY = 60.0
BETWEEN_FAILURES = 0.25  # seconds; failing is quick, and would use up the rounds before help could come


class Master:
    """Everything here runs on the event loop. The trainer is touched only from `lane`."""

    def __init__(
        self,
        trainer: Trainer,
        lane: SerialThread,
        roster: Roster,
        metrics: Metrics,
        totals: Totals,
        frozen: Bytes,
    ) -> None:
        self.trainer, self.lane, self.roster, self.metrics, self.totals = (
            trainer,
            lane,
            roster,
            metrics,
            totals,
        )
        self.config = trainer.config
        layout = trainer.layout
        self.float32_size = 4 * layout.size
        self.updates = UpdateLog(self.float32_size + layout.buffer_list.largest, trainer.rounds_done)
        self.snapshots = Snapshots(trainer.snapshot, lane, self.updates)
        self.frozen = frozen
        self.clock = Clock()
        self.traffic = Traffic()
        self.notices = Notices()
        self.deadline = 0.0
        self.waiting = False
        self._round: Round | None = None
        self._complete = asyncio.Event()
        self._afterthoughts: list[tuple[str, Response]] = []  # late answers and trial work
        self._heard_late: list[tuple[str, Response]] = []  # those of them that this round's record holds
        self._streak = EmptyStreak(self.config.cluster)
        self.stopping = False

    # What the connections report.

    def answered(self, member: ConnectedWorker, number: int, upload: Upload, header: Header) -> None:
        if not (pending := member.work.pop(number, None)):
            return
        seconds = self.clock.now() - pending.started
        spent = phases(seconds, header, pending.waited)
        response = Response(
            pending.assignment, seconds, True, spent["compute"], spent["upload"], pending.download
        )
        self.metrics.answered(member.name, seconds, spent)
        if current := self._awaiting(member, number):
            current.answer(member.name, response, upload)
            self._check_complete(current)
        else:
            self._afterthoughts.append((member.name, response))

    def failed(self, member: ConnectedWorker, number: int, outcome: Outcome, error: str) -> None:
        if not (pending := member.work.pop(number, None)):
            return
        if current := self._awaiting(member, number):
            current.reject(member.name, outcome, error)
            self._check_complete(current)
        elif outcome is not Outcome.LEFT:
            self.notices.error(member, number, outcome, error)
            self._afterthoughts.append((member.name, Response(pending.assignment, math.inf)))

    def abandoned(self, member: ConnectedWorker, number: int) -> None:
        if self._awaiting(member, number):
            self.failed(member, number, Outcome.ERROR, "it gave up before the deadline")
        elif pending := member.work.pop(number, None):
            seconds = self.clock.now() - pending.started
            if seconds >= pending.assignment.deadline:
                self._afterthoughts.append((member.name, Response(pending.assignment, seconds)))

    def left(self, member: ConnectedWorker) -> None:
        for number in list(member.work):
            self.failed(member, number, Outcome.LEFT, "it left during the round")

    def _awaiting(self, member: ConnectedWorker, number: int) -> Round | None:
        current = self._round
        return current if current and current.plan.round == number and current.awaits(member.name) else None

    def _check_complete(self, current: Round) -> None:
        if current.complete:
            self._complete.set()

    # The loop.

    def stop(self) -> None:
        """Make `run` return soon. A round that is still open is dropped, as if it had never begun."""
        self.stopping = True
        self._complete.set()
        self.roster.changed.set()

    def states(self) -> dict[str, State]:
        now, newest = self.clock.now(), self.updates.version
        return {name: m.link.state(now, self.deadline, newest) for name, m in self.roster.members.items()}

    async def run(self, on_round: Callable[[RoundRecord], Awaitable[None]]) -> None:
        """Returns when all rounds are done, or after `stop`. Raises RunError if the run cannot go on."""
        ticking = asyncio.create_task(self.clock.tick())
        try:
            while self.updates.version < self.config.train.rounds and (states := await self._gather()):
                began = time.monotonic()
                if not (closed := await self._collect(states)):
                    return
                ended = time.monotonic()
                step = await self.lane.run(self.trainer.finish, closed)
                await self._publish(step)
                self.trainer.assigner.observe_overhead(time.monotonic() - ended)
                await on_round(self._record(closed, step, time.monotonic() - began, states))
                if self._streak.add(closed, stepped=step.loss is not None):
                    await self.lane.run(self.trainer.assigner.double_deadline, closed.plan)
                if self._streak.failing:
                    await asyncio.sleep(BETWEEN_FAILURES)
            if not self.stopping:
                self._streak.check_end(self.totals.steps)
        finally:
            ticking.cancel()

    async def _gather(self) -> dict[str, State] | None:
        """Wait until there are enough workers, and at least one is ready for a share."""
        cluster, began = self.config.cluster, time.monotonic()
        remind_at = 0.0
        while not self.stopping:
            self.roster.changed.clear()
            states = self.states()
            self.notices.states(states)
            joined = sum(state is not State.JOINING for state in states.values())
            if joined >= cluster.min_workers and State.READY in states.values():
                if remind_at and self.updates.version:
                    log.info("going on; workers here: %d", joined)
                self.waiting = False
                return states
            self.waiting = True
            for member in self.roster.members.values():
                member.wake.set()
            waited, whom = time.monotonic() - began, self._missing(states, joined)
            if cluster.wait_timeout and waited >= cluster.wait_timeout:
                raise RunError(
                    f"gave up after cluster.wait_timeout ({duration(cluster.wait_timeout)}): {whom}"
                )
            # A moment in which everyone is behind is no news.
            if (joined < cluster.min_workers or waited >= 1) and waited >= remind_at:
                log.info("%s: %s", "paused" if self.updates.version else "waiting for workers", whom)
                remind_at = waited + min(max(10.0, waited), REMIND_EVERY)
            await wait_for(self.roster.changed, min(1.0, (cluster.wait_timeout or math.inf) - waited))
        return None

    def _missing(self, states: dict[str, State], joined: int) -> str:
        parts = [f"{joined} of {self.config.cluster.min_workers} needed (cluster.min_workers) are here"]
        parts += [f'"{name}" is {state}' for name, state in states.items() if state is not State.READY][:5]
        parts += [f'"{name}" has left' for name in self.roster.recently_left()[-5:]]
        return "; ".join(parts)

    async def _collect(self, states: dict[str, State]) -> Round | None:
        """One round, from its plan until everyone has answered or the deadline has passed."""
        ready = {name: self.roster.members[name] for name, state in states.items() if state is State.READY}
        now, longest = self.clock.now(), max(self.config.cluster.max_deadline, self.deadline)
        busy = {name for name, member in ready.items() if member.on_trial(now, longest)}
        self._heard_late, self._afterthoughts = self._afterthoughts, []
        plan = await self.lane.run(self._plan, self._heard_late, list(ready), busy)

        current = self._round = Round(plan)
        self.deadline, opened = plan.deadline, self.clock.now()
        for name, assignment in {**plan.assignments, **plan.trials}.items():
            ready[name].assign(assignment, opened)
            if self.roster.members.get(name) is not ready[name]:
                self.left(ready[name])
        while (
            not (current.complete or self.stopping)
            and (left := opened + plan.deadline - self.clock.now()) > 0
        ):
            self._complete.clear()
            await wait_for(self._complete, left)
        self._round = None
        if self.stopping:
            return None
        current.close()
        return current

    def _plan(self, afterthoughts: list[tuple[str, Response]], ready: list[str], busy: set[str]) -> RoundPlan:
        trainer = self.trainer
        for name, response in afterthoughts:
            trainer.assigner.observe(name, response)
        return trainer.assigner.plan(trainer.rounds_done + 1, ready, busy, trainer.noise.nu)

    async def _publish(self, step: Step) -> None:
        self.updates.append(step.update)
        self.snapshots.expire()
        if self.updates.version < self.config.train.rounds:
            if step.update is None:
                await self.snapshots.latest()  # now, so that it is not on the workers' time
            for member in self.roster.members.values():
                member.wake.set()

    def _record(self, closed: Round, step: Step, seconds: float, states: dict[str, State]) -> RoundRecord:
        traffic, self.traffic = self.traffic, Traffic()
        idle = {name: str(state) for name, state in states.items() if name not in closed.plan.assignments}
        record = record_round(closed, step, seconds, traffic, idle, self._heard_late, self.config.train)
        self.totals.add(record)
        self.metrics.add(record, present=self.roster.members)
        for name, error in closed.errors.items():
            member = self.roster.members.get(name) or self.roster.departed.get(name)
            if member and closed.outcomes[name] is not Outcome.LEFT:
                self.notices.error(member, record.round, closed.outcomes[name], error)
        return record
