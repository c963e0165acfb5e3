"""The process of a local worker. It stays until its master ends it, so any exit of its own is a failure."""

import asyncio
import logging
import threading
from pathlib import Path

from ..common.errors import RunError
from ..common.logs import start_logging
from ..common.program import run
from .children import end_with_parent, read_arguments
from .failures import Failure


class _FailureFile(logging.Handler):
    """A log handler that saves the newest logged exception. A worker goes on after one in `loss`."""

    def __init__(self, path: str | None, worker: str) -> None:
        super().__init__()
        self._path, self._worker = path, worker

    def emit(self, record: logging.LogRecord) -> None:
        if record.exc_info and record.exc_info[1]:
            self.save(record.exc_info[1], fatal=False)

    def save(self, error: BaseException, *, fatal: bool) -> None:
        if self._path:
            Failure.of(error, self._worker, fatal=fatal).save(Path(self._path))


def _work() -> None:
    arguments = read_arguments()
    end_with_parent()
    from ..transport.credentials import Credentials
    from ..transport.remote import Remote
    from ..worker.client import Client
    from ..worker.settings import Settings

    settings = Settings(
        Remote(arguments["address"], Credentials(arguments["token"])), **arguments["settings"]
    )
    failure_file = _FailureFile(arguments["failure_file"], settings.name)
    start_logging(logging.WARNING)
    logging.getLogger("gradcode").addHandler(failure_file)
    try:
        asyncio.run(Client(settings).run())
    except Exception as error:
        dismissed = isinstance(error, RunError) and str(error).startswith("the master ended the run")
        if not dismissed:
            failure_file.save(error, fatal=True)
            raise
    threading.Event().wait()


if __name__ == "__main__":
    run(_work, interrupted=1)
