"""The master's reading end of one worker's stream. It never waits, so it never delays a timestamp."""

import logging
import time
from dataclasses import dataclass

from grpc import StatusCode
from pydantic import ValidationError

from ..proto import gradcode_pb2 as pb
from ..rounds.participant import ConnectedWorker
from ..rounds.round import Outcome
from ..training.description import Description, first_difference
from ..training.upload import Upload
from ..transport.chunks import Assembler, ChunkError
from .master import Master
from .roster import Refusal
from .sender import Sender

log = logging.getLogger(__name__)

LONGEST_ERROR = 500
MOST_MISMATCHES = 5  # in a row


@dataclass(frozen=True)
class _Incoming:
    round: int
    header: pb.Upload.Header
    assembler: Assembler


class Receiver:
    def __init__(self, master: Master, member: ConnectedWorker, sender: Sender) -> None:
        self.master, self.member, self.sender = master, member, sender
        self._incoming: _Incoming | None = None
        self._mismatches = 0

    def handle(self, message: pb.FromWorker) -> None:
        member, body = self.member, message.WhichOneof("body")
        member.heard.set()
        member.link.heard(self.master.clock.now())
        self.sender.window.received(message.received, time.monotonic(), prompt=body is None)
        if body == "ready" and not member.admitted:
            self._admit(message.ready)
        elif body == "applied":
            self._applied(message.applied)
        elif body == "upload":
            self._chunk(message.upload)
        elif body == "gave_up":
            self._gave_up(message.gave_up)
        elif body == "unreadable":
            self.master.notices.unreadable(member, message.unreadable.detail[:LONGEST_ERROR])
        member.wake.set()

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
        self.member.admitted = True
        self.master.metrics.welcome(self.member.name)
        log.info('worker "%s" joined', self.member.name)

    def _applied(self, applied: pb.Applied) -> None:
        master, link = self.master, self.member.link
        if applied.out_of_step:
            self._mismatches += 1
            if self._mismatches > MOST_MISMATCHES:
                raise Refusal(
                    StatusCode.FAILED_PRECONDITION, "its replica keeps differing from the master's."
                )
            log.warning('worker "%s": its replica differs from ours, so it gets a snapshot', self.member.name)
            link.lose_step()
        else:
            link.confirmed(applied.version, master.clock.now(), master.deadline, master.updates.version)
            self.member.downloaded(applied.version, master.clock.now())
        master.roster.changed.set()

    def _gave_up(self, message: pb.GaveUp) -> None:
        if self._incoming and self._incoming.round == message.round:
            self._incoming = None
        if message.reason == pb.GaveUp.STALE:
            self.master.abandoned(self.member, message.round)
        else:
            outcome = Outcome.NON_FINITE if message.reason == pb.GaveUp.NON_FINITE else Outcome.ERROR
            self.master.failed(self.member, message.round, outcome, message.detail[:LONGEST_ERROR])

    def _chunk(self, chunk: pb.Upload) -> None:
        master = self.master
        self.sender.received += len(chunk.data)
        master.traffic.bytes_up += len(chunk.data)
        parts = None
        try:
            if chunk.round in self.member.work:  # otherwise it is a repeat, or was never asked for
                incoming = self._incoming = self._continue(chunk)
                parts = incoming.assembler.add(chunk.offset, chunk.data)
        except ChunkError as error:
            self._incoming = None
            master.failed(self.member, chunk.round, Outcome.INVALID, str(error))
        if parts is None:
            self.sender.receipt_due = True  # the last chunk's receipt rides on the next message
            return
        self._incoming, header, self._mismatches = None, incoming.header, 0
        master.traffic.float32_bytes += master.float32_size + len(parts[1])
        upload = Upload(parts[0], parts[1], header.used, header.loss, header.energy)
        master.answered(self.member, chunk.round, upload, header)

    def _continue(self, chunk: pb.Upload) -> _Incoming:
        """The upload that this chunk belongs to. Its size is known beforehand, from the assignment."""
        if not chunk.HasField("header"):
            if not self._incoming or self._incoming.round != chunk.round:
                raise ChunkError("a chunk came before its header")
            return self._incoming
        trainer, sizes = self.master.trainer, chunk.header.sizes
        bits = self.member.work[chunk.round].assignment.bits
        expected = trainer.codec.size(bits, trainer.layout.size)
        if len(sizes) != 2 or sizes[0] != expected:
            raise ChunkError(
                f"its parts have {sizes[:3]} bytes, and a gradient at {bits:g} bits has {expected:,}"
            )
        if sizes[1] > trainer.layout.buffer_list.largest:
            raise ChunkError(f"it announces {sizes[1]:,} bytes of buffers, more than the model has")
        return _Incoming(chunk.round, chunk.header, Assembler(sizes))
