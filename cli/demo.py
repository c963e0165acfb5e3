"""`gc-master demo`: run a master and worker processes of unequal speed, all on this machine."""

import logging
from pathlib import Path

from ..common.text import duration
from ..launch.workers import LocalWorker, serve_with_workers
from ..training.config import Config
from ..training.setup import check_device, threads_each
from . import display

log = logging.getLogger(__name__)

ROUND_SECONDS = 0.06  # that the emulated devices need together for a batch
SLOWEST = 0.4  # of the fastest one's speed


def _batch_seconds(count: int) -> list[float]:
    """How long each emulated device would take for a whole batch."""
    speeds = [SLOWEST ** (i / max(1, count - 1)) for i in range(count)]
    return [ROUND_SECONDS * sum(speeds) / speed for speed in speeds]


async def demo(
    config: Config, count: int, device: str, metrics_listen: str | None, run_dir: Path | None
) -> None:
    times = _batch_seconds(count)
    shown = ", ".join(map(duration, times))
    log.info("the workers sleep to emulate devices that would take %s for a whole batch", shown)
    check_device(device)
    workers = [LocalWorker(device, threads_each(count), seconds) for seconds in times]
    await serve_with_workers(config, workers, display, run_dir=run_dir, metrics_listen=metrics_listen)
