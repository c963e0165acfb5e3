import sys
from pathlib import Path

import numpy as np
import pytest

from gradcode.simulator.fleet import Machine

sys.path.append(str(Path(__file__).parents[2] / "bench"))

from sites_results import table
from sites_task import Device

STALLING = Machine(samples_per_second=1000, stall_every=0.4, stall_mean=0.6)


@pytest.mark.parametrize("seed", range(5))
def test_many_small_calls_meet_the_same_stalls_as_one_large_call(seed):
    device, now = Device(STALLING, seed), 0.0
    for _ in range(1000):
        now = device.finish(now, 10)
    assert now == pytest.approx(Device(STALLING, seed).finish(0.0, 10_000))


def test_a_device_stalls_by_the_clock_even_without_work():
    busy, idle, times = Device(STALLING, 0), Device(STALLING, 0), np.arange(0.0, 20_000, 20)
    for start in times:
        assert busy.finish(start, 1) == idle.finish(start, 1)
        busy.finish(busy.finish(start, 1), 1000)
    assert Device(STALLING, 1).finish(0.0, 4_000_000) == pytest.approx(10_000, rel=0.03)


def scores(accuracy, **classes):
    return {"accuracy": accuracy, **{f"class_{label}": accuracy for label in range(10)}, **classes}


def test_the_table_gives_the_newest_run_and_a_bound_for_a_missed_target():
    pooled = [scores(0.85, class_6=0.6), scores(0.87, class_6=0.6)]
    curve = [(10, scores(0.77)), (20, scores(0.7)), (30, scores(0.82)), (40.9, scores(0.84, class_6=0.59))]
    run = {"contestant": "fedavg", "seed": 0, "rounds": 7, "missed": [0, 0, 0.5, 0, 0.25]}
    rows = table(pooled, [run | {"curve": curve[:1]}, run | {"curve": curve}]).splitlines()
    assert rows[3:] == [
        "| FedAvg | 10 | 30 | 41 | > 40 | 84.0 | 59.0 | 2.0 | 7 in 41 s | 50%, 25% | 50%, 25% |"
    ]
