"""Evaluate before the first round and every so many rounds.

On the master's own data that runs beside the training. While holders of local data do it, the rounds wait.
"""

import asyncio
import contextlib
import logging
from collections import deque
from pathlib import Path
from typing import NamedTuple

from safetensors import SafetensorError

from ..common.errors import InputError, RunError, describe
from ..common.logs import RateLimitedWarnings
from ..common.text import format_scores
from ..common.threads import SerialThread
from ..rounds.records import Evaluation
from ..training.site_scores import holders_evaluate
from .holder_scorer import HolderScorer
from .master import Master
from .partial_model import PartialModel
from .process_scorer import ProcessScorer
from .run_folder import RunFolder

log = logging.getLogger(__name__)

MAX_QUEUED = 3  # models on disk, with the one being scored


class _Queued(NamedTuple):
    """A model that is to be scored."""

    round: int
    seconds: float
    path: Path
    written: asyncio.Future[None]


class Evaluator:
    """The queue of models to score, and those who score them.

    When the queue is full, an evaluation is skipped. With `train.keep_best` the rounds wait instead.
    """

    def __init__(self, master: Master, folder: RunFolder) -> None:
        self.master, self.folder, self.scores = master, folder, folder.scores
        assert master.config.train.eval_every != "epoch", "the config is not completed"
        self._every = master.config.train.eval_every
        self._thread = SerialThread("evaluator")
        self._process = ProcessScorer(folder.path)
        by_holders = holders_evaluate(master.trainer.setup.task, master.config)
        self.holders = HolderScorer(master) if by_holders else None
        self._queue: deque[_Queued] = deque()
        self._working: asyncio.Task[None] | None = None
        self._fault = ""  # why the best model cannot be told
        self._skipped = RateLimitedWarnings(log, "evaluations were skipped")
        self._has_waited = False

    async def begin(self) -> None:
        """Score the model as it is, unless a resume finds that done. Raises InputError."""
        done, newest = self.master.totals.rounds, self.scores.newest
        if not self._every or done >= self.master.config.train.rounds:
            return
        self._end_if_out_of_patience()
        missed = range(0 if newest is None else (newest // self._every + 1) * self._every, done, self._every)
        if missed:
            log.warning("%d evaluations before round %d were not made, and cannot be now", len(missed), done)
        lacks_best = self.scores.goal and not self.scores.best
        if missed or lacks_best or (done % self._every == 0 and newest != done):
            if self.holders:
                await self.master.wait_for_workers()
            await self._add(done)
        if lacks_best:
            await self._wait_until(queued=0)
        if self._fault:
            raise InputError(self._fault)

    async def after_round(self, number: int) -> None:
        """The evaluation after the last round is not made here."""
        if self._fault:
            raise RunError(self._fault)
        if not self._every or number % self._every or number >= self.master.config.train.rounds:
            return
        if self.scores.goal and len(self._queue) >= MAX_QUEUED:
            if not self._has_waited:
                log.warning("the rounds wait for the evaluations. To train faster, raise train.eval_every")
            self._has_waited = True
            await self._wait_until(queued=MAX_QUEUED - 1)
        if self.master.ended_by:
            return
        if len(self._queue) < MAX_QUEUED:
            await self._add(number)
        else:
            self._skipped.warn(
                f"the evaluation of round {number} is skipped, since that of round {self._queue[0].round} is "
                "not done. Raise train.eval_every"
            )

    async def _wait_until(self, *, queued: int) -> None:
        changed = self.master.roster.changed  # also set when the master is stopped
        while len(self._queue) > queued and not self.master.stopping:
            changed.clear()
            await changed.wait()

    async def _add(self, number: int) -> None:
        master, path = self.master, self.folder.path / f".evaluating-{number}.safetensors"
        model = await master.thread.run(self.folder.partial_model, master.trainer)
        self._queue.append(_Queued(number, master.totals.seconds, path, self._thread.run(model.write, path)))
        if not self._working or self._working.done():
            self._working = asyncio.create_task(self._work())
        if self.holders:  # they could not answer in time meanwhile
            await self._wait_until(queued=0)

    async def _work(self) -> None:
        while self._queue:
            queued = self._queue[0]
            try:
                await queued.written
                await self._evaluate(queued)
            except (OSError, SafetensorError, ValueError, RunError) as error:
                if self.scores.goal and not self.scores.best:
                    self._fault = (
                        f"train.keep_best needs scores, and the evaluation failed: {describe(error)}"
                    )
                else:
                    log.error(
                        "the evaluation of round %d failed, and the run goes on: %s",
                        queued.round,
                        describe(error),
                    )
            await self._thread.run(_remove, queued.path)
            self._queue.popleft()
            self.master.roster.changed.set()

    async def _evaluate(self, queued: _Queued) -> None:
        if self.holders:
            model = await self._thread.run(PartialModel.read, queued.path)
            done = await self.holders.score(model.tensors, queued.round, queued.seconds)
        else:
            metrics = await self._process.score(queued.path)
            done = Evaluation(round=queued.round, seconds=queued.seconds, metrics=metrics)
        log.info("evaluation of round %d: %s", done.round, format_scores(done.metrics))
        self.master.metrics.evaluated(done.round, done.metrics)
        await self._thread.run(self.folder.add_evaluation, done, lambda: PartialModel.read(queued.path))
        if self.scores.goal and not self.scores.best:
            self._fault = self._fault or self.scores.goal.why_unknown(done)
        self._end_if_out_of_patience()

    def _end_if_out_of_patience(self) -> None:
        goal, master = self.scores.goal, self.master
        going = not master.stopping and master.totals.rounds < master.config.train.rounds
        if goal and going and self.scores.out_of_patience:
            log.info("%s has not gained in %d evaluations (train.patience)", goal.name, goal.without_gain)
            master.end("patience")

    async def finish(self) -> None:
        """Score what is queued."""
        if self._queue and self._working:
            log.info("waiting for %d evaluations", len(self._queue))
            await self._working

    async def close(self) -> None:
        if self._working:
            self._working.cancel()
        await self._process.close()
        if self._queue:
            log.warning("not evaluated: round %s", ", ".join(str(queued.round) for queued in self._queue))
        self._queue.clear()
        await self._thread.run(lambda: _remove(*self.folder.path.glob(".evaluating*.safetensors")))


def _remove(*paths: Path) -> None:
    for path in paths:
        with contextlib.suppress(OSError):
            path.unlink()
