"""Overlapped rounds on simulated fleets: what is trained, and how fast."""

import logging
import weakref
from dataclasses import replace
from functools import partial
from itertools import islice

import numpy as np
import pytest
import torch
from local import descend
from torch import nn
from torch.utils.data import TensorDataset
from toys import Normalised, Regression, Wide

from gradcode.common.errors import InputError
from gradcode.rounds.scheduler.lag_watch import LagWatch
from gradcode.simulator.fleet import Fleet, Machine
from gradcode.simulator.fleet_run import FleetRun
from gradcode.tasks import Task
from gradcode.training.config_file import load_config
from gradcode.training.replica import Replica

FAR = [{"samples_per_second": speed, "round_trip": 0.2, "mbit": 100} for speed in (250, 250, 100, 100)]
STALLING = [machine | {"stall_every": 4 - i, "stall_mean": 0.5} for i, machine in enumerate(FAR)]


def new_run(task, workers, *settings):
    return FleetRun(task, load_config(None, ["train.lr=0.01", *settings]), Fleet(worker=workers), seed=0)


def lags(records):
    return [worker.lag for record in records for worker in record.workers if worker.samples]


def test_distant_workers_compute_all_the_time():
    run = new_run(Regression(), FAR, "train.rounds=100")
    records = list(run.rounds())[10:]
    assert np.mean([record.seconds for record in records]) == pytest.approx(128 / 700, rel=0.05)
    assert min(lags(records)) >= 1
    assert min(worker.busy for worker in run.loop.totals.workers.values()) > 0.9
    assert run.loop.totals.speedup == pytest.approx(2.8, rel=0.06)


class Watched(Regression):
    """Keeps the parameters at which its newest loss was taken."""

    def loss(self, model, batch):
        self.parameters = nn.utils.parameters_to_vector(model.parameters()).detach().numpy()
        return super().loss(model, batch)


@pytest.mark.parametrize(
    "setting",
    [
        "train.max_lag=0",
        "cluster.deadline=5",
        "train.batch_size=full",
        "coding.scheme=optimal",
        "coding.error_feedback=true",
    ],
)
def test_these_settings_keep_every_gradient_at_the_current_replica(setting):
    task = Watched()
    run = new_run(task, STALLING, "train.rounds=20", setting)
    compute, finish, taken_at, checked = run.compute, run.trainer.finish, {}, []

    def watched_compute(name, work):
        upload = compute(name, work)
        taken_at[name, work.key] = task.parameters
        return upload

    def checked_finish(closed):
        for arrival in closed.counted:
            parameters = taken_at[arrival.name, arrival.response.assignment.key]
            checked.append(np.array_equal(parameters, run.trainer.downlink.replica))
        return finish(closed)

    run.compute, run.trainer.finish = watched_compute, checked_finish
    assert set(lags(run.rounds())) == {0}
    assert len(checked) >= 20 and all(checked)


@pytest.mark.parametrize(
    "setting", ["train.batch_size=full", "coding.scheme=sgc", "coding.error_feedback=true"]
)
def test_a_lag_with_a_setting_that_needs_lockstep_is_refused(setting):
    with pytest.raises(InputError, match=f"max_lag is 2, and {setting.partition('=')[0]}"):
        load_config(None, ["train.max_lag=2", setting])


@pytest.mark.parametrize("max_lag", [1, 2, 5])
def test_no_gradient_is_further_behind_than_allowed(max_lag):
    far = [machine | {"round_trip": 0.7} for machine in STALLING]
    records = list(new_run(Regression(), far, "train.rounds=80", f"train.max_lag={max_lag}").rounds())
    assert 1 <= max(lags(records)) <= max_lag
    assert sum(worker.samples for record in records for worker in record.workers) > 0.9 * 80 * 128


