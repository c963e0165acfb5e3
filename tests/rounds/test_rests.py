"""When a faulty worker is given no work, and for how long."""

import pytest

from gradcode.rounds.assignment import Assignment, Response, RoundPlan
from gradcode.rounds.participant import Participant
from gradcode.rounds.rests import FIRST_REST, MAX_FAILURES, OUTLIER_WINDOW, Rests
from gradcode.rounds.round import Failure, Outcome, Round, Step
from gradcode.training.config_file import load_config
from gradcode.training.shards import Shard


class Fleet:
    def __init__(self, *settings, **shards):
        self.rests = Rests(load_config(None, settings))
        self.workers = {
            name: Participant(name, shards=[Shard(name=12 * s, place=12 * s, samples=9) for s in held])
            for name, held in shards.items()
        }

    def play(self, outcome, now):
        """A round with this outcome for "b". Returns until when it rests."""
        outcomes = dict.fromkeys(self.workers, Outcome.ON_TIME) | {"b": outcome}
        closed = Round(RoundPlan(1, 1.0, {}, {}, 0, 0, dict), outcomes)
        work = Assignment(1, (), (), 2, 3, 0, 0, 0, share=0.5, p=0, deadline=1.0)
        closed.responses = dict.fromkeys(self.workers, Response(work, 1.0))
        closed.failures = {} if outcome in (Outcome.ON_TIME, Outcome.LATE) else {"b": Failure(outcome, "")}
        closed.set_aside["b"] = outcome is Outcome.SET_ASIDE
        self.rests.stepped(closed, Step(None, loss=1.0), self.workers, 0.1, now)
        return self.workers["b"].rests_until


def test_a_holder_that_keeps_failing_rests_for_longer_and_longer():
    fleet = Fleet("cluster.data=local", a="a", b="b")
    assert not any(fleet.play(Outcome.LATE, 0) for _ in range(2 * MAX_FAILURES))
    assert not any(fleet.play(Outcome.ERROR, 0) for _ in range(MAX_FAILURES - 1))
    assert fleet.play(Outcome.ERROR, 0) == FIRST_REST
    assert fleet.play(Outcome.ERROR, FIRST_REST) == 3 * FIRST_REST
    fleet.play(Outcome.ON_TIME, 3 * FIRST_REST)
    assert fleet.play(Outcome.ERROR, 3 * FIRST_REST) == 3 * FIRST_REST


def test_the_third_outlier_in_a_while_brings_a_rest_and_a_clean_stretch_is_a_fresh_start():
    fleet = Fleet(a="", b="")
    assert [fleet.play(Outcome.SET_ASIDE, 0) for _ in range(4)] == [0, 0, 10, 10]
    assert fleet.play(Outcome.ON_TIME, 10) == 10
    assert fleet.play(Outcome.SET_ASIDE, 10) == 30
    for _ in range(OUTLIER_WINDOW):
        fleet.play(Outcome.ON_TIME, 30)
    assert [fleet.play(Outcome.SET_ASIDE, 100) for _ in range(3)] == [30, 30, 110]


@pytest.mark.parametrize(
    ("shards", "rests"),
    [({"b": ""}, False), ({"a": "a", "b": "ab"}, False), ({"a": "a", "b": "ab", "c": "b"}, True)],
)
def test_a_few_outliers_do_not_rest_the_last_worker_that_has_some_data(shards, rests):
    fleet = Fleet(f"cluster.data={'local' if shards['b'] else 'shared'}", **shards)
    assert any(fleet.play(Outcome.SET_ASIDE, 0) for _ in range(5)) == rests
