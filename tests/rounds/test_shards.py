"""Rounds on local data give the step, and the weights, that pooling it would."""

import copy
import itertools
from dataclasses import replace

import numpy as np
import pytest
import torch
from local import EXACT
from sites import Counted, Points, Sites, by_label, read_shards
from torch.nn.utils import parameters_to_vector

from gradcode.rounds.assignment import Response
from gradcode.rounds.round import Arrival, Round
from gradcode.rounds.scheduler.lockstep import NEVER_ON_TIME

SIZES = 40, 25, 9, 6
ONE_EACH = {"a": [0], "b": [1], "c": [2], "d": [3]}
WITH_COPIES = {"a": [0, 1], "b": [1], "c": [3, 1, 2], "d": [2, 0]}


@pytest.fixture
def shards(tmp_path):
    return by_label(tmp_path, SIZES)


def sites_with(holdings, shards, *settings, **more):
    return Sites({name: [shards[j] for j in held] for name, held in holdings.items()}, *settings, **more)


def pooled_gradient(task, sites, roots):
    model = copy.deepcopy(sites.trainer.export())
    gradients = torch.autograd.grad(task.loss(model, read_shards(*roots)), list(model.parameters()))
    return parameters_to_vector(gradients)


def late_by_chance(chances, seed=0):
    rng = np.random.default_rng(seed)
    return lambda name, work: 5.0 if rng.random() < chances.get(name, 0) else 0.01


@pytest.mark.parametrize("holdings", [ONE_EACH, WITH_COPIES, {"a": [0, 1, 2, 3]}])
@pytest.mark.parametrize("task", ["Points", "Counted", "Streamed"])
def test_with_exact_gradients_and_nobody_late_the_steps_are_the_pooled_ones(shards, holdings, task):
    sites = sites_with(holdings, shards, *EXACT, task=f"sites:{task}")
    plain = (Counted if task == "Counted" else Points)("")
    torch.manual_seed(0)
    model = plain.model()
    optimizer = torch.optim.SGD(model.parameters(), 0.05, momentum=0.9)
    for _ in range(6):
        optimizer.zero_grad()
        loss = plain.loss(model, read_shards(*shards))
        loss.backward()
        optimizer.step()
        assert sites.round().loss == pytest.approx(loss.item(), abs=1e-6)
        assert (sites.trainer.parameters - parameters_to_vector(model.parameters())).abs().max() < 1e-6


@pytest.mark.parametrize("holdings", [ONE_EACH, WITH_COPIES])
def test_over_all_outcomes_the_decoder_with_memory_gives_the_pooled_gradient(shards, holdings):
    sites = sites_with(
        holdings, shards, *EXACT, "cluster.deadline=1", "train.lr=0.5", "cluster.max_missed_rounds=off"
    )
    p = sites.trainer.scheduler.lockstep.given_p = {"a": 0.1, "b": 0.6, "c": 0.8, "d": 0.3}
    seconds = late_by_chance(p)
    for _ in range(15):  # so that the memory is of other parameters
        sites.round(seconds)
    plan, mean, weights = sites.plan(), 0, 0
    uploads = {name: sites.workers[name].compute(work) for name, work in plan.assignments.items()}
    for here in itertools.product([True, False], repeat=4):
        chance = np.prod([1 - p[name] if came else p[name] for name, came in zip(p, here, strict=True)])
        arrived = [
            Arrival(n, Response(plan.assignments[n], 0), uploads[n]) for n in itertools.compress(p, here)
        ]
        decoder, total = copy.copy(sites.trainer._shard_decoder), torch.zeros_like(sites.trainer.parameters)
        decoder._means = copy.deepcopy(decoder._means)
        weights += chance * np.array(list(decoder.decode(plan, arrived, total).shards.values()))
        mean += chance * total
    assert len(sites.trainer._shard_decoder._means) == 4
    assert (mean - pooled_gradient(Points(""), sites, shards)).abs().max() < 1e-6
    assert sorted(weights) == pytest.approx(sorted(np.array(SIZES) / sum(SIZES)))


def test_each_sample_is_drawn_with_the_same_expected_weight(shards):
    sites = sites_with(WITH_COPIES, shards, "train.batch_size=4000", "cluster.deadline=1")
    sites.trainer.scheduler.lockstep.given_p = {"a": 0.1, "b": 0.6, "c": 0.8, "d": 0.3}
    starts, weights = np.cumsum([0, *SIZES]), np.zeros(sum(SIZES))
    for name, work in sites.plan().assignments.items():
        pooled = np.concatenate([np.arange(starts[j], starts[j + 1]) for j in WITH_COPIES[name]])
        for seed in range(50):
            [(drawn, weight)] = sites.workers[name].sampler.batches(replace(work, seed=seed))
            np.add.at(weights, pooled[drawn], work.share * weight / len(drawn) / 50)
    assert weights * sum(SIZES) == pytest.approx(np.ones(sum(SIZES)), rel=0.12)


def achieved_over_due(sites):
    return np.array([shard.achieved / shard.due for shard in sites.totals.shards.values()])


