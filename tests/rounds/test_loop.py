"""The round loop, handed events and times. There is no model here, no socket and no sleep."""

import math
from dataclasses import replace

import pytest

from gradcode.common.errors import RunError
from gradcode.rounds.assignment import Assignment, PlanRequest, RoundPlan
from gradcode.rounds.downlink import UpdateLog
from gradcode.rounds.loop import Finish, RoundLoop, SendSnapshot, TakeStep, Wait, WaitForWorkers
from gradcode.rounds.participant import Claims, Participant
from gradcode.rounds.records import Totals
from gradcode.rounds.round import Outcome, Step
from gradcode.training.config_file import load_config
from gradcode.training.update import Update
from gradcode.training.upload import Upload

UPLOAD = Upload(b"gradient", b"", b"", 1.0, 1.0)


class Driver:
    def __init__(self, *settings, workers="ab"):
        self.loop = RoundLoop(load_config(None, settings), UpdateLog(1000), Totals())
        self.answered = {}
        self.workers = {name: self.join(name) for name in workers}

    def join(self, name, now=0):
        self.loop.joined(worker := Participant(name))
        assert self.loop.next_message(worker, now) == SendSnapshot(urgent=False)
        self.transfer(worker, now)
        return worker

    def transfer(self, worker, now):
        worker.link.sending(self.loop.updates.version, now)
        self.loop.applied(worker, self.loop.updates.version, now)

    def plan(self, request, trials="", **terms):
        """`terms` are for workers that compute ahead: their batches, and the plan's `free` and `max_lag`."""
        number, batches = self.loop.updates.version + 1, terms.pop("batches", {})
        work = {
            name: Assignment(
                *(number, (0,), (1.0,), batches.get(name, 8), 3, 1, 0, 0),
                share=0.5 * (name not in trials),
                p=0,
                deadline=2,
                depth=3 * (name in batches),
            )
            for name in request.ready
        }
        shares = {name: each for name, each in work.items() if each.share}
        return RoundPlan(number, 2, shares, {name: work[name] for name in trials}, 3, 1, None, **terms)

    def begin(self, now, trials="", **terms):
        """Opens a round with a deadline of 2."""
        request = self.loop.next_action(now)
        assert isinstance(request, PlanRequest)
        self.loop.planned(self.plan(request, trials, **terms), now)
        return request

    def answer(self, name, number, now):
        worker = self.workers[name]
        if (number, 0) in worker.pending:
            self.answered[name] = worker.response((number, 0), Claims(0, 0, 0, now), now)[0]
        self.loop.answered(worker, self.answered[name], UPLOAD, now)

    def answer_oldest(self, name, version, now):
        worker = self.workers[name]
        response, _ = worker.response(next(iter(worker.pending)), Claims(0, 0, 0, now), now)
        self.loop.answered(worker, response, replace(UPLOAD, version=version), now)
        return response

    def step(self, now, seconds=0, *, transfer=True):
        action = self.loop.next_action(now)
        assert isinstance(action, TakeStep)
        self.counted = {arrival.name for arrival in action.round.counted}
        update = Update(action.round.plan.round, False, b"step", b"")
        record = self.loop.stepped(action.round, Step(update, 1.0 if self.counted else None), now + seconds)
        for worker in self.loop.workers.values() if transfer else ():
            self.transfer(worker, now + seconds)
        return record


def outcomes(record):
    return {worker.name: (worker.outcome, worker.latency) for worker in record.workers}


def test_no_round_begins_before_enough_workers_have_the_model():
    driver = Driver("cluster.min_workers=2", workers="a")
    driver.loop.joined(late := Participant("b"))
    assert isinstance(driver.loop.next_action(0), WaitForWorkers)
    driver.transfer(late, 1)
    assert list(driver.begin(1).ready) == ["a", "b"]


def test_a_round_ends_with_its_last_answer():
    driver = Driver()
    driver.begin(10)
    driver.answer("a", 1, 10.5)
    assert driver.loop.next_action(10.5) == Wait(12)
    driver.answer("b", 1, 11)
    record = driver.step(11, seconds=0.25)
    assert outcomes(record) == {"a": ("on_time", 0.5), "b": ("on_time", 1)}
    assert (record.seconds, driver.begin(11.25).step_seconds) == (1.25, 0.25)


