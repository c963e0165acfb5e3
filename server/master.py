"""Drive the round loop in real time: run its plans and steps in a thread, and wake the workers' senders."""

import asyncio
import logging
import math
import time
from collections.abc import Awaitable, Callable

from ..common.errors import RunError
from ..common.text import duration
from ..common.threads import SerialThread, wait_for
from ..rounds.assignment import PlanRequest
from ..rounds.coverage import Presence
from ..rounds.loop import Finish, RoundLoop, TakeStep, Wait, WaitForWorkers
from ..rounds.participant import State
from ..rounds.records import Ending, RoundRecord, Totals
from ..rounds.round import Outcome, Round
from ..rounds.trainer import Trainer
from .clock import Clock
from .frozen_source import FrozenSource
from .metrics import Metrics
from .notices import Notices, describe_shard
from .roster import Roster
from .snapshots import Snapshots

log = logging.getLogger(__name__)

REMIND_EVERY = 60.0


class Master:
    """The parts of a live run. All run on the event loop, but the trainer is touched only from `thread`."""

    def __init__(
        self,
        trainer: Trainer,
        thread: SerialThread,
        roster: Roster,
        metrics: Metrics,
        totals: Totals,
        frozen: FrozenSource,
    ) -> None:
        self.trainer, self.thread, self.roster, self.metrics = trainer, thread, roster, metrics
        self.config, self.totals, self.frozen = trainer.config, totals, frozen
        self.loop = RoundLoop(self.config, trainer.new_update_log(), totals)
        self.snapshots = Snapshots(trainer.snapshot, thread, self.loop.updates)
        self.clock = Clock(self.loop.stalled)
        self.notices = Notices(metrics)
        self.stopping = False
        self.ended_by: Ending | None = None

    def stop(self) -> None:
        """Make `run` return soon. A round that is still open is dropped, as if it had never begun."""
        self.stopping = True
        self.roster.changed.set()

    def end(self, why: Ending) -> None:
        """As `stop`, but the run is then over as if its last round had come."""
        if not self.stopping:
            self.ended_by = why
            self.stop()

    def states(self) -> dict[str, State]:
        return self.loop.states(self.clock.now())

    def presence(self) -> Presence:
        return self.loop.presence(self.clock.now())

    def _tell_shards(self) -> None:
        if self.config.local:
            presence = self.presence()
            missing = presence.missing if self.loop.plan else []  # until then, the holders are on their way
            self.notices.shards(missing, self.totals, self.config.cluster)
            self.metrics.shards(self.totals.shards, presence.holders)

    async def run(self, on_round: Callable[[RoundRecord], Awaitable[None]]) -> None:
        """Returns when all rounds are done, or after `stop`. Raises RunError if the run cannot go on."""
        ticking = asyncio.create_task(self.clock.tick())
        try:
            while not self.stopping:
                self.roster.changed.clear()
                action = self.loop.next_action(self.clock.now())
                if isinstance(action, WaitForWorkers):
                    await self.wait_for_workers()
                    continue
                match action:
                    case Wait(until):
                        await wait_for(self.roster.changed, until - self.clock.now())
                    case PlanRequest():
                        self.notices.states(self.states())
                        plan = await self.thread.run(self.trainer.plan, action)
                        self.loop.planned(plan, self.clock.now())
                        self._tell_shards()
                        self._wake_senders()
                    case TakeStep(closed):
                        await on_round(await self._step(closed))
                    case Finish():
                        return
        finally:
            ticking.cancel()

    @property
    def doubt(self) -> str | None:
        """Why the model may be lost, while the next rounds have yet to tell."""
        if self.trainer.blow_up.in_doubt:
            return "the parameters' norm has leapt in the last steps"
        return "the last rounds' uploads were not finite" if self.loop.streak.non_finite else None

    def _wake_senders(self) -> None:
        for worker in self.roster.workers.values():
            worker.wake.set()

    async def _step(self, closed: Round) -> RoundRecord:
        step = await self.thread.run(self.trainer.finish, closed)
        if self.config.cluster.outlier_factor:
            self.trainer.blow_up.add(closed.plan.round, self.totals.steps, step)
        more_rounds = closed.plan.round < self.config.train.rounds
        if step.update is None and more_rounds:
            await self.snapshots.renew()  # now, so that it is not on the workers' time
        record = self.loop.stepped(closed, step, self.clock.now())
        if step.update:
            self.snapshots.expire()
        if more_rounds:
            self._wake_senders()
        self.metrics.add(record, present=self.roster.workers)
        for name, (outcome, error) in closed.failures.items():
            worker = self.roster.workers.get(name) or self.roster.departed.get(name)
            if worker and outcome is not Outcome.LEFT:
                self.notices.error(worker, record.round, outcome, error)
        return record

    async def wait_for_workers(self) -> None:
        """Say whom the run is waiting for, until a round can begin."""
        cluster, began, remind_at = self.config.cluster, time.monotonic(), 0.0
        while not self.stopping:
            self.roster.changed.clear()
            states = self.states()
            joined = sum(state is not State.JOINING for state in states.values())
            if not self.loop.lacks_workers(self.clock.now()):
                if remind_at and self.totals.rounds:
                    log.info("going on; workers here: %d", joined)
                return
            self.notices.states(states)
            self._tell_shards()
            self._wake_senders()
            waited, whom = time.monotonic() - began, self._missing(states, joined)
            if cluster.wait_timeout and waited >= cluster.wait_timeout:
                raise RunError(
                    f"gave up after cluster.wait_timeout ({duration(cluster.wait_timeout)}): {whom}"
                )
            # A moment in which everyone is behind is no news.
            if (joined < self.loop.needed_workers or waited >= 1) and waited >= remind_at:
                log.info("%s: %s", "paused" if self.totals.rounds else "waiting for workers", whom)
                remind_at = waited + min(max(10.0, waited), REMIND_EVERY)
            await wait_for(self.roster.changed, min(1.0, (cluster.wait_timeout or math.inf) - waited))

    def _missing(self, states: dict[str, State], joined: int) -> str:
        needed = self.config.cluster.min_workers
        parts = [f"{joined} of {needed} needed (cluster.min_workers) are here"]
        parts = parts if needed == self.loop.needed_workers else []
        parts += [f'"{name}" is {state}' for name, state in states.items() if state is not State.READY][:5]
        parts += [f'"{name}" has left' for name in self.roster.recently_left()[-5:]]
        missing = [] if State.JOINING in states.values() else self.presence().missing[:5]  # it may bring them
        parts += [
            f"no holder of {describe_shard(name, self.totals.shards[name])} is here" for name in missing
        ]
        return "; ".join(parts)
