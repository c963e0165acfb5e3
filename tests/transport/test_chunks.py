import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from gradcode.transport.chunks import Assembler, ChunkError, Window, split


@settings(derandomize=True)
@given(st.lists(st.binary(max_size=40), min_size=1, max_size=4), st.integers(1, 50))
def test_chunks_come_together_as_they_were(parts, size):
    assembler = Assembler([len(part) for part in parts])
    chunks = list(split(parts, lambda: size))
    *early, last = (assembler.add(*chunk) for chunk in chunks)
    assert max(len(data) for _, data in chunks) <= size
    assert not any(early)
    assert last == parts


@pytest.mark.parametrize(("offset", "data"), [(0, b"a"), (3, b"a"), (2, b"abc")])
def test_a_repeated_skipped_or_surplus_chunk_is_refused(offset, data):
    assembler = Assembler([4])
    assembler.add(0, b"ab")
    with pytest.raises(ChunkError):
        assembler.add(offset, data)


@pytest.mark.parametrize("rate", [2.5e5, 2.5e6, 1.25e8])
@pytest.mark.parametrize("trip", [0.001, 0.15])
def test_the_window_fills_a_link_without_a_long_queue(rate, trip):
    window, now, free_at, total, receipts, waits = Window(), 0.0, 0.0, 0, [], []
    while now < 60:
        while window.open:
            size = window.chunk_size()
            window.sent(size, now)
            free_at, total = max(free_at, now) + size / rate, total + size
            receipts.append((free_at + trip, total))
            waits.append(free_at - now)
        now, received = receipts.pop(0)
        window.received(received, now, prompt=True)
    assert received > 0.9 * rate * 60
    assert np.max(waits[len(waits) // 2 :]) < 2 * trip + 0.05 + 100_000 / rate
