"""Batches and bits that fit the workers in lockstep, on a virtual clock."""

import itertools
from dataclasses import dataclass

import numpy as np
import pytest
from virtual import calibration, new_scheduler, plan_for

from gradcode.rounds.assignment import Phases, Response
from gradcode.rounds.scheduler.loads import divide


def steady(rng):
    return rng.exponential(0.001)


@dataclass
class Machine:
    per_sample: float = 0.001
    per_bit: float = 0.0
    stall: object = steady
    fixed: tuple = (0.001, 0.001, 0.001)

    def respond(self, rng, work):
        phases = np.array(
            [0.004 + self.per_sample * work.batch, self.per_bit * work.bits, self.per_bit * work.down_bits]
        )
        phases = (phases + self.fixed) * rng.lognormal(0, 0.03, 3)
        return Response(work, phases.sum() + self.stall(rng), True, Phases(*phases))


def run(scheduler, machines, rounds, first=1, nu=100.0):
    rng = np.random.default_rng(first)
    history, round_trip = [], min(machine.fixed[2] for machine in machines.values())
    for number in range(first, first + rounds):
        plan, times = plan_for(scheduler, number, machines, nu, round_trip, step_seconds=0.005), {}
        for name, work in {**plan.assignments, **plan.trials}.items():
            response = machines[name].respond(rng, work)
            if work.share:
                times[name] = response.seconds
            scheduler.observe(
                name, response if response.on_time or not work.share else Response(work, work.deadline)
            )
        scheduler.down_bits = plan.down_bits
        assert sum(work.batch for work in plan.assignments.values()) == 256
        history.append((plan, times))
    return history


def balanced(*settings):
    return new_scheduler("train.batch_size=256", *settings)


def loads(plan):
    return {name: (work.batch, work.bits) for name, work in plan.assignments.items()}, plan.down_bits


def changes(history):
    return sum(loads(a) != loads(b) for (a, _), (b, _) in itertools.pairwise(history))


def length(history):
    return np.mean([min(max(times.values()), plan.deadline) for plan, times in history])


@pytest.mark.parametrize("deadline", ["auto", "0.15", "60"])
def test_batches_follow_speed_so_that_all_finish_together(deadline):
    machines = {"a": Machine(), "b": Machine(), "c": Machine(0.002), "slow": Machine(0.01)}
    history = run(balanced(f"cluster.deadline={deadline}"), machines, 300)[100:]
    assert length(history) < 1.25 * (256 / 2600 + 0.007)  # all finishing together; even batches take 0.65
    lost = [sum(w.batch for n, w in p.assignments.items() if times[n] > p.deadline) for p, times in history]
    assert np.mean(lost) < 0.05 * 256
    assert 5 <= history[-1][0].assignments["slow"].batch <= 12
    assert changes(history) <= 1


def test_equal_workers_on_fast_links_keep_even_batches_and_three_bits():
    history = run(balanced(), {name: Machine() for name in "abcd"}, 200)
    assert all(loads(plan) == (dict.fromkeys("abcd", (64, 3)), 3) for plan, _ in history)


def test_slow_links_get_fewer_bits_unless_the_user_has_set_them():
    machines = {"a": Machine(0.0002, 0.01), "b": Machine(0.0002, 0.01), "c": Machine(0.0002, 0.02)}
    free = run(balanced(), machines, 200)[100:]
    fixed = run(balanced("coding.bits=3", "coding.downlink_bits=3"), machines, 200)[100:]
    (widths, down), (set_widths, set_down) = loads(free[-1][0]), loads(fixed[-1][0])
    assert down < 2 and widths["a"][1] < 3 and widths.get("c", (0, 0))[1] < widths["a"][1]
    assert set_down == 3 == np.mean([bits for _, bits in set_widths.values()])
    assert length(free) < 0.75 * length(fixed)
    assert changes(free) <= 1


