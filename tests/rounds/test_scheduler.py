"""Estimating p, choosing the deadline and replanning, on a virtual clock."""

import logging
import math

import numpy as np
import pytest
from virtual import calibration, computing, missing, new_scheduler, plan_for, run, shifted

from gradcode.codec import get
from gradcode.planner import plan as paper_plan
from gradcode.rounds.assignment import Phases, Response
from gradcode.rounds.scheduler.timings import MAX_WINDOW

PAPER = np.exp(-0.1 * np.linspace(0.1, 2, 10))  # 0.99 to 0.82


def named(*models):
    return {f"w{i}": model for i, model in enumerate(models)}


def test_weights_are_calibrated_for_workers_that_miss_10_50_and_80_percent():
    each, total = calibration(
        run(new_scheduler("cluster.deadline=1.1"), named(*map(missing, (0.1, 0.5, 0.8))), 5000)
    )
    assert list(each.values()) == pytest.approx([1, 1, 1], abs=0.1)
    assert total == pytest.approx(1, abs=0.03)


@pytest.mark.parametrize("scheme", ["adaptive", "optimal"])
@pytest.mark.slow
def test_weights_are_calibrated_at_the_papers_probabilities(scheme):
    scheduler = new_scheduler("cluster.deadline=1.1", f"coding.scheme={scheme}")
    each, total = calibration(run(scheduler, named(*map(missing, PAPER)), 15_000))
    # The slowest is on time only 150 times, so chance alone moves its mean by 8%.
    allowed = np.maximum(0.1, 2.5 / np.sqrt(15_000 * (1 - PAPER)))
    np.testing.assert_array_less(np.abs(np.array(list(each.values())) - 1), allowed)
    assert total == pytest.approx(1, abs=0.03)
    assert max(map(len, scheduler.timings.values())) <= MAX_WINDOW


SHAPES = {
    "log-normal": [lambda rng, work, i=i: 0.05 * i * rng.lognormal(0, 0.7) for i in (1, 2, 3, 4)],
    "two humps": [lambda rng, work: 0.02 + rng.exponential(0.005) + 0.5 * (rng.random() < 0.2)] * 4,
    "uniform": [lambda rng, work, i=i: rng.uniform(0.1, 0.2 * i) for i in (1, 2, 3, 4)],
}


@pytest.mark.parametrize("model", ["shifted_exponential", "exponential", "empirical"])
@pytest.mark.parametrize("shape", SHAPES)
@pytest.mark.slow
def test_an_automatic_deadline_settles_and_stays_calibrated_whatever_the_shape(shape, model):
    history = list(run(new_scheduler(f"cluster.latency_model={model}"), named(*SHAPES[shape]), 2000))
    each, total = calibration(history)
    assert list(each.values()) == pytest.approx([1] * 4, abs=0.1)
    assert total == pytest.approx(1, abs=0.03)
    low, high = np.percentile([plan.deadline for plan, _ in history[300:]], [5, 95])
    assert high < 1.5 * low < 1


def test_the_optimal_scheme_is_the_papers_plan_for_the_estimated_p():
    scheduler = new_scheduler("cluster.deadline=1.1", "coding.scheme=optimal")
    *_, (plan, _) = run(scheduler, named(*map(missing, (0.1, 0.5, 0.8))), 500)
    work, codec = plan.assignments.values(), get("rotated")
    expected = paper_plan(
        [w.p for w in work], 9, 64, variance=lambda z: codec.variance(z, 1), widths=codec.widths
    )
    assert [w.bits for w in work] == list(expected.bits)
    assert [w.share for w in work] == pytest.approx(expected.shares)


def test_the_adaptive_scheme_spreads_the_weight_over_a_healthy_cluster():
    def largest_share(scheme):
        scheduler = new_scheduler("cluster.deadline=1.1", f"coding.scheme={scheme}")
        *_, (plan, _) = run(scheduler, named(shifted(0.1, 0.01), *[missing(0.05)] * 7), 500)
        return max(work.share for work in plan.assignments.values())

    assert largest_share("adaptive") < 0.15 < 0.8 < largest_share("optimal")


def test_a_worker_that_slows_down_loses_its_share_and_earns_it_back():
    scheduler, quick, slow = new_scheduler(), shifted(0.05, 0.01), shifted(2, 0.1)
    list(run(scheduler, named(quick, quick, quick), 300))
    during = [plan for plan, _ in run(scheduler, named(quick, quick, slow), 200, first=301)]
    assert not any("w2" in plan.assignments for plan in during[40:])
    assert 10 <= sum("w2" in plan.trials for plan in during) <= 24
    assert {sum(work.batch for work in plan.assignments.values()) for plan in during} == {128}
    after = [plan for plan, _ in run(scheduler, named(quick, quick, quick), 50, first=501)]
    assert after[-1].assignments["w2"].share > 0.2


