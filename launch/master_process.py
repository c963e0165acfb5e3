"""The process of the master that `train` starts. It tells how the run ended through the private folder."""

from __future__ import annotations

import asyncio
import logging
import shutil
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import TYPE_CHECKING

from ..common.logs import start_logging
from ..common.program import leave, run
from ..common.text import duration, format_scores
from .children import end_with_parent, read_arguments
from .failures import Failure
from .private_folder import PrivateFolder

if TYPE_CHECKING:
    from ..rounds.records import Summary, Totals

log = logging.getLogger("gradcode.launch")


class _LogDisplay:
    """Shows a run as log lines, which suit a notebook as well as a terminal."""

    def __init__(self, finished_run: Path) -> None:
        self._finished_run = finished_run

    async def show_progress(
        self, totals: Totals, rounds: int, states: Callable[[], Mapping[str, str]]
    ) -> None:
        shown, pause = totals.rounds, 2.0
        while True:
            await asyncio.sleep(pause)
            if totals.rounds > shown:
                shown, pause = totals.rounds, min(30.0, pause * 1.1)
                loss = "" if totals.loss is None else f", loss {totals.loss:.4g}"
                left = duration(totals.seconds / shown * (rounds - shown))
                log.info("round %d/%d%s, about %s left", shown, rounds, loss, left)

    def print_summary(self, summary: Summary, folder: str) -> None:
        self._finished_run.symlink_to(Path(folder).absolute())
        length = f"{summary.rounds} rounds in {duration(summary.seconds)}"
        log.info(
            "%s", "; ".join(filter(None, [length, format_scores(summary.metrics), f"saved in {folder}"]))
        )


def _serve() -> None:
    arguments = read_arguments()
    folder = PrivateFolder(Path(arguments["folder"]))
    end_with_parent(lambda: shutil.rmtree(folder.path, ignore_errors=True))
    from ..training.config_file import load_config
    from .workers import LocalWorker, serve_with_workers

    start_logging()
    workers = [LocalWorker(device, arguments["threads"]) for device in arguments["devices"]]
    run_dir = Path(arguments["run_dir"]) if arguments["run_dir"] else None
    try:
        config, display = load_config(folder.config), _LogDisplay(folder.finished_run)
        asyncio.run(serve_with_workers(config, workers, display, run_dir=run_dir, failures=folder.workers))
    except Exception as error:
        Failure.of(error, "the master").save(folder.master_failure)
        leave(1)


if __name__ == "__main__":
    run(_serve, interrupted=1)
