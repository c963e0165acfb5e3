"""Log lines on standard error. Whatever a message holds, it stays one line of plain text."""

import logging
import sys
import time
import traceback

from .text import byte_size, printable


class _StderrHandler(logging.Handler):
    """A log handler that writes each record to standard error, with control characters escaped."""

    def emit(self, record: logging.LogRecord) -> None:
        level = "" if record.levelno <= logging.INFO else f"{record.levelname.lower()}: "
        lines = [f"{time.strftime('%H:%M:%S')} {level}{record.getMessage()}"]
        if record.exc_info and record.exc_info[1]:
            lines += "".join(traceback.format_exception(record.exc_info[1])).splitlines()
        try:
            # Looked up each time, because a live display replaces sys.stderr to keep the lines above itself.
            sys.stderr.write("".join(printable(line) + "\n" for line in lines))
            sys.stderr.flush()
        except OSError:
            pass  # a closed terminal or a full disk must not end the run


def start_logging(level: int = logging.INFO) -> None:
    logger = logging.getLogger("gradcode")
    logger.handlers = [_StderrHandler()]
    logger.setLevel(level)
    logger.propagate = False


class RateLimitedWarnings:
    """A log for warnings that others can cause at will: the first few each minute, then only a count."""

    MAX_PER_MINUTE = 20

    def __init__(self, logger: logging.Logger, what: str = "callers were refused") -> None:
        self._what = what
        self._logger, self._count, self._minute_ends = logger, 0, 0.0

    def warn(self, message: str) -> None:
        if time.monotonic() >= self._minute_ends:
            if self._count > self.MAX_PER_MINUTE:
                self._logger.warning("%d more %s", self._count - self.MAX_PER_MINUTE, self._what)
            self._count, self._minute_ends = 0, time.monotonic() + 60
        self._count += 1
        if self._count <= self.MAX_PER_MINUTE:
            self._logger.warning("%s", message)


class Progress:
    """The log of one long transfer: a line at its start, one now and then, and one at its end."""

    EVERY = 5.0  # seconds

    def __init__(self, logger: logging.Logger, what: str, total: int) -> None:
        self._logger, self._what, self._total, self._done = logger, what, total, 0
        self._next_line = time.monotonic() + self.EVERY
        logger.info("%s: %s", what, byte_size(total))

    def __str__(self) -> str:
        return f"{byte_size(self._done)} of {byte_size(self._total)} ({self._done / self._total:.0%})"

    def add(self, size: int) -> None:
        self._done += size
        if self._done >= self._total or time.monotonic() >= self._next_line:
            self._next_line = time.monotonic() + self.EVERY
            self._logger.info("%s: %s", self._what, self)
