"""The master's reading end of one worker's stream. It never waits, so it never delays a timestamp."""

import logging
import time
from dataclasses import dataclass

from grpc import StatusCode
from pydantic import ValidationError

from ..common.errors import InputError
from ..common.text import byte_size
from ..proto import gradcode_pb2 as pb
from ..rounds.assignment import Key
from ..rounds.participant import Claims
from ..rounds.round import Outcome
from ..training.description import Description, advice, first_difference
from ..training.probe import why_not_comparable
from ..training.shards import Shard
from ..training.upload import Upload
from ..training.zeros import largest_marks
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

    key: Key
    sent: float  # when its first chunk was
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
        sent = worker.link.heard(self.master.clock.now(), message.clock)
        self.sender.window.received(message.received, time.monotonic(), prompt=body is None)
        if body == "ready" and not worker.admitted:
            self._admit(message.ready)
        elif body == "applied":
            self._applied(message.applied, sent)
        elif body == "upload":
            self._chunk(message.upload, sent)
        elif body == "gave_up":
            self._gave_up(message.gave_up)
        elif body == "pong":
            self.sender.ponged(sent)
        elif body == "report" and worker.to_score and worker.to_score.sent:
            worker.to_score.report = message.report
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
        ours = self.master.trainer.description
        if difference := first_difference(theirs, ours):
            raise Refusal(StatusCode.FAILED_PRECONDITION, f"{difference} {advice(difference)}")
        config = self.master.config
        compares = config.cluster.compare_gradients and not config.local
        if compares and (why := why_not_comparable(theirs.probe, ours.probe)):
            log.info('worker "%s" is not compared on a fixed batch: %s', self.worker.name, why)
        if ready.HasField("frozen"):
            self._note_frozen(sorted(set(ready.frozen.pieces)))
        if config.local:
            self._note_shards(theirs.shards)
        self.worker.admitted = True
        self.master.metrics.welcome(self.worker.name)
        log.info('worker "%s" joined', self.worker.name)

    def _note_shards(self, shards: list[Shard]) -> None:
        if not shards or len({s.name for s in shards} | {s.place for s in shards}) < 2 * len(shards):
            raise Refusal(StatusCode.INVALID_ARGUMENT, "it names no shard, or one twice.")
        try:
            self.master.loop.holds(self.worker, shards)
        except InputError as error:
            raise Refusal(StatusCode.FAILED_PRECONDITION, str(error)) from None

    def _note_frozen(self, lacking: list[int]) -> None:
        pieces = self.master.frozen.pieces
        if lacking and lacking[-1] >= len(pieces):
            raise Refusal(
                StatusCode.INVALID_ARGUMENT, "it asks for frozen weights that the model does not have."
            )
        if pieces and not lacking:
            size = byte_size(sum(piece.size for piece in pieces))
            log.info('worker "%s" has the frozen weights (%s), and is sent none', self.worker.name, size)
        self.worker.lacks_frozen = lacking

    def _applied(self, applied: pb.Applied, sent: float) -> None:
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
            master.loop.applied(self.worker, applied.version, sent)

    def _gave_up(self, message: pb.GaveUp) -> None:
        key = message.round, message.serial
        if self._incoming and self._incoming.key == key:
            self._incoming = None
        if message.reason == pb.GaveUp.STALE:
            self.master.loop.gave_up(self.worker, key, self.master.clock.now())
        elif message.reason == pb.GaveUp.UNSUPPORTED and key in self.worker.pending:
            self.master.loop.refused(self.worker, message.detail[:LONGEST_ERROR])
        else:
            outcome = Outcome.NON_FINITE if message.reason == pb.GaveUp.NON_FINITE else Outcome.ERROR
            self._failed(key, outcome, message.detail[:LONGEST_ERROR])

    def _failed(self, key: Key, outcome: Outcome, error: str) -> None:
        if self.master.loop.failed(self.worker, key, outcome, error):
            self.master.notices.error(self.worker, key[0], outcome, error)

    def _chunk(self, chunk: pb.Upload, sent: float) -> None:
        key, parts = (chunk.round, chunk.serial), None
        data = chunk.data  # read once, because protobuf makes a copy each time
        self.sender.received += len(data)
        self.master.loop.traffic.bytes_up += len(data)
        try:
            if key in self.worker.pending:  # otherwise it is a repeat, or was never asked for
                incoming = self._incoming = self._continue(chunk, key, sent)
                parts = incoming.assembler.add(chunk.offset, data)
        except ChunkError as error:
            self._incoming = None
            self._failed(key, Outcome.INVALID, str(error))
        if parts is None:
            self.sender.receipt_due = True  # the last chunk's receipt rides on the next message
        else:
            self._incoming, self._mismatches = None, 0
            self._answered(incoming, parts)

    def _answered(self, incoming: _Incoming, parts: list[memoryview]) -> None:
        master, worker, header, now = self.master, self.worker, incoming.header, self.master.clock.now()
        master.loop.traffic.float32_bytes += master.trainer.float32_size + len(parts[1])
        if header.cannot_overlap and worker.overlaps:
            worker.overlaps, why = False, header.cannot_overlap[:LONGEST_ERROR]
            log.warning('worker "%s" cannot compute ahead, so it goes on in lockstep: %s', worker.name, why)
        if incoming.key[1]:
            self.sender.receipt_due = True  # its next upload may be waiting for that
        claims = Claims(header.compute_seconds, header.encode_seconds, header.busy_seconds, incoming.sent)
        response, spent = worker.response(incoming.key, claims, now)
        master.metrics.answered(worker.name, response.seconds, spent)
        zeros, count = parts[2] if parts[2:] else b"", header.count if header.HasField("count") else None
        upload = Upload(
            parts[0], parts[1], header.used, header.loss, header.energy, header.version, zeros, count
        )
        master.loop.answered(worker, response, upload, now)

    def _continue(self, chunk: pb.Upload, key: Key, sent: float) -> _Incoming:
        """The upload that this chunk belongs to. Its size is known beforehand, from the assignment."""
        if not chunk.HasField("header"):
            if not self._incoming or self._incoming.key != key:
                raise ChunkError("a chunk came before its header")
            return self._incoming
        trainer, sizes = self.master.trainer, chunk.header.sizes
        bits = self.worker.pending[key].assignment.bits
        expected = trainer.codec.size(bits, trainer.layout.size)
        if len(sizes) not in (2, 3) or sizes[0] != expected:
            raise ChunkError(
                f"its parts have {sizes[:3]} bytes, and a gradient at {bits:g} bits has {expected:,}"
            )
        if sizes[1] > trainer.layout.buffer_list.largest:
            raise ChunkError(f"it announces {sizes[1]:,} bytes of buffers, more than the model has")
        if sum(sizes[2:]) > largest_marks(trainer.layout.size):
            raise ChunkError(f"it announces {sizes[2]:,} bytes of zeros, more than the model can have")
        return _Incoming(key, sent, chunk.header, Assembler(sizes))
