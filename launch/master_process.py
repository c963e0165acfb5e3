"""The process of a master that is started from Python. It reports through the private folder."""

from __future__ import annotations

import asyncio
import contextlib
import json
import logging
import shutil
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import TYPE_CHECKING, NoReturn

from ..common.files import replacing
from ..common.logs import start_logging
from ..common.program import leave, run
from ..common.text import duration, format_scores
from .children import end_with_parent, read_arguments
from .failures import Failure
from .private_folder import PrivateFolder

if TYPE_CHECKING:
    from ..rounds.records import Summary, Totals
    from ..training.config import Config

log = logging.getLogger("gradcode.launch")

REPORT_SECONDS = 1.0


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


class _ReportingDisplay(_LogDisplay):
    """Also tells the caller how many samples of each worker have counted."""

    def __init__(self, folder: PrivateFolder) -> None:
        super().__init__(folder.finished_run)
        self._samples = folder.samples

    async def show_progress(
        self, totals: Totals, rounds: int, states: Callable[[], Mapping[str, str]]
    ) -> None:
        await asyncio.gather(super().show_progress(totals, rounds, states), self._report(totals))

    async def _report(self, totals: Totals) -> NoReturn:
        while True:
            samples = {name: worker.samples for name, worker in totals.workers.items()}
            await asyncio.to_thread(self._save, json.dumps(samples))
            await asyncio.sleep(REPORT_SECONDS)

    def _save(self, text: str) -> None:
        with contextlib.suppress(OSError), replacing(self._samples) as partial:
            partial.write_text(text)


async def _serve_other_machines(
    config: Config, folder: PrivateFolder, run_dir: Path | None, port: Mapping[str, str]
) -> None:
    """Run a master whose workers the caller starts, once it has found the address in the folder."""
    from ..server.serve import ServeOptions, serve
    from ..transport.credentials import Credentials

    async def announce(address: str) -> str:
        try:
            with replacing(folder.address) as partial:
                partial.write_text(address)
        except OSError as error:
            return f"cannot write to {folder.path} ({error.strerror})"
        return await asyncio.Future[str]()  # which never ends

    credentials = Credentials(port["token"], port["certificate"].encode(), port["key"].encode())
    options = ServeOptions(port["listen"], None, run_dir, credentials)
    await serve(config, options, _ReportingDisplay(folder), companion=announce)


def _serve() -> None:
    arguments = read_arguments()
    folder = PrivateFolder(Path(arguments["folder"]))
    end_with_parent(lambda: shutil.rmtree(folder.path, ignore_errors=True))
    from ..training.config_file import load_config
    from .workers import LocalWorker, serve_with_workers

    start_logging()
    run_dir = Path(arguments["run_dir"]) if arguments["run_dir"] else None
    try:
        config = load_config(folder.config)
        if "port" in arguments:
            serving = _serve_other_machines(config, folder, run_dir, arguments["port"])
        else:
            workers = [LocalWorker(device, arguments["threads"]) for device in arguments["devices"]]
            display = _LogDisplay(folder.finished_run)
            serving = serve_with_workers(config, workers, display, run_dir=run_dir, failures=folder.workers)
        asyncio.run(serving)
    except Exception as error:
        Failure.of(error, "the master").save(folder.master_failure)
        leave(1)


if __name__ == "__main__":
    run(_serve, interrupted=1)
