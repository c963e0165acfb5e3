"""Run a worker in this process, and keep its exceptions for the Python caller that had it started."""

import asyncio
import logging
from collections.abc import Callable

from ..common.errors import RunError
from ..common.logs import start_logging
from ..worker.client import Client
from ..worker.settings import Settings
from .failures import Failure, LoggedFailures


def work_until_dismissed(settings: Settings, keep: Callable[[Failure], None]) -> None:
    """Returns when the master ends the run, well or not. What it raises, `keep` has been given too."""
    start_logging(logging.WARNING)
    logging.getLogger("gradcode").addHandler(LoggedFailures(settings.name, keep))
    try:
        asyncio.run(Client(settings).run())
    except Exception as error:
        dismissed = isinstance(error, RunError) and str(error).startswith("the master ended the run")
        if not dismissed:
            keep(Failure.of(error, settings.name))
            raise
