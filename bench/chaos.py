"""Train digits through random kills, freezes and link cuts, and compare with an undisturbed run.

Exits with 1 if the accuracy differs by more than a point, a replica ever differs, a round is missing or
repeated, a process ends by itself, or a worker takes more than 10 s to return to a restarted master.
"""

import argparse
import json
import random
import signal
import time
from collections import Counter
from collections.abc import Callable
from contextlib import ExitStack

from processes import Relay, Run

DELAYS = {"a": "0.002,0.004", "b": "0.002,0.008", "c": "0.004,0.012", "d": "0.004,0.025"}
SETTINGS = ["train.lr=0.02", "train.checkpoint_every=50"]
# Dealt in shuffled decks, so that every kind comes up in proportion.
DECK = ["kill master"] * 2 + ["freeze master", "cut all links"]
DECK += ["kill worker", "freeze worker", "cut link", "silence link"] * 3


class Chaos:
    def __init__(self, run: Run, links: dict[str, Relay], rng: random.Random) -> None:
        self.run, self.links, self.rng = run, links, rng
        self.master = run.master(*SETTINGS, "train.rounds=1000000000")
        self.workers = {name: self._worker(name) for name in links}
        self.down: set[str] = set()  # killed or frozen
        self.remedies: list[tuple[float, str, Callable[[], object]]] = []
        self.returns: list[float] = []

    def _worker(self, name: str):
        return self.run.worker(name, "--delay", DELAYS[name], address=self.links[name].address)

    def wait(self, until: float) -> None:
        while time.monotonic() < until:
            for remedy in [remedy for remedy in self.remedies if remedy[0] <= time.monotonic()]:
                self.remedies.remove(remedy)
                remedy[2]()
                self.down.remove(remedy[1])
            for name, process in {**self.workers, "master": self.master}.items():
                if name not in self.down and process.poll() is not None:
                    raise SystemExit(f"{name} ended by itself:\n{self.run.log(name)[-3000:]}")
            time.sleep(0.05)

    def strike(self, fault: str) -> None:
        rng, now = self.rng, time.monotonic()
        name = rng.choice(sorted(self.workers.keys() - self.down))
        if fault == "kill master":
            self.master.kill()
            self.master.wait()
            self.restart_master("train.rounds=1000000000")
        elif fault == "freeze master":
            self.master.send_signal(signal.SIGSTOP)
            self.wait(now + rng.uniform(0.2, 13))
            self.master.send_signal(signal.SIGCONT)
        elif fault == "kill worker":
            self.workers[name].kill()
            self._later(rng.uniform(0, 3), name, lambda: self.workers.update({name: self._worker(name)}))
        elif fault == "freeze worker":
            self.workers[name].send_signal(signal.SIGSTOP)
            self._later(rng.expovariate(1 / 8), name, lambda: self.workers[name].send_signal(signal.SIGCONT))
        elif fault == "silence link":
            self.links[name].silence()
        else:
            for link in self.links.values() if fault == "cut all links" else [self.links[name]]:
                link.cut()

    def _later(self, seconds: float, name: str, remedy: Callable[[], object]) -> None:
        self.down.add(name)
        self.remedies.append((time.monotonic() + seconds, name, remedy))

    def restart_master(self, *settings: str) -> None:
        """Times each running worker from the moment the new master's port answers until it has the model."""
        self.master = self.run.master(*SETTINGS, *settings)
        while not self.run.status():
            self.wait(time.monotonic() + 0.05)
        opened, absent = time.monotonic(), self.workers.keys() - self.down
        while absent and time.monotonic() < opened + 60:
            status = self.run.status()
            absent -= (
                {w.name for w in status.workers if w.state not in ("joining", "left")} if status else set()
            )
            self.wait(time.monotonic() + 0.05)
        self.returns.append(time.monotonic() - opened)


def disturbed(seconds: float, count: int, seed: int) -> dict:
    rng = random.Random(seed)
    faults = [fault for _ in range(count) for fault in rng.sample(DECK, len(DECK))][:count]
    with Run() as run, ExitStack() as stack:
        chaos = Chaos(run, {name: stack.enter_context(Relay(run.address)) for name in DELAYS}, rng)
        while not ((status := run.status()) and status.round):
            chaos.wait(time.monotonic() + 0.2)
        began = time.monotonic()
        for index, fault in enumerate(faults):
            chaos.wait(began + seconds * (index + rng.random()) / count)
            while len(chaos.down) == len(DELAYS):
                chaos.wait(time.monotonic() + 0.1)
            chaos.strike(fault)
        chaos.wait(max([began + seconds, *(when + 0.2 for when, *_ in chaos.remedies)]))
        lasted = time.monotonic() - began

        chaos.master.terminate()  # only now is it known how many rounds fit
        chaos.master.wait()
        total = len(run.rounds()) + 1000
        chaos.restart_master(f"train.rounds={total}")
        run.finish(chaos.master)
        logs = "".join(run.log(name) for name in ("master", *DELAYS))
        return {
            "seconds": round(lasted),
            "faults": dict(Counter(faults)),
            "rounds": total,
            "each_round_once": [record["round"] for record in run.rounds()] == list(range(1, total + 1)),
            "rounds_with_lag": sum(any(w["lag"] for w in record["workers"]) for record in run.rounds()),
            "replicas_that_differed": logs.count("asking for a snapshot"),
            "tracebacks": logs.count("Traceback"),
            "slowest_return_seconds": round(max(chaos.returns), 1),
            "workers_exit_codes": [worker.wait(60) for worker in chaos.workers.values()],
            "accuracy": run.summary()["metrics"]["accuracy"],
        }


def undisturbed(rounds: int) -> float:
    with Run() as run:
        master = run.master(*SETTINGS, f"train.rounds={rounds}")
        for name, delay in DELAYS.items():
            run.worker(name, "--delay", delay)
        run.finish(master)
        return run.summary()["metrics"]["accuracy"]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seconds", type=float, default=600)
    parser.add_argument("--faults", type=int, default=7 * len(DECK))
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--set", action="append", default=[], metavar="KEY=VALUE")
    options = parser.parse_args()
    SETTINGS.extend(options.set)
    result = disturbed(options.seconds, options.faults, options.seed)
    result["undisturbed_accuracy"] = undisturbed(result["rounds"])
    result["passed"] = (
        abs(result["accuracy"] - result["undisturbed_accuracy"]) <= 0.01
        and result["each_round_once"]
        and result["slowest_return_seconds"] <= 10
        and not any([result["replicas_that_differed"], result["tracebacks"], *result["workers_exit_codes"]])
    )
    print(json.dumps(result, indent=2))
    raise SystemExit(not result["passed"])


if __name__ == "__main__":
    main()
