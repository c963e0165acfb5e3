"""Awkward tasks through the real programs: what works, what stops a run, and what `check` says of each."""

import json
from functools import partial

import pytest
import torch
from cluster import free_address
from idioms import CountedTokens
from local import EXACT, descend
from safetensors.torch import load_file

pytestmark = pytest.mark.slow


def test_two_workers_give_the_mean_over_all_tokens(cluster):
    task, address = "idioms:CountedTokens", free_address()
    settings = [
        *EXACT,
        "coding.scheme=mean",
        "train.rounds=10",
        "cluster.min_workers=2",
        "cluster.deadline=60",
    ]
    master = cluster.master(*settings, task=task, listen=address)
    workers = [cluster.worker(address, name, "--micro-batch", "2", task=task) for name in "ab"]
    assert [process.wait() for process in (master, *workers)] == [0, 0, 0]
    expected = descend(CountedTokens(), partial(torch.optim.SGD, lr=0.05, momentum=0.9), 10)
    torch.testing.assert_close(load_file(master.run_dir / "model.safetensors"), expected.state_dict())
    assert "mean_over" not in master.log


def test_a_change_in_the_middle_stops_the_run_and_keeps_what_was_trained(cluster):
    master, worker = cluster.pair("train.max_lag=2", task="idioms:Thawing")
    assert (master.wait(), worker.wait()) == (1, 1)
    master.says(
        r'error: worker "a" stopped the run after round \d+: loss\(\) changes requires_grad of "0.weight"'
    )
    assert "Traceback" not in master.log + worker.log
    assert 10 < master.summary()["rounds"] < 30 and (master.run_dir / "model.safetensors").exists()


def test_a_worker_with_another_gradient_is_refused(cluster):
    master, worker = cluster.pair(task="idioms:ByProcess", worker_env={"OTHER_CODE": 1})
    assert worker.wait() == 2
    master.says(r'worker "a" refused: its loss on a fixed batch')


def test_extra_state_and_a_buffer_made_on_first_use_reach_evaluate(cluster):
    master, worker = cluster.pair("train.rounds=20", "train.lr=0.01", task="idioms:ShapedOnUse")
    assert (master.wait(), worker.wait()) == (0, 0)
    scoring = cluster.run("gc-master", "evaluate", master.run_dir, "--json")
    assert scoring.wait() == 0
    assert json.loads(scoring.log) == pytest.approx(master.summary()["metrics"])


def test_check_tries_a_worker_in_another_process(cluster):
    check = cluster.run("gc-master", "check", "--set", "task.name=idioms:ByProcess")
    assert check.wait() == 2
    check.says("a worker on this very machine would be refused: its loss on a fixed batch")
