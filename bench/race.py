"""Race gradcode against its rivals on fleets of unequal machines, and print the results as JSON.

A rival is first tuned on each fleet, with a seed of its own: one setting after another takes its best value.
Rivals need root and iproute2, and `torchft` and `hivemind` need the packages of those names.
"""

import argparse
import json
import sys
import threading
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from pathlib import Path
from statistics import fmean
from typing import NamedTuple

import numpy as np
from fleet_measure import mean_speeds, plain_loop, plain_steps, speedup
from fleet_service import REAL, fleet_named, serve
from race_heat import heat
from race_journal import Journal
from race_turns import Turns

from gradcode.rounds.scheduler.loads import whole_batches
from gradcode.training.config_file import load_config
from gradcode.training.setup import set_threads

FLEETS = ["campus", "internet", "spot", "eight", "campus-gpt", "internet-gpt"]
TUNING_SEED = 100
TIMED_STEPS = 50


class Rival(NamedTuple):
    """A function that trains one rank, and the values to try for its arguments, beginning with the first."""

    trainer: str
    choices: dict[str, list]
    in_step: bool = True  # its ranks exchange at fixed steps, so its loss does not depend on time
    jobs: int = 1  # how many a heat counts as, for the processor time that it takes


# The outer rate and Nesterov momentum: first a plain mean, and last the paper's.
OUTER = [(1.0, 0.0), (1.0, 0.5), (0.7, 0.5), (0.7, 0.9)]
DILOCO = {"outer": OUTER, "local_steps": [25, 5, 10, 50, 100]}
HIVEMIND = {"epoch_batches": [50, 100], "matchmaking_seconds": [1.5, 3]}
RIVALS = {
    "powersgd": Rival("race_gloo:powersgd", {"matrix_rank": [4, 1, 2, 8]}),
    "diloco": Rival("race_gloo:diloco", DILOCO),
    "torchft": Rival("race_torchft:diloco", DILOCO | {"overlap": [0, 0.3]}),
    "hivemind": Rival("race_hivemind:local_updates", HIVEMIND, in_step=False, jobs=3),
}


