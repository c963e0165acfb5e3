"""Fleets: the file, and rounds whose length can be worked out by hand."""

import json

import numpy as np
import pytest
from cluster import TESTS
from toys import Regression, Wide

from gradcode.common.errors import InputError
from gradcode.simulator.fleet import Fleet, Machine, load_fleet
from gradcode.simulator.fleet_run import FleetRun
from gradcode.training.config_file import load_config

EXACT = ("coding.scheme=mean", "coding.codec=none", "coding.downlink_bits=32", "cluster.deadline=100")


def rounds(task, workers, *settings, **master):
    fleet = Fleet(worker=workers, master={"step_time": 0.5} | master)
    config = load_config(None, ["train.rounds=8", "train.lr=0.002", "train.batch_size=100", *settings])
    return list(FleetRun(task, config, fleet, seed=0).rounds())


def test_a_round_is_the_download_the_call_the_upload_a_round_trip_and_the_step():
    machine = {"samples_per_second": 50, "call_time": 1, "mbit_up": 0.8, "mbit_down": 3.2, "round_trip": 0.3}
    last = rounds(Wide(100_000), [machine], *EXACT)[-1]  # 3.2 Mbit each way
    assert last.seconds == pytest.approx(1 + (1 + 2) + 4 + 0.3 + 0.5, abs=0.02)
    (worker,) = last.workers
    assert (worker.compute, worker.download) == pytest.approx((3, 1.3), abs=0.01)
    assert (last.bytes_up, last.bytes_down) == pytest.approx((400_000, 400_000), rel=0.01)


def test_all_transfers_share_the_masters_link():
    machines = [{"samples_per_second": 1e9, "count": 4}]
    last = rounds(Wide(100_000), machines, *EXACT, mbit=3.2)[-1]
    assert last.seconds == pytest.approx(4 + 4 + 0.5, abs=0.05)  # four downloads, and then four uploads


def test_local_steps_are_a_call_each():
    machine = {"samples_per_second": 100, "call_time": 1}
    assert rounds(Regression(), [machine], *EXACT, "train.local_steps=3")[-1].seconds == pytest.approx(6.5)


def test_nothing_interrupts_a_device_so_its_next_work_starts_late():
    machines = [{"samples_per_second": 100}, {"samples_per_second": 50 / 2.9}]
    records = rounds(Regression(), machines, *EXACT, "cluster.deadline=2", "train.rounds=2")
    assert [[w.on_time for w in record.workers] for record in records] == [[True, False]] * 2
    assert [record.seconds for record in records] == [2.5, 2.5]


def test_the_default_plan_gives_batches_that_follow_the_speeds():
    machines = [{"samples_per_second": 300}, {"samples_per_second": 100}]
    last = rounds(Regression(), machines, "train.rounds=60", step_time=0)[-1]
    assert [worker.batch for worker in last.workers] == pytest.approx([75, 25], abs=6)


def test_stalls_come_as_often_and_last_as_long_as_the_file_says():
    machine, rng = Machine(samples_per_second=10, stall_every=4, stall_mean=0.5), np.random.default_rng(0)
    times = np.array([machine.seconds(10, rng) for _ in range(20_000)])
    assert (times > 1).mean() == pytest.approx(1 - np.exp(-1 / 4), abs=0.01)
    assert times.mean() == pytest.approx(machine.mean_seconds(10), rel=0.01)
    assert machine.mean_seconds(10) == 1.125


@pytest.mark.parametrize(
    ("text", "complaint"),
    [
        ("# nothing", r"one or more tables that start with \[\[worker\]\]"),
        ("[worker]\nsamples_per_second = 1", r"one or more tables that start with \[\[worker\]\]"),
        ("[[workers]]\nsamples_per_second = 1", 'unknown key "workers"'),
        ("[[worker]]\nmbit = 1", "number 1 needs samples_per_second"),
        ("[[worker]]\nsamples_per_sec = 1", 'Did you mean "samples_per_second"'),
        ("[[worker]]\nsamples_per_second = 0", "must be a number above 0, not 0"),
        ("[[worker]]\nsamples_per_second = 1\nround_trip = -1", "round_trip must be a duration"),
        ("[[worker]]\nsamples_per_second = 1\nstall_mean = 1", "stall_every and stall_mean go together"),
        ("[[worker]]\nsamples_per_second = 1\ncount = 5000", "lists 5,000 workers"),
        ("[master]\nmbit = 'fast'\n[[worker]]\nsamples_per_second = 1", r"\[master\]: mbit must be"),
        ("[[worker]]\nround_trip = 20ms", "not valid TOML"),
    ],
)
def test_a_fault_in_a_fleet_file_is_named(tmp_path, text, complaint):
    (tmp_path / "fleet.toml").write_text(text)
    with pytest.raises(InputError, match=complaint):
        load_fleet(tmp_path / "fleet.toml")


def test_the_command_sets_a_fleet_beside_its_fastest_machine(cluster):
    fleet = TESTS.parent / "examples/fleet.toml"
    flags = ("--seeds", "1", "--jobs", "1", "--set", "train.rounds=40", "--out", "out")
    run = cluster.run("gc-master", "simulate", "--fleet", fleet, *flags)
    assert run.wait() == 0
    schemes = json.loads((cluster.folder / "out/results.json").read_text())["schemes"]
    (alone,), (together,) = schemes["fastest alone"]["seconds"], schemes["adaptive"]["seconds"]
    assert alone == pytest.approx(40 * (0.004 + 128 / 1000))
    assert 1 < alone / together < 2.4
    assert f"{alone / together:.2f} times as fast" in run.log
