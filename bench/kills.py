"""What kills cost a fleet: of a worker every ten seconds, and of the master.

Each killed process is started again at once. A worker counts as living from its first call to the master.
"""

import argparse
import json
import random
import time
from contextlib import closing, contextmanager
from pathlib import Path

from fleet_link import Links
from fleet_service import device_seed, fleet_named
from processes import Run

from gradcode.training.config_file import load_config

KILL_EVERY, TICK = 10.0, 0.05


class Fleet:
    """A running fleet whose processes can be started again."""

    def __init__(self, run, links, name, settings):
        fleet, self.config = fleet_named(name)
        self.run, self.settings, self.machines = run, settings, fleet.machines()
        self.addresses = {name: links.add(machine, run.address) for name, machine in self.machines.items()}
        self.master = run.master(*settings, config=self.config)
        self.workers = {name: self.start(name) for name in self.machines}
        while not (status := run.status()) or [w.state for w in status.workers] != ["ready"] * len(
            self.workers
        ):
            time.sleep(TICK)

    def start(self, name):
        device = {
            "FLEET_DEVICE": self.machines[name].model_dump_json(exclude_unset=True),
            "FLEET_SEED": str(device_seed(0, list(self.machines).index(name))),
        }
        task = load_config(self.config).task.name
        return self.run.worker(name, "--task", task, address=self.addresses[name], env=device)

    def calls(self, name):
        return self.run.log(name).count(" joining ")


@contextmanager
def running(name, settings):
    with Run() as run, closing(Links()) as links:
        yield Fleet(run, links, name, settings)


def train(name, settings, *, kills):
    """The samples a second, and the part of the fleet's speed that was alive, from when all have joined."""
    with running(name, settings) as fleet:
        run, names = fleet.run, list(fleet.machines)
        whole = sum(machine.samples_per_second for machine in fleet.machines.values())
        first, began = run.lines(), time.monotonic()
        killed, lost, starting, now = 0, 0.0, {}, began
        while (status := run.status()) and status.round < status.rounds:
            time.sleep(TICK)
            before, now = now, time.monotonic()
            lost += (now - before) * sum(fleet.machines[each].samples_per_second for each in starting) / whole
            starting = {each: calls for each, calls in starting.items() if fleet.calls(each) == calls}
            if kills and now - began >= KILL_EVERY * (killed + 0.5):
                victim, killed = names[killed % len(names)], killed + 1
                fleet.workers[victim].kill()
                starting[victim] = fleet.calls(victim)
                fleet.workers[victim] = fleet.start(victim)
        run.finish(fleet.master)
        samples = sum(worker["samples"] for record in run.rounds()[first:] for worker in record["workers"])
        return {
            "kills": killed,
            "seconds": round(now - began, 1),
            "samples_per_second": round(samples / (now - began)),
            "living_part": round(1 - lost / (now - began), 3),
            "loss": round(run.summary()["metrics"]["loss"], 4),
        }


def kill_master(name, settings, interval, count):
    """For each kill, the seconds of training that ran again, and the seconds until the next round ended."""
    rng, costs = random.Random(0), []
    settings = [*settings, "train.rounds=1000000", "train.checkpoint_every=1000000"]
    with running(name, [*settings, f"train.checkpoint_seconds={interval}"]) as fleet:
        run = fleet.run
        for index in range(count):  # spread over the time between two checkpoints
            time.sleep(interval * (1 + (index + rng.random()) / count))
            fleet.master.kill()
            fleet.master.wait()
            killed, rounds = time.monotonic(), run.rounds()
            saved = max(int(path.name[-8:]) for path in run.folder.glob("run/checkpoints/round-????????"))
            fleet.master = run.master(*fleet.settings, config=fleet.config)
            while not ((status := run.status()) and status.round > saved):
                time.sleep(TICK)
            again = sum(record["seconds"] for record in rounds[saved:])
            costs.append({"work": round(again, 1), "start_up": round(time.monotonic() - killed, 1)})
    return costs


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data", type=Path, default=Path("data"))
    parser.add_argument("--fleet", default="campus")
    parser.add_argument("--rounds", type=int, default=600)
    parser.add_argument("--checkpoint-seconds", type=float, default=10)
    parser.add_argument("--master-kills", type=int, default=6)
    options = parser.parse_args()
    settings = [f"task.root={options.data.resolve()}", f"train.rounds={options.rounds}"]
    calm, struck = (train(options.fleet, settings, kills=kills) for kills in (False, True))
    kept = struck["samples_per_second"] / calm["samples_per_second"]
    result = {
        "undisturbed": calm,
        "with_kills": struck,
        "kept_of_what_the_living_allow": round(kept / struck["living_part"], 3),
        "kept_of_the_whole_fleet": round(kept, 3),
    }
    print(json.dumps(result, indent=2), flush=True)
    for cost in kill_master(options.fleet, settings, options.checkpoint_seconds, options.master_kills):
        print(json.dumps(cost))


if __name__ == "__main__":
    main()
