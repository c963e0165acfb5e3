"""When to write a checkpoint, and what to do if that fails. A round waits only for a copy in memory."""

import asyncio
import json
import logging
import time

from ..common.errors import describe
from ..common.threads import SerialThread
from ..rounds.records import RoundRecord
from ..rounds.state import TrainerState, capture
from .master import Master
from .round_log import RoundLog
from .run_folder import RunFolder

log = logging.getLogger(__name__)

FIRST_RETRY, LONGEST_RETRY = 1.0, 60.0
MOST_TIME_SAVING = 1 / 20  # for checkpoints that are due by the clock
LAST_PAUSES = (0.0, 1.0, 2.0, 4.0)  # before each try at the last checkpoint


class CheckpointWriter:
    """A writer of checkpoints in the background, which tries again after a failure."""

    def __init__(self, master: Master, folder: RunFolder, rounds: RoundLog) -> None:
        self.master, self.folder, self.checkpoints, self.rounds = master, folder, folder.checkpoints, rounds
        self.saved = master.totals.rounds  # the newest round that is safe on disk
        self.saved_steps = master.totals.steps  # by that round
        self._thread = SerialThread("checkpoints")
        self._writing: asyncio.Task[None] | None = None
        self._retry_at, self._pause = 0.0, FIRST_RETRY
        self._unsaved_seconds = 0.0  # of the rounds since the newest checkpoint was begun
        self._began = self._save_seconds = 0.0  # of that checkpoint

    async def begin(self) -> None:
        """Store the frozen parameters now, while the workers are still building their tasks."""
        try:
            await self.master.thread.run(self.folder.keep_frozen, self.master.trainer)
        except OSError as error:
            self._failed(error)

    def _log(self, record: RoundRecord) -> None:
        self.rounds.append(record)
        self.folder.events.add_round(record)

    async def after_round(self, record: RoundRecord) -> None:
        await self.master.thread.run(self._log, record)
        train = self.master.config.train
        due = self.saved // train.checkpoint_every < record.round // train.checkpoint_every
        self._unsaved_seconds += record.seconds
        if train.checkpoint_seconds:  # which the next round would pass, if it is like this one
            limit = max(train.checkpoint_seconds, self._save_seconds / MOST_TIME_SAVING)
            due |= self._unsaved_seconds + record.seconds >= limit
        free = not self._writing or self._writing.done()
        # A model that no longer gives a gradient may be a broken one.
        sound = record.loss is not None and not self.master.doubt
        due |= self._retry_at > 0  # the last one failed
        if due and free and sound and record.round < train.rounds and time.monotonic() >= self._retry_at:
            self._writing = asyncio.create_task(self._write(await self._capture(copy=True)))

    async def settle(self) -> None:
        if self._writing:
            await self._writing

    async def save_now(self) -> bool:
        """For when no more rounds will run. Returns whether the newest round is safe."""
        await self.settle()
        for pause in LAST_PAUSES:
            if self.saved != self.master.totals.rounds:
                await asyncio.sleep(pause)
                await self._write(await self._capture(copy=False))
        return self.saved == self.master.totals.rounds

    async def _capture(self, *, copy: bool) -> TrainerState | None:
        master, self._began, self._unsaved_seconds = self.master, time.monotonic(), 0.0
        extra = {
            "totals": master.totals.model_dump(mode="json"),
            "config": json.loads(master.config.to_json()),
        }

        def take() -> TrainerState:
            self.rounds.flush()  # a checkpoint must never be ahead of the log
            self.folder.keep_frozen(master.trainer)
            state = capture(master.trainer, copy=copy)
            return TrainerState(state.tensors, state.values | extra)

        try:
            return await master.thread.run(take)
        except (OSError, MemoryError, RuntimeError) as error:
            self._failed(error)
            return None

    async def _write(self, state: TrainerState | None) -> None:
        if not state:
            return
        try:
            await self._thread.run(self.rounds.sync)
            await self._thread.run(self.checkpoints.write, state)
        except OSError as error:
            self._failed(error)
            return
        self._save_seconds = time.monotonic() - self._began
        if self._retry_at:
            log.info("checkpoints are being written again")
        self.saved, self._retry_at, self._pause = state.values["round"], 0.0, FIRST_RETRY
        self.saved_steps = state.values["totals"]["steps"]
        self.master.metrics.checkpointed(self.saved)

    def _failed(self, error: Exception) -> None:
        safe = f"The newest is of round {self.saved}" if self.saved else "There is none yet"
        log.error("cannot write a checkpoint in %s: %s. %s", self.checkpoints.path, describe(error), safe)
        self._retry_at, self._pause = time.monotonic() + self._pause, min(2 * self._pause, LONGEST_RETRY)