@pytest.mark.parametrize("one_way", [0.02, 0.05, 0.1])
def test_a_distant_but_fast_link_gets_its_bits_back(one_way):
    history = run(balanced(), {name: Machine(fixed=(0.001, 0.001, 2 * one_way)) for name in "abcd"}, 150)
    widths, down = loads(history[-1][0])
    assert down >= 1.5 and min(bits for _, bits in widths.values()) >= 2
    assert all(max(times.values()) <= plan.deadline for plan, times in history[:6])  # as the widths change


def test_under_a_fixed_deadline_a_worker_that_misses_its_first_rounds_gets_back_in():
    stalls = itertools.cycle([1, 1, 1, 1, 0])
    machines = {name: Machine(1e-5) for name in "ab"} | {"c": Machine(1e-5, stall=lambda rng: next(stalls))}
    history = run(balanced("cluster.deadline=0.05"), machines, 300)
    assert all("c" in plan.assignments for plan, _ in history[100:])


@pytest.mark.parametrize("deadline", ["auto", "0.05"])
def test_a_latecomer_with_a_high_fixed_cost_is_not_held_to_a_tiny_batch(deadline):
    machines = {name: Machine(1e-5, fixed=(0.02, 0.001, 0.001)) for name in "abcd"}
    scheduler = balanced(f"cluster.deadline={deadline}")
    run(scheduler, {name: machines[name] for name in "abc"}, 100)
    history = run(scheduler, machines, 150, first=101)[20:]
    assert min(plan.assignments["d"].batch for plan, _ in history) >= 40  # 64 is even


@pytest.mark.parametrize(("bits", "names"), [(1.5, "a"), (2.5, "a"), (1.25, "ab"), (2.5, "ab"), (0.3, "abc")])
def test_a_fractional_mean_width_is_kept_however_few_the_workers(bits, names):
    for plan, _ in run(balanced(f"coding.bits={bits}"), {name: Machine() for name in names}, 20):
        assert np.mean([work.bits for work in plan.assignments.values()]) == pytest.approx(bits)


def test_a_worker_that_no_batch_makes_quick_enough_ends_up_with_trial_work():
    machines = {name: Machine() for name in "abc"} | {"d": Machine(fixed=(0.5, 0.001, 0.001))}
    history = run(balanced(), machines, 450)[150:]
    assert not any("d" in plan.assignments for plan, _ in history)
    assert sum("d" in plan.trials for plan, _ in history) >= 25


def stalling(per_sample):
    means = {"a": 0.02, "b": 0.06, "c": 0.15}
    return {
        name: Machine(per_sample, stall=lambda rng, mean=mean: rng.exponential(mean))
        for name, mean in means.items()
    }


def seconds_for_a_clean_step(history):
    """The price, from what happened: a round's length times the mean square of its total weight."""
    weights = [
        sum(w.share / (1 - w.p) for name, w in plan.assignments.items() if times[name] <= plan.deadline)
        for plan, times in history
    ]
    return (0.005 + length(history)) * np.mean(np.square(weights))


def test_stragglers_are_sidelined_where_waiting_costs_more_than_they_add():
    history = run(balanced(), stalling(1e-5), 600)[100:]
    everyone = run(balanced("cluster.sideline=false"), stalling(1e-5), 600)[100:]
    assert np.mean([plan.assignments.keys() == {"a"} for plan, _ in history]) > 0.98
    assert all({"a", "b"} <= plan.assignments.keys() for plan, _ in everyone)
    assert seconds_for_a_clean_step(history) < 0.85 * seconds_for_a_clean_step(everyone)
    assert sum("b" in plan.trials for plan, _ in history) >= 45


@pytest.mark.parametrize(("per_sample", "deadline"), [(0.01, "auto"), (1e-5, "0.1")])
def test_nobody_is_sidelined_whose_computing_is_needed_or_under_a_fixed_deadline(per_sample, deadline):
    history = run(balanced(f"cluster.deadline={deadline}"), stalling(per_sample), 300)[50:]
    assert all(len(plan.assignments) == 3 for plan, _ in history)


