"""The master's reading end of one worker's stream. It never waits, so it never delays a timestamp."""

import logging
import time
from dataclasses import dataclass

from grpc import StatusCode
from pydantic import ValidationError

from ..proto import gradcode_pb2 as pb
from ..rounds.assignment import Phases
from ..rounds.round import Outcome
from ..training.description import Description, first_difference
from ..training.upload import Upload
from ..transport.chunks import Assembler, ChunkError
from .master import Master
from .roster import ConnectedWorker, Refusal
from .sender import Sender

log = logging.getLogger(__name__)

LONGEST_ERROR = 500
MAX_MISMATCHES = 5  # in a row


@dataclass(frozen=True)
class _Incoming:
    """An upload of which some chunks have come."""

    round: int
    header: pb.Upload.Header
    assembler: Assembler


class Receiver:
    """A reader that turns one worker's messages into events for the round loop."""

    def __init__(self, master: Master, worker: ConnectedWorker, sender: Sender) -> None:
        self.master, self.worker, self.sender = master, worker, sender
        self._incoming: _Incoming | None = None
        self._mismatches = 0

    def handle(self, message: pb.FromWorker) -> None:
        worker, body = self.worker, message.WhichOneof("body")
        worker.heard.set()
        worker.link.heard(self.master.clock.now())
        self.sender.window.received(message.received, time.monotonic(), prompt=body is None)
        if body == "ready" and not worker.admitted:
            self._admit(message.ready)
        elif body == "applied":
            self._applied(message.applied)
        elif body == "upload":
            self._chunk(message.upload)
        elif body == "gave_up":
            self._gave_up(message.gave_up)
        elif body == "unreadable":
            self.master.notices.unreadable(worker, message.unreadable.detail[:LONGEST_ERROR])
        worker.wake.set()
        if body:
            self.master.roster.changed.set()

    def _admit(self, ready: pb.Ready) -> None:
        if ready.error:
            raise Refusal(StatusCode.FAILED_PRECONDITION, ready.error[:LONGEST_ERROR])
        try:
            theirs = Description.model_validate_json(ready.description)
        except ValidationError:
            raise Refusal(StatusCode.INVALID_ARGUMENT, "its description of its task is unreadable.") from None
        if difference := first_difference(theirs, self.master.trainer.description):
            flag = (
                "--data-root" if difference.startswith("its data") else "--task, and the libraries' versions"
            )
            raise Refusal(StatusCode.FAILED_PRECONDITION, f"{difference} Check {flag}.")
        self.worker.admitted = True
        self.master.metrics.welcome(self.worker.name)
        log.info('worker "%s" joined', self.worker.name)

    def _applied(self, applied: pb.Applied) -> None:
        master, link = self.master, self.worker.link
        if applied.out_of_step:
            self._mismatches += 1
            if self._mismatches > MAX_MISMATCHES:
                raise Refusal(
                    StatusCode.FAILED_PRECONDITION, "its replica keeps differing from the master's."
                )
            log.warning('worker "%s": its replica differs from ours, so it gets a snapshot', self.worker.name)
            link.lose_step()
        else:
            master.loop.applied(self.worker, applied.version, master.clock.now())

    def _gave_up(self, message: pb.GaveUp) -> None:
        if self._incoming and self._incoming.round == message.round:
            self._incoming = None
        if message.reason == pb.GaveUp.STALE:
            self.master.loop.gave_up(self.worker, message.round, self.master.clock.now())
        else:
            outcome = Outcome.NON_FINITE if message.reason == pb.GaveUp.NON_FINITE else Outcome.ERROR
            self._failed(message.round, outcome, message.detail[:LONGEST_ERROR])

    def _failed(self, number: int, outcome: Outcome, error: str) -> None:
        master, worker = self.master, self.worker
        if number in worker.pending and not master.loop.awaits(worker, number):  # no round will report it
            master.notices.error(worker, number, outcome, error)
        master.loop.failed(worker, number, outcome, error)

    def _chunk(self, chunk: pb.Upload) -> None:
        master = self.master
        self.sender.received += len(chunk.data)
        master.loop.traffic.bytes_up += len(chunk.data)
        parts = None
        try:
            if chunk.round in self.worker.pending:  # otherwise it is a repeat, or was never asked for
                incoming = self._incoming = self._continue(chunk)
                parts = incoming.assembler.add(chunk.offset, chunk.data)
        except ChunkError as error:
            self._incoming = None
            self._failed(chunk.round, Outcome.INVALID, str(error))
        if parts is None:
            self.sender.receipt_due = True  # the last chunk's receipt rides on the next message
            return
        self._incoming, header, self._mismatches = None, incoming.header, 0
        master.loop.traffic.float32_bytes += master.trainer.float32_size + len(parts[1])
        upload = Upload(parts[0], parts[1], header.used, header.loss, header.energy)
        now, pending = master.clock.now(), self.worker.pending[chunk.round]
        spent = pending.split(now, header.compute_seconds, header.encode_seconds, header.busy_seconds)
        master.metrics.answered(self.worker.name, now - pending.started, spent)
        phases = Phases(spent["compute"], spent["upload"], pending.download)
        master.loop.answered(self.worker, chunk.round, upload, phases, now)

    def _continue(self, chunk: pb.Upload) -> _Incoming:
        """The upload that this chunk belongs to. Its size is known beforehand, from the assignment."""
        if not chunk.HasField("header"):
            if not self._incoming or self._incoming.round != chunk.round:
                raise ChunkError("a chunk came before its header")
            return self._incoming
        trainer, sizes = self.master.trainer, chunk.header.sizes
        bits = self.worker.pending[chunk.round].assignment.bits
        expected = trainer.codec.size(bits, trainer.layout.size)
        if len(sizes) != 2 or sizes[0] != expected:
            raise ChunkError(
                f"its parts have {sizes[:3]} bytes, and a gradient at {bits:g} bits has {expected:,}"
            )
        if sizes[1] > trainer.layout.buffer_list.largest:
            raise ChunkError(f"it announces {sizes[1]:,} bytes of buffers, more than the model has")
        return _Incoming(chunk.round, chunk.header, Assembler(sizes))
