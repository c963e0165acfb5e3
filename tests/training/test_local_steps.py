"""Local steps, against the same thing written out in plain PyTorch."""

from functools import partial
from itertools import islice, repeat

import pytest
import torch
from local import EXACT, Local, descend
from toys import Normalised, Odd, Regression

from gradcode.simulator.drawn import DrawnRun
from gradcode.simulator.stragglers import Draw


@pytest.mark.parametrize(
    ("name", "kind"), [("sgd", partial(torch.optim.SGD, momentum=0.9)), ("adam", torch.optim.Adam)]
)
def test_one_worker_and_a_plain_outer_step_are_ordinary_training(name, kind):
    settings = ("train.local_steps=4", "train.outer_lr=1", "train.outer_momentum=0", "train.lr=0.01")
    local = Local(Regression(), *EXACT, *settings, f"train.optimizer={name}", workers=1)
    local.run(5)
    expected = descend(Regression(), partial(kind, lr=0.01), 20)
    torch.testing.assert_close(local.trainer.export().state_dict(), expected.state_dict(), atol=1e-5, rtol=0)


def test_the_master_takes_a_nesterov_step_along_the_mean_way_of_the_workers():
    task, settings = Regression(samples=100), ("train.local_steps=3", "train.momentum=0", "train.clip=0.5")
    local = Local(task, *EXACT, *settings, "coding.partitions=2", "coding.shuffle=false", workers=2)
    local.run(4)

    torch.manual_seed(0)
    model = task.model()
    outer = torch.optim.SGD(model.parameters(), 0.7, 0.5, nesterov=True)
    for _ in range(4):
        ends = [task.model(), task.model()]
        for own, half in zip(ends, (slice(50), slice(50, 100)), strict=True):
            own.load_state_dict(model.state_dict())
            inner = torch.optim.SGD(own.parameters(), 0.05)
            for _ in range(3):
                inner.zero_grad()
                task.loss(own, task.dataset()[half]).backward()
                torch.nn.utils.clip_grad_norm_(own.parameters(), 0.5)
                inner.step()
        for start, a, b in zip(model.parameters(), *(own.parameters() for own in ends), strict=True):
            start.grad = (start - (a + b) / 2).detach()
        outer.step()
    torch.testing.assert_close(local.trainer.export().state_dict(), model.state_dict(), atol=1e-5, rtol=0)


def test_buffers_count_every_local_step_and_unused_parameters_stay():
    local = Local(Normalised(), "train.local_steps=3", "train.lr=0.001")
    local.run(2)
    assert local.trainer.export()[0].num_batches_tracked == 6
    odd = Local(Odd(), "train.local_steps=2", "train.lr=0.001")
    before = odd.trainer.export()
    odd.run(3)
    assert torch.equal(odd.trainer.export().unused, before.unused)
    assert not torch.equal(odd.trainer.export().scalar, before.scalar)


class Ones(Regression):
    def model(self):
        return torch.nn.ParameterList([torch.ones(8, dtype=torch.bfloat16)])

    def loss(self, model, batch):
        return model[0].float().sum()


def test_steps_too_small_for_a_16_bit_parameter_are_not_lost():
    settings = ("train.local_steps=4", "train.outer_lr=1", "train.outer_momentum=0", "train.optimizer=adam")
    local = Local(Ones(), *EXACT, *settings, workers=1)
    local.run(10)
    assert local.trainer.parameters.tolist() == pytest.approx([1 - 40 * 0.001] * 8, abs=1e-4)


def test_simulated_workers_each_keep_their_own_optimizer():
    local = Local(Regression(), *EXACT, "train.local_steps=3", "train.lr=0.01", workers=2)
    simulated = DrawnRun(Regression(), local.config, repeat(Draw({"w0": 0.1, "w1": 0.1})))
    for _ in islice(simulated.rounds(), 4):
        local.round()
    torch.testing.assert_close(simulated.trainer.parameters, local.trainer.parameters)


def test_a_tasks_schedule_goes_back_with_a_master_that_begins_again():
    class Annealed(Regression):
        def scheduler(self, optimizer):
            return torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, 5)

    settings = (*EXACT, "train.local_steps=2", "train.momentum=0", "train.lr=0.01")
    first, second = (Local(Annealed(), *settings, workers=1) for _ in range(2))
    losses = [step.loss for step in first.run(5)]
    second.workers = first.workers  # they stayed up
    second.send(second.trainer.snapshot())
    assert [step.loss for step in second.run(5)] == losses
