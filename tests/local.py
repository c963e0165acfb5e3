"""Whole rounds in one process, with the real arithmetic and no network."""

from dataclasses import replace

import torch

from gradcode.rounds.assignment import PlanRequest, Response, WorkerStatus
from gradcode.rounds.round import Round
from gradcode.rounds.trainer import Trainer
from gradcode.training.config_file import load_config
from gradcode.training.gradient import GradientComputer
from gradcode.training.trial import set_up_worker

EXACT = ("coding.codec=none", "coding.downlink_bits=32", "train.batch_size=full")


class Local:
    def __init__(self, task, *settings, workers=3, micro_batch=None):
        self.config = load_config(None, ["cluster.deadline=1", *settings])
        self.trainer = Trainer(task, self.config)
        self.workers = {
            f"w{i}": GradientComputer(set_up_worker(task, self.config)[0], self.config, micro_batch)
            for i in range(workers)
        }
        self.send(replace(self.trainer.snapshot(), frozen=self.trainer.frozen()))

    def send(self, update):
        for worker in self.workers.values():
            worker.replica.apply(update)

    def plan(self):
        return self.trainer.plan(PlanRequest(dict.fromkeys(self.workers, WorkerStatus())))

    def round(self, plan=None, *, late=(), tamper=lambda name, upload: upload):
        self.last = current = Round(plan or self.plan())
        for name, work in current.plan.assignments.items():
            if name not in late:
                current.answer(
                    name, Response(work, 0.1, True), tamper(name, self.workers[name].compute(work))
                )
        current.close()
        step = self.trainer.finish(current)
        self.send(step.update or self.trainer.snapshot())
        return step

    def run(self, rounds):
        return [self.round() for _ in range(rounds)]


def descend(task, optimizer, rounds, *, before_step=lambda model, stepper, number: None):
    """Plain single-process PyTorch on the whole data set: the independent answer."""
    torch.manual_seed(0)
    model = task.model()
    stepper = optimizer(model.parameters())
    for number in range(1, rounds + 1):
        stepper.zero_grad()
        task.loss(model, task.dataset()[:]).backward()
        before_step(model, stepper, number)
        stepper.step()
    return model
