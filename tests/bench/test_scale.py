"""The stand-in workers of bench/scale.py still fit the real connection."""

import sys

import pytest
from cluster import TESTS, Process

pytestmark = pytest.mark.slow


def test_the_benchmark_runs_at_a_tiny_size(tmp_path):
    flags = ["--workers", "3", "--size", "10000", "--uploads", "30"]
    bench = Process([sys.executable, TESTS.parent / "bench/scale.py", *flags], tmp_path)
    assert bench.wait() == 0, bench.log
