"""Epochs, evaluations, the best model, patience and `gc-master stop`, through the service."""

import json
import signal

import pytest
from cluster import FOR_EVER, free_address
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator
from toys import Drifting

from gradcode.server.stored_model import find_model

pytestmark = pytest.mark.slow

TASK = "toys:Drifting"
# The weight is then a hundredth of the round's number.
STEADY = ("train.lr=0.01", "train.momentum=0", "coding.codec=none", "train.max_lag=0")


def evaluations(master):
    return [json.loads(line) for line in (master.run_dir / "evaluations.jsonl").read_text().splitlines()]


def weight(run, **which):
    model = Drifting().model()
    find_model(run, **which).load_into(model)
    return model.weight.item()


def test_epochs_with_an_evaluation_before_the_first_and_after_each(cluster):
    settings = ("train.epochs=3", "train.batch_size=30", "train.eval_every=epoch")
    master, worker = cluster.pair(*STEADY, *settings, task=TASK)
    assert (master.wait(), worker.wait()) == (0, 0)
    scored = {each["round"]: each["metrics"]["weight"] for each in evaluations(master)}
    assert scored == pytest.approx({0: 0, 4: 0.04, 8: 0.08, 12: 0.12})

    curves = EventAccumulator(str(master.run_dir / "tensorboard")).Reload()
    assert {event.step: event.value for event in curves.Scalars("eval/weight")} == pytest.approx(scored)
    losses = {record["round"]: record["loss"] for record in master.rounds()}
    assert {event.step: event.value for event in curves.Scalars("train/loss")} == pytest.approx(losses)
    assert not list(master.run_dir.glob(".evaluating*"))


def test_the_rounds_go_on_beside_an_evaluation_and_each_is_made_or_named_as_skipped(cluster):
    hold = cluster.folder / "hold"
    hold.touch()
    master = cluster.master(
        *STEADY, "train.rounds=60", "train.eval_every=10", task=TASK, env={"HOLD_FILE": hold}
    )
    cluster.worker(master.address, "a", task=TASK)
    master.says("waiting for 3 evaluations")
    assert len(master.rounds()) == 60
    assert "evaluation of round 0:" not in master.log
    hold.unlink()
    assert master.wait() == 0
    assert [each["round"] for each in evaluations(master)] == [0, 10, 20, 60]
    assert all(f"the evaluation of round {number} is skipped" in master.log for number in (30, 40, 50))


def test_the_best_model_and_the_patience_outlast_a_restart(cluster):
    address = free_address()
    settings = (*STEADY, "task.peak=0.3", "train.eval_every=10", "train.keep_best=min:distance")
    settings += ("train.patience=6",)
    master = cluster.master(*settings, FOR_EVER, task=TASK, listen=address)
    worker = cluster.worker(address, "a", "--delay", "0.05,0", task=TASK)
    master.says("evaluation of round 50")
    master.signal(signal.SIGTERM)
    assert master.wait() == 1
    assert weight(master.run_dir, best=True) == pytest.approx(0.3)

    master = cluster.master(*settings, FOR_EVER, task=TASK, listen=address)
    assert (master.wait(), worker.wait()) == (0, 0)
    summary = master.summary()
    assert (summary["ended_by"], summary["error"], summary["best"]["round"]) == ("patience", None, 30)
    last = master.says(r"evaluation of round (\d+):.*\n.*distance has not gained in 6 evaluations")[1]
    assert int(last) == [each["round"] for each in evaluations(master) if each["round"] > 30][5]
    assert weight(master.run_dir, best=True) == pytest.approx(0.3)
    assert weight(master.run_dir) == pytest.approx(summary["steps"] / 100, rel=1e-4)


def test_the_last_model_can_be_the_best(cluster):
    master, worker = cluster.pair(*STEADY, "train.rounds=20", "train.keep_best=max:weight", task=TASK)
    assert (master.wait(), worker.wait()) == (0, 0)
    assert [each["round"] for each in evaluations(master)] == list(range(0, 21, 2))
    assert weight(master.run_dir, best=True) == pytest.approx(0.2)


def test_an_unknown_score_is_refused_before_the_first_round(cluster):
    master = cluster.master("train.keep_best=min:distanse", task=TASK)
    assert master.wait() == 2
    assert 'names "distanse", and the task gives no such score. Did you mean "distance"?' in master.log


def test_stop_ends_the_run_well_and_a_resume_goes_on(cluster):
    address = free_address()
    master = cluster.master(*STEADY, FOR_EVER, task=TASK, listen=address, env={"GRADCODE_TOKEN": "s" * 20})
    worker = cluster.worker(address, "a", "--delay", "0.01,0", task=TASK, env={"GRADCODE_TOKEN": "s" * 20})
    master.next_with("a")
    assert cluster.run("gc-master", "stop", "--master", address).wait() == 2  # without the token
    status = cluster.run("gc-master", "status", "--master", address, env={"GRADCODE_TOKEN": "s" * 20})
    status.says(r"[\d,]+ samples/s, \d+:\d\d:\d\d left")
    stop = cluster.run("gc-master", "stop", "--master", address, env={"GRADCODE_TOKEN": "s" * 20})
    assert stop.wait() == 0
    summary = master.summary()  # which is there once the command returns
    assert f"ended after round {summary['rounds']}" in stop.log
    assert (master.wait(), worker.wait(), summary["ended_by"], summary["error"]) == (0, 0, "stop", None)
    assert weight(master.run_dir) == summary["metrics"]["weight"]

    master, worker = cluster.pair(*STEADY, f"train.rounds={summary['rounds'] + 5}", task=TASK)
    assert (master.wait(), worker.wait(), master.summary()["ended_by"]) == (0, 0, None)
    assert master.summary()["steps"] == summary["steps"] + 5


def test_stop_says_that_the_model_is_saved_if_only_its_scores_fail(cluster):
    master, _ = cluster.pair(*STEADY, FOR_EVER, "task.peak=false", task=TASK)
    master.next_with("a")
    stop = cluster.run("gc-master", "stop", "--master", master.address)
    assert (stop.wait(), master.wait()) == (1, 2)
    stop.says(r"its model is saved in .*run, but the task's evaluate\(\) failed: KeyError")
    assert weight(master.run_dir) > 0
