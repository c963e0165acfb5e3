"""One run of a rival: a process for each machine of a fleet, on a host of its own."""

import importlib
import os
import queue
import signal
import tempfile
import time
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import torch
import torch.distributed as dist
from fleet_measure import optimizer_for, plain_step, task_of
from fleet_service import device_seed
from race_network import Network

from gradcode.training.evaluation import evaluate

# A rank is forked from a process that has torch already, so that starting one costs the other heats nothing.
PROCESSES = torch.multiprocessing.get_context("forkserver")
PROCESSES.set_forkserver_preload(["race_heat", "race_gloo", "race_torchft", "torch._dynamo"])
LONGEST_HEAT = 1800  # seconds


@dataclass
class Rank:
    """One machine's part in a heat. `prepare` adds its model."""

    place: int
    batches: list[int]  # everyone's
    task: Any
    train: Any
    network: Network
    folder: str
    samples_done: Any  # by everyone, in shared memory, for rivals that have no common step
    barrier: Any

    @property
    def batch(self):
        return self.batches[self.place]

    @property
    def share(self):
        return self.batch / sum(self.batches)

    def prepare(self):
        torch.manual_seed(self.train.seed)
        self.model = self.task.model()
        self.optimizer = optimizer_for(self.model, self.train)
        torch.manual_seed(device_seed(self.train.seed, self.place))

    def join_gloo(self):
        store = f"file://{self.folder}/store"
        dist.init_process_group("gloo", store, world_size=len(self.batches), rank=self.place)

    def start_clock(self):
        self.barrier.wait()
        self.began = time.monotonic()

    def step(self, number, weight=1.0):
        plain_step(self.task, self.model, self.optimizer, self.train, number, self.batch, weight)


def _run_rank(rank, machine, trainer, setting, results):
    log = os.open(Path(rank.folder, "log"), os.O_WRONLY | os.O_APPEND | os.O_CREAT)
    for output in (1, 2):
        os.dup2(log, output)
    rank.network.move_to(rank.place)
    os.environ["GLOO_SOCKET_IFNAME"] = "eth0"
    os.setpgid(0, 0)  # so that what it starts can be ended with it
    torch.multiprocessing.set_start_method("fork", force=True)  # Linux's default, which Hivemind needs
    torch.set_num_threads(1)
    rank.task.play(machine, device_seed(rank.train.seed, rank.place))
    rank.prepare()
    module, function = trainer.split(":")
    getattr(importlib.import_module(module), function)(rank, **setting)
    seconds = time.monotonic() - rank.began
    if rank.place == 0:
        results.put({"seconds": seconds, "loss": evaluate(rank.task, rank.model)["loss"]})
    time.sleep(LONGEST_HEAT)  # the others may still need this one


def heat(fleet, config, trainer, setting, batches, *, sleeps, links):
    """`trainer` is MODULE:FUNCTION. Returns the seconds that it trained for, and the held-out loss."""
    machines, results = list(fleet.machines().values()), PROCESSES.Queue()
    shared = PROCESSES.Value("q", 0), PROCESSES.Barrier(len(machines))
    rates = [machine.mbit if links else None for machine in machines]
    with Network(rates) as network, tempfile.TemporaryDirectory() as folder:
        processes = []
        try:
            for place, machine in enumerate(machines):
                rank = Rank(place, batches, task_of(config), config.train, network, folder, *shared)
                arguments = rank, machine if sleeps else None, trainer, setting, results
                processes.append(PROCESSES.Process(target=_run_rank, args=arguments))
                processes[-1].start()
            return _result(results, processes, Path(folder, "log"))
        finally:
            for process in processes:
                _end(process)


def _result(results, processes, log):
    for _ in range(LONGEST_HEAT):
        try:
            return results.get(timeout=1)
        except queue.Empty:
            if not all(process.is_alive() for process in processes):
                raise RuntimeError(f"a rank failed:\n{log.read_text()[-5000:]}") from None
    raise RuntimeError(f"a heat took more than {LONGEST_HEAT} s")


def _end(process):
    try:
        os.killpg(process.pid, signal.SIGKILL)
    except ProcessLookupError:
        process.kill()
    process.join()
