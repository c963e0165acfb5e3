"""What the checks on a task cost: a worker's round with them, over the same round without, as JSON.

The two take turns, so that the machine's drift falls on both alike.
"""

import argparse
import json
import time
from dataclasses import replace
from pathlib import Path
from statistics import median
from types import SimpleNamespace

from gradcode.rounds.assignment import PlanRequest, WorkerStatus
from gradcode.rounds.trainer import Trainer
from gradcode.tasks.loading import load_task
from gradcode.training.config_file import load_config
from gradcode.training.gradient import GradientComputer
from gradcode.training.setup import set_threads
from gradcode.training.trial import set_up_worker


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("config", type=Path)
    parser.add_argument("--set", action="append", default=[])
    parser.add_argument("--rounds", type=int, default=300)
    options = parser.parse_args()
    set_threads(1)
    config = load_config(options.config, options.set)
    task = load_task(config.task.name, config.task.options)
    trainer = Trainer(task, config)
    work = trainer.plan(PlanRequest({"a": WorkerStatus()})).assignments["a"]
    computer = GradientComputer(set_up_worker(task, config)[0], config)
    computer.replica.apply(replace(trainer.snapshot(), frozen=trainer.frozen()))
    computer.warm()

    watch, no_watch = (
        computer.watch,
        SimpleNamespace(begin=lambda: None, end=lambda: None, raise_if_found=lambda: None),
    )
    variants = {"none": (no_watch, False), "watch": (watch, False), "watch_and_zeros": (watch, True)}
    seconds = {name: [] for name in variants}
    for seed in range(options.rounds):
        for name, (computer.watch, computer.marks_zeros) in variants.items():
            began = time.perf_counter()
            upload = computer.compute(replace(work, seed=seed))
            seconds[name].append(time.perf_counter() - began)
    ratios = {
        name: median(each / base for each, base in zip(times, seconds["none"], strict=True))
        for name, times in seconds.items()
    }
    marks = len(upload.zeros) / len(upload.payload)
    print(json.dumps({"seconds": median(seconds["none"]), "ratios": ratios, "marks_over_payload": marks}))


if __name__ == "__main__":
    main()