def test_a_round_ends_at_its_deadline_and_a_late_answer_only_informs_the_next_plan():
    driver = Driver()
    driver.begin(0)
    driver.answer("a", 1, 1)
    assert driver.loop.next_action(1.999) == Wait(2)
    assert outcomes(driver.step(2)) == {"a": ("on_time", 1), "b": ("late", None)}
    driver.answer("b", 1, 2.5)
    driver.answer("b", 1, 2.6)  # a repeat
    ((name, response),) = driver.begin(3).other_responses
    assert (name, response.seconds, response.answered) == ("b", 2.5, True)
    driver.answer("a", 2, 4)
    record = driver.step(5)
    assert driver.counted == {"a"}
    assert [(answer.name, answer.round) for answer in record.other_answers] == [("b", 1)]


def test_an_answer_after_the_deadline_is_late_even_if_the_round_was_not_closed_yet():
    driver = Driver(workers="a")
    driver.begin(0)
    driver.answer("a", 1, 2.5)
    assert outcomes(driver.step(2.5)) == {"a": ("late", 2.5)}
    assert not driver.counted


def test_nobody_waits_for_a_worker_that_failed_or_left():
    driver = Driver(workers="abc")
    driver.begin(0)
    driver.loop.failed(driver.workers["a"], (1, 0), Outcome.NON_FINITE, "NaN")
    driver.loop.gave_up(driver.workers["b"], (1, 0), 0.1)
    driver.loop.left(driver.workers["c"])
    assert [worker.outcome for worker in driver.step(0.1).workers] == ["non_finite", "error", "left"]


def test_a_worker_that_came_back_during_the_planning_is_not_waited_for_and_stays():
    driver = Driver(workers="a")
    request = driver.loop.next_action(0)
    back = driver.join("a")
    driver.loop.planned(driver.plan(request), 0)
    assert driver.loop.next_message(back, 0) == Wait()
    assert outcomes(driver.step(0)) == {"a": ("left", None)}
    assert driver.loop.workers == {"a": back}


def test_trial_work_holds_up_no_round_and_keeps_its_worker_busy():
    driver = Driver()
    driver.begin(0, trials="b")
    driver.answer("a", 1, 1)
    assert driver.step(1).idle == {"b": "ready"}
    assert driver.loop.next_message(driver.workers["b"], 1).share == 0
    assert [status.busy for status in driver.begin(1).ready.values()] == [False, True]


def test_the_update_goes_before_the_assignment_and_work_whose_round_has_ended_is_not_sent():
    driver = Driver()
    loop, (a, b) = driver.loop, driver.workers.values()
    driver.begin(0)
    assert loop.next_message(a, 0).round == 1
    driver.answer("a", 1, 1)
    driver.step(2, transfer=False)
    assert [update.version for update in loop.next_message(b, 2)] == [1]
    assert not b.pending
    driver.begin(2)
    assert [update.version for update in loop.next_message(a, 2)] == [1]
    a.link.sending(1, 2)
    assert loop.next_message(a, 2).round == 2
    assert loop.next_message(a, 2) == Wait(math.inf)


def test_the_masters_stall_lengthens_the_round_and_makes_nobody_late():
    driver = Driver(workers="a")
    driver.begin(0)
    driver.loop.stalled(30)
    driver.answer("a", 1, 1)
    record = driver.step(1)
    assert (record.seconds, record.workers[0].on_time) == (31, True)


def test_a_deadline_that_nobody_makes_is_doubled():
    driver = Driver()
    driver.begin(0)
    driver.step(2)
    assert driver.begin(2).too_short.deadline == 2


def test_failing_workers_slow_the_rounds_down_and_then_end_the_run():
    driver, now = Driver("cluster.max_empty_rounds=7", workers="a"), 0
    for number in range(1, 8):
        if number > 5:
            now = driver.loop.next_action(now).until
        driver.begin(now)
        driver.loop.failed(driver.workers["a"], (number, 0), Outcome.ERROR, "KeyError")
        driver.step(now)
    assert now == 0.5
    with pytest.raises(RunError, match=r"7 rounds in a row: the workers fail .*KeyError"):
        driver.loop.next_action(now)


