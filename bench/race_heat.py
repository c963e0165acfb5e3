"""One contestant, in one scenario, under one seed."""

import json
import math
import os
import shutil
import signal
import subprocess
import sys
import tempfile
import time
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import torch
from race_network import Network
from race_work import BATCH, MOMENTUM, RATE

HERE, BIN = Path(__file__).parent, Path(sys.executable).parent
TARGET = 0.85
START_UP = 300  # seconds allowed for it


@dataclass(frozen=True)
class Scenario:
    links: tuple  # the workers', in Mbit/s
    stalls: tuple  # their mean seconds a step
    master_link: int | None
    long: float  # the fixed longer time, in seconds
    limit: float  # seconds after which a contestant is stopped
    kill_every: float | None = None


@dataclass(frozen=True)
class Contestant:
    hook: str | None = None  # DDP's, or None for gradcode
    settings: tuple = ()
    local_steps: int = 1
    ranks: int | None = None  # DDP on only so many of the quickest workers


class Heat:
    def __init__(self, scenario, contestant, seed, task, folder, network):
        self.scenario, self.contestant, self.seed, self.task = scenario, contestant, seed, task
        self.folder, self.network = folder, network
        self.processes = {}  # by host; the master's is the last
        self.kills = 0

    def start(self, host, *command, **variables):
        variables |= {
            "OMP_NUM_THREADS": 1,
            "PYTHONPATH": os.pathsep.join(filter(None, [str(HERE), os.getenv("PYTHONPATH")])),
        }
        variables |= {"RACE_FOLDER": self.folder, "RACE_LOCAL_STEPS": self.contestant.local_steps}
        with (self.folder / f"{host}.log").open("ab") as log:
            self.processes[host] = subprocess.Popen(
                [*self.network.inside(host), *map(str, command)],
                env=os.environ | {key: str(value) for key, value in variables.items()},
                stdout=log,
                stderr=log,
            )

    def start_all(self):
        workers = len(self.scenario.links)
        if self.contestant.hook:
            stalls = self.scenario.stalls[: self.contestant.ranks]
            group = {"MASTER_ADDR": self.network.address(0), "MASTER_PORT": 29500, "WORLD_SIZE": len(stalls)}
            for rank, stall in enumerate(stalls):
                arguments = (HERE / "race_ddp.py", self.task.root, self.contestant.hook, stall, self.seed)
                self.start(rank, sys.executable, *arguments, RANK=rank, GLOO_SOCKET_IFNAME="eth0", **group)
            return
        settings = [
            "task.name=race_work:Work",
            f"task.root={self.task.root}",
            f"cluster.min_workers={workers - 1 if self.scenario.kill_every else workers}",
        ]
        settings += [f"train.batch_size={BATCH}", f"train.lr={RATE}", f"train.momentum={MOMENTUM}"]
        settings += ["train.rounds=1000000", f"train.seed={self.seed}", *self.contestant.settings]
        settings += [f"train.local_steps={self.contestant.local_steps}"]
        places = ("--listen", self.master, "--insecure", "--run-dir", self.folder / "run")
        self.start(workers, BIN / "gc-master", "serve", *places, *(w for s in settings for w in ("--set", s)))
        for worker in range(workers):
            self.start_worker(worker)

    @property
    def master(self):
        return f"{self.network.address(len(self.scenario.links))}:50051"

    def start_worker(self, worker):
        flags = ("--master", self.master, "--name", f"worker-{worker + 1}", "--task", "race_work:Work")
        self.start(worker, BIN / "gc-worker", *flags, "--delay", f"0,{self.scenario.stalls[worker]}")

    def saved(self):
        """(step, time, path), oldest first."""
        paths = sorted(self.folder.glob("*.saved"))
        return [(int(path.stem[:7]), float(path.stem[8:]), path) for path in paths]

    def rounds(self):
        path = self.folder / "run/rounds.jsonl"
        return [json.loads(line) for line in path.read_text().split("\n")[:-1]] if path.exists() else []

    def began(self):
        """When the first step began, or None while it has not ended."""
        if not (saved := self.saved()):
            return None
        if self.contestant.hook:
            return float((self.folder / "start").read_text())
        seconds = 0.0
        for record in self.rounds():
            seconds += record["seconds"]
            if record["loss"] is not None:
                return saved[0][1] - seconds
        return None

    def failure(self):
        for host, process in self.processes.items():
            if process.poll() is not None:
                lines = (self.folder / f"{max(self.processes)}.log").read_text().splitlines()
                own = (self.folder / f"{host}.log").read_text().splitlines()
                return next(
                    (line for line in lines if line.startswith("error:")), own[-1] if own else "it ended"
                )
        return None

    def churn(self, seconds):
        """The workers are killed in turn, the quickest first: they hold most of the work."""
        if self.scenario.kill_every and seconds >= (self.kills + 1) * self.scenario.kill_every:
            worker, self.kills = self.kills % len(self.scenario.links), self.kills + 1
            self.processes[worker].kill()
            self.processes[worker].wait()
            self.start_worker(worker)

    def stop(self):
        for process in self.processes.values():
            process.kill()
            process.wait()

    def watch(self):
        """All stand still, and so does the clock, while the saves so far are scored."""
        give_up, model, curve = time.monotonic() + START_UP, self.task.model(), []
        while not (began := self.began()):
            if (error := self.failure()) or time.monotonic() > give_up:
                return [], f"it did not start: {error}"
            time.sleep(0.1)
        until = self.scenario.long
        while True:
            while (seconds := time.monotonic() - began) < until and not self.failure():
                self.churn(seconds)
                time.sleep(0.1)
            self.signal(signal.SIGSTOP)
            paused = time.monotonic()
            self.score(model, curve, began)
            if any(point["accuracy"] >= TARGET for point in curve):
                return curve, None
            if (error := self.failure()) or until >= self.scenario.limit:
                return curve, error
            began += time.monotonic() - paused
            self.signal(signal.SIGCONT)
            until = min(until + self.scenario.long / 2, self.scenario.limit)

    def signal(self, number):
        for process in self.processes.values():
            process.send_signal(number)

    def score(self, model, curve, began):
        for step, when, path in self.saved():
            torch.nn.utils.vector_to_parameters(
                torch.from_numpy(np.fromfile(path, np.float32)), model.parameters()
            )
            curve.append({"step": step, "seconds": when - began, **self.task.evaluate(model)})
            path.unlink()


