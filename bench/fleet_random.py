"""Does another machine ever hurt? Random fleets in the simulator, each with and without its last worker."""

import argparse
import json
from pathlib import Path

import numpy as np
from fleet_measure import mean_speeds, speedup
from fleet_service import FLEETS, simulate

from gradcode.simulator.fleet import Fleet
from gradcode.training.config_file import load_config
from gradcode.training.setup import set_threads


def random_machine(rng):
    """Speeds of 200 to 1,000 samples a second, links of 1 to 20 Mbit/s, and a third of the devices stall."""
    speed, mbit, round_trip = np.exp(rng.uniform(np.log([200, 1, 0.002]), np.log([1000, 20, 0.2]))).tolist()
    stalls = (
        {"stall_every": rng.uniform(1, 4), "stall_mean": rng.uniform(0.2, 1)} if rng.random() < 1 / 3 else {}
    )
    return {"samples_per_second": speed, "call_time": 0.004, "mbit": mbit, "round_trip": round_trip} | stalls


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data", type=Path, default=Path("data"))
    parser.add_argument("--first", type=int, default=0, help="the number of the first fleet")
    parser.add_argument("--fleets", type=int, default=30)
    options = parser.parse_args()
    config = load_config(FLEETS / "train-mlp.toml", [f"task.root={options.data.resolve()}"])
    set_threads(1)
    for number in range(options.first, options.first + options.fleets):
        rng = np.random.default_rng(number)
        machines, results = [random_machine(rng) for _ in range(rng.integers(2, 7))], []
        for fleet in (Fleet(worker=machines[:-1]), Fleet(worker=machines)):
            summary = simulate(fleet, config)
            gain, limit = speedup(mean_speeds(fleet), config, summary["metrics"]["loss"], summary["seconds"])
            fastest = max(mean_speeds(fleet))
            results.append({"speedup": gain, "limit": limit, "useful_samples_a_second": gain * fastest})
        change = results[1]["useful_samples_a_second"] / results[0]["useful_samples_a_second"]
        print(
            json.dumps({"fleet": number, "workers": len(machines), "change": change, "runs": results}),
            flush=True,
        )


if __name__ == "__main__":
    main()
