"""How well the simulator predicts the service: seconds a round on the same fleet, in both."""

import argparse
from pathlib import Path
from statistics import fmean

from fleet_service import fleet_named, serve, simulate

from gradcode.training.config_file import load_config
from gradcode.training.setup import set_threads


def seconds_a_round(summaries):
    return fmean(summary["seconds"] / summary["rounds"] for summary in summaries)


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
        real = seconds_a_round(serve(fleet, path, settings, seed) for seed in seeds)
        configs = [load_config(path, [*settings, f"train.seed={seed}"]) for seed in seeds]
        made = seconds_a_round(simulate(fleet, config) for config in configs)
        print(
            f"| `{name}` | {1000 * real:.0f} ms | {1000 * made:.0f} ms | {made / real - 1:+.0%} |", flush=True
        )


if __name__ == "__main__":
    main()
