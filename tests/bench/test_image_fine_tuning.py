"""A short run of the benchmark: a hub model, a real master and two workers, and the export."""

import json
import subprocess
import sys
from pathlib import Path

import pytest

BENCHMARK = Path(__file__).parents[2] / "bench/image_fine_tuning.py"


@pytest.mark.slow
@pytest.mark.timeout(900)
def test_two_workers_learn_as_a_plain_script_does_and_the_export_scores_the_same(hub, data):
    hub("timm/resnet18.a1_in1k")
    short = ["--train=600", "--val=400", "--rounds=25"]
    command = [sys.executable, BENCHMARK, data("fashion-mnist"), *short]
    result = json.loads(subprocess.run(command, stdout=subprocess.PIPE, check=True).stdout)
    accuracy = result["two workers"]["accuracy"]
    assert accuracy > max(0.5, result["one process"]["accuracy"] - 0.1)  # so few rounds vary by some points
    assert result["accuracy of the export"] == pytest.approx(accuracy, abs=0.003)
