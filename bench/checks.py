"""What part of a worker's round goes to the watch on the model and to marking zeros, as JSON."""

import argparse
import json
import time
from dataclasses import replace
from pathlib import Path
from statistics import median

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

    spent = {"watch": 0.0, "zeros": 0.0, "round": 0.0}

    def timed(name, function):
        def run(*arguments):
            began = time.perf_counter()
            result = function(*arguments)
            spent[name] += time.perf_counter() - began
            return result

        return run

    watch, zeros, compute = computer.watch, computer.zeros, timed("round", computer.compute)
    watch.begin, watch.end = timed("watch", watch.begin), timed("watch", watch.end)
    zeros.mark = timed("zeros", zeros.mark)
    rounds = []
    for seed in range(options.rounds):
        spent.update(dict.fromkeys(spent, 0.0))
        upload = compute(replace(work, seed=seed))
        rounds.append(spent | {"marks": len(upload.zeros) / len(upload.payload)})
    result = {name: median(each[name] / each["round"] for each in rounds) for name in ("watch", "zeros")}
    result |= {"round_seconds": median(each["round"] for each in rounds)}
    print(json.dumps(result | {"marks_over_payload": median(each["marks"] for each in rounds)}))


if __name__ == "__main__":
    main()
