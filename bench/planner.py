"""Time a whole plan with each allocator, and measure how far `fast` falls short of `dp`.

With `--holdings`, time it where each of 1,000 workers holds only some shards.

Run `python bench/planner.py [--holdings] [--json]`.
The workers are the paper's: p = exp(−0.1ψ), ψ uniform on [0.1, 2].
"""

import argparse
import json
import time
import timeit
from collections.abc import Iterator
from functools import partial

import numpy as np

from gradcode.codec import get
from gradcode.planner import Plan, plan
from gradcode.planner.holdings import Holdings
from gradcode.planner.planning import plan_holdings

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


def shapes(workers: int, rng: np.random.Generator) -> dict[str, list[list[int]]]:
    """Each worker's shards, for several ways to spread them."""

    def copies(count: int) -> list[list[int]]:
        held = [[i] for i in range(workers)]
        for shard in range(workers):
            for step in 1 + rng.choice(workers - 1, count - 1, replace=False):
                held[(shard + step) % workers].append(shard)
        return held

    return {
        "no copies": copies(1),
        "2 random copies": copies(2),
        "3 random copies": copies(3),
        "a chain": [[i, i + 1] for i in range(workers)],
        "3 big for all, 1 own": [[0, 1, 2, 3 + i] for i in range(workers)],
        "all hold 8": [list(range(8))] * workers,
    }


def measure_holdings(workers: int, repeats: int) -> Iterator[dict[str, str | float]]:
    """Seconds for a plan with 3 bits a worker of `rotated`, under three spreads of the costs."""
    rng, codec = np.random.default_rng(0), get("rotated")
    spreads = {  # p, and the noise
        "paper": (np.exp(-0.1 * rng.uniform(0.1, 2, workers)), 0.0),
        "alike": (rng.uniform(0.1, 0.11, workers), 0.0),
        "decades": (10 ** rng.uniform(-9, -1, workers), 10 ** rng.uniform(-9, 12, workers)),
    }
    for shape, held in shapes(workers, rng).items():
        holders = np.bincount(np.concatenate(held))
        holdings = Holdings.of(held, holders * rng.integers(500, 5000, len(holders)))
        whole = partial(
            plan_holdings,
            total_bits=3 * workers,
            holdings=holdings,
            variance=partial(codec.variance, dimension=DIMENSION),
            widths=codec.widths,
        )
        yield {"holdings": shape} | {
            f"{name}_seconds": min(timeit.repeat(partial(whole, p, noise=noise), number=1, repeat=repeats))
            for name, (p, noise) in spreads.items()
        }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--holdings", action="store_true", help="time plans over shards")
    parser.add_argument("--json", action="store_true", help="print JSON in place of the table")
    parser.add_argument("--repeats", type=int, default=1, help="report the best of this many runs")
    args = parser.parse_args()
    if args.repeats < 1:
        parser.error("--repeats must be at least 1")

    if args.holdings:
        rows = measure_holdings(1000, args.repeats)
        heading, line = (
            "holdings             paper (s) alike (s) decades (s)",
            "{:20} {:9.4f} {:9.4f} {:11.4f}",
        )
    else:
        rows = (measure(*case, args.repeats) for case in CASES)
        heading = "codec    workers  mean bits   dp (s)  fast (s)  fast's shortfall"
        line = "{:8} {:7} {:10} {:8.4f} {:9.4f} {:17.4%}"
    if args.json:
        print(json.dumps(list(rows), indent=2))
        return
    print(heading)
    for row in rows:
        print(line.format(*row.values()), flush=True)


if __name__ == "__main__":
    main()
