"""Score models on the master's own data, in a process of low priority.

In a thread it would compete with the rounds for the GIL.
"""

import asyncio
import contextlib
import json
import sys
from pathlib import Path

from ..common.errors import RunError
from ..training.site_scores import Scores


class ProcessScorer:
    """The master's handle on `evaluator_process`, which it starts when that is first needed."""

    def __init__(self, run: Path) -> None:
        self._command = (sys.executable, "-P", "-m", "gradcode.server.evaluator_process", run / "config.json")
        self._process: asyncio.subprocess.Process | None = None

    async def score(self, path: Path) -> Scores:
        """Raises RunError."""
        if not self._process or self._process.returncode is not None:
            pipe = asyncio.subprocess.PIPE
            self._process = await asyncio.create_subprocess_exec(
                *self._command, stdin=pipe, stdout=pipe, process_group=0, limit=2**24
            )
        assert self._process.stdin and self._process.stdout
        self._process.stdin.write(json.dumps(str(path)).encode() + b"\n")
        if not (line := await self._process.stdout.readline()):
            raise RunError(f"its process ended with {await self._process.wait()}")
        if "error" in (answer := json.loads(line)):
            raise RunError(answer["error"])
        return dict(answer["metrics"])

    async def close(self) -> None:
        if self._process:
            with contextlib.suppress(ProcessLookupError):
                self._process.kill()
            await self._process.wait()
