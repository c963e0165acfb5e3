"""Two Gloo ranks under torchrun, as one worker."""

import os
import signal
import sys
from functools import partial
from pathlib import Path

import pytest
import torch
from cluster import BIN, FOR_EVER, free_address
from idioms import CountedTokens
from local import EXACT, Local, descend
from safetensors.torch import load_file
from sites import Sites, by_label
from toys import Odd, Regression

pytestmark = pytest.mark.slow

LOOPBACK = "lo0" if sys.platform == "darwin" else "lo"


def site(cluster, task, *settings, flags=(), env=None, restarts=0):
    address, (host, port) = free_address(), free_address().split(":")
    master = cluster.master("cluster.deadline=60", *settings, task=task, listen=address)
    launch = ["--nproc-per-node", "2", "--master-addr", host, "--master-port", port]
    launch += ["--max-restarts", restarts, "--no-python", "--"]
    worker = [BIN / "gc-worker", "--master", address, "--name", "site", "--task", task, *flags]
    return master, cluster.run(
        "torchrun", *launch, *worker, env={"GLOO_SOCKET_IFNAME": LOOPBACK, **(env or {})}
    )


@pytest.mark.parametrize("task", [Regression, CountedTokens])
def test_two_ranks_give_single_process_gradient_descent(cluster, task):
    settings = [*EXACT, "train.rounds=15", "coding.partitions=3"]
    master, ranks = site(
        cluster, f"{task.__module__}:{task.__name__}", *settings, flags=["--micro-batch", "7"]
    )
    assert (master.wait(), ranks.wait()) == (0, 0)
    assert master.log.count("joined") == 1
    expected = descend(task(), partial(torch.optim.SGD, lr=0.05, momentum=0.9), 15)
    torch.testing.assert_close(
        load_file(master.run_dir / "model.safetensors"), expected.state_dict(), atol=1e-5, rtol=0
    )


def test_a_site_computes_ahead_of_the_updates(cluster):
    settings = ["train.max_lag=2", "train.rounds=120", "train.lr=0.01"]
    master, ranks = site(cluster, "toys:Normalised", *settings, flags=["--batch-seconds", "0.01"])
    assert (master.wait(), ranks.wait()) == (0, 0)
    rounds = master.rounds()
    assert sum(worker["lag"] > 0 for record in rounds for worker in record["workers"]) > 60
    assert master.summary()["metrics"]["loss"] < rounds[0]["loss"] / 4


def test_the_ranks_split_the_batch_and_share_frozen_tensors_and_buffers(cluster):
    settings = ["train.rounds=5", "train.lr=1e-3", "coding.codec=none", "coding.downlink_bits=32"]
    master, ranks = site(cluster, "toys:Odd", *settings)
    alone = Local(Odd(), *settings, workers=1)
    losses = [step.loss for step in alone.run(5)]
    assert (master.wait(), ranks.wait()) == (0, 0)
    assert [record["loss"] for record in master.rounds()] == pytest.approx(losses, rel=1e-3)
    assert (
        load_file(master.run_dir / "model.safetensors")["steps"] == 2**62 + 6
    )  # one forward pass a rank and round


def test_a_failure_or_stale_work_loses_the_round_and_not_the_site(cluster):
    fault = cluster.folder / "fault"
    settings = [FOR_EVER, "train.lr=1e-3", "cluster.deadline=1"]
    master, _ = site(
        cluster, "toys:Faulty", *settings, flags=["--micro-batch", "16"], env={"FAULT_FILE": fault}
    )
    master.next_with("site")
    fault.write_text("rank 1")
    master.says("no such .*, on rank 1")
    fault.write_text("slow")
    master.next_round(lambda record: record["workers"][0]["outcome"] == "late")
    fault.unlink()
    master.next_with("site")


def test_a_site_with_a_killed_rank_rejoins(cluster):
    master, launcher = site(cluster, "toys:Regression", FOR_EVER, "train.lr=1e-3", restarts=2)
    for place in (1, 0):
        master.next_with("site")
        ranks = Path(f"/proc/{launcher.pid}/task/{launcher.pid}/children").read_text().split()
        os.kill(int(ranks[place]), signal.SIGKILL)
        master.says('worker "site" joined', times=3 - place)
    master.next_with("site")


def test_the_ranks_of_a_site_train_on_its_own_shards_and_score_them(cluster, tmp_path):
    shards = by_label(tmp_path, [30, 9])
    roots = [word for shard in shards for word in ("--data-root", shard)]
    master, ranks = site(cluster, "sites:Points", *EXACT, "cluster.data=local", "train.rounds=5", flags=roots)
    alone = Sites({"a": shards}, *EXACT)
    losses = [alone.round().loss for _ in range(6)]
    assert (master.wait(), ranks.wait()) == (0, 0)
    assert [*(r["loss"] for r in master.rounds()), master.summary()["metrics"]["loss"]] == pytest.approx(
        losses, abs=1e-5
    )
