"""Drive the round loop on a virtual clock. Workers with the same data use one model in turn."""

import heapq
import itertools
import logging
import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from dataclasses import replace

from ..codec import NonFiniteError
from ..common.errors import RunError, Unsupported
from ..rounds.assignment import Assignment, PlanRequest, Response
from ..rounds.loop import Finish, RoundLoop, TakeStep, Wait
from ..rounds.participant import Participant
from ..rounds.records import RoundRecord, Totals
from ..rounds.round import Failure, Outcome, Round, Step
from ..rounds.trainer import Trainer
from ..tasks import Task
from ..tasks.loading import explain
from ..training.config import Config
from ..training.feedback import Feedback, new_feedback
from ..training.gradient import GradientComputer
from ..training.local_steps import LocalSteps, new_local_steps
from ..training.trial import set_up_worker
from ..training.update import Update
from ..training.upload import Upload
from .sites import DataPart, Roots, Sites


class VirtualClock:
    """A time that jumps from one scheduled event to the next."""

    def __init__(self) -> None:
        self.now = 0.0
        self._events: list[tuple[float, int, Callable[[], object]]] = []
        self._order = itertools.count()

    def at(self, time: float, event: Callable[[], object]) -> None:
        heapq.heappush(self._events, (time, next(self._order), event))

    def advance(self, limit: float) -> None:
        """Go to the time of the next event, or to `limit` if that is sooner, and run what is due."""
        self.now = min(limit, self._events[0][0]) if self._events else limit
        assert self.now < math.inf, "the loop waits for an event that will never come"
        while self._events and self._events[0][0] <= self.now:
            heapq.heappop(self._events)[2]()

    def run_until(self, time: float) -> None:
        self.advance(time)
        while self.now < time:
            self.advance(time)


class VirtualRun(ABC):
    """A whole training run in one process. A subclass says how long the workers and the master take."""

    def __init__(
        self, task: Task, config: Config, device: str, min_workers: int, roots: Roots | None = None
    ) -> None:
        assert config.local == bool(roots), "local data needs each worker's roots"
        self.config = config = config.changed(
            cluster={"min_workers": min_workers, "max_workers": min_workers}
        )
        self.trainer, self.clock = Trainer(task, config), VirtualClock()
        for warning in self.trainer.warnings:
            logging.getLogger(__name__).warning("%s", warning)
        self.loop = RoundLoop(config, self.trainer.new_update_log(), Totals())
        self.sites = Sites(config, roots, self.trainer.description, device) if roots else None
        if not self.sites:  # without threads, since reading ahead would be for the wrong worker
            self.computer = GradientComputer(set_up_worker(task, config, device)[0], config, loader_threads=0)
        self.bits_sent = self.bits_received = 0  # as if every upload were sent whole; and those that counted
        self.faults: list[str] = []  # exceptions of the task, each of which cost an upload
        self._carried: dict[str, tuple[Feedback | None, LocalSteps | None]] = {}  # from round to round

    @abstractmethod
    def send_messages(self) -> None:
        """Carry to the workers whatever the loop has for them."""

    @abstractmethod
    def step_seconds(self, closed: Round, step: Step) -> float:
        """The round is over. Returns how long the master takes over its step."""

    def rounds(self) -> Iterator[RoundRecord]:
        """Train, and yield after each round. Raises RunError where a live run would end with one."""
        loop, clock = self.loop, self.clock
        self.send_messages()
        while not isinstance(action := loop.next_action(clock.now), Finish):
            if isinstance(action, PlanRequest):
                loop.planned(self.trainer.plan(action), clock.now)
                self.send_messages()
            elif isinstance(action, TakeStep):
                yield self._step(action.round)
            elif isinstance(action, Wait):
                clock.advance(action.until)
            else:
                self.send_messages()
                clock.advance(action.until)

    def _step(self, closed: Round) -> RoundRecord:
        in_lockstep = [work for work in closed.plan.assignments.values() if not work.depth]
        self.bits_sent += 8 * sum(map(self.upload_size, in_lockstep))
        self.bits_received += 8 * sum(self.upload_size(each.response.assignment) for each in closed.counted)
        step = self.trainer.finish(closed)
        self.clock.run_until(self.clock.now + self.step_seconds(closed, step))
        record = self.loop.stepped(closed, step, self.clock.now)
        self.send_messages()
        return record

    def upload_size(self, work: Assignment) -> int:
        return self.trainer.codec.size(work.bits, self.trainer.layout.size)

    def first_snapshot(self) -> Update:
        return replace(self.trainer.snapshot(), frozen=self.trainer.frozen())

    def computer_of(self, name: str) -> GradientComputer:
        return self.sites.computer(name) if self.sites else self.computer

    def data_parts(self) -> list[DataPart]:
        """All the training data, each sample once."""
        if self.sites:
            return self.sites.parts()
        return [DataPart(self.computer, range(self.computer.setup.samples))]

    def compute(self, name: str, work: Assignment) -> Upload | Failure:
        """One worker's answer, at the replica that its computer has now."""
        computer = self.computer_of(name)
        if name not in self._carried:
            self._carried[name] = (
                new_feedback(self.config.coding.error_feedback, computer.codec, self.trainer.layout.size),
                new_local_steps(computer.setup, self.config.train, computer.gradient),
            )
        computer.feedback, computer.local = self._carried[name]
        try:
            upload = computer.compute(work)
        except NonFiniteError as error:
            return Failure(Outcome.NON_FINITE, str(error))
        except Unsupported as error:
            raise RunError(f"in round {work.round}, {error}") from None
        except Exception as error:
            self.faults.append(explain(error))
            return Failure(Outcome.ERROR, self.faults[-1])
        finally:
            self._carried[name] = computer.feedback, computer.local
        assert upload
        return upload

    def arrives(self, worker: Participant, response: Response, answer: Upload | Failure | None) -> None:
        if isinstance(answer, Failure):
            self.loop.failed(worker, response.assignment.key, *answer)
        else:
            self.loop.answered(worker, response, answer, self.clock.now)
