import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from gradcode.transport.chunks import Assembler, ChunkError, Window, split


@settings(derandomize=True)
@given(st.lists(st.binary(max_size=40), min_size=1, max_size=4), st.integers(1, 50))
def test_chunks_come_together_as_they_were(parts, size):
    assembler = Assembler([len(part) for part in parts])
    chunks = list(split(parts, lambda total: size))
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


def test_the_size_of_a_chunk_may_follow_the_length_of_all_parts():
    assert list(split([b"abcd", b"ef"], lambda total: total // 2)) == [(0, b"abc"), (3, b"def")]


def keep_sending(message_size, rate, trip):
    """Use a link for a minute. Returns the bytes received, and the later chunks' sizes and waits."""
    window, now, free_at, total, receipts, sizes, waits = Window(), 0.0, 0.0, 0, [], [], []
    while now < 60:
        while window.open:
            size = window.chunk_size(message_size)
            window.sent(size, now)
            free_at, total = max(free_at, now) + size / rate, total + size
            receipts.append((free_at + trip, total))
            sizes.append(size)
            waits.append(free_at - now)
        now, received = receipts.pop(0)
        window.received(received, now, prompt=True)
    half = len(waits) // 2
    return received, np.array(sizes[half:]), np.array(waits[half:])


@pytest.mark.parametrize("rate", [2.5e5, 2.5e6, 1.25e8])
@pytest.mark.parametrize("trip", [0.001, 0.15])
def test_the_window_fills_a_link_without_a_long_queue(rate, trip):
    received, _, waits = keep_sending(1_000_000, rate, trip)
    assert received > 0.9 * rate * 60
    assert waits.max() < 2 * trip + 0.05 + 100_000 / rate


@pytest.mark.parametrize("rate", [2.5e5, 2.5e6, 1.25e8])
@pytest.mark.parametrize("trip", [0.001, 0.15])
@pytest.mark.parametrize("message_size", [10**7, 10**9])
def test_a_long_message_queues_for_a_sixteenth_of_its_time_or_a_quarter_second(message_size, rate, trip):
    received, _, waits = keep_sending(message_size, rate, trip)
    assert received > 0.9 * rate * 60
    assert waits.max() < 2 * trip + 0.05 + 100_000 / rate + min(message_size / rate / 16, 0.25)


def test_a_long_message_takes_few_chunks_on_a_small_share_of_a_fast_link():
    _, sizes, _ = keep_sending(10**7, rate=3e6, trip=0.001)
    assert sizes.min() == 10**7 // 32
