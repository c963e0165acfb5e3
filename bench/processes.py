"""A master and workers as real processes in a temporary folder, for the benchmarks that need a live run."""

import json
import os
import re
import subprocess
import sys
import tempfile
from pathlib import Path
from typing import Any, Self

import grpc

from gradcode.proto.gradcode_pb2 import RunStatus, StatusRequest
from gradcode.proto.gradcode_pb2_grpc import MasterStub

BENCH = Path(__file__).resolve().parent
TESTS = BENCH.parent / "tests"
sys.path.append(str(TESTS))

from cluster import BIN, free_address  # noqa: E402
from proxies import Nginx  # noqa: E402
from relay import Relay  # noqa: E402

__all__ = ["BIN", "Nginx", "Relay", "Run", "memory"]


def memory(process: subprocess.Popen[bytes], field: str) -> float:
    """Megabytes, from Linux's account of the process: RssAnon for now, VmHWM for its peak."""
    if process.poll() is not None:
        return 0.0
    found = re.search(rf"{field}:\s+(\d+) kB", Path(f"/proc/{process.pid}/status").read_text())
    return int(found[1]) * 1024 / 1e6 if found else 0.0


class Run:
    def __init__(self, threads: int = 1) -> None:
        self.threads = threads  # of each process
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

    def _start(
        self, log: str, program: str, *arguments: str, env: dict[str, str] | None = None
    ) -> subprocess.Popen[bytes]:
        environment = {
            **os.environ,
            "OMP_NUM_THREADS": str(self.threads),
            "PYTHONPATH": f"{TESTS}{os.pathsep}{BENCH}",
            **(env or {}),
        }
        with (self.folder / f"{log}.log").open("ab") as output:
            process = subprocess.Popen(
                [BIN / program, *arguments],
                env=environment,
                stdout=output,
                stderr=output,
            )
        self._processes.append(process)
        return process

    def master(
        self, *settings: str, config: Path | None = None, env: dict[str, str] | None = None
    ) -> subprocess.Popen[bytes]:
        flags = [word for setting in settings for word in ("--set", setting)]
        places = ["--listen", self.address, "--run-dir", str(self.folder / "run")]
        arguments = [*[str(config)] * bool(config), *places, *flags]
        return self._start("master", "gc-master", "serve", *arguments, env=env)

    def worker(
        self, name: str, *flags: str, address: str | None = None, env: dict[str, str] | None = None
    ) -> subprocess.Popen[bytes]:
        return self._start(
            name, "gc-worker", "--master", address or self.address, "--name", name, *flags, env=env
        )

    def status(self) -> RunStatus | None:
        try:
            with grpc.insecure_channel(self.address, [("grpc.use_local_subchannel_pool", 1)]) as channel:
                return MasterStub(channel).Status(StatusRequest(), timeout=5)
        except grpc.RpcError:
            return None

    def log(self, name: str) -> str:
        return (self.folder / f"{name}.log").read_text()

    def finish(self, master: subprocess.Popen[bytes]) -> None:
        if master.wait():
            raise SystemExit(f"the master ended with {master.returncode}:\n{self.log('master')[-3000:]}")

    def lines(self) -> int:
        return (self.folder / "run/rounds.jsonl").read_bytes().count(b"\n")

    def rounds(self) -> list[dict[str, Any]]:
        return [json.loads(line) for line in (self.folder / "run/rounds.jsonl").read_text().split("\n")[:-1]]

    def summary(self) -> dict[str, Any]:
        return json.loads((self.folder / "run/summary.json").read_text())
