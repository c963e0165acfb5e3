"""Show how far a batch of runs has come: a bar on a terminal, and log lines elsewhere."""

import logging
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager

from rich.console import Console
from rich.progress import MofNCompleteColumn, Progress

from ..common.text import duration

log = logging.getLogger(__name__)

LOG_EVERY = 10.0  # seconds


@contextmanager
def show_progress(runs: int) -> Iterator[Callable[[float], None]]:
    """Yields a function to call with how many runs are done."""
    console, began = Console(stderr=True), time.monotonic()
    logged = began

    def log_line(done: float) -> None:
        nonlocal logged
        if done and time.monotonic() >= logged + LOG_EVERY:
            logged = time.monotonic()
            left = (logged - began) * (runs / done - 1)
            log.info("%.1f of %d runs, about %s left", done, runs, duration(left))

    if console.is_terminal and not console.is_dumb_terminal:
        columns = (*Progress.get_default_columns(), MofNCompleteColumn())
        with Progress(*columns, console=console, transient=True) as bar:
            task = bar.add_task("runs", total=runs)
            yield lambda done: bar.update(task, completed=done)
    else:
        yield log_line
    log.info("%d runs in %s", runs, duration(time.monotonic() - began))
