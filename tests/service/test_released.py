"""What every release was promised: its workers train with today's master, and its run folders resume."""

import subprocess
import sys
from types import SimpleNamespace

import pytest
import torch
from cluster import TESTS, Cluster, Witness
from safetensors.torch import load_file

pytestmark = pytest.mark.slow

RELEASES = {"ab09dc8": ("gradcode.server", "gradcode.worker")}  # the modules that its two programs are


@pytest.fixture(params=RELEASES)
def released(request, commit, tmp_path):
    """A cluster whose programs, if started with `env`, are the release's own."""
    source = tmp_path / "release/gradcode"
    source.mkdir(parents=True)
    archive = subprocess.check_output(["git", "-C", TESTS.parent, "archive", commit(request.param)])
    subprocess.run(["tar", "-x", "-C", source], input=archive, check=True)
    witness = Witness(tmp_path / "witness", source.parent, TESTS)
    cluster = Cluster(tmp_path, *([sys.executable, "-m", module] for module in RELEASES[request.param]))
    yield SimpleNamespace(cluster=cluster, env=witness.env)
    cluster.close()
    assert "worker" in witness.folders_from(source)


@pytest.mark.parametrize("max_lag", ["auto", "2"])
def test_a_released_worker_trains_beside_todays(cluster, released, max_lag):
    master = cluster.master(
        f"train.max_lag={max_lag}", "train.rounds=150", "train.lr=0.01", "cluster.min_workers=2"
    )
    old = released.cluster.worker(master.address, "old", "--delay", "0.01,0", env=released.env)
    new = cluster.worker(master.address, "new", "--batch-seconds", "0.02")
    assert [process.wait() for process in (master, old, new)] == [0, 0, 0]
    summary = master.summary()
    assert all(worker["rounds"] - worker["missed"] > 50 for worker in summary["workers"].values())
    assert set(summary["workers"]) == {"old", "new"}
    assert summary["metrics"]["loss"] < master.rounds()[0]["loss"] / 4
    assert summary["workers"]["old"]["lag"] == 0
    assert max_lag == "auto" or summary["workers"]["new"]["lag"] > 0
    assert "differs" not in master.log


def test_a_released_run_folder_resumes(cluster, released):
    master = released.cluster.master(
        "train.rounds=40", "train.optimizer=adam", "train.lr=0.02", env=released.env
    )
    worker = released.cluster.worker(master.address, "a", env=released.env)
    assert (master.wait(), worker.wait()) == (0, 0)
    before = master.rounds()

    master, worker = cluster.pair("train.rounds=50", "train.optimizer=adam", "train.lr=0.02")
    assert (master.wait(), worker.wait()) == (0, 0)
    assert "resuming after round 40" in master.log
    rounds = master.rounds()
    assert rounds[:40] == before and [record["round"] for record in rounds] == list(range(1, 51))
    assert rounds[40]["loss"] < rounds[0]["loss"] / 3
    saved = load_file(master.run_dir / "checkpoints/round-00000050/tensors.safetensors")
    steps = [t for name, t in saved.items() if name.startswith("optimizer") and t.shape == torch.Size()]
    assert {int(step) for step in steps} == {master.summary()["steps"]}  # Adam went on counting


def test_frozen_weights_of_a_released_run_reach_a_released_worker_and_are_then_stored_once(cluster, released):
    settings, task = ("task.megabytes=1", "train.lr=0.01"), "toys:Based"
    master = released.cluster.master(
        *settings, "task.own=true", "train.rounds=60", task=task, env=released.env
    )
    worker = released.cluster.worker(master.address, "a", task=task, env=released.env)
    assert (master.wait(), worker.wait()) == (0, 0)
    before = master.summary()["metrics"]["loss"]

    master = cluster.master(*settings, "train.rounds=70", task=task)  # whose own base is another
    worker = released.cluster.worker(master.address, "a", task=task, env=released.env)
    assert (master.wait(), worker.wait()) == (0, 0)
    assert master.summary()["metrics"]["loss"] < before
    assert master.rounds()[60]["loss"] < 2 * before
    old = load_file(master.run_dir / "checkpoints/round-00000060/tensors.safetensors")["frozen/base"]
    assert torch.equal(load_file(master.run_dir / "frozen.safetensors")["base"], old)
    assert "frozen/base" not in load_file(master.run_dir / "checkpoints/round-00000070/tensors.safetensors")


def test_a_released_run_that_read_a_table_as_running_text_goes_on_so(cluster, released):
    (cluster.folder / "rows.jsonl").write_text('{"text": "one row of many"}\n' * 100)
    settings = ("task.root=rows.jsonl", "train.batch_size=4")
    master = released.cluster.master(*settings, "train.rounds=3", task="text", env=released.env)
    worker = released.cluster.worker(master.address, "a", task=None, env=released.env)
    assert (master.wait(), worker.wait()) == (0, 0)
    scored = cluster.run("gc-master", "evaluate", "run", "--json")
    loss = float(scored.says(r'"loss": ([\d.]+)')[1])
    assert loss == pytest.approx(master.summary()["metrics"]["loss"])
    assert cluster.master(*settings, "train.rounds=5", task="text").says("resuming after round 3")


def test_a_released_worker_is_told_to_upgrade_where_the_data_is_local(cluster, released):
    master = cluster.master("cluster.data=local")
    old = released.cluster.worker(master.address, "old", env=released.env)
    assert old.wait() == 2
    assert 'predates cluster.data = "local". Upgrade it.' in old.log
