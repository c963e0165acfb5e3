"""Compare the decoders for local data on the five sites of bench/sites.py, on the virtual clock."""

import argparse
import logging
import tempfile
from pathlib import Path
from unittest import mock

import numpy as np
from sites_results import mean_scores, pooled
from sites_runs import split
from sites_task import CLASSES, FLEETS, Device

from gradcode.rounds import shard_decoder
from gradcode.simulator.fleet import load_fleet
from gradcode.simulator.fleet_run import FleetRun
from gradcode.simulator.sites import survey
from gradcode.training.completion import load_run
from gradcode.training.config_file import load_config
from gradcode.training.setup import set_threads
from gradcode.training.shards import name_roots

DEADLINE, LATE = 0.15, 0.65
MEMORY, NEVER_WAITS = shard_decoder.MAX_MEMORY_BYTES, "cluster.max_missed_rounds=off"
DECODERS = {  # a setting, and the bytes of memory
    "the default": ("coding.scheme=adaptive", MEMORY),
    "no memory": ("coding.scheme=adaptive", 0),
    "no waiting": (NEVER_WAITS, MEMORY),
    "neither": (NEVER_WAITS, 0),
    "mean of the arrivals": ("coding.scheme=mean", 0),
}


class Erratic:
    """A machine that, if it stalls at all, does so for long stretches or else anew in each round."""

    def __init__(self, worker, seed, *, stretches):
        self.clock, self.device, self.stretches = worker.clock, Device(worker.machine, seed), stretches

    def seconds(self, samples, rng):
        if self.stretches:
            return self.device.finish(self.clock.now, samples) - self.clock.now
        late = self.device.machine.stall_every and rng.random() < LATE
        return DEADLINE if late else self.device.steady_seconds(samples)


def train(root, folders, decoder, deadline, seed, *, stretches):
    (setting, memory), fleet = DECODERS[decoder], load_fleet(FLEETS / "sites.toml")
    settings = ["cluster.data=local", setting, f"cluster.deadline={deadline}"]
    config = load_config(FLEETS / "sites-train.toml", [*settings, f"task.root={root}", f"train.seed={seed}"])
    roots = {name: name_roots([folder], name) for name, folder in zip(fleet.machines(), folders, strict=True)}
    task, config = load_run(survey(config, roots))
    with mock.patch.object(shard_decoder, "MAX_MEMORY_BYTES", memory):
        run = FleetRun(task, config, fleet, seed, roots=roots)
    for i, worker in enumerate(run.workers):
        worker.machine = Erratic(worker, [seed, i], stretches=stretches)
    for _ in run.rounds():
        pass
    totals = run.loop.totals
    weight = min(shard.achieved / shard.due for shard in totals.shards.values())
    missed = np.mean(sorted(worker.missed / worker.rounds for worker in totals.workers.values())[-2:])
    return task.evaluate(run.trainer.export()), weight, missed, totals.seconds


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data", type=Path, default=Path("data"))
    parser.add_argument("--seeds", type=int, default=3)
    parser.add_argument("--deadline", default=str(DEADLINE))
    options = parser.parse_args()
    set_threads(1)
    logging.disable(logging.WARNING)
    root = options.data.resolve() / "fashion-mnist"
    wanted, classes = mean_scores(pooled(root)), [f"class_{label}" for label in range(CLASSES)]
    print(f"Pooled: {100 * wanted['accuracy']:.1f}\n")
    print(
        "| Late | Decoder | Accuracy | Largest shortfall | Least weight | Missed | Seconds |\n"
        + "|---" * 7
        + "|"
    )
    with tempfile.TemporaryDirectory(prefix="gradcode-sites-") as scratch:
        folders = split(root, Path(scratch, "shards"))
        for lateness, stretches in ("independently", False), ("in stretches", True):
            for decoder in DECODERS:
                rows = []
                for seed in range(options.seeds):
                    scores, *rest = train(root, folders, decoder, options.deadline, seed, stretches=stretches)
                    rows.append(
                        [100 * scores["accuracy"], 100 * max(wanted[c] - scores[c] for c in classes), *rest]
                    )
                figures = "{:.1f} | {:.1f} | {:.2f} | {:.0%} | {:.0f}".format(*np.mean(rows, axis=0))
                print(f"| {lateness} | {decoder} | {figures} |", flush=True)


if __name__ == "__main__":
    main()
