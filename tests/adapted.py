"""Load a script's class or function as a task, and train it on given batches as a cluster would."""

import sys
from types import ModuleType

import torch

from gradcode.tasks.internal import findings_of
from gradcode.training.batch_loss import count_of, loss_of
from gradcode.training.completion import load_run
from gradcode.training.config_file import load_config
from gradcode.training.optimizer import Optimizer
from gradcode.training.setup import set_up


def load(found, *settings):
    """The task and its completed config."""
    sys.modules["a_script"] = script = ModuleType("a_script")
    script.found = found
    try:
        return load_run(load_config(None, ["task.name=a_script:found", *settings]))
    finally:
        del sys.modules["a_script"]


def start(found, *settings):
    """As far as a master goes before round 1."""
    task, config = load(found, *settings)
    setup = set_up(task, config)
    with torch.no_grad():
        task.initialize(setup.model)
    return setup, config, Optimizer(setup, config.train)


def notes(task):
    return " ".join(case for problem in findings_of(task).problems for case in problem.cases)


def train_in_order(found, *settings):
    """Each round takes the next samples in order, split unevenly as between two workers."""
    setup, config, optimizer = start(found, *settings)
    task, size = setup.task, config.train.batch_size
    for number in range(config.train.rounds):
        first = number % task.rounds_in_epoch * size
        samples = [setup.dataset[index] for index in range(first, min(first + size, setup.samples))]
        parts = [(task.collate(part), len(part)) for part in (samples[:1], samples[1:])]
        counts = [count_of(task, batch, length) for batch, length in parts]
        setup.model.zero_grad()
        for (batch, _), count in zip(parts, counts, strict=True):
            (loss_of(setup, batch) * count / sum(counts)).backward()
        if config.train.clip:
            torch.nn.utils.clip_grad_norm_(setup.model.parameters(), config.train.clip)
        optimizer.step(number + 1, 1.0)
        optimizer.end_round()
    return setup


def assert_same_weights(setup, native, tolerance=2e-5):
    """And that training has moved them by far more than that."""
    ours, theirs = dict(setup.model.named_parameters()), dict(native.named_parameters())
    torch.testing.assert_close(ours, theirs, rtol=0, atol=tolerance)
    untrained = dict(setup.task.model().named_parameters())
    assert max((ours[name] - untrained[name]).abs().max() for name in ours) > 100 * tolerance
