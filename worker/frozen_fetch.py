"""Make a worker's frozen parameters the master's: from its own model, else its cache, else the master."""

import logging

from ..common.errors import RunError
from ..common.logs import Progress
from ..proto import gradcode_pb2 as pb
from ..training.frozen import digest_of
from ..training.gradient import GradientComputer
from ..training.layout import Bytes
from .piece_cache import PieceCache

log = logging.getLogger(__name__)


class FrozenFetch:
    """The pieces that the model still lacks. Nothing is computed before it has them all."""

    def __init__(self, computer: GradientComputer, cache: PieceCache) -> None:
        self._computer, self._content, self._cache = computer, computer.frozen, cache
        self._lacking: dict[int, bytes] = {}  # the digest of each, by its number
        self._incoming = bytearray()
        self._progress: Progress | None = None

    def begin(self, digests: list[bytes] | None) -> list[int]:
        """At each connection. Returns the pieces to ask for. A master of the first release names none."""
        self._lacking, self._incoming, self._progress = {}, bytearray(), None
        if digests is None:
            return []
        pieces = self._content.pieces
        if len(digests) != len(pieces):  # the master will find how the models differ, and refuse this worker
            return list(range(len(pieces)))
        for number, (own, wanted) in enumerate(zip(self._content.digests(), digests, strict=True)):
            cached = None if own == wanted else self._cache.get(wanted)
            if cached and len(cached) == pieces[number].size:
                self._write(number, cached)
            elif own != wanted:
                self._lacking[number] = wanted
        return list(self._lacking)

    def take(self, chunk: pb.FrozenChunk) -> None:
        pieces, data = self._content.pieces, chunk.data
        if chunk.piece not in self._lacking or chunk.offset != len(self._incoming):
            raise RunError("the master sent frozen weights that this worker did not ask for.")
        if not self._progress:
            self._progress = Progress(
                log, "fetching frozen weights", sum(pieces[n].size for n in self._lacking)
            )
        self._incoming += data
        self._progress.add(len(data))
        if len(self._incoming) >= pieces[chunk.piece].size:
            whole, self._incoming = self._incoming, bytearray()
            if digest_of(whole) != self._lacking[chunk.piece]:
                raise RunError(f'the frozen parameter "{pieces[chunk.piece].name}" arrived damaged.')
            self._cache.put(self._lacking.pop(chunk.piece), whole)
            self._write(chunk.piece, whole)

    def check_whole(self, in_snapshot: Bytes) -> None:
        """Before a snapshot is applied, which brings the frozen parameters that the master changes."""
        if self._lacking:
            names = {self._content.pieces[number].name for number in self._lacking}
            for name in names - self._computer.setup.layout.frozen_list.unpack(in_snapshot).keys():
                raise RunError(f'the master did not send the frozen parameter "{name}".')
            self._lacking = {}

    def _write(self, number: int, data: Bytes) -> None:
        piece = self._content.pieces[number]
        self._content.write(piece, data)
        self._computer.frozen_changed([piece.name])
