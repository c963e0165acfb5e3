"""How well the simulator predicts the service: seconds a round on the same fleet, in both."""

import argparse
from pathlib import Path
from statistics import fmean

from fleet_service import fleet_named, serve

from gradcode.simulator.fleet_run import FleetRun
from gradcode.tasks.loading import load_task
from gradcode.training.config_file import load_config
from gradcode.training.setup import set_threads


def simulated(fleet, config, seed):
    run = FleetRun(load_task(config.task.name, config.task.options), config, fleet, seed)
    return fmean(record.seconds for record in run.rounds())


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("fleets", nargs="*", default=["campus", "internet", "spot"])
    parser.add_argument("--data", type=Path, default=Path("data"))
    parser.add_argument("--seeds", type=int, default=1)
    parser.add_argument("--set", action="append", default=[], metavar="KEY=VALUE")
    options = parser.parse_args()
    set_threads(1)
    print("| Fleet | Service | Simulator | Error |\n|---|---|---|---|")
    for name in options.fleets:
        (fleet, path), settings = fleet_named(name), [f"task.root={options.data.resolve()}", *options.set]
        seeds = range(options.seeds)
        real = fmean(r["seconds"] for seed in seeds for r in serve(fleet, path, settings, seed)[1])
        made = fmean(simulated(fleet, load_config(path, [*settings, f"train.seed={s}"]), s) for s in seeds)
        print(
            f"| `{name}` | {1000 * real:.0f} ms | {1000 * made:.0f} ms | {made / real - 1:+.0%} |", flush=True
        )


if __name__ == "__main__":
    main()