class Tally(Task):
    """Each sample pulls on the parameter of its own part of the sorted data, so plain SGD counts weights."""

    def model(self):
        return nn.ParameterList([torch.zeros(8)])

    def dataset(self):
        return TensorDataset(torch.arange(800) // 100)

    def loss(self, model, batch):
        return -model[0][batch[0]].mean()


@pytest.mark.slow
def test_on_sorted_data_with_stalls_every_partition_gets_its_due_weight():
    settings = [
        "train.rounds=400",
        "train.lr=1",
        "train.momentum=0",
        "coding.shuffle=false",
        "coding.codec=none",
    ]
    run = new_run(Tally(), STALLING, *settings, "coding.partitions=8")
    records = list(run.rounds())
    assert max(lags(records)) > 2 and not all(w.on_time for record in records for w in record.workers)
    assert (run.trainer.parameters * 8 / 400).tolist() == pytest.approx([1] * 8, abs=0.05)


class Bowl(Regression):
    """One sample, so that every batch gives the exact gradient. It is as steep as SGD at 0.05 bears."""

    def model(self):
        return nn.ParameterList([torch.ones(3)])

    def loss(self, model, batch):
        return (torch.tensor([0.5, 2.0, 8.0]) * model[0].square()).sum() / 2


def test_the_guess_keeps_a_run_stable_that_stale_gradients_ruin(monkeypatch):
    def distance():
        settings = (
            "train.rounds=60",
            "train.lr=0.05",
            "train.max_lag=3",
            "coding.codec=none",
            "coding.downlink_bits=32",
        )
        run = new_run(Bowl(), [machine | {"round_trip": 0.4} for machine in FAR], *settings)
        assert np.mean(lags(run.rounds())) > 2
        return float(run.trainer.parameters.norm())

    assert distance() < descend(Bowl(), partial(torch.optim.SGD, lr=0.05, momentum=0.9), 60)[0].norm() < 0.1
    monkeypatch.setattr("gradcode.training.guess.Guess.offset", lambda self, batch: torch.zeros(3))
    assert distance() > 10


class OwnOptimizer(Regression):
    def optimizer(self, model):
        return torch.optim.RMSprop(model.parameters(), lr=0.01)

    def scheduler(self, optimizer):
        return torch.optim.lr_scheduler.OneCycleLR(optimizer, 0.01, total_steps=151, cycle_momentum=False)


@pytest.mark.parametrize(
    ("task", "setting"),
    [
        (Regression, "train.optimizer=adam"),
        (Regression, "train.local_steps=3"),
        (OwnOptimizer, "train.seed=0"),
        (Normalised, "train.seed=0"),
    ],
)
@pytest.mark.slow
def test_an_overlapped_run_ends_as_well_as_one_in_lockstep(task, setting):
    losses, models = {}, {}
    for max_lag in (0, 2):
        run = new_run(
            task(), FAR, "train.rounds=150", "train.schedule=cosine", f"train.max_lag={max_lag}", setting
        )
        assert (np.mean(lags(run.rounds())) > 0.9) == (max_lag > 0) and not run.faults
        models[max_lag] = run.trainer.export()
        losses[max_lag] = task().evaluate(models[max_lag])["loss"].item()
    assert losses[2] < 1.3 * losses[0]
    for ours, theirs in zip(models[2].buffers(), models[0].buffers(), strict=True):
        torch.testing.assert_close(ours.float(), theirs.float(), rtol=0.1, atol=0.1)


class Overflowing(Normalised):
    """One batch leaves a buffer infinite, though its loss is finite."""

    batches = 0

    def loss(self, model, batch):
        loss, self.batches = super().loss(model, batch), self.batches + 1
        if self.batches == 20:
            model[0].running_var.data.fill_(torch.inf)
        return loss


def test_one_broken_buffer_costs_one_upload_and_buffers_stay_in_step_with_the_masters():
    run = new_run(Overflowing(), FAR[:1], "train.rounds=60", "train.max_lag=2")
    assert sum(record.loss is None for record in run.rounds()) == 1
    norm = run.trainer.export()[0]
    assert norm.running_var.tolist() == pytest.approx([4] * 4, rel=0.35)
    assert norm.num_batches_tracked == pytest.approx(60, abs=4)


class Crowded(Regression):
    """Memory holds a batch or a worker's own optimizer, but not both."""

    def __init__(self):
        super().__init__()
        self.optimizers = weakref.WeakSet()

    def optimizer(self, model):
        self.optimizers.add(optimizer := torch.optim.SGD(model.parameters(), 0.01))
        return optimizer

    def scheduler(self, optimizer):
        return torch.optim.lr_scheduler.StepLR(optimizer, 100)

    def loss(self, model, batch):
        if len(self.optimizers) > 1:  # one is the master's
            torch.empty(2**60, dtype=torch.uint8)
        return super().loss(model, batch)


def test_a_worker_whose_batch_does_not_fit_beside_the_guess_frees_it_and_goes_on_in_lockstep():
    run = new_run(Crowded(), FAR[:1], "train.rounds=30", "train.max_lag=2")
    records = list(run.rounds())
    assert len(run.faults) == 1 and "allocate memory" in run.faults[0]
    assert sum(record.loss is None for record in records) <= 2
    assert set(lags(records[10:])) == {0}


def test_the_guess_starts_afresh_when_the_master_goes_back():
    """Or a worker that stayed up would guess at the rate of the last run's end, which is about 0."""

    class Annealed(Regression):
        def scheduler(self, optimizer):
            return torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, 20)

    run = new_run(Annealed(), FAR[:1], "train.rounds=20", "train.max_lag=2")
    start, computer = run.first_snapshot(), run.computer

    def first_step():
        computer.replica.apply(start)
        computer.forget_own_steps()
        computer.compute(replace(*run.loop.plan.assignments.values(), serial=1, seed=0))
        return computer.replica.guess.offset(128)

    list(run.rounds())
    again = first_step()
    computer.replica = Replica(computer.setup.layout)  # a worker that was started anew
    torch.testing.assert_close(again, first_step())


