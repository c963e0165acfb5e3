"""Workers that are slow, frozen or far away, and a master that stalls."""

import signal

import pytest
from cluster import FOR_EVER, until
from relay import Relay

pytestmark = pytest.mark.slow


def test_a_frozen_worker_is_soon_not_waited_for_and_comes_back(cluster):
    master, _ = cluster.pair(FOR_EVER, "cluster.deadline=1", "train.lr=1e-3", flags=["--delay", "0.01,0"])
    frozen = cluster.worker(master.address, "b")
    # Several times: a worker that joins in the first rounds has a share at once, then does trial work.
    *_, start = (master.next_with("a", "b")["round"] for _ in range(5))
    frozen.signal(signal.SIGSTOP)
    master.says('worker "b" is silent')
    rounds = master.rounds()[start:]
    waited = [r for r in rounds if not all(worker["on_time"] for worker in r["workers"])]
    assert 1 <= len(waited) <= 2
    assert all(r["loss"] is not None and r["seconds"] < 2 * r["deadline"] for r in waited)
    assert rounds[-1]["idle"] == {"b": "silent"}
    frozen.signal(signal.SIGCONT)
    master.next_with("a", "b")


def test_a_straggler_is_sidelined_and_takes_over_when_the_quick_worker_dies(cluster):
    master = cluster.master(FOR_EVER, "cluster.sideline=true", "train.max_lag=0", "train.lr=1e-3")
    quick = cluster.worker(master.address, "quick", "--delay", "0,0.05")
    master.next_with("quick")
    cluster.worker(master.address, "slow", "--delay", "0,0.3")
    master.says("training is quicker with 1 of 2 workers")
    quick.kill()
    master.next_with("slow")


def test_a_stalled_master_blames_nobody(cluster):
    master, worker = cluster.pair(FOR_EVER, "cluster.deadline=1", "train.lr=1e-3", flags=["--delay", "0.1,0"])
    master.next_with("a")
    master.signal(signal.SIGSTOP)
    worker.says("lost the master")  # its keepalive ran out, long after the deadline
    master.signal(signal.SIGCONT)
    master.says('"a" joined', times=2)
    master.next_with("a")
    assert "late" not in {worker["outcome"] for record in master.rounds() for worker in record["workers"]}


def test_an_automatic_deadline_doubles_until_someone_answers(cluster):
    master, _ = cluster.pair("train.rounds=12", "cluster.first_deadline=20ms", flags=["--delay", "0.3,0"])
    assert master.wait() == 0
    rounds = master.rounds()
    assert [record["deadline"] for record in rounds[:4]] == [0.02, 0.04, 0.08, 0.16]
    assert rounds[-1]["loss"] is not None
    assert "The deadline doubles" in master.log


def test_a_fixed_deadline_that_nobody_makes_saves_and_names_the_cause(cluster):
    master, worker = cluster.pair(
        "cluster.deadline=20ms", "cluster.max_empty_rounds=10", flags=["--delay", "5,0"]
    )
    assert (master.wait(), worker.wait()) == (1, 1)
    for process in (master, worker):
        assert (
            "10 rounds in a row: the workers miss the deadline of 20 ms. Raise cluster.deadline."
            in process.log
        )
    assert (master.run_dir / "model.safetensors").exists()
    assert master.summary()["rounds"] == 10


def test_an_upload_that_cannot_finish_does_not_spoil_the_next_round(cluster):
    """Each upload is 1.5 MB. At 500 kB/s it is abandoned; the bytes already sent must be few."""
    settings = ["task.size=375000", "coding.codec=none", "coding.downlink_bits=1", "cluster.deadline=1"]
    master = cluster.master(FOR_EVER, *settings, task="toys:Wide")
    with Relay(master.address) as link:
        cluster.worker(link.address, "a", task="toys:Wide")
        master.next_with("a")
        link.rate = 500_000
        start = len(master.rounds())
        until(lambda: sum(r["loss"] is None for r in master.rounds()[start:]) >= 6)
        assert max(record["bytes_up"] for record in master.rounds()[-2:]) < 1_000_000
        link.rate = None
        start = len(master.rounds())
        until(lambda: len(master.rounds()) >= start + 3)
        assert any(record["loss"] is not None for record in master.rounds()[start : start + 3])


def test_a_transfer_longer_than_the_keepalive_timeout_completes(cluster):
    master = cluster.master("task.size=750000", "train.rounds=1", task="toys:Wide")
    with Relay(master.address, bytes_per_second=220_000) as link:  # the snapshot takes 14 s
        worker = cluster.worker(link.address, "a", task="toys:Wide")
        assert (master.wait(), worker.wait()) == (0, 0)
    assert "lost the master" not in worker.log
    assert master.rounds()[0]["loss"] is not None
