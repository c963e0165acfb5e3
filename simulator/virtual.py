"""The master's loop with a number for a clock. One model does every worker's arithmetic in turn."""

import math
from collections.abc import Mapping
from dataclasses import replace

from ..codec import NonFiniteError
from ..rounds.assignment import Response, RoundPlan
from ..rounds.records import RoundRecord, Traffic, record_round
from ..rounds.round import Outcome, Round
from ..rounds.streak import EmptyStreak
from ..rounds.trainer import Step, Trainer
from ..tasks import Task
from ..tasks.loading import explain
from ..training.config import Config
from ..training.feedback import Feedback, new_feedback
from ..training.gradient import GradientComputer
from ..training.local_steps import LocalSteps, new_local_steps
from ..training.setup import set_up
from .stragglers import Draw


class VirtualRun:
    def __init__(
        self, task: Task, config: Config, given_p: Mapping[str, float] | None = None, device: str = "cpu"
    ) -> None:
        self.config, self.trainer = config, Trainer(task, config)
        self.trainer.assigner.negotiator.given_p = given_p
        # Reading ahead would be for the wrong worker.
        self.computer = GradientComputer(set_up(task, config, device), config, loader_threads=0)
        self.computer.replica.apply(replace(self.trainer.snapshot(), frozen=self.trainer.frozen()))
        self.seconds, self.bits_sent, self.bits_received = 0.0, 0, 0
        self.steps = 0
        self.faults: list[str] = []  # exceptions of the task, each of which cost an upload
        self._own: dict[str, tuple[Feedback | None, LocalSteps | None]] = {}  # what each worker carries over
        self._trials: dict[str, tuple[float, Response]] = {}  # when each will end
        self.streak = EmptyStreak(config.cluster)
        self._last: tuple[Round, Step, float, Traffic, dict[str, str], list[tuple[str, Response]]] | None = (
            None
        )

    def round(self, draw: Draw) -> None:
        """Raises RunError where a live run would end with one."""
        trainer, traffic = self.trainer, Traffic()
        heard = self._end_trials()
        current = Round(plan := self._plan(draw))
        waited = 0.0
        for name, work in plan.assignments.items():
            response = draw.response(name, work)
            latency, size = response.seconds, trainer.codec.size(work.bits, trainer.layout.size)
            self.bits_sent += 8 * size
            if math.isnan(latency):
                current.reject(name, Outcome.ERROR, "it failed in the run that is replayed")
                continue
            waited = max(waited, min(latency, plan.deadline))
            if latency <= plan.deadline:  # a late gradient would be thrown away, so it is never computed
                self._answer(current, name, response)
                traffic.bytes_up += size
        current.close()

        step = trainer.finish(current)
        update = step.update or trainer.snapshot()
        self.computer.replica.apply(update)
        traffic.bytes_down = update.size * len(draw.latencies)
        traffic.float32_bytes = (
            4
            * trainer.layout.size
            * (sum(r.on_time for r in current.responses.values()) + len(draw.latencies) * bool(update.values))
        )
        trainer.assigner.observe_overhead(draw.overhead)
        self.steps += step.loss is not None
        self.seconds += waited + draw.overhead
        self.bits_received += 8 * traffic.bytes_up
        idle = {name: "ready" for name in draw.latencies if name not in plan.assignments}
        self._last = current, step, waited + draw.overhead, traffic, idle, heard
        if self.streak.add(current, stepped=step.loss is not None):
            trainer.assigner.double_deadline(plan)

    def record(self) -> RoundRecord:
        """Of the newest round."""
        assert self._last
        return record_round(*self._last, self.config.train)

    def _end_trials(self) -> list[tuple[str, Response]]:
        ended = [(name, response) for name, (end, response) in self._trials.items() if end <= self.seconds]
        for name, response in ended:
            self.trainer.assigner.observe(name, response)
            del self._trials[name]
        return ended

    def _plan(self, draw: Draw) -> RoundPlan:
        trainer, longest = self.trainer, self.config.cluster.max_deadline
        plan = trainer.assigner.plan(
            trainer.rounds_done + 1, list(draw.latencies), self._trials, trainer.noise.nu
        )
        for name, work in plan.trials.items():
            response = draw.response(name, work)
            if math.isnan(response.seconds):
                self._trials[name] = self.seconds, Response(work, math.inf)
            elif response.seconds > longest:
                self._trials[name] = self.seconds + longest, Response(work, longest)
            else:
                self._trials[name] = self.seconds + response.seconds, response
        return plan

    def _answer(self, current: Round, name: str, response: Response) -> None:
        computer = self.computer
        if name not in self._own:
            self._own[name] = (
                new_feedback(self.config.coding.error_feedback, computer.codec, self.trainer.layout.size),
                new_local_steps(computer.setup, self.config.train, computer.gradient),
            )
        computer.feedback, computer.local = self._own[name]
        try:
            upload = computer.compute(response.assignment)
        except NonFiniteError as error:
            current.reject(name, Outcome.NON_FINITE, str(error))
        except Exception as error:
            self.faults.append(explain(error))
            current.reject(name, Outcome.ERROR, self.faults[-1])
        else:
            assert upload
            current.answer(name, response, upload)
