"""Keep this program's flags from a task's code, which may have been written as a script."""

import sys
import threading
from collections.abc import Iterator
from contextlib import contextmanager


class CommandLine:
    """The switch that hides the flags in `sys.argv`.

    All threads share that list, so the first to enter hides the flags and the last to leave puts them back.
    None waits for another: one may be in a long evaluation.
    """

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._entered = 0
        self._original: list[str] = []

    @contextmanager
    def without_flags(self) -> Iterator[None]:
        with self._lock:
            if not self._entered:
                self._original, sys.argv = sys.argv, sys.argv[:1]
            self._entered += 1
        try:
            yield
        finally:
            with self._lock:
                self._entered -= 1
                if not self._entered:
                    sys.argv = self._original


command_line = CommandLine()
