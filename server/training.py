"""Train from the run folder's newest checkpoint to the end, and go back to it if the model is lost."""

import asyncio
import gc
import logging
from collections.abc import Awaitable, Callable, Mapping

from ..common.errors import ModelLost, RunError
from ..common.program import STOP_SIGNALS, exit_on_signal
from ..common.threads import SerialThread
from ..rounds.records import RoundRecord, Totals
from ..rounds.trainer import Trainer
from .checkpoint_writer import CheckpointWriter
from .evaluator import Evaluator
from .frozen_source import FrozenSource
from .master import Master
from .run_folder import RunFolder
from .service import Service

log = logging.getLogger(__name__)

SECOND_SIGNAL = 0.5  # seconds; sooner than that it is the same one, passed on by a parent such as make

ShowProgress = Callable[[Totals, int, Callable[[], Mapping[str, str]]], Awaitable[None]]


class Training:
    """The owner of a run's master, checkpoint writer and evaluator. Going back makes all three anew."""

    master: Master
    writer: CheckpointWriter
    evaluator: Evaluator

    def __init__(self, service: Service, folder: RunFolder, thread: SerialThread) -> None:
        self.service, self.folder, self.thread = service, folder, thread
        self._stopped_by = ""

    async def resume(self, trainer: Trainer) -> None:
        """Bring a new trainer to the newest checkpoint, and let the workers in."""
        service = self.service
        totals, rounds = await self.thread.run(self.folder.resume, trainer)
        frozen = await self.thread.run(FrozenSource, trainer, self.thread)
        self.master = Master(trainer, self.thread, service.roster, service.metrics, totals, frozen)
        if not totals.shards:
            service.surveyor.tell(self.master.loop.coverage)
        self.writer = CheckpointWriter(self.master, self.folder, rounds)
        self.evaluator = Evaluator(self.master, self.folder)
        gc.collect()
        gc.freeze()  # or a full collection would walk all of torch, and stall a round for 0.2 s
        service.metrics.begin(trainer.config, totals)
        service.open(self.master)

    def stop(self, reason: str) -> None:
        if not self._stopped_by:
            log.info("%s: writing a checkpoint. Another signal ends the master at once", reason)
        asyncio.get_running_loop().call_later(SECOND_SIGNAL, exit_on_signal, 1)
        self._stopped_by = self._stopped_by or reason
        if self.service.master:
            self.service.master.stop()

    async def run(self, show_progress: ShowProgress, how_to_resume: str) -> RunError | None:
        """Returns why the run failed, if it did. Raises RunError if it was only interrupted."""
        for number in STOP_SIGNALS:
            asyncio.get_running_loop().add_signal_handler(number, self.stop, f"stopped by {number.name}")
        while isinstance(failure := await self._rounds(show_progress), ModelLost):
            await self.writer.settle()
            if (why_not := self._why_not_go_back()) is not None:
                exit_on_signal(1)
                return ModelLost(f"{failure}{why_not} A resume goes on from round {self.writer.saved + 1}.")
            cause, failure = str(failure), None  # its traceback holds the old model
            await self._go_back(cause)

        master = self.master
        done, rounds = master.totals.rounds, master.config.train.rounds
        interrupted = self._stopped_by and not failure and not master.ended_by and done < rounds
        if master.doubt:
            await self.writer.settle()
            log.warning(
                "the model may be lost, since %s. Up to round %d it was not", master.doubt, self.writer.saved
            )
        keeps_older = master.doubt and (interrupted or failure)  # which a resume must begin from
        if not keeps_older and not await self.writer.save_now() and not interrupted:
            late = f"the run is done, but its last checkpoint is of round {self.writer.saved}."
            failure = failure or RunError(late)
        exit_on_signal(1)  # whatever is left to do, a resume can do again
        if interrupted:
            # The workers are not dismissed: they wait for this master to come back.
            raise RunError(
                f"{self._stopped_by} after round {done} of {rounds}. "
                f"To go on from round {self.writer.saved + 1}, start again {how_to_resume}"
            )
        return failure

    async def close(self) -> None:
        if self.service.master:  # or going back has failed, and there is no evaluator
            await self.evaluator.close()

    async def _rounds(self, show_progress: ShowProgress) -> RunError | None:
        master = self.master
        if self._stopped_by:
            master.stop()

        async def after_round(record: RoundRecord) -> None:
            await self.writer.after_round(record)
            await self.evaluator.after_round(record.round)

        progress = asyncio.ensure_future(
            show_progress(master.totals, master.config.train.rounds, master.states)
        )
        try:
            await self.writer.begin()
            await self.evaluator.begin()
            await master.run(after_round)
        except RunError as error:
            return error
        finally:
            progress.cancel()
            await asyncio.wait([progress])
        return None

    def _why_not_go_back(self) -> str | None:
        """None if the run should go back. Otherwise a sentence to add to the error, which may be empty."""
        totals, most = self.master.totals, self.master.config.train.max_rollbacks
        unchanged = totals.steps == self.writer.saved_steps  # so the same would happen again at once
        if self.master.stopping or unchanged or not most:
            return ""
        if totals.rollbacks >= most:
            return f" The run has gone back to a checkpoint {totals.rollbacks} times (train.max_rollbacks)."
        return None

    async def _go_back(self, cause: str) -> None:
        """As a restart of the master would: the workers come back by themselves, and get a snapshot."""
        task, config = self.master.trainer.setup.task, self.master.config
        count = self.master.totals.rollbacks + 1
        log.error(
            "%s Going back to round %d (%d of at most %d times)",
            *(cause, self.writer.saved, count, config.train.max_rollbacks),
        )
        self.service.metrics.rollbacks.inc()
        self.service.close()
        await self.evaluator.close()
        del self.master, self.writer, self.evaluator
        gc.unfreeze()
        gc.collect()  # or two models and optimizers would be in memory at once
        trainer = await self.thread.run(lambda: Trainer(task, config, probe=config.cluster.compare_gradients))
        await self.resume(trainer)
        self.master.totals.rollbacks = count
