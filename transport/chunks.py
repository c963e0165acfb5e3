"""Send large things in chunks, with few of them unacknowledged, and put them together again."""

from collections import deque
from collections.abc import Callable, Iterator, Sequence
from itertools import accumulate, pairwise
from typing import NamedTuple

import numpy as np

Bytes = bytes | bytearray | memoryview

SMALLEST_WINDOW = 64 * 2**10
LARGEST_WINDOW = 64 * 2**20
LARGEST_CHUNK = 2**20
MAX_QUEUE_SECONDS = 0.025  # seconds of data that may wait at the narrowest point of the link
# Each chunk costs both ends the same Python time whatever its length, so a long message may queue for longer.
CHUNKS_PER_LONG_MESSAGE = 32
MAX_CHUNK_SECONDS = 0.125


class ChunkError(ValueError):
    """A chunk that does not continue the message that it claims to be part of."""


def split(parts: Sequence[Bytes], size: Callable[[int], int]) -> Iterator[tuple[int, bytes]]:
    """(offset, data) over the parts laid end to end, in at least one chunk.

    Before each chunk, `size` is given the length of all the parts, and says how long the chunk may be.

    >>> list(split([b"abc", b"", b"de"], lambda total: 2))
    [(0, b'ab'), (2, b'cd'), (4, b'e')]
    """
    left = deque(memoryview(part) for part in parts if len(part))
    offset, total = 0, sum(map(len, parts))
    while True:
        pieces, room = [], size(total)
        while left and room:
            view = left.popleft()
            pieces.append(view[:room])
            if len(view) > room:
                left.appendleft(view[room:])
            room -= len(pieces[-1])
        data = b"".join(pieces)
        yield offset, data
        offset += len(data)
        if not left:
            return


class Assembler:
    """A buffer that joins chunks. It is reserved at once, but takes memory only as the bytes arrive."""

    def __init__(self, sizes: Sequence[int]) -> None:
        self.sizes, self.total = list(sizes), sum(sizes)
        # A bytearray would be filled with zeros, or copied as it grows. NumPy also asks for huge pages.
        self._buffer = np.empty(self.total, np.uint8).data
        self._filled = 0

    def add(self, offset: int, data: bytes) -> list[memoryview] | None:
        """The parts, once they are whole."""
        if offset != self._filled:
            raise ChunkError(f"a chunk for offset {offset:,} came when {self._filled:,} was due")
        if offset + len(data) > self.total:
            raise ChunkError(f"the chunks hold more than the {self.total:,} bytes announced")
        self._filled += len(data)
        self._buffer[offset : self._filled] = data
        if self._filled < self.total:
            return None
        return [self._buffer[start:end] for start, end in pairwise(accumulate(self.sizes, initial=0))]


class _SentChunk(NamedTuple):
    """A chunk that is not yet acknowledged."""

    end_offset: int
    bytes_in_flight: int  # when it was sent, itself included
    sent_at: float


class Window:
    """A limit on the unacknowledged bytes: enough to fill the link, and no more.

    Bytes in a socket cannot be recalled, so any more would delay whatever comes next: a new round's upload,
    or a keepalive ping. The window follows the measured rate times twice the shortest round trip. It always
    has room for two chunks, which keep a link busy.
    """

    def __init__(self) -> None:
        self.size = SMALLEST_WINDOW
        self._sent = self._received = 0
        self._chunks: deque[_SentChunk] = deque()
        self._shortest_trip = float("inf")
        self._rate = 0.0  # bytes a second, by the newest prompt receipt

    @property
    def open(self) -> bool:
        return self._sent - self._received < self.size or len(self._chunks) < 2

    def chunk_size(self, message_size: int) -> int:
        """Half the window, or more where that is still a small part of the message and soon sent.

        Otherwise a busy master, whose receipts are late, would get ever more and smaller chunks.
        """
        long_chunk = min(message_size // CHUNKS_PER_LONG_MESSAGE, int(self._rate * MAX_CHUNK_SECONDS))
        return min(max(self.size // 2, long_chunk), LARGEST_CHUNK)

    def sent(self, count: int, now: float) -> None:
        if count:
            self._sent += count
            self._chunks.append(_SentChunk(self._sent, self._sent - self._received, now))

    def received(self, total: int, now: float, *, prompt: bool) -> None:
        """The other end has `total` bytes. Only a prompt receipt says how long they took."""
        self._received = max(self._received, min(total, self._sent))
        newest = None
        while self._chunks and self._chunks[0].end_offset <= self._received:
            newest = self._chunks.popleft()
        if not (newest and prompt):
            return
        _, in_flight, sent_at = newest
        trip = max(now - sent_at, 1e-6)
        self._shortest_trip, self._rate = min(self._shortest_trip, trip), in_flight / trip
        room = (2 * self._shortest_trip + MAX_QUEUE_SECONDS) / trip
        if room >= 1:
            size = max(self.size, in_flight * min(room, 2))
        else:
            size = min(self.size, max(in_flight * room, self.size / 2))
        self.size = int(min(max(size, SMALLEST_WINDOW), LARGEST_WINDOW))
