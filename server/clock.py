"""The master's clock, which stands still while the master does.

When the process is paused or its event loop is blocked, answers wait unread in their sockets. That time is
nobody's lateness.
"""

import asyncio
import time
from collections.abc import Callable

TICK = 0.01
STALL = 0.05  # a longer gap between two readings is a stall


class Clock:
    """Monotonic time without the master's stalls, each of which is reported to `on_stall`."""

    def __init__(
        self, on_stall: Callable[[float], None], source: Callable[[], float] = time.monotonic
    ) -> None:
        self._on_stall, self._source = on_stall, source
        self._last = source()
        self.stalled = 0.0

    def now(self) -> float:
        real = self._source()
        if real - self._last > STALL:
            self.stalled += real - self._last
            self._on_stall(real - self._last)
        self._last = real
        return real - self.stalled

    async def tick(self) -> None:
        """Must run for as long as the clock is used."""
        while True:
            await asyncio.sleep(TICK)
            self.now()
