"""Train a config through a real master and straggling workers, and in one plain PyTorch process.

Both see the same number of samples, with the same optimizer and schedule. Prints the scores of each, and the
service's round time and peak memory.
"""

import argparse
import json
import shutil
import statistics
import time
from pathlib import Path

import numpy as np
import torch
from processes import Run, memory

from gradcode.tasks.loading import load_task
from gradcode.training.config import Config
from gradcode.training.config_file import load_config
from gradcode.training.evaluation import evaluate
from gradcode.training.loader import Loader
from gradcode.training.optimizer import Optimizer
from gradcode.training.setup import set_up


def alone(config: Config) -> dict:
    """Shuffled epochs, exact gradients and nobody late."""
    setup, train = set_up(load_task(config.task.name, config.task.options), config), config.train
    setup.task.initialize(setup.model)
    optimizer, loader, rng = (
        Optimizer(setup, train),
        Loader(setup.dataset, 0),
        np.random.default_rng(train.seed),
    )
    epochs = -(-train.rounds * train.batch_size // setup.samples)
    order = np.concatenate([rng.permutation(setup.samples) for _ in range(epochs)])
    began = time.monotonic()
    for number, indices in enumerate(
        order[: train.rounds * train.batch_size].reshape(train.rounds, -1), start=1
    ):
        setup.model.zero_grad()
        setup.task.loss(setup.model, setup.task.collate(loader.read(indices, number))).backward()
        if train.clip:
            torch.nn.utils.clip_grad_norm_(setup.model.parameters(), train.clip)
        optimizer.step(number, utility=1.0)
    return {"seconds": round(time.monotonic() - began), "metrics": evaluate(setup.task, setup.model)}


def served(options: argparse.Namespace) -> dict:
    with Run() as run:
        master = run.master(*options.set, f"cluster.min_workers={len(options.delays)}", config=options.config)
        processes = {"master": master}
        for n, delay in enumerate(options.delays, start=1):
            processes[f"worker-{n}"] = run.worker(
                f"worker-{n}", "--delay", delay, *options.worker_flags.split()
            )
        peaks = dict.fromkeys(processes, 0.0)
        while master.poll() is None:
            for name, process in processes.items():
                peaks[name] = max(peaks[name], memory(process, "VmHWM"))
            time.sleep(0.2)
        run.finish(master)
        summary, rounds = run.summary(), run.rounds()
        if options.keep:
            shutil.copytree(run.folder / "run", options.keep)
    return {
        **{key: summary[key] for key in ("parameters", "rounds", "steps", "metrics")},
        "seconds": round(summary["seconds"]),
        "median_round_seconds": round(statistics.median(record["seconds"] for record in rounds), 3),
        "missed": {name: round(w["missed"] / w["rounds"], 2) for name, w in summary["workers"].items()},
        "peak_megabytes": {name: round(peak) for name, peak in peaks.items()},
    }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("config", type=Path)
    parser.add_argument("--set", action="append", default=[], metavar="KEY=VALUE")
    parser.add_argument(
        "--delays", nargs="+", default=["0,0", "0,0"], metavar="SHIFT,MEAN", help="one a worker"
    )
    parser.add_argument("--worker-flags", default="")
    parser.add_argument("--only", choices=["service", "alone"])
    parser.add_argument("--keep", type=Path, metavar="DIR", help="copy the run folder here")
    options = parser.parse_args()
    result = {}
    if options.only != "alone":
        result["service"] = served(options)
    if options.only != "service":
        result["alone"] = alone(load_config(options.config, options.set))
    print(json.dumps(result, indent=2))


if __name__ == "__main__":
    main()
