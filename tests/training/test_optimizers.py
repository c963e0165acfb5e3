"""A task's own optimizers and schedules, against the same ones in a plain loop."""

import copy

import pytest
import torch
from idioms import task_with
from local import EXACT, Local
from torch import nn
from torch.optim import SGD, Adam
from torch.optim.lr_scheduler import LambdaLR, OneCycleLR, StepLR

from gradcode.common.errors import InputError, RunError
from gradcode.rounds.state import capture, restore

SETTINGS = (*EXACT, "coding.scheme=mean", "coding.partitions=3")


def listed(given):
    return given if isinstance(given, list) else [given] * (given is not None)


def plain_loop(task, rounds):
    torch.manual_seed(0)
    model = task.model()
    optimizer = task.optimizer(model)
    parts = listed(optimizer) + listed(task.scheduler(optimizer))
    for _ in range(rounds):
        model.zero_grad()
        task.loss(model, task.dataset()[:]).backward()
        for part in parts:
            part.step()
    return model, optimizer


def resumed(local, task, *settings):
    again = Local(task, *settings)
    restore(again.trainer, capture(local.trainer, copy=True))
    for worker in again.workers.values():
        worker.replica.apply(again.trainer.snapshot())
    return again


def assert_same(local, model):
    torch.testing.assert_close(local.trainer.export().state_dict(), model.state_dict(), atol=2e-5, rtol=0)


def test_several_optimizers_and_schedules_step_and_resume():
    task = task_with(
        optimizer=lambda self, model: [
            SGD(model[0].parameters(), 0.1, 0.9),
            Adam(model[2].parameters(), 0.01),
        ],
        scheduler=lambda self, parts: [StepLR(parts[0], 2, 0.5), StepLR(parts[1], 3, 0.1)],
    )
    local = Local(task, *SETTINGS)
    local.run(4)
    local = resumed(local, task, *SETTINGS)
    local.run(4)
    assert_same(local, plain_loop(task, 8)[0])


@pytest.mark.parametrize(
    "regroup", [lambda a, b: [{"params": b[::-1]}, {"params": a}], lambda a, b: [*b, *a[::-1]]]
)
def test_saved_state_returns_to_its_parameter_by_name(regroup):
    def grouped(groups):
        return task_with(
            optimizer=lambda self, m: Adam(groups([*m[0].parameters()], [*m[2].parameters()]), 0.01)
        )

    task = grouped(lambda a, b: [{"params": a}, {"params": b}])
    local = Local(task, *SETTINGS)
    local.run(4)
    local = resumed(local, grouped(regroup), *SETTINGS)
    local.run(4)
    assert_same(local, plain_loop(task, 8)[0])


@pytest.mark.parametrize("down", ["8", "32"])
def test_what_a_hook_does_after_the_step_reaches_the_workers_and_the_result(down):
    def add_teacher(model):
        model[1].teacher = copy.deepcopy(model[0]).requires_grad_(False)
        model.register_buffer("steps", torch.zeros(1))

    def optimizer(self, model):
        def after_step(*_):
            model[0].weight.data.clamp_(-0.3, 0.3)
            model[1].teacher.weight.data.lerp_(model[0].weight.data, 0.5)
            model.steps += 1

        made = SGD(model.parameters(), 0.05)
        made.register_step_post_hook(after_step)
        return made

    task = task_with(model=add_teacher, optimizer=optimizer)
    local = Local(task, *SETTINGS, f"coding.downlink_bits={down}")
    local.run(5)
    result, worker = local.trainer.export(), local.workers["w1"]
    torch.testing.assert_close(result.state_dict(), plain_loop(task, 5)[0].state_dict(), atol=2e-3, rtol=0)
    worker.replica.load()
    assert torch.equal(worker.setup.model[1].teacher.weight, result[1].teacher.weight)
    assert worker.setup.model.steps == 5


