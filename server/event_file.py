"""Write a run's curves for TensorBoard, if that is installed."""

import logging
import os
import time
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from ..common.errors import describe
from ..rounds.records import Evaluation, RoundRecord

log = logging.getLogger(__name__)


class EventFile:
    """One master's file under `tensorboard/`. After a fault it writes no more, and the run goes on."""

    def __init__(self, run: Path, rounds_done: int) -> None:
        self._writer: Any = None
        try:
            from tensorboard.compat.proto.event_pb2 import Event, SessionLog
            from tensorboard.summary.writer.record_writer import RecordWriter

            path = run / "tensorboard" / f"events.out.tfevents.{int(time.time())}.{os.getpid()}"
            path.parent.mkdir(exist_ok=True)
            self._new_event, self._writer = Event, RecordWriter(path.open("ab", buffering=0))
        except ModuleNotFoundError:
            return
        except Exception as error:  # such as a version that does not fit protobuf's
            self._give_up(error)
            return
        self._write(Event(file_version="brain.Event:2"))
        # TensorBoard then drops what an earlier master wrote of the rounds that run again.
        self._write(Event(step=rounds_done and rounds_done + 1, session_log={"status": SessionLog.START}))

    def add_round(self, record: RoundRecord) -> None:
        samples = sum(worker.samples for worker in record.workers)
        speed = samples / record.seconds if record.seconds else None
        self._add(record.round, "train", {"loss": record.loss, "lr": record.lr, "samples_per_second": speed})

    def add_evaluation(self, evaluation: Evaluation) -> None:
        self._add(evaluation.round, "eval", evaluation.metrics)

    def _add(self, step: int, group: str, values: Mapping[str, float | None]) -> None:
        if self._writer:
            known = [{"tag": f"{group}/{n}", "simple_value": v} for n, v in values.items() if v is not None]
            self._write(self._new_event(step=step, summary={"value": known}))

    def _write(self, event: Any) -> None:
        event.wall_time = time.time()
        try:
            if self._writer:
                self._writer.write(event.SerializeToString())
        except OSError as error:
            self._give_up(error)

    def _give_up(self, error: Exception) -> None:
        self._writer = None
        log.warning("TensorBoard gets no more of this run: %s", describe(error))
