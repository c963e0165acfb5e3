"""Overlapped rounds between real processes."""

import json
import signal
import urllib.request

import pytest
from cluster import FOR_EVER, free_address, until

OVERLAP = ("train.max_lag=2", "train.lr=0.01")


def ahead(*names):
    """Whether just these workers counted in a round, all of them with a lag."""
    return lambda r: [w["name"] for w in r["workers"] if w["samples"] and w["lag"]] == sorted(names)


@pytest.mark.slow
def test_an_overlapped_run_learns_through_a_killed_worker_and_a_killed_master(cluster):
    address, task = free_address(), "toys:Normalised"
    master = cluster.master(FOR_EVER, *OVERLAP, "train.checkpoint_every=20", task=task, listen=address)
    workers = [cluster.worker(address, name, "--batch-seconds", "0.06", task=task) for name in "ab"]
    master.next_round(ahead("a", "b"))
    workers[1].kill()
    master.next_round(lambda record: [w["share"] for w in record["workers"]] == [1])
    until(lambda: len(master.rounds()) > 60)
    master.signal(signal.SIGKILL)
    master.wait()

    rounds = len(master.rounds()) + 100
    master = cluster.master(f"train.rounds={rounds}", *OVERLAP, task=task, listen=address)
    assert (master.wait(), workers[0].wait()) == (0, 0)
    records, summary = master.rounds(), master.summary()
    assert [record["round"] for record in records] == list(range(1, rounds + 1))
    assert {w["lag"] for record in records for w in record["workers"]} in ({0, 1}, {0, 1, 2})
    assert any(map(ahead("a"), records[-20:]))
    assert summary["metrics"]["loss"] < records[0]["loss"] / 4
    assert summary["samples"] == pytest.approx(128 * rounds, rel=0.15)
    assert "differs" not in master.log + workers[0].log


@pytest.mark.slow
def test_a_worker_without_room_for_an_optimizer_goes_on_in_lockstep_and_a_failing_one_is_left_out(cluster):
    fault, task = cluster.folder / "fault", "toys:Cramped"
    master = cluster.master(FOR_EVER, *OVERLAP, task=task)
    cluster.worker(master.address, "a", "--batch-seconds", "0.06", task=task, env={"FAULT_FILE": fault})
    cramped = cluster.worker(master.address, "b", "--batch-seconds", "0.06", task=task, env={"NO_ROOM": 1})
    master.says('"b" cannot compute ahead, so it goes on in lockstep: .*allocate memory')
    master.next_round(
        lambda r: [(w["on_time"], w["lag"] > 0) for w in r["workers"]] == [(True, True), (True, False)]
    )

    fault.with_suffix(".new").write_text("exception")
    fault.with_suffix(".new").rename(fault)
    master.says('"a" failed in round')
    master.next_round(lambda record: "a" in record["idle"] and record["loss"] is not None)
    status = cluster.run("gc-master", "status", "--master", master.address, "--json")
    assert status.wait() == 0
    answer = json.loads(status.log)
    a, b = answer["workers"]
    assert "fails" in a["note"] and b["note"] is None
    assert answer["speedup"] > 0 and a["lag"] > 0 and 0 < b["busy"] <= 1
    opener = urllib.request.build_opener(urllib.request.ProxyHandler({}))
    with opener.open(master.says(r"metrics on (http://\S+/metrics)")[1]) as page:
        series = dict(line.rsplit(" ", 1) for line in page.read().decode().splitlines())
    assert float(series['gradcode_worker_failures_total{outcome="error",worker="a"}']) > 0
    assert float(series['gradcode_worker_failures_total{outcome="error",worker="b"}']) == 0
    fault.unlink()
    master.next_round(ahead("a"))

    master.next_round(lambda record: [w["name"] for w in record["workers"] if w["samples"]] == ["a", "b"])
    cramped.signal(signal.SIGSTOP)
    master.next_round(lambda record: record["idle"].get("b") == "silent")
    status = cluster.run("gc-master", "status", "--master", master.address)
    assert status.wait() == 0
    assert 'worker "b" has no share: it has sent nothing for a whole deadline' in status.log
