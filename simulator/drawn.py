"""A run whose response times are drawn whole, from a model or a log. The workers are in lockstep."""

import math
from collections.abc import Iterator, Mapping
from functools import partial

from ..rounds.assignment import Assignment, Response
from ..rounds.participant import Participant
from ..rounds.round import Outcome, Round, Step
from ..tasks import Task
from ..training.config import Config
from .stragglers import Draw
from .virtual import VirtualRun


class DrawnRun(VirtualRun):
    """A virtual run that takes one `Draw` a round. With `given_p` the master need not estimate p."""

    def __init__(
        self,
        task: Task,
        config: Config,
        draws: Iterator[Draw],
        given_p: Mapping[str, float] | None = None,
        device: str = "cpu",
    ) -> None:
        super().__init__(task, config, device, min_workers=1)
        self.trainer.scheduler.lockstep.given_p = given_p
        self.computer.replica.apply(self.first_snapshot())
        self._draws, self._drawn_after = draws, -1  # the round after which the newest was drawn

    def send_messages(self) -> None:
        if self._drawn_after < self.loop.updates.version:
            self._next_draw()
        for worker in self.loop.workers.values():
            if worker.unsent and isinstance(
                work := self.loop.next_message(worker, self.clock.now), Assignment
            ):
                self._start(worker, work)

    def _next_draw(self) -> None:
        loop, now, version = self.loop, self.clock.now, self.loop.updates.version
        self._draw, self._drawn_after = next(self._draws), version
        for name in self._draw.latencies:
            loop.joined(worker := loop.workers.get(name) or Participant(name))
            worker.link.sending(version, now)
            loop.applied(worker, version, now)
        for worker in [worker for name, worker in loop.workers.items() if name not in self._draw.latencies]:
            if worker.pending:  # it is only out of reach: its trial work will still come
                worker.link.lose_step()
            else:
                loop.left(worker)

    def _start(self, worker: Participant, work: Assignment) -> None:
        (seconds, phases), clock = self._draw.response(worker.name, work), self.clock
        longest = self.config.cluster.max_deadline
        if math.isnan(seconds):
            self.loop.failed(worker, work.key, Outcome.ERROR, "it failed in the run that is replayed")
        elif seconds <= (work.deadline if work.share else longest):
            clock.at(
                clock.now + seconds, partial(self._answer, worker, Response(work, seconds, True, phases))
            )
        elif not work.share:
            clock.at(clock.now + longest, lambda: self.loop.gave_up(worker, work.key, clock.now))

    def _answer(self, worker: Participant, response: Response) -> None:
        """A gradient that the loop would throw away is never computed."""
        work = response.assignment
        self.arrives(
            worker, response, self.compute(worker.name, work) if self.loop.awaits(worker, work.key) else None
        )

    def step_seconds(self, closed: Round, step: Step) -> float:
        traffic, receivers = self.loop.traffic, len(self._draw.latencies)
        update = step.update or self.trainer.snapshot()
        self.computer.replica.apply(update)
        on_time = [response.assignment for response in closed.responses.values() if response.on_time]
        traffic.bytes_up, traffic.bytes_down = sum(map(self.upload_size, on_time)), update.size * receivers
        traffic.float32_bytes = self.trainer.float32_size * (
            len(on_time) + (receivers if update.values else 0)
        )
        for name in closed.plan.assignments:
            self.loop.workers[name].pending.pop((closed.plan.round, 0), None)  # late work is dropped
        return self._draw.overhead
