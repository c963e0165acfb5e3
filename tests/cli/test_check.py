"""The rehearsal of `gc-master check`: it agrees where training is right, and names the first difference."""

import numpy as np
import pytest
import torch
from idioms import CountedTokens, Thawing, Tokens, task_with
from torch import nn
from toys import Normalised, Odd, Regression

from gradcode.cli import check_training
from gradcode.rounds import master_model
from gradcode.tasks.findings import Findings
from gradcode.training.config_file import load_config


@pytest.fixture
def check(monkeypatch):
    def run(new_task, *settings):
        monkeypatch.setattr(check_training, "load_task", lambda *_: new_task())
        monkeypatch.setattr(check_training, "_admit_a_worker", lambda *_: None)  # it needs a process
        config = load_config(None, ["task.name=own:Task", "train.rounds=25", "train.lr=0.01", *settings])
        findings = Findings()
        return check_training.try_training(new_task(), config, findings), findings.problems

    return run


def with_dropout():
    return task_with(model=lambda model: nn.Sequential(nn.Dropout(), model))


@pytest.mark.parametrize("optimizer", ["sgd", "adam"])
@pytest.mark.parametrize(
    ("task", "workers"),
    [(Regression, "two"), (CountedTokens, "two"), (Odd, "two"), (Normalised, "one"), (with_dropout, "one")],
)
def test_a_task_that_trains_rightly_agrees(check, task, workers, optimizer):
    report, problems = check(task, f"train.optimizer={optimizer}", "train.clip=1")
    assert problems == []
    assert f"with {workers} worker" in report["rehearsal"]


def test_a_mean_over_tokens_without_a_count_is_the_first_difference(check):
    def never_empty():
        task = Tokens()
        task.y[:, 0] = 0
        return task

    _, problems = check(never_empty)
    assert not any(problem.fatal for problem in problems)
    assert 'the gradient of "weight" is off' in str(problems[-1])


def test_a_change_after_many_steps_is_found(check):
    _, problems = check(Thawing)
    assert problems[0].fatal and 'requires_grad of "0.weight"' in str(problems[0])


def test_a_buffer_that_the_master_loses_is_an_error(check, monkeypatch):
    monkeypatch.setattr(master_model, "merge", lambda *_: {})
    _, problems = check(Normalised)
    assert problems[0].fatal and 'in step 1, "0.running_mean" moves' in str(problems[0])


def test_randomness_without_a_seed_is_no_error(check):
    def unseeded():
        return task_with(lambda model, x: x.add_(torch.tensor(np.random.default_rng().normal())))

    report, problems = check(unseeded)
    assert "rehearsal" not in report and [problem.fatal for problem in problems] == [False]


def test_dropout_behind_a_layer_of_zeros_is_no_difference(check):
    def zero_head(model):
        nn.init.zeros_(model[2].weight)
        model[1] = nn.Dropout()

    assert check(lambda: task_with(model=zero_head))[1] == []


def test_a_loss_that_needs_many_samples_is_rehearsed_with_them(check):
    report, problems = check(lambda: task_with(lambda model, x: x[20]))
    assert not any(problem.fatal for problem in problems) and report["batch"] == 64


def test_a_gradient_that_is_mostly_rounding_near_underflow_is_no_difference(check):
    class Faint(Regression):
        def loss(self, model, batch):
            return super().loss(model, batch) * 1e-42

    assert check(Faint)[1] == []
