"""Frozen weights travel, and are stored, only where they are missing."""

import pytest
import torch
from cluster import FOR_EVER, free_address, until
from relay import Relay
from safetensors.torch import load_file, load_model
from toys import Based

from gradcode.training.frozen import PIECE_BYTES

pytestmark = pytest.mark.slow

TASK, BASE = "toys:Based", 12 * 2**20
EXACT = ("coding.codec=none", "coding.downlink_bits=32", "train.batch_size=full", "train.lr=0.01")


def bytes_down(master):
    return sum(record["bytes_down"] for record in master.rounds())


def plain_loop(task, rounds):
    torch.manual_seed(0)
    model = task.model()
    with torch.no_grad():
        task.initialize(model)
    optimizer = torch.optim.SGD(model.parameters(), 0.01, 0.9)
    for _ in range(rounds):
        optimizer.zero_grad()
        task.loss(model, task.dataset()[:]).backward()
        optimizer.step()
    return model


def test_a_worker_that_builds_the_same_base_is_sent_none_through_restarts_of_both(cluster):
    address, settings = free_address(), (FOR_EVER, "train.checkpoint_every=5")
    master = cluster.master(*settings, task=TASK, listen=address)
    first = cluster.worker(address, "a", "--delay", "0.02,0", task=TASK)
    master.next_with("a")
    first.kill()
    cluster.worker(address, "b", "--delay", "0.02,0", task=TASK)
    master.next_with("b")
    until(lambda: list(master.run_dir.glob("checkpoints/round-*")))
    master.kill()
    stored = (master.run_dir / "frozen.safetensors").stat()
    master = cluster.master(*settings, task=TASK, listen=address)
    master.says(r'worker "b" has the frozen weights \(12.6 MB\), and is sent none')
    master.next_with("b")
    assert cluster.run("gc-master", "stop", "--master", address).wait() == master.wait() == 0

    assert bytes_down(master) < BASE / 20
    assert max(path.stat().st_size for path in master.run_dir.glob("checkpoints/*/*")) < BASE / 20
    assert (master.run_dir / "frozen.safetensors").stat().st_mtime_ns == stored.st_mtime_ns
    load_model(Based().model(), master.run_dir / "model.safetensors")  # strict, so it is whole


def test_another_base_goes_once_resumes_after_a_cut_and_is_kept_over_a_restart(cluster):
    master = cluster.master(*EXACT, "train.rounds=12", "task.own=true", "cluster.min_workers=2", task=TASK)
    with Relay(master.address, bytes_per_second=4e6) as relay:
        worker = cluster.worker(relay.address, "a", task=TASK)
        until(lambda: list(cluster.folder.glob(".cache/frozen/[!.]*")))
        assert "fetching the frozen weights" in master.status()["workers"][0]["note"]
        worker.kill()
        cached = len(list(cluster.folder.glob(".cache/frozen/[!.]*")))
        assert cached < BASE // PIECE_BYTES
        worker = cluster.worker(relay.address, "a", task=TASK)
        rest = f"{(BASE - cached * PIECE_BYTES) / 1e6:.1f} MB"
        worker.says(rf"fetching frozen weights: {rest} of {rest} \(100%\)")
        master.says(rf'sending frozen weights to the worker "a": {rest} of {rest} \(100%\)')
        other = cluster.worker(master.address, "b", task=TASK)  # with the same cache
        assert (master.wait(), worker.wait(), other.wait()) == (0, 0, 0)
    assert 'worker "b" has the frozen weights' in master.log
    assert bytes_down(master) < BASE + 1.1 * PIECE_BYTES
    saved = load_file(master.run_dir / "model.safetensors")
    torch.testing.assert_close(saved, plain_loop(Based(own=True), 12).state_dict())


def test_a_cache_that_cannot_be_written_costs_only_a_warning(cluster):
    (cluster.folder / "file").touch()
    master, worker = cluster.pair(
        *EXACT, "train.rounds=5", "task.own=true", task=TASK, flags=["--cache-dir", "file/cache"]
    )
    assert (master.wait(), worker.wait()) == (0, 0)
    assert worker.log.count("Set --cache-dir") == 1
    saved = load_file(master.run_dir / "model.safetensors")
    torch.testing.assert_close(saved, plain_loop(Based(own=True), 5).state_dict())
