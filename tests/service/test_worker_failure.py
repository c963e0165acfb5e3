"""Whatever happens to one worker, the run goes on with the rest."""

import json
import signal

import pytest
from cluster import FOR_EVER, Cluster, free_address, until
from relay import Relay

pytestmark = pytest.mark.slow

TASK = "toys:Faulty"


@pytest.fixture(scope="module")
def master(tmp_path_factory):
    """With one steady worker, "a"."""
    cluster = Cluster(tmp_path_factory.mktemp("worker-failure"))
    address = free_address()
    settings = ["cluster.deadline=5", "train.lr=1e-3", "coding.bits=3"]
    master = cluster.master(FOR_EVER, *settings, task=TASK, listen=address)
    cluster.worker(address, "a", "--delay", "0.02,0", task=TASK)
    master.next_with("a")
    yield master
    cluster.close()
    assert "Traceback" not in master.log


def entry(master, name):
    return next(worker for worker in master.status()["workers"] if worker["name"] == name)


def rounds_with(master, outcome):
    return [r for r in master.rounds() if outcome in [w["outcome"] for w in r["workers"]]]


def test_killed_restarted_and_doubled_under_one_name(master, cluster):
    first = cluster.worker(master.address, "b", task=TASK)
    master.next_with("a", "b")
    first.kill()
    (alone,) = master.next_with("a")["workers"]
    assert (alone["share"], alone["batch"]) == (1, 128)
    assert entry(master, "b")["state"] == "left"

    second = cluster.worker(master.address, "b", task=TASK)
    master.next_with("a", "b")
    twin = cluster.worker(master.address, "b", task=TASK)
    assert twin.wait() == 2
    assert "another worker of that name is running" in twin.log
    assert "lost the master" not in second.log

    second.signal(signal.SIGSTOP)  # its connection stays open, as a dead machine's does
    cluster.worker(master.address, "b", task=TASK)
    master.says('"b" joined', times=3)
    master.next_with("a", "b")
    second.signal(signal.SIGCONT)
    assert second.wait() == 2


def test_a_failing_loss_shows_in_the_log_and_the_status_and_may_heal(master, cluster):
    fault, name = cluster.folder / "fault", "[red]c[/red] <b>"
    worker = cluster.worker(master.address, name, task=TASK, env={"FAULT_FILE": fault})
    for kind, outcome, message in [
        ("exception", "error", r"KeyError: 'no such [bold]label\x1b[2J' (toys.py, line"),
        ("memory", "error", "can't allocate memory"),
        ("nan", "non_finite", "the loss is nan"),
    ]:
        master.next_with("a", name)
        fault.with_suffix(".new").write_text(kind)
        fault.with_suffix(".new").rename(fault)
        until(lambda message=message: message in master.log and message in entry(master, name)["error"])
        if kind == "exception":
            status = cluster.run("gc-master", "status", "--master", master.address)
            assert status.wait() == 0
            assert f'worker "{name}", round' in status.log
            assert message in status.log
        fault.unlink()
        failed = until(lambda outcome=outcome: rounds_with(master, outcome))  # the log is written first
        assert all(record["loss"] is not None for record in failed)
    master.next_with("a", name)
    assert "Traceback" in worker.log  # where the code is
    assert "\x1b" not in master.log


def test_a_worker_that_cannot_build_its_task_tells_the_master(master, cluster):
    worker = cluster.worker(master.address, "d", "--data-root", ".", task=TASK)
    assert worker.wait() == 2
    assert "FileNotFoundError" in worker.log
    master.says('"d" refused: .*FileNotFoundError')
    assert "FileNotFoundError" in entry(master, "d")["error"]


def test_status_shows_the_run_and_each_worker(master, cluster):
    master.next_with("a")
    table, machine = (
        cluster.run("gc-master", "status", "--master", master.address, *f) for f in ([], ["--json"])
    )
    table.says(r"training: round \d+/100000000, loss [\d.]+")
    table.says(r"worker +state +p +latency +bits +share")
    table.says(r"a +ready +0\.\d\d +[\d.]+ ms +3 +100\.0%")
    assert machine.wait() == 0
    status = json.loads(machine.log)
    (steady,) = (worker for worker in status["workers"] if worker["name"] == "a")
    assert status["round"] > 0 < status["loss"]
    assert (steady["state"], steady["bits"], steady["share"], steady["error"]) == ("ready", 3, 1, None)
    assert steady["latency"] >= 0.02


def test_a_link_that_goes_dead_without_a_word_is_noticed(master, cluster):
    with Relay(master.address) as link:
        worker = cluster.worker(link.address, "e", task=TASK)
        start = master.next_with("a", "e")["round"]
        link.silence()
        worker.says("lost the master")
        master.says('"e" joined', times=2)
        master.next_with("a", "e")
    # The worker may be back before the master stops waiting for it, so no round need be planned without it.
    missed = [r for r in master.rounds()[start:] if not all(w["on_time"] for w in r["workers"])]
    assert missed
    assert all(record["loss"] is not None for record in missed)


def test_cut_off_mid_upload_then_too_slow_for_the_updates_then_too_few(cluster):
    address, task = free_address(), "toys:Wide"
    settings = ["task.size=15000", "cluster.deadline=250ms", "cluster.min_workers=2", "train.lr=1e-3"]
    settings += ["coding.bits=3", "coding.downlink_bits=3"]  # or the plan would make them fit the link
    master = cluster.master(FOR_EVER, *settings, task=task, listen=address)
    with Relay(address) as link:
        steady = cluster.worker(address, "a", "--delay", "0.01,0", task=task)
        cluster.worker(link.address, "b", task=task)
        start = master.next_with("a", "b")["round"]
        link.cut_inside_upload = True
        master.says('"b" joined', times=2)
        master.next_with("a", "b")
        (cut,) = (r for r in master.rounds()[start:] if "left" in [w["outcome"] for w in r["workers"]])
        assert [worker["on_time"] for worker in cut["workers"]] == [True, False]
        assert cut["loss"] is not None

        link.rate = 16_000  # even rounds that last until the deadline make 23 kB of updates a second
        master.says('worker "b": its link cannot keep up')
        assert entry(master, "b")["state"] == "link too slow"
        assert master.next_with("a")["idle"] == {"b": "link too slow"}
        link.rate = None
        master.next_with("a", "b")

        steady.kill()
        master.says(r'paused: 1 of 2 needed .*"a" has left')
        paused = master.status()
        cluster.worker(address, "a", task=task)
        assert paused["state"] == "paused"
        master.says('"a" joined', times=2)
        master.next_with("a", "b")
        assert all(len(record["workers"]) + len(record["idle"]) == 2 for record in master.rounds())


def test_a_run_in_which_every_upload_is_non_finite_stops_and_says_so(cluster):
    (cluster.folder / "fault").write_text("nan")
    master, worker = cluster.pair(
        "cluster.max_empty_rounds=10", task=TASK, worker_env={"FAULT_FILE": "fault"}
    )
    assert (master.wait(), worker.wait()) == (1, 1)
    assert '10 rounds in a row: the uploads are non-finite ("a": the loss is nan)' in master.log
