"""A run on a fleet: messages take their time on links, and batches theirs on devices."""

import math
from functools import partial

import numpy as np

from ..rounds.assignment import Assignment, Phases, is_stale
from ..rounds.loop import SendSnapshot, Wait
from ..rounds.participant import Participant
from ..rounds.round import Round, Step
from ..tasks import Task
from ..training.config import Config
from ..transport.chunks import SMALLEST_WINDOW
from .fleet import Fleet, Machine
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

    def __init__(self, task: Task, config: Config, fleet: Fleet, seed: int, device: str = "cpu") -> None:
        machines = fleet.machines()
        super().__init__(task, config, device, min_workers=len(machines))
        self.fleet, self.master_up, self.master_down = fleet, Wire(fleet.master.mbit), Wire(fleet.master.mbit)
        self._workers = [
            SimulatedWorker(self, name, machine, np.random.default_rng([seed, i]))
            for i, (name, machine) in enumerate(machines.items())
        ]

    def processor_seconds(self, cost: tuple[float, float]) -> float:
        return cost[0] + cost[1] * self.trainer.layout.size

    def send_messages(self) -> None:
        for worker in self._workers:
            worker.fetch_messages()

    def step_seconds(self, closed: Round, step: Step) -> float:
        if self.fleet.master.step_time is not None:
            return self.fleet.master.step_time
        uploads = sum(response.on_time for response in closed.responses.values())
        return self.processor_seconds(MASTER_ROUND) + uploads * self.processor_seconds(MASTER_UPLOAD)


class SimulatedWorker:
    """One machine of the fleet and its link, which behave as `worker/connection.py` does."""

    def __init__(self, run: FleetRun, name: str, machine: Machine, rng: np.random.Generator) -> None:
        self.run, self.loop, self.clock, self.machine, self._rng = run, run.loop, run.clock, machine, rng
        self.participant = Participant(name)
        self.loop.joined(self.participant)
        self._up = Wire(machine.mbit_up or machine.mbit, machine.round_trip / 2, run.master_up)
        self._down = Wire(machine.mbit_down or machine.mbit, machine.round_trip / 2, run.master_down)
        networked = min(self._up.bytes_per_second, self._down.bytes_per_second) < math.inf
        self._codec_seconds = run.processor_seconds(WORKER_CODEC) if networked else 0.0
        self._work: Assignment | None = None  # its newest, until it is sent or dropped
        self._recalled: Assignment | None = None  # the newest that was dropped before all of it was sent
        self._received_at = 0.0
        self._device_busy = self._uploading = False

    def fetch_messages(self) -> None:
        now = self.clock.now
        while not isinstance(message := self.loop.next_message(self.participant, now), Wait):
            if isinstance(message, Assignment):
                self.clock.at(self._down.send(0, now) + self._codec_seconds, partial(self._assigned, message))
                continue
            updates, trainer = self.loop.updates, self.run.trainer
            size = updates.limit if isinstance(message, SendSnapshot) else sum(each.size for each in message)
            self.participant.link.sending(updates.version, now)
            self.loop.traffic.bytes_down += size
            self.loop.traffic.float32_bytes += trainer.float32_size if size else 0
            first_chunk = (
                max(self._down.free_at, now) + min(size, SMALLEST_WINDOW // 2) / self._down.bytes_per_second
            )
            self.clock.at(first_chunk + self._down.delay, partial(self._update_begins, updates.version))
            self.clock.at(
                self._down.send(size, now) + self._codec_seconds, partial(self._updated, updates.version)
            )
        if message.until < math.inf:
            self.clock.at(message.until, self.fetch_messages)

    def _update_begins(self, version: int) -> None:
        if self._work and is_stale(self._work.round, version, trial=not self._work.share):
            self._drop_work()

    def _updated(self, version: int) -> None:
        def confirm() -> None:
            self.participant.link.heard(self.clock.now)
            self.loop.applied(self.participant, version, self.clock.now)
            self.fetch_messages()

        self.clock.at(self._up.send(0, self.clock.now), confirm)

    def _drop_work(self) -> None:
        work, self._work = self._work, None
        if work and (not self._uploading or self._up.recall(self.clock.now)):
            self._recalled = work
            self.clock.at(
                self._up.send(0, self.clock.now),
                lambda: self.loop.gave_up(self.participant, work.round, self.clock.now),
            )
        self._uploading = False

    def _assigned(self, work: Assignment) -> None:
        self._drop_work()
        self._work, self._received_at = work, self.clock.now
        if not self._device_busy:
            self._call_device(work, self.run.config.train.local_steps, self.clock.now)

    def _call_device(self, work: Assignment, calls_left: int, began: float) -> None:
        """Nothing interrupts a call, so the device learns only after it that its work was dropped."""
        now = self.clock.now
        if self._work is not work:
            self._device_busy = False
            if self._work:
                self._call_device(self._work, self.run.config.train.local_steps, now)
        elif calls_left:
            self._device_busy = True
            done = now + self.machine.seconds(work.batch, self._rng)
            self.clock.at(done, partial(self._call_device, work, calls_left - 1, began))
        else:
            self._device_busy, self._uploading = False, True
            encoded = now + self._codec_seconds
            arrives = self._up.send(self.run.upload_size(work), encoded)
            self.clock.at(arrives, partial(self._uploaded, work, now - began, encoded - self._received_at))

    def _uploaded(self, work: Assignment, compute: float, busy: float) -> None:
        if self._work is work:
            self._work, self._uploading = None, False
        if work is self._recalled or not (pending := self.participant.pending.get(work.round)):
            return
        self.loop.traffic.bytes_up += self.run.upload_size(work)
        self.loop.traffic.float32_bytes += self.run.trainer.float32_size
        spent = pending.split(self.clock.now, compute, self._codec_seconds, busy)
        self.run.upload_arrives(self.participant, work, Phases(compute, spent["upload"], pending.download))
