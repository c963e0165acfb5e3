"""Tasks whose data lies in shards, and whole rounds on them in one process."""

import os
from dataclasses import replace
from pathlib import Path

import numpy as np
import torch
from torch import nn
from torch.nn import functional
from torch.utils.data import IterableDataset, TensorDataset

from gradcode.rounds.assignment import Phases, PlanRequest, Response
from gradcode.rounds.loop import RoundLoop
from gradcode.rounds.participant import Participant
from gradcode.rounds.records import Totals
from gradcode.rounds.round import Round
from gradcode.rounds.trainer import Trainer
from gradcode.tasks import Task
from gradcode.training.completion import load_run
from gradcode.training.config_file import load_config
from gradcode.training.gradient import GradientComputer
from gradcode.training.shards import name_roots
from gradcode.training.site_data import set_up_site
from gradcode.training.survey import SiteTrial, survey_site, with_agreement, with_trials

CLASSES, FEATURES = 4, 6
CENTRES = np.random.default_rng(0).normal(size=(CLASSES, FEATURES))


def write_shard(folder, labels, seed=0):
    """Points around the centres of these labels."""
    folder.mkdir(parents=True, exist_ok=True)
    labels = np.asarray(labels)
    noise = np.random.default_rng([seed, *labels]).normal(size=(len(labels), FEATURES))
    np.save(folder / "points.npy", np.column_stack([CENTRES[labels] + noise, labels]).astype(np.float32))
    return folder


def by_label(folder, sizes):
    return [write_shard(folder / f"shard-{label}", [label] * size) for label, size in enumerate(sizes)]


def read_shards(*roots):
    rows = torch.from_numpy(np.concatenate([np.load(Path(root) / "points.npy") for root in roots]))
    return rows[:, :-1], rows[:, -1].long()


class Points(Task):
    def __init__(self, root):
        self.root = Path(root)

    def model(self):
        return nn.Sequential(nn.Linear(FEATURES, 8), nn.Tanh(), nn.Linear(8, CLASSES))

    def dataset(self):
        assert "IS_MASTER" not in os.environ, "the master has called dataset()"
        return TensorDataset(*read_shards(self.root))

    def loss(self, model, batch):
        return functional.cross_entropy(model(batch[0]), batch[1])

    def evaluate(self, model):
        return {"loss": self.loss(model, read_shards(self.root)).item()}


class Counted(Points):
    """A sample of label k counts k + 1 times, as a long text has more tokens."""

    def mean_over(self, batch):
        return (batch[1] + 1).sum()

    def loss(self, model, batch):
        each = functional.cross_entropy(model(batch[0]), batch[1], reduction="none")
        return (each * (batch[1] + 1)).sum() / self.mean_over(batch)


class _Rows(IterableDataset):
    def __init__(self, root):
        self.root = root

    def __iter__(self):
        yield from zip(*read_shards(self.root), strict=True)


class Streamed(Points):
    def dataset(self):
        return _Rows(self.root)


class Leaky(Points):
    """It fails as real tasks do, with a file's name or a sample in the message. LEAK says where."""

    def _leak(self, place, error):
        if place in os.environ.get("LEAK", "").split():
            raise error(f"{self.root / 'patient-4711.png'} holds patient-4711")

    def dataset(self):
        self._leak("dataset", ValueError)
        task, (points, labels) = self, read_shards(self.root)

        class Samples(TensorDataset):
            def __getitem__(self, index):
                if index % 5 == 3:
                    task._leak("sample", OSError)
                return super().__getitem__(index)

        return Samples(points, labels)

    def loss(self, model, batch):
        if len(batch[1]) > 2 and batch[0][0, 0] > batch[0][1, 0] > batch[0][2, 0]:
            self._leak("loss", ValueError)
        return functional.cross_entropy(model(batch[0]), batch[1])

    def evaluate(self, model):
        self._leak("evaluate", KeyError)
        return super().evaluate(model)


class Sites:
    """A master and a worker for each list of roots. `seconds` says how long a worker takes over its work."""

    def __init__(self, holdings, *settings, task="sites:Points"):
        config = load_config(None, [f"task.name={task}", "cluster.data=local", *settings])
        roots = {name: name_roots(paths, name) for name, paths in holdings.items()}
        config = with_agreement(config, {name: survey_site(config, each) for name, each in roots.items()})
        masters_task, config = load_run(config)
        sites = {name: set_up_site(config, each) for name, each in roots.items()}
        self.config = config = with_trials(config, map(SiteTrial.of, sites.values()))
        if config.survey.rules:
            sites = {name: set_up_site(config, each) for name, each in roots.items()}
        self.descriptions = [site.description for site in sites.values()]
        self.trainer, self.totals = Trainer(masters_task, config), Totals()
        self.loop = RoundLoop(config, self.trainer.new_update_log(), self.totals)
        self.workers = {name: GradientComputer(site.setup, config) for name, site in sites.items()}
        self.participants = {name: Participant(name) for name in sites}
        for name, site in sites.items():
            self.loop.holds(self.participants[name], site.description.shards)
        self.send(replace(self.trainer.snapshot(), frozen=self.trainer.frozen()))

    def send(self, update):
        for worker in self.workers.values():
            worker.replica.apply(update)

    def plan(self, absent=()):
        ready = {name: each.status(0, 0) for name, each in self.participants.items() if name not in absent}
        return self.trainer.plan(
            PlanRequest(ready, shards={n: s.samples for n, s in self.totals.shards.items()})
        )

    def round(self, seconds=lambda name, work: 0.01, plan=None):
        self.last = current = Round(plan or self.plan())
        for name, work in current.plan.assignments.items():
            if (took := seconds(name, work)) <= work.deadline:
                current.answer(name, Response(work, took, True, Phases()), self.workers[name].compute(work))
        current.close()
        step = self.trainer.finish(current)
        self.loop.coverage.stepped(current, step)
        self.send(step.update or self.trainer.snapshot())
        return step
