"""The master's decisions, handed events and times without sockets or sleeps."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from gradcode.rounds.participant import Link, State
from gradcode.server.clock import Clock
from gradcode.server.metrics import Header, phases
from gradcode.transport.chunks import Assembler, ChunkError, Window, split


def test_the_clock_leaves_out_a_stall():
    clock = Clock(iter([0, 0.01, 0.02, 5.02, 5.03]).__next__)
    assert [clock.now() for _ in range(4)] == pytest.approx([0.01, 0.02, 0.02, 0.03])


def test_a_latency_splits_into_phases_whatever_the_worker_claims():
    header = Header(compute_seconds=4, encode_seconds=1, busy_seconds=7)
    assert phases(20, header, download=3) == {
        "download": 3,
        "wait": 2,
        "compute": 4,
        "encode": 1,
        "upload": 10,
    }
    wild = phases(20, Header(compute_seconds=np.nan, encode_seconds=np.inf, busy_seconds=-1), download=3)
    assert (sum(wild.values()), min(wild.values())) == (20, 0)


def transfer(link, version, start, seconds, newest=None):
    link.sending(version, start)
    link.heard(start + seconds)
    link.confirmed(version, start + seconds, 0.5, newest or version)


def test_a_link_is_joining_then_ready_then_silent():
    link = Link()
    assert link.state(0, 0.5, 0) is State.JOINING
    transfer(link, 0, 0, 0.01)
    assert link.state(1, 0.5, 1) is State.READY
    link.sending(1, 1.0)
    assert link.state(1.4, 0.5, 2) is State.READY
    link.sending(2, 1.4)
    assert link.state(1.5, 0.5, 3) is State.SILENT
    assert link.state(1.5, 300, 3) is State.SILENT  # a longer deadline is no sign of life
    assert not link.has_room
    link.heard(1.5)
    assert link.state(1.6, 0.5, 3) is State.CATCHING_UP


def test_a_link_that_gains_ground_is_left_to_catch_up():
    link, now = Link(), 0
    for n, seconds in enumerate([32, 16, 8, 4, 2]):
        transfer(link, 100 * n, now, seconds, newest=100 * n + 100)
        now += seconds
        assert (link.state(now, 0.5, 100 * n + 100), link.rest_until) == (State.CATCHING_UP, 0)


def test_a_link_that_keeps_falling_behind_is_named_and_may_recover():
    link = Link()
    for n in range(3):
        assert link.state(5 * n, 0.5, 50 * n) is not State.LINK_TOO_SLOW
        transfer(link, 50 * n, 5 * n, 5, newest=50 * n + 50)
    assert link.state(15, 0.5, 150) is State.LINK_TOO_SLOW
    assert link.rest_until == 30
    transfer(link, 150, 15, 0.2, newest=152)
    assert link.state(15.2, 0.5, 152) is State.READY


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
