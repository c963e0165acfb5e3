"""Carry an exception from a child process to the caller of `train`, as text in a file."""

import contextlib
import json
import logging
import traceback
from collections.abc import Callable
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Self

from ..common.errors import InputError, RunError
from ..common.files import replacing


class ChildTraceback(Exception):
    """The traceback of an exception in the master or a worker. It is the cause of what `train` raises."""


@dataclass(frozen=True)
class Failure:
    """An exception in a child process."""

    message: str
    bad_input: bool
    traceback: str  # empty if the message says it all
    fatal: bool  # the process ended with it

    @classmethod
    def of(cls, error: BaseException, process: str, *, fatal: bool = True) -> Self:
        from ..tasks.loading import explain

        ours = isinstance(error, InputError | RunError)
        original = error.__cause__ if ours else error
        text = f"in {process}:\n{''.join(traceback.format_exception(original))}" if original else ""
        message = str(error) if ours else f"{process} failed: {explain(error)}"
        return cls(message, isinstance(error, InputError), text.rstrip(), fatal)

    def save(self, path: Path) -> None:
        with contextlib.suppress(OSError), replacing(path) as partial:
            partial.write_text(json.dumps(asdict(self)))

    @classmethod
    def read(cls, path: Path) -> Self:
        return cls(**json.loads(path.read_text()))


class LoggedFailures(logging.Handler):
    """A log handler that passes on each logged exception. A worker goes on after one in `loss`."""

    def __init__(self, worker: str, keep: Callable[[Failure], None]) -> None:
        super().__init__()
        self._worker, self._keep = worker, keep

    def emit(self, record: logging.LogRecord) -> None:
        if record.exc_info and record.exc_info[1]:
            self._keep(Failure.of(record.exc_info[1], self._worker, fatal=False))
