"""Log lines on standard error. Whatever a message holds, it stays one line of plain text."""

import logging
import sys
import time
import traceback

from .text import plain


class _Lines(logging.Handler):
    def emit(self, record: logging.LogRecord) -> None:
        level = "" if record.levelno <= logging.INFO else f"{record.levelname.lower()}: "
        lines = [f"{time.strftime('%H:%M:%S')} {level}{record.getMessage()}"]
        if record.exc_info and record.exc_info[1]:
            lines += "".join(traceback.format_exception(record.exc_info[1])).splitlines()
        try:
            # Looked up each time, because a live display replaces sys.stderr to keep the lines above itself.
            sys.stderr.write("".join(plain(line) + "\n" for line in lines))
            sys.stderr.flush()
        except OSError:
            pass  # a closed terminal or a full disk must not end the run


def start_logging(level: int = logging.INFO) -> None:
    logger = logging.getLogger("gradcode")
    logger.handlers = [_Lines()]
    logger.setLevel(level)
    logger.propagate = False
