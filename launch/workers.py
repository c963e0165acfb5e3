"""Worker processes on the master's own machine, for `train` and for `gc-master demo`."""

import asyncio
import secrets
from collections.abc import Sequence
from dataclasses import asdict, dataclass
from pathlib import Path

from ..common.errors import InputError
from ..server.serve import Display, ServeOptions, serve
from ..tasks.loading import is_built_in
from ..training.config import Config
from ..transport.credentials import Credentials
from .children import POLL_SECONDS, Child, end_child, how_it_ended, start_child


@dataclass(frozen=True)
class LocalWorker:
    """What one worker computes on. The fields are those of the worker's own settings."""

    device: str = "cpu"
    threads: int = 1
    batch_seconds: float = 0.0


def refuse_local_data(config: Config) -> None:
    if config.local:
        raise InputError(
            'cluster.data is "local", and these workers would hold no shard. Run `gc-master serve`, and a '
            "`gc-worker --data-root DIR` for each site."
        )


async def serve_with_workers(
    config: Config,
    workers: Sequence[LocalWorker],
    display: Display,
    *,
    run_dir: Path | None,
    metrics_listen: str | None = None,
    failures: Path | None = None,
) -> None:
    """Run a master on loopback in this process, and its workers as children.

    The run stops when fewer than `cluster.min_workers` are alive. With `failures`, the workers leave their
    exceptions in that folder.
    """
    refuse_local_data(config)
    children: dict[str, Child] = {}
    token = secrets.token_urlsafe(32)  # other users of this machine can reach loopback too
    task = None if is_built_in(config.task.name) else config.task.name

    async def run_workers(address: str) -> str:
        for number, worker in enumerate(workers, start=1):
            name = f"worker-{number:0{len(str(len(workers)))}}"
            arguments = {
                "address": address,
                "token": token,
                "settings": {"name": name, "task": task, **asdict(worker)},
                "failure_file": str(failures / f"{name}.json") if failures else None,
            }
            children[name] = start_child("worker_process", name, arguments)
        ended: dict[str, str] = {}
        while len(children) - len(ended) >= config.cluster.min_workers:
            await asyncio.sleep(POLL_SECONDS)
            for name, child in children.items():
                if child.poll() is not None:
                    end_child(child)
                    ended[name] = f"{name} {how_it_ended(child)}"
        return f"too few workers are left ({'; '.join(ended.values())})"

    options = ServeOptions("127.0.0.1:0", metrics_listen, run_dir, Credentials(token))
    try:
        await serve(config, options, display, companion=run_workers)
    finally:
        for child in children.values():
            end_child(child)