def test_a_newcomer_does_trial_work_before_it_gets_a_share():
    scheduler, quick = new_scheduler("cluster.deadline=1"), shifted(0.05, 0.01)
    list(run(scheduler, named(quick), 20))
    plans = [plan for plan, _ in run(scheduler, named(quick, quick), 4, first=21)]
    assert ["w1" in plan.trials for plan in plans] == [True, True, True, False]
    assert plans[-1].assignments["w1"].share == pytest.approx(0.5)


def test_the_first_rounds_wait_for_everyone_up_to_the_limit():
    history = list(
        run(new_scheduler("cluster.first_deadline=20"), named(shifted(0.01, 0.01), shifted(3, 0.1)), 30)
    )
    assert history[0][0].deadline == 20
    assert all(max(times.values()) < plan.deadline <= 20 for plan, times in history[:3])


def test_workers_take_turns_when_the_batch_is_small(caplog):
    with caplog.at_level(logging.WARNING):
        scheduler = new_scheduler("train.batch_size=5", "cluster.deadline=1", min_batch=2)
        plans = [plan for plan, _ in run(scheduler, named(*[shifted(0.05, 0.01)] * 6), 90)]
    assert all(sorted(work.batch for work in plan.assignments.values()) == [2, 3] for plan in plans)
    turns = [sum(f"w{i}" in plan.assignments for plan in plans) for i in range(6)]
    assert max(turns) - min(turns) <= 3
    assert caplog.text.count("take turns") == 1


def test_p_allows_for_a_larger_batch_when_a_worker_leaves():
    scheduler, rng = new_scheduler("cluster.deadline=1", "train.batch_size=100"), np.random.default_rng(0)
    for number in range(1, 301):
        for name, work in plan_for(scheduler, number, ["a", "b"]).assignments.items():
            compute = 0.008 * work.batch
            scheduler.observe(name, Response(work, compute + rng.exponential(0.2), True, Phases(compute)))
    assert plan_for(scheduler, 301, ["a"]).assignments["a"].p == pytest.approx(math.exp(-1), abs=0.08)


def test_doubling_raises_an_automatic_deadline_as_far_as_the_limit():
    scheduler = new_scheduler("cluster.max_deadline=1")
    *_, (plan, _) = run(scheduler, named(shifted(0.1, 0.01)), 50)
    for number in range(51, 55):
        expected, plan = min(1, 2 * plan.deadline), plan_for(scheduler, number, ["w0"], too_short=plan)
        assert plan.deadline == expected
    assert plan.deadline == 1


@pytest.mark.parametrize("before", [0, 300])
@pytest.mark.parametrize("outage", [6, 20, 80])
@pytest.mark.parametrize("p", [0.001, 0.3])
def test_the_first_answers_after_an_outage_do_not_count_dozens_of_times(before, outage, p):
    scheduler, usual = new_scheduler("cluster.deadline=1.1"), named(missing(p), missing(p))
    list(run(scheduler, usual, before))
    list(run(scheduler, named(shifted(9, 1), shifted(9, 1)), outage, first=before + 1))
    totals = [
        sum(plan.decoder([name for name in times if times[name] <= 1.1]).values())
        for plan, times in run(scheduler, usual, 100, first=before + outage + 1)
    ]
    assert max(totals) < 6
    assert np.mean(totals[50:]) == pytest.approx(1, abs=0.25)


def test_a_hopeless_worker_keeps_its_batch_if_that_would_make_the_rest_late():
    history = run(new_scheduler("cluster.deadline=0.1"), named(computing(0.001, 0.001), shifted(1, 0.1)), 100)
    assert all(times["w0"] <= 0.1 for _, times in history)


@pytest.mark.parametrize("deadline", ["1", "auto"])
def test_with_full_gradients_the_work_is_spread_and_the_plan_settles(deadline):
    scheduler = new_scheduler("train.batch_size=full", f"cluster.deadline={deadline}")
    history = list(run(scheduler, named(*(computing(s, 0.3) for s in (0.0008, 0.001, 0.0015))), 2000))
    each, total = calibration(history)
    assert list(each.values()) == pytest.approx([1] * 3, abs=0.1)
    assert total == pytest.approx(1, abs=0.03)
    low, high = np.percentile([plan.assignments["w0"].share for plan, _ in history[200:]], [5, 95])
    assert 0.3 < low < high < low + 0.12


def test_one_early_answer_does_not_make_every_round_wait_for_a_worker_that_is_late_ever_after():
    scheduler, quick = new_scheduler("cluster.deadline=0.25"), computing(0.0001, 0.001)
    list(run(scheduler, named(quick, quick), 1))
    late = [plan for plan, _ in run(scheduler, named(quick, computing(0.0001, 1e4)), 400, first=2)]
    assert not any("w1" in plan.assignments for plan in late[200:])
    back = [plan for plan, _ in run(scheduler, named(quick, quick), 60, first=402)]
    assert "w1" in back[-1].assignments
