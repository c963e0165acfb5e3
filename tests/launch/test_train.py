"""`train` with real processes, called from this one."""

import json
import logging
import os
import random
import signal
import sys
import tempfile
import threading
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from pathlib import Path

import numpy as np
import pytest
import torch
from local import EXACT, descend
from torch import nn
from toys import Regression

from gradcode.launch import InputError, RunError, train

pytestmark = pytest.mark.slow

EXACT_SETTINGS = dict(setting.split("=") for setting in EXACT)


@pytest.fixture(autouse=True)
def leaves_no_temporary_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path))
    yield
    assert list(tmp_path.glob("gradcode-*")) == []


def callers_state():
    logger = logging.getLogger("gradcode")
    return [
        *(random.getstate(), np.random.get_state()[1].tolist(), torch.get_rng_state().tolist()),
        *(signal.getsignal(signal.SIGINT), signal.getsignal(signal.SIGTERM), torch.get_num_threads()),
        *(list(logger.handlers), logger.level, list(sys.path), list(sys.argv)),
    ]


def test_a_local_class_trains_and_resumes_to_the_plain_loops_weights(tmp_path, capsys):
    class Net(nn.Sequential):
        pass

    class Local(Regression):
        def model(self):
            return Net(*super().model())

    def check(result, rounds):
        expected = descend(Local(hidden=5), partial(torch.optim.SGD, lr=0.03, momentum=0.9), rounds)
        torch.testing.assert_close(result.model.state_dict(), expected.state_dict(), atol=1e-5, rtol=0)
        assert type(result.model) is Net and not result.model.training
        loss = Local().evaluate(expected)["loss"].item()
        assert result.metrics == {"loss": pytest.approx(loss, rel=1e-4)}

    settings = EXACT_SETTINGS | {
        "train.rounds": 20,
        "train.lr": 0.03,
        "task.hidden": 5,
        "cluster.deadline": 60,
    }
    before, threads = callers_state(), set(threading.enumerate())
    first = train(Local, workers=2, settings=settings)
    assert callers_state() == before
    assert set(threading.enumerate()) <= threads  # an earlier test's may have ended
    check(first, 20)
    assert first.run_dir.parent == tmp_path / "runs"
    summary = json.loads((first.run_dir / "summary.json").read_text())
    assert [worker["samples"] > 0 for worker in summary["workers"].values()] == [True, True]
    output = capsys.readouterr()
    assert "20 rounds in" in output.err and not output.out

    with ThreadPoolExecutor(1) as thread:
        more = thread.submit(train, Local, 1, {"train.rounds": 30}, run_dir=first.run_dir).result()
    check(more, 30)
    assert "resuming after round 20" in capsys.readouterr().err


def test_an_exception_in_model_is_named_with_its_traceback():
    class Broken(Regression):
        def model(self):
            return {}["width"]

    with pytest.raises(InputError, match=r"model\(\) failed: KeyError: 'width' \(test_train.py") as raised:
        train(Broken)
    assert 'return {}["width"]' in str(raised.value.__cause__)


def test_an_exception_in_loss_ends_the_run_soon():
    class Broken(Regression):
        def loss(self, model, batch):
            return 1 / 0

    with pytest.raises(RunError, match="ZeroDivisionError: division by zero") as raised:
        train(Broken, workers=1, run_dir="run")
    assert "in loss\n    return 1 / 0" in str(raised.value.__cause__)
    assert len(Path("run/rounds.jsonl").read_text().splitlines()) <= 10


def test_a_worker_that_exits_quietly_ends_the_run():
    class Quitting(Regression):
        def loss(self, model, batch):
            if "worker-1" in sys.orig_argv and Path("run/rounds.jsonl").stat().st_size:
                os._exit(0)
            return super().loss(model, batch)

    with pytest.raises(RunError, match=r"worker-1 exited with code 0.*start again with run_dir /.*/run$"):
        train(Quitting, workers=1, run_dir="run")


def test_a_device_that_does_not_exist_is_bad_input():
    with pytest.raises(InputError, match=r'^the device "cuda:99" is not usable'):
        train("digits", devices=["cuda:99"])
