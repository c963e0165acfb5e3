"""Time a whole plan with each allocator, and measure how far `fast` falls short of `dp`.

Run `python bench/planner.py [--json]`. The workers are the paper's: p = exp(−0.1ψ), ψ uniform on [0.1, 2].
"""

import argparse
import json
import time
from functools import partial

import numpy as np

from gradcode.codec import get
from gradcode.planner import Plan, plan

DIMENSION = 5_400_000
PARTITIONS = 64
CASES = [  # codec, workers, mean bits a worker
    ("qsgd", 10, 7),
    ("qsgd", 50, 7),
    ("rotated", 1000, 3),
    ("qsgd", 1000, 3),
    ("qsgd", 1000, 7),
    ("qsgd", 1000, 12),
]


def timed_plan(name: str, workers: int, bits: int, allocator: str, repeats: int) -> tuple[Plan, float]:
    """The plan, and the least time in seconds that it took."""
    codec = get(name)
    variance = partial(codec.variance, dimension=DIMENSION)
    eta = "balanced" if name == "qsgd" else 1.0
    p = np.exp(-0.1 * np.random.default_rng(0).uniform(0.1, 2, workers))
    seconds = []
    for _ in range(repeats):
        start = time.perf_counter()
        result = plan(
            p,
            bits * workers,
            PARTITIONS,
            variance=variance,
            widths=codec.widths,
            eta=eta,
            allocator=allocator,
        )
        seconds.append(time.perf_counter() - start)
    return result, min(seconds)


def measure(name: str, workers: int, bits: int, repeats: int) -> dict[str, str | float]:
    exact, dp_seconds = timed_plan(name, workers, bits, "dp", repeats)
    rough, fast_seconds = timed_plan(name, workers, bits, "fast", repeats)
    return {
        "codec": name,
        "workers": workers,
        "mean_bits": bits,
        "dp_seconds": dp_seconds,
        "fast_seconds": fast_seconds,
        "fast_shortfall": 1 - rough.utility / exact.utility,
    }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--json", action="store_true", help="print JSON in place of the table")
    parser.add_argument("--repeats", type=int, default=1, help="report the best of this many runs")
    args = parser.parse_args()
    if args.repeats < 1:
        parser.error("--repeats must be at least 1")

    rows = (measure(*case, args.repeats) for case in CASES)
    if args.json:
        print(json.dumps(list(rows), indent=2))
        return
    print("codec    workers  mean bits   dp (s)  fast (s)  fast's shortfall")
    for row in rows:
        print("{:8} {:7} {:10} {:8.4f} {:9.4f} {:17.4%}".format(*row.values()), flush=True)


if __name__ == "__main__":
    main()
