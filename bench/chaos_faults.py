"""A run with invited workers behind nginx and on a small disk, and the faults that strike it."""

import asyncio
import os
import random
import re
import shutil
import signal
import subprocess
import time
from collections.abc import Callable
from contextlib import ExitStack
from pathlib import Path

import grpc
from processes import BIN, Nginx, Relay, Run

from gradcode.proto.gradcode_pb2 import RunStatus, StatusRequest
from gradcode.proto.gradcode_pb2_grpc import MasterStub
from gradcode.transport.invitation import read_invitation

TASK = "chaos_task:ChaosDigits"
DELAYS = {"a": "0.002,0.004", "b": "0.002,0.008", "c": "0.004,0.012", "d": "0.004,0.025"}
HONEST_LOSS = 100  # an untrained model's is 2.3
PAGE = 4096
FOR_EVER = "train.rounds=1000000000"
# Dealt in shuffled decks, so that every kind comes up in proportion.
DECK = ["freeze master", "cut all links", "revoke worker"]
DECK += ["kill master", "fill disk", "restart proxy", "silence link", "cut link"] * 2
DECK += ["kill worker", "freeze worker"] * 2 + ["huge gradients"] * 3


class Chaos:
    """The processes of one run. Each method that is named in DECK is a fault, which mends itself in time."""

    def __init__(self, run: Run, settings: list[str], rng: random.Random, stack: ExitStack) -> None:
        self.run, self.settings, self.rng = run, settings, rng
        self.run_dir = run.folder / "run"
        self.run_dir.mkdir()
        subprocess.run(["mount", "-t", "tmpfs", "-o", "size=400m", "chaos", self.run_dir], check=True)
        stack.callback(subprocess.run, ["umount", "--lazy", self.run_dir])
        nginx = shutil.which("nginx") or BIN.parent / "programs/bin/nginx"
        self.proxy = Nginx(nginx, run.folder, run.address)
        self.proxy.start()
        stack.callback(self.proxy.kill)
        self.links = {name: stack.enter_context(Relay(self.proxy.address)) for name in DELAYS}
        self.down: set[str] = set()  # workers, "proxy", "disk" and "gradients", while a fault lasts
        self.remedies: list[tuple[float, str, Callable[[], object]]] = []
        self.returns: list[float] = []  # seconds that the workers took to return to a restarted master
        self.shut_out: list[float] = []  # seconds from `revoke` to the worker's exit
        self.refused_at_start = 0

        self.master = self._master(FOR_EVER)
        self.invitations = {name: self._owner("invite", name) for name in DELAYS}
        self.workers = {name: self._worker(name) for name in DELAYS}

    def _master(self, rounds: str) -> subprocess.Popen[bytes]:
        variables = {"GRADCODE_PUBLIC_NAME": self.proxy.address, "COUNTED_FILE": str(self.counted_file)}
        return self.run.master(*self.settings, rounds, env=variables)

    def _worker(self, name: str) -> subprocess.Popen[bytes]:
        variables = {"GRADCODE_JOIN": self.invitations[name], "GLITCH_FILE": str(self._glitch_file(name))}
        flags = ["--task", TASK, "--delay", DELAYS[name]]
        return self.run.worker(name, *flags, address=self.links[name].address, env=variables)

    def _owner(self, *words: str) -> str:
        command = [BIN / "gc-master", *words, "--run-dir", self.run_dir]
        done = subprocess.run(command, capture_output=True, text=True)
        if done.returncode:
            raise SystemExit(f"{words[0]} failed: {done.stderr}")
        return done.stdout.strip()

    def _glitch_file(self, name: str) -> Path:
        return self.run.folder / f"glitch-{name}"

    @property
    def counted_file(self) -> Path:
        return self.run.folder / "counted.jsonl"

    def status(self) -> RunStatus | None:
        remote = read_invitation(self.invitations["a"]).remote(self.run.address)
        owner = [("authorization", f"Bearer {(self.run_dir / 'access/owner.token').read_text().strip()}")]

        async def ask() -> RunStatus:
            async with remote.channel() as channel:
                return await MasterStub(channel).Status(StatusRequest(), metadata=owner, timeout=5)

        try:
            return asyncio.run(ask())
        except grpc.RpcError:
            return None

    def wait(self, seconds: float = 0.05) -> None:
        until = time.monotonic() + seconds
        while time.monotonic() < until:
            for remedy in [remedy for remedy in self.remedies if remedy[0] <= time.monotonic()]:
                self.remedies.remove(remedy)
                remedy[2]()
                self.down.remove(remedy[1])
            for name, process in {**self.workers, "master": self.master}.items():
                if name not in self.down and process.poll() is not None:
                    self._ended(name)
            time.sleep(0.05)

    def _ended(self, name: str) -> None:
        """A worker that computes rubbish as it starts is rightly refused. Nothing else may end a process."""
        log = self.run.log(name)
        loss = re.search(r"refused: its loss on a fixed batch, (\S+),", log.splitlines()[-1])
        if not (loss and float(loss[1]) > HONEST_LOSS):
            raise SystemExit(f"{name} ended by itself:\n{log[-3000:]}")
        self.refused_at_start += 1
        self._start_later(name)

    def wait_for(self, *mended: str) -> None:
        while self.down.intersection(mended):
            self.wait()

    def _later(self, seconds: float, name: str, remedy: Callable[[], object]) -> None:
        self.down.add(name)
        self.remedies.append((time.monotonic() + seconds, name, remedy))

    def _running_worker(self) -> str:
        while not self.workers.keys() - self.down:
            self.wait()
        return self.rng.choice(sorted(self.workers.keys() - self.down))

    def _start_later(self, name: str) -> None:
        self._later(self.rng.uniform(0, 3), name, lambda: self.workers.update({name: self._worker(name)}))

    def restart_master(self, rounds: str) -> None:
        """Times each running worker from the moment the new master's port answers until it has the model."""
        self.master = self._master(rounds)
        while not self.status():
            self.wait()
        self.wait_for("proxy")
        opened, absent = time.monotonic(), self.workers.keys() - self.down
        while absent and time.monotonic() < opened + 60:
            workers = status.workers if (status := self.status()) else []
            absent -= {worker.name for worker in workers if worker.state not in ("joining", "left")}
            self.wait()
        self.returns.append(time.monotonic() - opened)

    def kill_master(self) -> None:
        self.master.kill()
        self.master.wait()
        self.restart_master(FOR_EVER)

    def freeze_master(self) -> None:
        self.master.send_signal(signal.SIGSTOP)
        self.wait(self.rng.uniform(0.2, 13))
        self.master.send_signal(signal.SIGCONT)

    def kill_worker(self) -> None:
        name = self._running_worker()
        self.workers[name].kill()
        self._start_later(name)

    def freeze_worker(self) -> None:
        name = self._running_worker()
        self.workers[name].send_signal(signal.SIGSTOP)
        self._later(self.rng.expovariate(1 / 8), name, lambda: self.workers[name].send_signal(signal.SIGCONT))

    def revoke_worker(self) -> None:
        """It must end by itself, and is then invited anew. Both commands need room on the disk."""
        self.wait_for("disk", "proxy")
        name = self._running_worker()
        self.down.add(name)
        self._owner("revoke", name)
        began = time.monotonic()
        while self.workers[name].poll() is None and time.monotonic() < began + 60:
            self.wait()
        if self.workers[name].poll() != 2:
            raise SystemExit(f"{name} was not shut out:\n{self.run.log(name)[-3000:]}")
        self.shut_out.append(time.monotonic() - began)
        self.invitations[name] = self._owner("invite", name)
        self._start_later(name)

    def huge_gradients(self) -> None:
        """2^20 times too large, on one machine at a time."""
        self.wait_for("gradients")
        path = self._glitch_file(self._running_worker())
        path.touch()
        self._later(self.rng.expovariate(1), "gradients", path.unlink)

    def fill_disk(self) -> None:
        self.wait_for("disk")
        filler = self.run_dir / "filler"
        with filler.open("wb", buffering=0) as file:
            piece = 2**24
            while piece >= PAGE:  # in pieces, since the master writes and removes files meanwhile
                try:
                    os.posix_fallocate(file.fileno(), filler.stat().st_size, piece)
                except OSError:
                    piece //= 2
        self._later(self.rng.uniform(1, 10), "disk", filler.unlink)

    def restart_proxy(self) -> None:
        self.wait_for("proxy")
        self.proxy.kill()
        self._later(self.rng.uniform(0, 3), "proxy", self.proxy.start)

    def silence_link(self) -> None:
        self.links[self._running_worker()].silence()

    def cut_link(self) -> None:
        self.links[self._running_worker()].cut()

    def cut_all_links(self) -> None:
        for link in self.links.values():
            link.cut()
