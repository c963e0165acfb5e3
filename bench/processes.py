"""A master and workers as real processes in a temporary folder, for the benchmarks that need a live run."""

import json
import os
import socket
import subprocess
import sys
import tempfile
from pathlib import Path
from typing import Any, Self

BIN = Path(sys.executable).parent


def free_address() -> str:
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        return f"127.0.0.1:{probe.getsockname()[1]}"


class Run:
    def __init__(self) -> None:
        self._scratch = tempfile.TemporaryDirectory(prefix="gradcode-bench-")
        self.folder = Path(self._scratch.name)
        self.address = free_address()
        self._processes: list[subprocess.Popen[bytes]] = []

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        for process in self._processes:
            process.kill()
            process.wait()
        self._scratch.cleanup()

    def _start(self, log: str, program: str, *arguments: str) -> subprocess.Popen[bytes]:
        environment = {**os.environ, "OMP_NUM_THREADS": "1"}
        with (self.folder / f"{log}.log").open("ab") as output:
            process = subprocess.Popen(
                [BIN / program, *arguments],
                cwd=Path(__file__).parent,
                env=environment,
                stdout=output,
                stderr=output,
            )
        self._processes.append(process)
        return process

    def master(self, *settings: str) -> subprocess.Popen[bytes]:
        flags = [word for setting in settings for word in ("--set", setting)]
        places = ["--listen", self.address, "--run-dir", str(self.folder / "run")]
        return self._start("master", "gc-master", "serve", *places, *flags)

    def worker(self, name: str, *flags: str, address: str | None = None) -> subprocess.Popen[bytes]:
        return self._start(name, "gc-worker", "--master", address or self.address, "--name", name, *flags)

    def log(self, name: str) -> str:
        return (self.folder / f"{name}.log").read_text()

    def finish(self, master: subprocess.Popen[bytes]) -> None:
        if master.wait():
            raise SystemExit(f"the master ended with {master.returncode}:\n{self.log('master')[-3000:]}")

    def rounds(self) -> list[dict[str, Any]]:
        return [json.loads(line) for line in (self.folder / "run/rounds.jsonl").read_text().split("\n")[:-1]]

    def summary(self) -> dict[str, Any]:
        return json.loads((self.folder / "run/summary.json").read_text())