def processor_ticks():
    """Those spent working, and those that a virtual machine's host withheld."""
    user, nice, system, _, _, hard, soft, stolen = map(int, Path("/proc/stat").read_text().split()[1:9])
    return np.array([user + nice + system + hard + soft, stolen])


def run_heat(scenario, contestant, seed, task, keep=None):
    """`keep` is a folder for the logs."""
    memory = "/dev/shm" if os.path.isdir("/dev/shm") and shutil.disk_usage("/dev/shm").free > 2**31 else None
    with (
        tempfile.TemporaryDirectory(prefix="gradcode-race-", dir=memory) as folder,
        Network([*scenario.links, scenario.master_link]) as network,
    ):
        heat, before = Heat(scenario, contestant, seed, task, Path(folder), network), processor_ticks()
        try:
            heat.start_all()
            curve, error = heat.watch()
        finally:
            heat.stop()
            if keep:
                shutil.copytree(
                    folder, keep, dirs_exist_ok=True, ignore=shutil.ignore_patterns("*.saved", "checkpoints")
                )
    worked, stolen = processor_ticks() - before
    reached = next((point for point in curve if point["accuracy"] >= TARGET), {})
    by_then = [point["accuracy"] for point in curve if point["seconds"] <= scenario.long]
    return {
        "seed": seed,
        "seconds": reached.get("seconds"),
        "steps": reached.get("step"),
        "later_accuracy": float(np.mean(by_then[-max(1, len(by_then) // 10) :])) if by_then else None,
        "kills": int(reached.get("seconds", 0) // (scenario.kill_every or math.inf)),  # before the target
        "stolen": float(stolen / (worked + stolen)),
        "error": error,
        "curve": curve,
    }