def test_the_run_finishes_after_its_rounds():
    driver = Driver("train.rounds=2", workers="a")
    for number in (1, 2):
        driver.begin(number)
        driver.answer("a", number, number + 0.5)
        driver.step(number + 0.5)
    assert isinstance(driver.loop.next_action(3), Finish)
    assert (driver.loop.totals.steps, driver.loop.totals.seconds) == (2, 1)


FREE = {"batches": {"a": 80, "b": 48}, "free": True, "max_lag": 2}  # of a batch of 128


def counted(record):
    return {worker.name: (worker.samples, worker.lag) for worker in record.workers}


def test_workers_hold_their_next_assignments_and_get_one_for_each_that_counted():
    driver = Driver()
    driver.begin(0, **FREE)
    a = driver.workers["a"]
    first = [driver.loop.next_message(a, 0) for _ in range(3)]
    assert driver.loop.next_message(a, 0) == Wait()
    assert [work.next_seed for work in first[:2]] == [work.seed for work in first[1:]]
    driver.answer_oldest("a", 0, 1)
    assert driver.loop.next_action(1) == Wait(2)
    driver.answer_oldest("b", 0, 1)
    assert counted(driver.step(1)) == {"a": (80, 0), "b": (48, 0)}
    assert a.settled == first[0].serial
    driver.begin(1, **FREE)
    assert [len(worker.unsent) for worker in driver.workers.values()] == [1, 4]


def test_others_fill_the_round_of_a_worker_that_stalls_and_its_upload_counts_later_once():
    driver = Driver()
    driver.begin(0, **FREE)
    driver.answer_oldest("a", 0, 0.5)
    driver.answer_oldest("a", 0, 1)
    assert counted(driver.step(1)) == {"a": (160, 0), "b": (0, 0)}
    driver.begin(1, **FREE)
    response = driver.answer_oldest("b", 0, 1.2)
    driver.loop.answered(driver.workers["b"], response, UPLOAD, 1.2)  # a repeat
    assert driver.loop.next_action(1.2) == Wait(3)
    driver.answer_oldest("b", 1, 1.4)
    assert counted(driver.step(1.4)) == {"a": (0, 0), "b": (96, 1)}  # the round before took 32 too many


def test_an_upload_that_is_too_far_behind_never_counts_and_its_worker_is_told():
    driver = Driver()
    for number in range(3):
        driver.begin(number, **FREE)
        driver.answer_oldest("a", number, number)
        driver.answer_oldest("a", number, number)
        driver.step(number)
    driver.begin(3, **FREE)
    response = driver.answer_oldest("b", 0, 3)
    assert counted(driver.step(5))["b"] == (0, 0)
    (update,) = driver.loop.sending(driver.workers["b"], driver.loop.updates.since(3), 5)
    assert update.settled == response.assignment.serial


def test_a_pipeline_takes_one_upload_from_everyone():
    driver, pipeline = Driver(), FREE | {"free": False}
    driver.begin(0, **pipeline)
    driver.answer_oldest("a", 0, 0.5)
    driver.answer_oldest("a", 0, 1)
    assert driver.loop.next_action(1) == Wait(2)
    driver.answer_oldest("b", 0, 1.5)
    assert counted(driver.step(1.5)) == {"a": (80, 0), "b": (48, 0)}
    driver.begin(1.5, **pipeline)
    driver.answer_oldest("b", 1, 2)
    assert counted(driver.step(2)) == {"a": (80, 1), "b": (48, 0)}


def test_a_pipeline_weighs_uploads_by_its_newest_plan_and_drops_those_of_former_members():
    driver, pipeline = Driver(), FREE | {"free": False}
    driver.begin(0, **pipeline)
    for name in "abab":
        driver.answer_oldest(name, 0, 1)
    driver.step(1)
    driver.loop.left(driver.workers["b"])
    plan = driver.plan(driver.loop.next_action(1), **pipeline)
    driver.loop.planned(replace(plan, assignments={"a": replace(plan.assignments["a"], weight=1.0)}), 1)
    assert [(each.name, each.weight) for each in driver.loop.next_action(1).round.counted] == [("a", 1.0)]