@pytest.mark.parametrize("fleet", [FAR, pytest.param(STALLING, marks=pytest.mark.slow)])
def test_the_plan_follows_a_worker_that_becomes_four_times_slower_within_30_rounds(fleet):
    run = new_run(Regression(), fleet, "train.rounds=160")
    records = run.rounds()
    assert next(islice(records, 99, None)).workers[0].batch == pytest.approx(128 * 250 / 700, abs=2)
    run.workers[0].machine = Machine(**fleet[0] | {"samples_per_second": 62.5})
    for record in islice(records, 30, None):
        assert record.workers[0].batch == pytest.approx(128 * 62.5 / 512.5, abs=3)


def test_a_link_too_slow_for_every_round_answers_less_often_and_one_too_slow_for_the_updates_is_left_out():
    near = {"samples_per_second": 250, "mbit": 10}
    fleet = [near, near | {"mbit_up": 0.3}, near | {"mbit": 0.05}]
    run = new_run(Wide(100_000), fleet, "train.rounds=40", "coding.bits=1")
    last = list(run.rounds())[-1]
    quick, slow = run.loop.plan.assignments.values()
    assert slow.batch > 1.9 * quick.batch and last.down_bits == 3
    assert run.loop.totals.speedup > 1 and "worker-3" in last.idle


def test_a_rising_loss_shortens_the_lag_and_noise_does_not(caplog):
    watch, rng = LagWatch(), np.random.default_rng(0)
    assert not any(watch.add(1 + 2 / (1 + step / 50) + 0.3 * rng.normal(), 3) for step in range(5000))
    with caplog.at_level(logging.WARNING):
        assert any(watch.add(1 + step / 10, 3) for step in range(20))
    assert watch.limit == 1 and "the lag is now at most 1" in caplog.text


def test_auto_goes_back_to_lockstep_where_the_lag_hurts(monkeypatch):
    monkeypatch.setattr("gradcode.training.guess.Guess.offset", lambda self, batch: torch.zeros(3))
    run = new_run(
        Bowl(), FAR, "train.rounds=400", "train.lr=0.02", "coding.codec=none", "coding.downlink_bits=32"
    )
    records = list(islice(run.rounds(), 300))
    assert max(lags(records[:20])) >= 1 and set(lags(records[-100:])) == {0}
    assert records[-1].loss < 1e-3
