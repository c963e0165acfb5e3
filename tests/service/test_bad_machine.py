"""A machine that computes rubbish does not cost the model."""

import signal
from functools import partial

import pytest
import torch
from cluster import FOR_EVER, free_address, until
from local import EXACT, descend
from safetensors.torch import load_model
from toys import Regression

pytestmark = pytest.mark.slow
TASK = "glitches:GlitchyRegression"


def total(master, metric, **labels):
    return sum(s.value for s in master.metrics() if s.name == metric and labels.items() <= s.labels.items())


def test_huge_gradients_under_overlap_are_set_aside_and_their_worker_is_named_and_rested(cluster):
    glitch, address = cluster.folder / "glitch", free_address()
    settings = [FOR_EVER, "train.max_lag=3", "train.lr=0.01", "train.batch_size=32", "cluster.min_workers=1"]
    master = cluster.master(*settings, task=TASK, listen=address)
    cluster.worker(address, "good", "--delay", "0.01,0", task=TASK)
    cluster.worker(address, "bad", "--delay", "0.01,0", task=TASK, env={"GLITCH_FILE": glitch})
    master.next_round(lambda r: r["round"] > 100 and sum(bool(w["lag"]) for w in r["workers"]) == 2)
    glitch.touch()
    master.says(r'worker "bad" had an upload set aside in round \d+: its gradient is out of line')
    master.says(r'worker "bad" has had \d+ uploads set aside of late.* It rests for 10 s')
    master.next_round(lambda r: r["idle"] == {"bad": "resting"})
    assert total(master, "gradcode_worker_failures_total", worker="bad", outcome="set_aside") > 0
    glitch.unlink()
    assert cluster.run("gc-master", "stop", "--master", address).wait() == master.wait() == 0

    summary = master.summary()
    assert (summary["rollbacks"], summary["workers"]["good"]["set_aside"]) == (0, 0)
    assert summary["workers"]["bad"]["set_aside"] >= 3
    assert summary["metrics"]["loss"] < master.rounds()[0]["loss"] / 2


def test_a_lost_model_goes_back_and_ends_as_if_nothing_had_happened_but_not_for_ever(cluster):
    glitch = cluster.folder / "glitch"
    settings = [*EXACT, "cluster.deadline=60", "train.lr=0.05", "train.checkpoint_every=25"]
    master, worker = cluster.pair(
        *settings,
        FOR_EVER,
        "train.max_rollbacks=1",
        task=TASK,
        flags=["--delay", "0.01,0"],
        worker_env={"GLITCH_FILE": glitch},
    )

    def strike(after):
        master.next_round(lambda record: record["round"] > after)
        (cluster.folder / "next").write_text("once")
        (cluster.folder / "next").rename(glitch)

    strike(after=30)
    back = int(master.says(r"the model blew up .* Going back to round (\d+) \(1 of at most 1 times\)")[1])
    master.says('worker "a" joined', times=2)
    assert total(master, "gradcode_rollbacks_total") == 1
    until(lambda: len(master.rounds()) > back + 30)
    strike(after=0)
    assert (master.wait(), worker.wait()) == (1, 1)
    assert "The run has gone back to a checkpoint 1 times (train.max_rollbacks). A resume" in master.log
    assert not (master.run_dir / "model.safetensors").exists()

    rounds = len(master.rounds()) + 5
    master, _ = cluster.pair(*settings, f"train.rounds={rounds}", task=TASK)
    assert master.wait() == 0
    assert [record["round"] for record in master.rounds()] == list(range(1, rounds + 1))
    assert master.summary()["rollbacks"] == 1
    model = Regression().model()
    load_model(model, master.run_dir / "model.safetensors")
    expected = descend(Regression(), partial(torch.optim.SGD, lr=0.05, momentum=0.9), rounds)
    torch.testing.assert_close(model.state_dict(), expected.state_dict(), atol=1e-4, rtol=0)


def test_a_signal_does_not_save_a_model_that_may_be_lost(cluster):
    glitch = cluster.folder / "glitch"
    settings = [*EXACT, "cluster.deadline=60", "train.checkpoint_every=5"]
    master, _ = cluster.pair(
        *settings, FOR_EVER, task="glitches:RuinedRegression", worker_env={"GLITCH_FILE": glitch}
    )
    master.next_round(lambda record: record["round"] > 7)
    glitch.touch()
    first = master.next_round(lambda record: record["loss"] is None)["round"]
    master.popen.send_signal(signal.SIGTERM)
    assert master.wait() == 1 and "the model may be lost, since the last rounds' uploads" in master.log
    assert 1 < int(master.says(r"To go on from round (\d+)")[1]) <= first