def test_a_round_waits_for_a_worker_in_lockstep_beside_those_that_compute_ahead():
    driver = Driver()
    driver.begin(0, **FREE | {"batches": {"a": 120}})
    driver.answer_oldest("a", 0, 0.5)
    driver.answer_oldest("a", 0, 1)
    assert driver.loop.next_action(1) == Wait(2)
    driver.answer("b", 1, 1.5)
    assert counted(driver.step(1.5)) == {"a": (120, 0), "b": (8, 0)}


def test_going_back_to_lockstep_drops_all_that_was_computed_ahead():
    driver = Driver()
    driver.begin(0, **FREE)
    for name in "aba":
        driver.answer_oldest(name, 0, 1)
    driver.step(1)
    driver.begin(1)
    assert [list(worker.pending) for worker in driver.workers.values()] == [[(2, 0)]] * 2
    assert counted(driver.step(3)) == {"a": (0, 0), "b": (0, 0)}


def test_a_worker_is_on_time_if_any_upload_counted_and_its_failure_keeps_its_cause():
    driver = Driver()
    driver.begin(0, **FREE | {"batches": {"a": 64, "b": 32}})
    loop, a = driver.loop, driver.workers["a"]
    loop.failed(a, next(iter(a.pending)), Outcome.NON_FINITE, "NaN")
    for name in "bba":
        driver.answer_oldest(name, 0, 1)
    closed = loop.next_action(1).round
    closed.discard(closed.counted[1], Outcome.INVALID, "damaged")  # as the trainer does
    record = loop.stepped(closed, Step(None, 1.0), 1)
    assert outcomes(record) == {"a": ("on_time", 0), "b": ("on_time", 0)}
    assert counted(record) == {"a": (64, 0), "b": (32, 0)}
    assert closed.failures == {"a": ("non_finite", "NaN"), "b": ("invalid", "damaged")}


@pytest.mark.parametrize("free", [True, False])
@pytest.mark.parametrize("end", ["failed", "gave up", "left"])
def test_an_overlapped_round_does_not_wait_for_a_worker_that_holds_no_more_work(free, end):
    driver = Driver()
    driver.begin(0, **FREE | {"free": free})
    loop, a = driver.loop, driver.workers["a"]
    driver.loop.left(driver.workers["b"])
    for key in list(a.pending):
        assert loop.next_action(1) == Wait(2)
        if end == "left":
            loop.left(a)
            break
        if end == "failed":
            loop.failed(a, key, Outcome.ERROR, "KeyError")
        else:
            loop.gave_up(a, key, 1)
    assert isinstance(loop.next_action(1), TakeStep)


def test_a_worker_that_reconnects_is_not_given_more_work_than_it_may_hold_and_nothing_counts_twice():
    driver = Driver(workers="a")
    terms = {"batches": {"a": 128}, "free": True, "max_lag": 2}
    driver.begin(0, **terms)
    old, serials = driver.workers["a"], []
    sent = [driver.answer_oldest("a", 0, 1) for _ in range(2)]
    driver.loop.left(old)
    driver.workers["a"] = driver.join("a", 1)
    driver.loop.answered(driver.workers["a"], sent[0], UPLOAD, 1)  # a repeat, on the new connection
    for now in (1, 2):
        closed = driver.loop.next_action(now).round
        serials += [each.response.assignment.serial for each in closed.counted]
        driver.loop.stepped(closed, Step(Update(now, False, b"step", b""), 1.0), now)
        driver.transfer(driver.workers["a"], now)
        driver.begin(now, **terms)
        assert driver.workers["a"].unanswered_ahead == 1 + now
    assert serials == [each.assignment.serial for each in sent]
    assert driver.loop.next_action(2) == Wait(4)


@pytest.mark.parametrize("free", [True, False])
def test_an_event_does_not_look_at_every_worker(free, monkeypatch):
    names, looked_at = [f"w{i}" for i in range(64)], []
    driver = Driver(workers=names)
    driver.begin(0, batches=dict.fromkeys(names, 2), free=free, max_lag=2)
    count = Participant.unanswered_ahead.fget
    monkeypatch.setattr(
        Participant, "unanswered_ahead", property(lambda self: looked_at.append(self.name) or count(self))
    )
    driver.answer_oldest("w0", 0, 1)
    assert driver.loop.next_action(1) == Wait(2)
    assert set(looked_at) == {"w0"}