class Averaging(SGD):
    """Its `eval` swaps the mean of all steps' weights in, and its `train` swaps them out."""

    training = False

    def step(self):
        assert self.training
        super().step()
        for parameter in self.param_groups[0]["params"]:
            state = self.state[parameter]
            state["count"] = state.get("count", 0) + 1
            state["other"] = state.get("other", parameter.data).lerp(parameter.data, 1 / state["count"])

    def train(self, mode=True):
        if mode != self.training:
            for parameter, state in self.state.items():
                parameter.data, state["other"] = state["other"].clone(), parameter.data.clone()
        self.training = mode

    def eval(self):
        self.train(False)


def test_an_optimizer_that_swaps_weights_gives_its_evaluation_weights_and_trains_on():
    def optimizer(self, model):
        made = Averaging(model.parameters(), 0.05)
        made.train()
        return made

    local = Local(task_with(optimizer=lambda self, model: Averaging(model.parameters(), 0.05)), *SETTINGS)
    for rounds in (4, 8):
        local.run(4)
        model, stepper = plain_loop(task_with(optimizer=optimizer), rounds)
        stepper.eval()
        assert_same(local, model)
    torch.testing.assert_close(local.trainer.model.end_training().state_dict(), model.state_dict())


@pytest.mark.parametrize(
    ("methods", "words"),
    [
        ({"optimizer": lambda s, m: SGD([*m.parameters(), nn.Parameter(torch.ones(3))])}, "not in the model"),
        ({"optimizer": lambda s, m: {"optimizer": SGD(m.parameters())}}, "returned dict"),
        (
            {"scheduler": lambda s, o: OneCycleLR(o, 0.1, total_steps=290)},
            r"scheduler\(\).*train.rounds is 300",
        ),
    ],
)
def test_what_cannot_work_is_refused_before_round_one(methods, words):
    with pytest.raises(InputError, match=words):
        Local(task_with(**methods), workers=0)


def test_a_schedule_that_fails_after_the_last_step_costs_nothing():
    rates = [1.0, 0.5, 0.25]
    task = task_with(scheduler=lambda self, optimizer: LambdaLR(optimizer, rates.__getitem__))
    local = Local(task, "train.rounds=3", "train.lr=0.1")
    assert [step.rate for step in local.run(3)] == pytest.approx([0.1, 0.05, 0.025])
    assert torch.equal(resumed(local, task, "train.rounds=3").trainer.parameters, local.trainer.parameters)
    with pytest.raises(RunError, match="failed after round 3") as failure:
        local.round()
    assert type(failure.value) is RunError  # and not ModelLost, after which nothing is saved


def with_hook(after_step, **methods):
    def optimizer(self, model):
        made = SGD(model.parameters(), 0.05)
        made.register_step_post_hook(lambda *_: after_step(model, made))
        return made

    return task_with(optimizer=optimizer, **methods)


def test_a_rate_that_a_hook_sets_is_kept():
    task = with_hook(lambda model, made: made.param_groups[0].update(lr=made.param_groups[0]["lr"] / 2))
    local = Local(task, *SETTINGS)
    local.run(4)
    assert_same(local, plain_loop(task, 4)[0])


def test_a_schedule_may_anneal_a_buffer_also_across_a_resume():
    def optimizer(self, model):
        self.net = model
        return SGD(model.parameters(), 0.05)

    task = task_with(
        model=lambda model: model.register_buffer("heat", torch.ones(())),
        optimizer=optimizer,
        scheduler=lambda self, made: LambdaLR(made, lambda _, net=self.net: float(net.heat.mul_(0.9))),
    )
    local = Local(task, *SETTINGS)
    local.run(3)
    local = resumed(local, task, *SETTINGS)
    local.run(3)
    assert local.trainer.export().heat.item() == pytest.approx(0.9**7)


def test_a_hook_that_thaws_a_layer_stops_the_run():
    task = with_hook(
        lambda model, _: model[0].requires_grad_(), model=lambda m: m[0].requires_grad_(False) and None
    )
    with pytest.raises(RunError, match=r'optimizer or schedule changes requires_grad of "0\.weight"'):
        Local(task).run(2)


def test_a_number_that_only_the_masters_hook_changes_is_named(caplog):
    Local(with_hook(lambda model, _: setattr(model[1], "heat", 0.5))).run(3)
    assert caplog.text.count("changes model.1.heat on the master alone") == 1
