"""How much sooner fleets reach a loss than their fastest device alone, on sockets or in the simulator.

The runs come first and the plain loops afterwards, so that those take no processor time from the runs.
"""

import argparse
import json
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from statistics import fmean

from fleet_measure import speedup, task_of
from fleet_service import fleet_named, serve

from gradcode.simulator.fleet_run import FleetRun
from gradcode.training.config_file import load_config
from gradcode.training.evaluation import evaluate
from gradcode.training.setup import set_threads

FLEETS = ["campus", "internet", "spot", "eight", "campus-gpt", "internet-gpt"]


def simulate(fleet, config):
    """Returns what `summary.json` would hold."""
    run = FleetRun(task_of(config), config, fleet, config.train.seed)
    for _ in run.rounds():
        pass
    return run.loop.totals.model_dump() | {"metrics": evaluate(task_of(config), run.trainer.export())}


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("fleets", nargs="*", default=FLEETS)
    parser.add_argument("--data", type=Path, default=Path("data"))
    parser.add_argument("--seeds", type=int, default=3)
    parser.add_argument("--simulate", action="store_true")
    parser.add_argument("--jobs", type=int, default=1, help="runs on sockets at a time; they mostly sleep")
    parser.add_argument("--set", action="append", default=[], metavar="KEY=VALUE")
    options = parser.parse_args()
    settings = [f"task.root={options.data.resolve()}", *options.set]
    set_threads(1)

    def run(name, seed):
        fleet, path = fleet_named(name)
        config = load_config(path, [*settings, f"train.seed={seed}"])
        summary = simulate(fleet, config) if options.simulate else serve(fleet, path, settings, seed)[0]
        print(json.dumps({"fleet": name, "seed": seed, **summary}), flush=True)
        return fleet, config, summary

    with ThreadPoolExecutor(1 if options.simulate else options.jobs) as pool:
        runs = {
            name: [pool.submit(run, name, seed) for seed in range(options.seeds)] for name in options.fleets
        }
    print(
        "| Fleet | Seconds | Speed-up | Limit | Part of the limit | Its range | Busy | Lag |\n"
        + "|---" * 8
        + "|"
    )
    for name, futures in runs.items():
        done = [future.result() for future in futures]
        gains, limits = zip(
            *(speedup(f, c, s["metrics"]["loss"], s["seconds"]) for f, c, s in done), strict=True
        )
        workers, limit = [w for *_, summary in done for w in summary["workers"].values()], limits[0]
        cells = [
            f"`{name}`",
            f"{fmean(s['seconds'] for *_, s in done):.0f}",
            f"{fmean(gains):.2f}",
            f"{limit:.2f}",
        ]
        cells += [f"{fmean(gains) / limit:.0%}", f"{min(gains) / limit:.0%} to {max(gains) / limit:.0%}"]
        cells += [f"{fmean(w['busy'] for w in workers):.0%}", f"{fmean(w['lag'] for w in workers):.1f}"]
        print(f"| {' | '.join(cells)} |", flush=True)


if __name__ == "__main__":
    main()
