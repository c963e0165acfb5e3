"""Evaluate every so many rounds, beside the training.

It runs in a process of its own, at low priority. In a thread it would compete with the rounds for the GIL.
"""

import asyncio
import contextlib
import json
import logging
import sys
from typing import Any

import torch
from safetensors import SafetensorError
from safetensors.torch import save_file

from ..common.errors import describe
from ..common.text import format_scores
from ..common.threads import SerialThread
from ..rounds.records import Evaluation
from ..training.weights_file import apart
from .master import Master
from .run_folder import RunFolder

log = logging.getLogger(__name__)


class Evaluator:
    """The master's handle on the process that evaluates the model."""

    def __init__(self, master: Master, folder: RunFolder) -> None:
        self.master, self.folder = master, folder
        self._path = folder.path / ".evaluating.safetensors"
        self._thread = SerialThread("evaluator")
        self._process: asyncio.subprocess.Process | None = None
        self._running: asyncio.Task[None] | None = None
        self._last = master.totals.rounds

    async def after_round(self, number: int) -> None:
        """While one evaluation runs, the next waits. The one after the last round is not made here."""
        train = self.master.config.train
        assert train.eval_every != "epoch"
        due = train.eval_every and self._last // train.eval_every < number // train.eval_every
        if due and number < train.rounds and (not self._running or self._running.done()):
            self._last = number
            tensors = await self.master.thread.run(self.master.trainer.model.result)
            self._running = asyncio.create_task(self._evaluate(tensors, number, self.master.totals.seconds))

    async def _evaluate(self, tensors: dict[str, torch.Tensor], number: int, seconds: float) -> None:
        try:
            await self._thread.run(lambda: save_file(apart(tensors), self._path))
            tensors.clear()
            answer = await self._ask()
        except (OSError, SafetensorError, ValueError) as error:
            answer = {"error": describe(error)}
        if "error" in answer:
            log.error("the evaluation of round %d failed, and the run goes on: %s", number, answer["error"])
            return
        done = Evaluation(round=number, seconds=seconds, metrics=answer["metrics"])
        log.info("evaluation of round %d: %s", number, format_scores(done.metrics))
        self.master.metrics.evaluated(number, done.metrics)
        await self.master.thread.run(self.folder.evaluations.append, done)

    async def _ask(self) -> dict[str, Any]:
        if not self._process or self._process.returncode is not None:
            command = (
                sys.executable,
                "-P",
                "-m",
                "gradcode.server.evaluator_process",
                self.folder.path / "config.json",
            )
            pipe = asyncio.subprocess.PIPE
            self._process = await asyncio.create_subprocess_exec(
                *command, stdin=pipe, stdout=pipe, process_group=0, limit=2**24
            )
        assert self._process.stdin and self._process.stdout
        self._process.stdin.write(json.dumps(str(self._path)).encode() + b"\n")
        line = await self._process.stdout.readline()
        return (
            dict(json.loads(line))
            if line
            else {"error": f"its process ended with {await self._process.wait()}"}
        )

    async def close(self) -> None:
        if self._running:
            self._running.cancel()
        if self._process:
            with contextlib.suppress(ProcessLookupError):
                self._process.kill()
            await self._process.wait()
        with contextlib.suppress(OSError):
            await self._thread.run(self._path.unlink)
