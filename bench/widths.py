"""How many more rounds does training need when uploads, or updates, are narrow?

    python bench/widths.py [--data DIR] [--seeds N]

Each model trains on two punctual simulated workers, at a constant rate. The factor is how far the exact run's
loss curve must be stretched to fit each one's. It is the check on the planner's price of a width.
"""

import argparse
import tempfile
from pathlib import Path

import numpy as np

from gradcode.cli.progress import show_progress
from gradcode.simulator.pool import Pool
from gradcode.simulator.stragglers import Delays
from gradcode.simulator.sweep import Arm, Sweep
from gradcode.training.config_file import load_config

WIDTHS = [(8, 32), (2, 32), (1, 32), (0.5, 32), (0.25, 32), (8, 1), (8, 0.5)]
CNN = "task.name=classification train.rounds=250 train.batch_size=128"
MODELS = {
    "MLP, SGD": ("fashion-mnist", "task.name=fleet_task:WideMlp train.rounds=200 train.batch_size=256"),
    "CNN, SGD": ("fashion-mnist", CNN),
    "CNN, Adam": ("fashion-mnist", f"{CNN} train.optimizer=adam train.lr=0.003"),
    "GPT-2, AdamW": (
        "tinyshakespeare",
        "task.name=text task.eval_samples=8 train.rounds=400 train.batch_size=32 train.optimizer=adamw "
        "train.lr=0.003 train.beta2=0.99 train.warmup=50 train.clip=1",
    ),
}


def stretch(exact, other):
    """The factor on the rounds that best lays the exact curve, fitted as a power law, over the other."""
    rounds = np.log(exact[0].round[3:])
    own, theirs = (np.log([curve.loss[3:] for curve in curves]).mean(axis=0) for curves in (exact, other))
    return float(np.exp((own - theirs).mean() / np.polyfit(rounds, own, 1)[0]))


def measure(config, seeds, pool):
    arms = {
        f"up {up}, down {down}": Arm(
            config.changed(coding={"bits": up, "downlink_bits": down, "allocator": "equal"})
        )
        for up, down in WIDTHS
    }
    with tempfile.TemporaryDirectory() as out:
        samples = 32 * config.train.batch_size
        results = Sweep(config, arms, Delays(((0.1, 0.0),) * 2), seeds, Path(out), samples).run(pool).schemes
    exact, *others = results
    return {name: stretch(results[exact].curves, results[name].curves) for name in others}


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument(
        "--data", type=Path, default=Path("data"), help="holds fashion-mnist and tinyshakespeare"
    )
    parser.add_argument("--seeds", type=int, default=3)
    options = parser.parse_args()
    with Pool(show_progress) as pool:
        for model, (folder, settings) in MODELS.items():
            config = load_config(
                None, [*settings.split(), f"task.root={options.data / folder}", "cluster.deadline=1"]
            )
            factors = measure(config, options.seeds, pool)
            print(f"{model}:", "; ".join(f"{name}: {x:.2f}" for name, x in factors.items()), flush=True)


if __name__ == "__main__":
    main()
