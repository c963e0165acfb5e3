"""A run on a fleet: messages take their time on links, and batches theirs on devices."""

import math
from collections import deque
from functools import partial
from typing import NamedTuple

import numpy as np

from ..rounds.assignment import Assignment, Key
from ..rounds.loop import SendSnapshot, Wait
from ..rounds.participant import Claims, Participant
from ..rounds.round import Failure, Round, Step
from ..rounds.work_queue import WorkQueue
from ..tasks import Task
from ..training.config import Config
from ..training.replica import Replica
from ..training.update import Update
from ..training.upload import Upload
from ..transport.chunks import SMALLEST_WINDOW
from .fleet import Fleet, Machine
from .sites import Roots
from .virtual import VirtualRun

MESSAGE_BYTES = 100  # of an assignment or a receipt, and what framing adds to any other message
# Processor time, from bench/scale.py and bench/codec.py: seconds for each call, and for each parameter.
MASTER_ROUND, MASTER_UPLOAD, WORKER_CODEC = (0.003, 5e-9), (0.0011, 1.7e-9), (0.001, 3e-9)


class Wire:
    """One direction of a link. It carries one message after another."""

    def __init__(self, mbit: float, delay: float = 0.0, shared: "Wire | None" = None) -> None:
        self.bytes_per_second, self.delay, self._shared = mbit * 1e6 / 8, delay, shared
        self.free_at = 0.0

    def send(self, size: int, now: float) -> float:
        """Returns when the last byte arrives."""
        self.free_at = max(self.free_at, now) + (size + MESSAGE_BYTES) / self.bytes_per_second
        if self._shared:
            self.free_at = max(self.free_at, self._shared.send(size, now))
        return self.free_at + self.delay

    def recall(self, now: float) -> bool:
        """Stop the last message, unless all of it is already in the socket. Returns whether it stopped."""
        drained = now + max(SMALLEST_WINDOW / self.bytes_per_second - 2 * self.delay, 0.0)
        stopped, self.free_at = self.free_at > drained, min(self.free_at, drained)
        return stopped


class FleetRun(VirtualRun):
    """A virtual run on the devices and links of a fleet."""

    def __init__(
        self,
        task: Task,
        config: Config,
        fleet: Fleet,
        seed: int,
        device: str = "cpu",
        roots: Roots | None = None,
    ) -> None:
        machines = fleet.machines()
        super().__init__(task, config, device, len(machines), roots)
        self.fleet, self.master_up, self.master_down = fleet, Wire(fleet.master.mbit), Wire(fleet.master.mbit)
        self.workers = [
            SimulatedWorker(self, name, machine, np.random.default_rng([seed, i]))
            for i, (name, machine) in enumerate(machines.items())
        ]

    def processor_seconds(self, cost: tuple[float, float]) -> float:
        return cost[0] + cost[1] * self.trainer.layout.size

    def send_messages(self) -> None:
        for worker in self.workers:
            worker.fetch_messages()

    def step_seconds(self, closed: Round, step: Step) -> float:
        if self.fleet.master.step_time is not None:
            return self.fleet.master.step_time
        uploads = len(closed.counted)
        return self.processor_seconds(MASTER_ROUND) + uploads * self.processor_seconds(MASTER_UPLOAD)


