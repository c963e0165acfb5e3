"""`gc-master demo`: run a master and worker processes of unequal speed, all on this machine."""

import asyncio
import logging
import os
import secrets
import subprocess
import sys
from pathlib import Path

from ..common.text import duration
from ..server.serve import ServeOptions, serve
from ..tasks.loading import is_built_in
from ..training.config import Config
from ..transport.credentials import TOKEN_VARIABLE, Credentials
from . import display

log = logging.getLogger(__name__)

ROUND_SECONDS = 0.06  # that the emulated devices need together for a batch
SLOWEST = 0.4  # of the fastest one's speed


def _batch_seconds(count: int) -> list[float]:
    """How long each emulated device would take for a whole batch."""
    speeds = [SLOWEST ** (i / max(1, count - 1)) for i in range(count)]
    return [ROUND_SECONDS * sum(speeds) / speed for speed in speeds]


async def demo(config: Config, count: int, metrics_listen: str | None, run_dir: Path | None) -> None:
    workers: list[subprocess.Popen[bytes]] = []
    token = secrets.token_urlsafe(32)  # other users of this machine can reach loopback too
    environment = {key: value for key, value in os.environ.items() if not key.startswith("GRADCODE_")}
    environment[TOKEN_VARIABLE] = token

    async def run_workers(address: str) -> str:
        command = [sys.executable, "-P", "-m", "gradcode.cli.worker_main", "--supervised"]
        command += ["--master", address, "--threads", "1"]
        command += [] if is_built_in(config.task.name) else ["--task", config.task.name]
        times = ", ".join(map(duration, _batch_seconds(count)))
        log.info("the workers sleep to emulate devices that would take %s for a whole batch", times)
        for i, seconds in enumerate(_batch_seconds(count)):
            own = ["--name", f"worker-{i + 1:0{len(str(count))}}", "--batch-seconds", str(seconds)]
            # Its own process group keeps Ctrl-C for us. However we end, the pipe closes and ends the worker.
            worker = subprocess.Popen(command + own, env=environment, stdin=subprocess.PIPE, process_group=0)
            workers.append(worker)
        while sum(not worker.poll() for worker in workers) >= config.cluster.min_workers:
            await asyncio.sleep(0.2)
        codes = ", ".join(str(worker.returncode) for worker in workers if worker.returncode)
        return f"too few workers are left (they ended with {codes})"

    options = ServeOptions("127.0.0.1:0", metrics_listen, run_dir, Credentials(token))
    try:
        await serve(config, options, display, companion=run_workers)
    finally:
        for worker in workers:
            worker.kill()
            worker.wait()
