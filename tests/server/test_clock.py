import pytest

from gradcode.server.clock import Clock


def test_the_clock_leaves_out_a_stall_and_reports_it():
    stalls = []
    clock = Clock(stalls.append, iter([0, 0.01, 0.02, 5.02, 5.03]).__next__)
    assert [clock.now() for _ in range(4)] == pytest.approx([0.01, 0.02, 0.02, 0.03])
    assert stalls == pytest.approx([5])