class Race:
    """The heats on one fleet. Each is run once, and then read from the journal."""

    _plain_loop_lock = threading.Lock()  # torch has one random stream for all threads

    def __init__(self, name, data, journal, turns):
        self.name, self.journal, self.turns, self.sleeps = name, journal, turns, name != REAL
        self.fleet, self.path = fleet_named(name)
        self.settings = [f"task.root={data.resolve()}"]
        self.steady = self.sleeps and not any(machine.stall_every for machine in self.fleet.worker)

    def config(self, seed):
        return load_config(self.path, [*self.settings, f"train.seed={seed}"])

    def once(self, terms, run, *, timed, jobs=1):
        """What is not timed is the same on every fleet that trains this model."""
        terms = (self.name if timed else self.path.stem, *terms)

        def in_turn():
            with self.turns.take(timed=timed, jobs=jobs):
                result = run()
            print(*terms, result, file=sys.stderr, flush=True)
            return result

        return self.journal.once(terms, in_turn)

    def gradcode(self, seed):
        def run():
            summary = serve(self.fleet, self.path, self.settings, seed, sleeps=self.sleeps)
            means = {key: fmean(w[key] for w in summary["workers"].values()) for key in ("busy", "lag")}
            return {"seconds": summary["seconds"], "loss": summary["metrics"]["loss"], **means}

        return self.once(("gradcode", seed), run, timed=True)

    def batches(self, split):
        parts = mean_speeds(self.fleet) ** (split == "balanced")
        return whole_batches(self.config(0).train.batch_size * parts / parts.sum(), 1 / parts, 1).tolist()

    def heat(self, name, setting, split, seed, steps, *, timed):
        batches, config = self.batches(split), self.config(seed).changed(train={"rounds": steps})
        emulated = {"sleeps": timed and self.sleeps, "links": timed}
        run = partial(heat, self.fleet, config, RIVALS[name].trainer, setting, batches, **emulated)
        return self.once((name, setting, batches, seed, steps), run, timed=timed, jobs=RIVALS[name].jobs)

    def rival(self, name, setting, split, seed):
        """Where all exchanges take equally long, a few are timed, and a run at full speed gives the loss."""
        rounds = self.config(seed).train.rounds
        if not (self.steady and RIVALS[name].in_step):
            return self.heat(name, setting, split, seed, rounds, timed=True)
        loss = self.heat(name, setting, split, seed, rounds, timed=False)["loss"]
        steps = max(TIMED_STEPS, setting.get("local_steps", 0))
        same_time = setting | {"outer": OUTER[0]} if "outer" in setting else setting
        seconds = self.heat(name, same_time, split, TUNING_SEED, steps, timed=True)["seconds"]
        return {"seconds": seconds * rounds / steps, "loss": loss}

    def tuned(self, name, pool):
        best = {key: values[0] for key, values in RIVALS[name].choices.items()}
        for key, values in RIVALS[name].choices.items():
            settings = [best | {key: value} for value in values]
            results = list(pool.map(lambda each: self.rival(name, each, "balanced", TUNING_SEED), settings))
            best = settings[np.argmax([self.measured(each, TUNING_SEED)["speedup"] for each in results])]
        return best

    def _plain_loop(self, config_json, steps):
        def run():
            with self._plain_loop_lock:
                return plain_loop(config_json, steps)

        return self.once(("alone", json.loads(config_json)["train"]["seed"], steps), run, timed=False)

    def _core_speed(self):
        """Samples a second of the plain loop, with the machine to itself."""
        config, steps = self.config(0), 2 * TIMED_STEPS
        result = self.once(("alone", 0, steps), partial(plain_loop, config.to_json(), steps), timed=True)
        return steps * config.train.batch_size / result["seconds"]

    def measured(self, result, seed):
        config = self.config(seed)
        speeds = mean_speeds(self.fleet) if self.sleeps else [self._core_speed()] * len(self.fleet.machines())
        gain, limit = speedup(speeds, config, result["loss"], result["seconds"], self._plain_loop)
        worth = plain_steps(config, result["loss"], self._plain_loop) / config.train.rounds
        return result | {"speedup": gain, "limit": limit, "worth_of_a_step": worth}

    def entries(self, name, seeds, pool):
        """A contestant's setting and heats, for each way of splitting the batch."""
        if name == "gradcode":
            return [{"split": "", "setting": {}, "heats": list(pool.map(self.gradcode, seeds))}]
        setting = self.tuned(name, pool)
        splits = ["balanced", "even"] if len(set(mean_speeds(self.fleet))) > 1 else ["even"]
        heats = {split: [pool.submit(self.rival, name, setting, split, s) for s in seeds] for split in splits}
        return [
            {"split": split, "setting": setting, "heats": [each.result() for each in futures]}
            for split, futures in heats.items()
        ]


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("fleets", nargs="*", default=FLEETS, help=f"or {REAL}, which needs --jobs 1")
    parser.add_argument("--only", nargs="+", choices=["gradcode", *RIVALS], default=["gradcode", *RIVALS])
    parser.add_argument("--data", type=Path, default=Path("data"))
    parser.add_argument("--seeds", type=int, default=3)
    parser.add_argument("--jobs", type=int, default=1, help="heats at a time; they mostly sleep")
    parser.add_argument("--journal", type=Path, help="keep finished heats here, and go on from them")
    options = parser.parse_args()
    set_threads(1)
    journal, turns, seeds = Journal(options.journal), Turns(options.jobs), range(options.seeds)
    races = [Race(name, options.data, journal, turns) for name in options.fleets]
    with ThreadPoolExecutor(1000) as pool:  # they wait for their turns
        entries = {
            (race, name): pool.submit(race.entries, name, seeds, pool)
            for race in races
            for name in options.only
        }
        entries = {key: future.result() for key, future in entries.items()}
    for (race, name), found in entries.items():
        for entry in found:
            heats = [race.measured(result, seed) for seed, result in enumerate(entry["heats"])]
            print(json.dumps({"fleet": race.name, "contestant": name, **entry, "heats": heats}))


if __name__ == "__main__":
    main()
