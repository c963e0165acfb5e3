"""Which heats of the race may run together."""

import threading
from contextlib import contextmanager


class Turns:
    """A limit on the runs at a time, which also keeps those that are timed apart from those that are not."""

    def __init__(self, jobs):
        self._jobs, self._running, self._changed = jobs, [], threading.Condition()

    @contextmanager
    def take(self, *, timed, jobs):
        mine = [timed] * min(jobs, self._jobs)
        with self._changed:
            self._changed.wait_for(
                lambda: len(self._running + mine) <= self._jobs and (not timed) not in self._running
            )
            self._running += mine
        try:
            yield
        finally:
            with self._changed:
                del self._running[: len(mine)]
                self._changed.notify_all()