@pytest.mark.parametrize(("scheme", "within"), [("adaptive", 0.04), ("optimal", 0.2)])
def test_sites_that_are_mostly_late_get_their_due(shards, scheme, within):
    sites = sites_with(ONE_EACH, shards, "cluster.deadline=1", f"coding.scheme={scheme}")
    seconds, late = late_by_chance({"a": 0.65, "d": 0.7}), 0
    for _ in range(200):
        sites.round(seconds)
        late += sites.last.outcomes["a"] == "late"
    assert late > 100
    assert achieved_over_due(sites) == pytest.approx(np.ones(4), abs=within)


@pytest.mark.parametrize("limit", [1, 4])
def test_a_round_waits_for_a_shard_that_has_missed_too_many_in_a_row(shards, limit):
    sites = sites_with(ONE_EACH, shards, "cluster.deadline=1", f"cluster.max_missed_rounds={limit}")
    seconds, outcomes = late_by_chance({"a": 0.3, "d": 0.8}), ""
    for _ in range(60):
        sites.round(seconds)
        plan, overdue = sites.last.plan, outcomes.endswith("l" * limit)
        outcomes += sites.last.outcomes["d"][0]
        if overdue:
            work = plan.assignments["d"]
            assert (work.deadline, work.p, plan.decoder(["d"])) == (300, 0, {"d": work.share})
    assert "l" * limit in outcomes
    assert "l" * (limit + 1) not in outcomes


def test_a_round_stays_open_only_for_those_who_were_given_longer(shards):
    sites = sites_with(ONE_EACH, shards, "cluster.deadline=1", "cluster.max_missed_rounds=1")
    sites.round(lambda name, work: 5.0 if name == "d" else 0.01)
    current = Round(sites.plan())
    assert (current.plan.deadline, current.deadline) == (1, 300)
    for name in "ad":
        work = current.plan.assignments[name]
        current.answer(name, Response(work, 2.0, True), sites.workers[name].compute(work))
    assert (current.deadline, current.outcomes) == (1, {"a": "late", "d": "on_time"})


def test_a_mean_of_the_arrivals_does_not_give_them_their_due(shards):
    sites = sites_with(ONE_EACH, shards, "cluster.deadline=1", "coding.scheme=mean")
    seconds = late_by_chance({"a": 0.6, "d": 0.7})
    for _ in range(100):
        sites.round(seconds)
    assert achieved_over_due(sites)[[0, 3]].max() < 0.75


@pytest.mark.parametrize("deadline", ["auto", "1"])
def test_the_rounds_wait_for_a_sole_holder_that_is_always_slow(shards, deadline, caplog):
    sites = sites_with(ONE_EACH, shards, f"cluster.deadline={deadline}")
    for _ in range(80):
        sites.round(lambda name, work: 7.0 if name == "d" else 0.01)
    assert sites.last.outcomes["d"] == "on_time"
    assert achieved_over_due(sites) == pytest.approx(np.ones(4), abs=0.07)
    assert ("no holder of some shard makes cluster.deadline" in caplog.text) == (deadline == "1")


@pytest.mark.parametrize("deadline", ["auto", "1"])
def test_a_copy_covers_for_a_holder_that_is_always_slow(shards, deadline):
    sites = sites_with(WITH_COPIES, shards, f"cluster.deadline={deadline}")
    for _ in range(40):
        sites.round(lambda name, work: 7.0 if name == "d" else 0.01)
    plan = sites.plan()
    assert plan.deadline <= 1
    assert plan.left_out == {"d": NEVER_ON_TIME}
    assert sites.round().shards == pytest.approx({name: s.due for name, s in sites.totals.shards.items()})
    trials = [work for _ in range(12) for work in sites.round() and sites.last.plan.trials.values()]
    assert trials
    assert {work.shards for work in trials} == {tuple(shard.name for shard in sites.participants["d"].shards)}


def test_without_a_shard_the_step_is_that_of_the_rest_pooled(shards):
    sites = sites_with(ONE_EACH, shards, *EXACT, "cluster.missing_shard=continue")
    sites.round()
    wanted = pooled_gradient(Points(""), sites, [shards[0], shards[2], shards[3]])
    gradients = []
    sites.trainer.model.before_step = lambda: gradients.append(sites.trainer.accumulator.clone())
    sites.round(plan=sites.plan(absent="b"))
    assert (gradients[0] - wanted).abs().max() < 1e-6
    assert [shard.missing_rounds for shard in sites.totals.shards.values()] == [0, 1, 0, 0]


def test_no_batch_is_of_one_sample_even_by_chance(shards):
    sites = sites_with(ONE_EACH, shards, "train.batch_size=3")
    works = sites.plan().assignments
    assert [work.batch for work in works.values()] == [2] * 4
    drawn = np.array([sites.workers["d"].sampler.draw(replace(works["d"], seed=seed)) for seed in range(900)])
    assert (drawn[:, 0] != drawn[:, 1]).all()
    assert np.bincount(drawn.flatten()) == pytest.approx([300] * 6, rel=0.2)