def test_the_sidelined_take_over_from_a_worker_that_stops_answering():
    scheduler, machines = balanced(), stalling(1e-5)
    assert run(scheduler, machines, 200)[-1][0].assignments.keys() == {"a"}
    machines["a"].stall = lambda rng: 1000
    history = run(scheduler, machines, 60, first=201)
    empty = [plan.deadline for plan, times in history if min(times.values()) > plan.deadline]
    assert all("b" in plan.assignments for plan, _ in history[10:])
    assert sum(empty) < 5


@pytest.mark.parametrize("deadline", ["auto", "60"])
def test_it_follows_a_worker_that_becomes_four_times_slower_and_recovers(deadline):
    scheduler, machines = balanced(f"cluster.deadline={deadline}"), {name: Machine() for name in "abcd"}
    run(scheduler, machines, 300)
    machines["d"].per_sample *= 4
    history = run(scheduler, machines, 150, first=301)[50:]
    assert all(12 <= plan.assignments["d"].batch <= 24 for plan, _ in history)  # 256 / 13 is 20
    assert np.mean([times["d"] <= plan.deadline for plan, times in history]) > 0.9
    machines["d"].per_sample /= 4
    assert run(scheduler, machines, 50, first=451)[-1][0].assignments["d"].batch >= 50


@pytest.mark.parametrize(
    "stall",
    [
        lambda scale: lambda rng: scale * rng.lognormal(0, 1),
        lambda scale: lambda rng: scale * (rng.normal(8, 0.8) if rng.random() < 0.3 else rng.normal(1, 0.1)),
    ],
    ids=["log-normal", "two humps"],
)
def test_it_settles_and_stays_calibrated_whatever_the_stalls_shape(stall):
    machines = {
        "a": Machine(0.0005, 0.005, stall(0.02)),
        "b": Machine(0.0005, 0.005, stall(0.03)),
        "c": Machine(0.001, 0.01, stall(0.03)),
        "d": Machine(0.002, 0.005, stall(0.05)),
    }
    history = run(balanced(), machines, 2000)[200:]
    each, total = calibration(history)
    assert each == pytest.approx(dict.fromkeys(machines, 1), abs=0.1)
    assert total == pytest.approx(1, abs=0.03)
    assert np.mean([times[name] > plan.deadline for plan, times in history for name in times]) > 0.1
    assert changes(history) <= len(history) / 50


@pytest.mark.parametrize("seed", range(6))
def test_the_division_ends_as_soon_as_a_brute_force_search_does(seed):
    rng = np.random.default_rng(seed)
    per_sample, fixed = rng.uniform(2e-4, 2e-3, 3), rng.uniform(0, 0.08, 3)
    splits = np.array([(a, b, 128 - a - b) for a in range(129) for b in range(129 - a)])
    best = np.where(splits > 0, fixed + per_sample * splits, 0).max(axis=1).min()
    batches, (seconds,) = divide(128, per_sample, fixed)
    assert batches.sum() == pytest.approx(128)
    assert best - per_sample.max() <= seconds <= best


def test_one_sample_too_many_is_moved_where_it_is_much_of_a_round():
    """As in fine-tuning, where a batch is eight long samples."""
    scheduler, rng, batches = new_scheduler("train.batch_size=8"), np.random.default_rng(0), {}
    for number in range(1, 121):
        machines = {"a": Machine(0.5), "b": Machine(0.85 if number <= 40 else 0.5)}
        plan = plan_for(scheduler, number, machines, 100.0, 0.001, step_seconds=0.005)
        for name, work in plan.assignments.items():
            scheduler.observe(name, machines[name].respond(rng, work))
        batches[number] = [work.batch for work in plan.assignments.values()]
    assert (batches[40], batches[120]) == ([5, 3], [4, 4])
