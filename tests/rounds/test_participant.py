"""How the master follows one worker's link and times."""

import numpy as np
import pytest

from gradcode.rounds.participant import Claims, Link, State, split_seconds


def test_a_latency_splits_into_phases_whatever_the_worker_claims():
    assert split_seconds(20, Claims(compute=4, encode=1, busy=7, sent=0), download=3) == {
        "download": 3,
        "wait": 2,
        "compute": 4,
        "encode": 1,
        "upload": 10,
    }
    wild = split_seconds(20, Claims(compute=np.nan, encode=np.inf, busy=-1, sent=0), download=3)
    assert (sum(wild.values()), min(wild.values())) == (20, 0)


def test_a_wait_in_the_uplinks_queue_is_taken_out_whatever_the_workers_clock_says():
    link = Link()
    assert link.heard(10.05, stamp=5010) == pytest.approx(10.05)
    assert link.heard(11.9, stamp=5011) == pytest.approx(11.05, abs=0.001)
    assert link.heard(12.01, stamp=5012) == pytest.approx(12.01)  # quicker than ever
    assert [link.heard(13, stamp) for stamp in (0, np.nan, np.inf)] == [13] * 3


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