class SimulatedWorker:
    """One machine of the fleet and its link, which behave as `worker/connection.py` does."""

    def __init__(self, run: FleetRun, name: str, machine: Machine, rng: np.random.Generator) -> None:
        self.run, self.loop, self.clock, self.machine, self._rng = run, run.loop, run.clock, machine, rng
        self.participant = Participant(name, overlaps=True)
        self.participant.link.round_trips.append(machine.round_trip)
        self.loop.joined(self.participant)
        if run.sites:
            self.loop.holds(self.participant, run.sites.shards(name))
        self._computer = run.computer_of(name)
        self._up = Wire(machine.mbit_up or machine.mbit, machine.round_trip / 2, run.master_up)
        self._down = Wire(machine.mbit_down or machine.mbit, machine.round_trip / 2, run.master_down)
        networked = min(self._up.bytes_per_second, self._down.bytes_per_second) < math.inf
        self._codec_seconds = run.processor_seconds(WORKER_CODEC) if networked else 0.0
        self._replica, self._queue = Replica(self._computer.setup.layout), WorkQueue[Assignment]()
        self._not_begun: deque[tuple[Assignment, float]] = deque()  # with when each came
        self._device_busy = False
        self._on_the_wire: set[Key] = set()  # its uploads

    def fetch_messages(self) -> None:
        now = self.clock.now
        while not isinstance(message := self.loop.next_message(self.participant, now), Wait):
            if isinstance(message, Assignment):
                self.clock.at(self._down.send(0, now) + self._codec_seconds, partial(self._assigned, message))
            elif isinstance(message, SendSnapshot):
                first = self._replica.version is None
                self._transfer([self.run.first_snapshot() if first else self.run.trainer.snapshot()])
            else:
                self._transfer(message)
        if message.until < math.inf:
            self.clock.at(message.until, self.fetch_messages)

    def _transfer(self, updates: list[Update]) -> None:
        now, down, size = self.clock.now, self._down, sum(update.size for update in updates)
        updates = self.loop.sending(self.participant, updates, now)
        self.loop.traffic.bytes_down += size
        self.loop.traffic.float32_bytes += self.run.trainer.float32_size if size else 0
        first_chunk = max(down.free_at, now) + min(size, SMALLEST_WINDOW // 2) / down.bytes_per_second
        self.clock.at(
            first_chunk + down.delay, lambda: self._drop(self._queue.update_begins(updates[-1].version))
        )
        self.clock.at(down.send(size, now) + self._codec_seconds, partial(self._updated, updates))

    def _updated(self, updates: list[Update]) -> None:
        for update in updates:
            self._replica.apply(update)
        unhindered = self.clock.now + self._up.delay

        def confirm() -> None:
            self.participant.link.heard(self.clock.now)
            self.loop.applied(self.participant, updates[-1].version, unhindered)
            self.fetch_messages()

        self.clock.at(self._up.send(0, self.clock.now), confirm)

    def _drop(self, dropped: list[Assignment]) -> None:
        for work in dropped:
            if work.key in self._on_the_wire and not self._up.recall(self.clock.now):
                continue  # it is too late to stop it
            self._on_the_wire.discard(work.key)
            self.clock.at(self._up.send(0, self.clock.now), partial(self._gave_up, work.key))

    def _gave_up(self, key: Key) -> None:
        self.loop.gave_up(self.participant, key, self.clock.now)

    def _assigned(self, work: Assignment) -> None:
        self._drop(self._queue.assigned(work))
        self._not_begun.append((work, self.clock.now))
        self._begin_next()

    def _begin_next(self) -> None:
        while self._not_begun and not self._device_busy:
            work, came = self._not_begun.popleft()
            if work in self._queue.held:
                self._device_busy, self._computer.replica = True, self._replica
                job = _Job(work, self.run.compute(self.participant.name, work), came, self.clock.now)
                self._call_device(job, self.run.config.train.local_steps)

    def _call_device(self, job: "_Job", calls_left: int) -> None:
        """Nothing interrupts a call, so the device learns only after it that its work was dropped."""
        now, work = self.clock.now, job.work
        if work in self._queue.held and calls_left:
            done = now + self.machine.seconds(work.batch, self._rng)
            self.clock.at(done, partial(self._call_device, job, calls_left - 1))
            return
        if work in self._queue.held:
            encoded, size = now + self._codec_seconds, job.size(self.run)
            busy = encoded - (job.began if work.serial else job.came)
            claims = Claims(now - job.began, self._codec_seconds, busy, encoded + self._up.delay)
            self._on_the_wire.add(work.key)
            self.clock.at(self._up.send(size, encoded), partial(self._uploaded, job, claims))
            self.run.bits_sent += 8 * size if work.serial else 0
        self._device_busy = False
        self._begin_next()

    def _uploaded(self, job: "_Job", claims: Claims) -> None:
        key, whole = job.work.key, job.work.key in self._on_the_wire
        self._on_the_wire.discard(key)
        self._queue.drop([job.work])
        if whole and key in self.participant.pending:
            self.loop.traffic.bytes_up += job.size(self.run)
            self.loop.traffic.float32_bytes += self.run.trainer.float32_size
            self.participant.overlaps = not self._replica.cannot_guess
            response, _ = self.participant.response(key, claims, self.clock.now)
            self.run.arrives(self.participant, response, job.answer)


class _Job(NamedTuple):
    """An assignment on a device. Its answer is computed at the start, from the parameters of that moment."""

    work: Assignment
    answer: Upload | Failure
    came: float
    began: float

    def size(self, run: FleetRun) -> int:
        marks = len(self.answer.zeros) if isinstance(self.answer, Upload) else 0
        return run.upload_size(self.work) + marks
