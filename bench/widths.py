"""How many more rounds does training need when uploads, or updates, are narrow?

    python bench/widths.py [--data DIR] [--seeds N]

The race's MLP trains on two punctual simulated workers. The factor is how much further along the exact run's
loss curve must be stretched to fit each one's. It is the check on the planner's price of a width.
"""

import argparse
import tempfile
from pathlib import Path

import numpy as np

from gradcode.simulator.pool import Pool
from gradcode.simulator.stragglers import Delays
from gradcode.simulator.sweep import Arm, Sweep
from gradcode.training.config_file import load_config

WIDTHS = [(8, 32), (8, 1), (8, 0.5), (0.5, 0.5), (0.25, 0.25)]


def stretch(exact, other):
    """The factor on the rounds that best lays the exact curve, fitted as a power law, over the other."""
    rounds = np.log(exact[0].round[3:])
    own, theirs = (np.log([curve.loss[3:] for curve in curves]).mean(axis=0) for curves in (exact, other))
    return float(np.exp((own - theirs).mean() / np.polyfit(rounds, own, 1)[0]))


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--data", type=Path, default=Path("data"), help="the folder that holds fashion-mnist")
    parser.add_argument("--seeds", type=int, default=3)
    options = parser.parse_args()
    settings = ["task.name=race_work:Standardised", f"task.root={options.data / 'fashion-mnist'}"]
    config = load_config(None, [*settings, "train.rounds=200", "train.batch_size=256", "cluster.deadline=1"])
    arms = {
        f"up {up}, down {down}": Arm(
            config.changed(coding={"bits": up, "downlink_bits": down, "allocator": "equal"})
        )
        for up, down in WIDTHS
    }
    with tempfile.TemporaryDirectory() as out, Pool() as pool:
        sweep = Sweep(config, arms, Delays(((0.1, 0.0),) * 2), options.seeds, Path(out), loss_samples=16384)
        results = sweep.run(pool).schemes
    for name, result in results.items():
        print(f"{name}: {stretch(next(iter(results.values())).curves, result.curves):.2f}")


if __name__ == "__main__":
    main()
