"""A round's arithmetic against single-process PyTorch and closed forms."""

import math
from dataclasses import replace
from functools import partial

import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from local import EXACT, Local, descend
from torch.optim import SGD, Adam, AdamW
from toys import Regression

from gradcode.planner.code import intervals
from gradcode.rounds.assignment import Response
from gradcode.rounds.downlink import Downlink, UpdateLog, drift
from gradcode.rounds.round import Outcome, Round
from gradcode.rounds.state import capture, restore
from gradcode.training.config_file import load_config
from gradcode.training.replica import OutOfStep
from gradcode.training.sampling import Sampler
from gradcode.training.update import Update
from gradcode.training.work import Work


def assert_same(local, model, tolerance=1e-5):
    torch.testing.assert_close(
        local.trainer.export().state_dict(), model.state_dict(), atol=tolerance, rtol=0
    )


def with_shares(plan, shares, partitions, p=(0, 0, 0)):
    alpha = intervals(np.array(shares), partitions)
    assignments = {
        name: replace(
            work, partitions=tuple(np.flatnonzero(row)), weights=tuple(row[row > 0]), share=share, p=q
        )
        for (name, work), row, share, q in zip(plan.assignments.items(), alpha, shares, p, strict=True)
    }
    weights = {name: work.share / (1 - work.p) for name, work in assignments.items()}
    return replace(plan, assignments=assignments, decoder=lambda arrived: {n: weights[n] for n in arrived})


@pytest.mark.parametrize("partitions", [1, 2, 7, 64])
@pytest.mark.parametrize("shares", [(1 / 3, 1 / 3, 1 / 3), (0.07, 0.6, 0.33)])
def test_exact_settings_give_gradient_descent(partitions, shares):
    local = Local(Regression(), *EXACT, f"coding.partitions={partitions}", micro_batch=9)
    for _ in range(15):
        local.round(with_shares(local.plan(), shares, partitions))
    assert_same(local, descend(Regression(), partial(SGD, lr=0.05, momentum=0.9), 15))


def set_rate(rate):
    return lambda model, stepper, t: stepper.param_groups[0].update(lr=rate(t))


@pytest.mark.parametrize(
    ("keys", "optimizer", "before_step"),
    [
        ("optimizer=adam", Adam, set_rate(lambda t: 1e-3)),
        ("optimizer=adamw lr=0.01", AdamW, set_rate(lambda t: 0.01)),
        ("optimizer=adam beta2=0.9 momentum=0.5", partial(Adam, betas=(0.5, 0.9)), set_rate(lambda t: 1e-3)),
        (
            "momentum=0 weight_decay=0.1 schedule=1/t",
            partial(SGD, weight_decay=0.1),
            set_rate(lambda t: 0.05 / t),
        ),
        ("momentum=0 schedule=1/sqrt(t)", SGD, set_rate(lambda t: 0.05 / t**0.5)),
        (
            "momentum=0 schedule=cosine warmup=2 rounds=10",
            SGD,
            set_rate(lambda t: 0.025 * (t if t <= 2 else 1 + math.cos(math.pi * (t - 3) / 8))),
        ),
        (
            "momentum=0 clip=0.3",
            partial(SGD, lr=0.05),
            lambda model, *_: torch.nn.utils.clip_grad_norm_(model.parameters(), 0.3),
        ),
    ],
)
def test_optimizers_schedules_and_clipping_match_pytorch(keys, optimizer, before_step):
    local = Local(Regression(), *EXACT, "coding.partitions=3", *(f"train.{key}" for key in keys.split()))
    local.run(10)
    assert_same(local, descend(Regression(), optimizer, 10, before_step=before_step))


def test_a_task_may_bring_its_own_optimizer_and_schedule():
    class Own(Regression):
        def optimizer(self, model):
            return torch.optim.RMSprop(model.parameters(), lr=0.01)

        def scheduler(self, optimizer):
            return torch.optim.lr_scheduler.StepLR(optimizer, 3, 0.5)

    local = Local(Own(), *EXACT, "coding.partitions=3")
    local.run(8)
    halving = set_rate(lambda t: 0.01 * 0.5 ** ((t - 1) // 3))
    assert_same(local, descend(Own(), torch.optim.RMSprop, 8, before_step=halving))


def test_two_track_adamw_feeds_the_second_moment_a_shrunken_gradient():
    task, utility, balance, rate = Regression(), 0.5, 2.0, 0.01
    local = Local(task, *EXACT, "train.optimizer=adamw", f"train.lr={rate}", f"train.two_track={balance}")
    model = descend(task, partial(SGD, lr=1), 0)
    shrink = balance * utility / (1 + balance * utility)
    moments = dict.fromkeys(model.parameters(), (0, 0))
    for t in range(1, 6):
        local.round(replace(local.plan(), utility=utility))
        gradients = torch.autograd.grad(task.loss(model, task.dataset()[:]), list(moments))
        for (p, (m, v)), g in zip(moments.items(), gradients, strict=True):
            m, v = moments[p] = 0.9 * m + 0.1 * g, 0.999 * v + 0.001 * (shrink * g) ** 2
            p.data = p * (1 - rate * 0.01) - rate * m / (1 - 0.9**t) / ((v / (1 - 0.999**t)).sqrt() + 1e-8)
    assert_same(local, model)


def test_the_two_track_multiplier_is_capped():
    local = Local(Regression(), "train.optimizer=adam", "train.two_track=1")
    assert local.round(replace(local.plan(), utility=1e-6)).rate == pytest.approx(0.01)


@settings(max_examples=25, deadline=None, derandomize=True)
@given(
    st.integers(5, 23), st.integers(1, 5), st.lists(st.floats(0.05, 1), min_size=1, max_size=4), st.booleans()
)
def test_every_sample_has_an_expected_weight_of_one_over_n(samples, partitions, sizes, full):
    config = load_config(
        None, [f"coding.partitions={partitions}", f"train.batch_size={'full' if full else 9}"]
    )
    sampler, shares = Sampler(config, samples, min_batch=1), np.array(sizes) / sum(sizes)
    weights = np.zeros(samples)
    for seed, (row, share) in enumerate(zip(intervals(shares, partitions), shares, strict=True)):
        work = Work(1, tuple(np.flatnonzero(row)), tuple(row[row > 0]), 400_000, 3, seed, 0, 0)
        for indices, weight in sampler.batches(work):
            weights += share * weight * np.bincount(indices, minlength=samples) / len(indices)
    np.testing.assert_allclose(weights * samples, 1, rtol=1e-9 if full else 0.035)


def test_the_estimate_is_unbiased_under_sampling_quantizing_and_straggling():
    task, p, rng = Regression(), (0.1, 0.5, 0.8), np.random.default_rng(0)
    local = Local(
        task, "train.batch_size=12", "coding.partitions=7", "coding.downlink_bits=32", "train.lr=1e-30"
    )
    truth = descend(task, partial(SGD, lr=0), 1)
    truth = torch.cat([q.grad.flatten() for q in truth.parameters()])
    estimates = []
    for _ in range(1500):
        late = [name for name, q in zip(local.workers, p, strict=True) if rng.random() < q]
        plan = with_shares(local.plan(), (0.6, 0.3, 0.1), 7, p)
        stepped = local.round(plan, late=late).loss is not None
        estimates.append(local.trainer.accumulator * stepped)
        local.trainer.scheduler.timings.clear()  # keep all three in the plan
    estimates = torch.stack(estimates)
    standard_error = (estimates.var(0).sum() / len(estimates)).sqrt()
    assert (estimates.mean(0) - truth).norm() < 2.5 * standard_error < 0.1 * truth.norm()


def test_late_and_repeated_uploads_stay_out_of_the_estimate():
    local = Local(Regression())
    current = Round(local.plan())
    work = current.plan.assignments
    first, second = (local.workers["w0"].compute(work[name]) for name in ("w0", "w1"))
    current.answer("w0", Response(work["w0"], 0.9, True), first)
    current.answer("w0", Response(work["w0"], 0.95, True), second)
    current.answer("w1", Response(work["w1"], 1.01, True), second)
    assert current.awaited == {"w2"}
    current.close()
    current.answer("w2", Response(work["w2"], 0.5, True), second)
    assert [(each.name, each.upload) for each in current.counted] == [("w0", first)]
    assert list(current.outcomes.values()) == [Outcome.ON_TIME, Outcome.LATE, Outcome.LATE]
    assert current.responses["w1"].seconds == 1.01  # late, but the latency model still learns from it


def test_a_round_without_an_answer_counts_and_makes_no_step():
    local = Local(Regression())
    local.round()
    before = local.trainer.parameters.clone()
    assert local.round(late=local.workers).loss is None
    assert local.trainer.rounds_done == 2
    assert torch.equal(local.trainer.parameters, before)


def test_quantizer_seeds_differ_by_worker_round_and_run_but_repeat_with_the_run():
    def seeds(run_seed):
        local = Local(Regression(), f"train.seed={run_seed}")
        return [w.seed for _ in range(4) if local.round() for w in local.last.plan.assignments.values()]

    assert len({*seeds(0), *seeds(1)}) == 24
    assert seeds(0) == seeds(0)


@pytest.mark.parametrize("codec", ["rotated", "qsgd"])
@pytest.mark.parametrize("bits", [0.5, 1, 3])
def test_the_replica_closes_in_on_the_parameters(codec, bits):
    local = Local(
        Regression(hidden=400), f"coding.codec={codec}", f"coding.downlink_bits={bits}", "train.lr=1e-3"
    )
    local.run(5)
    downlink = local.trainer.downlink
    gap = np.linalg.norm(downlink.parameters - downlink.replica)
    for _ in range(40):
        local.send(downlink.publish(bits, b"", np.empty_like(downlink.replica)))
    assert np.linalg.norm(downlink.parameters - downlink.replica) < 0.01 * gap


@pytest.mark.parametrize("bits", [0.25, 0.5, 1, 2])
def test_the_replica_does_not_trail_and_drifts_as_far_as_stated(bits):
    parameters, step = torch.zeros(40_960), torch.randn(40_960, generator=torch.Generator().manual_seed(0))
    downlink, gaps = Downlink(parameters, 0, 0.0, exact=False), []
    for _ in range(400):
        parameters += step
        downlink.publish(bits, b"", np.empty_like(downlink.replica))
        gaps.append(downlink.parameters - downlink.replica)
    gaps, energy = np.array(gaps[50:]), float(step @ step)
    assert abs(gaps.mean(axis=0) @ step.numpy() / energy) < 0.05  # in rounds
    assert 0.6 < np.square(gaps).sum(axis=1).mean() / energy / drift(bits) < 1.6


def test_a_replica_that_differs_is_caught_and_mended_by_a_snapshot():
    local = Local(Regression(), workers=1)
    replica = local.workers["w0"].replica
    local.round()
    replica._values[3] += 1e-3
    with pytest.raises(OutOfStep, match="checksum"):
        local.send(local.trainer.downlink.publish(3, b"", np.empty(local.trainer.layout.size, np.float32)))
    with pytest.raises(OutOfStep, match="snapshot"):
        replica.load()
    local.send(local.trainer.snapshot())
    assert local.round().loss is not None


def test_a_worker_that_is_behind_gets_whichever_is_smaller():
    log = UpdateLog(snapshot_size=4000)
    for version in range(1, 21):
        log.append(Update(version, False, bytes(900), b""))
    assert [update.version for update in log.since(16)] == [17, 18, 19, 20]
    assert log.since(20) == []
    assert log.since(15) is None


def test_the_noise_estimate_finds_the_per_sample_variance():
    task = Regression(hidden=200, samples=2000)
    local = Local(task, "train.batch_size=24", "train.lr=1e-30", "coding.bits=2", "coding.downlink_bits=32")
    model = local.trainer.export()
    each = [
        torch.autograd.grad(task.loss(model, task.dataset()[i : i + 1]), model.parameters())
        for i in range(2000)
    ]
    each = torch.stack([torch.cat([g.flatten() for g in sample]) for sample in each])
    truth = float(each.var(0, correction=0).sum() / each.mean(0).square().sum())
    estimates = [local.trainer.noise.nu for _ in range(500) if local.round()]
    assert np.mean(estimates[100:]) == pytest.approx(truth, rel=0.15)


def test_stale_work_stops_between_micro_batches():
    batches = []

    class Counting(Regression):
        def loss(self, model, batch):
            batches.append(len(batch[0]))
            return super().loss(model, batch)

    local = Local(Counting(), "train.batch_size=40", workers=1, micro_batch=10)
    batches.clear()  # of the trial
    assert local.workers["w0"].compute(local.plan().assignments["w0"], lambda: len(batches) >= 2) is None
    assert batches == [10, 10]


def test_a_run_under_one_bit_resumes_exactly():
    first, second = (
        Local(Regression(hidden=900), "coding.downlink_bits=0.5", "train.lr=1e-4") for _ in range(2)
    )
    first.run(4)
    restore(second.trainer, capture(first.trainer, copy=True))
    second.send(second.trainer.snapshot())
    assert [step.update.checksum for step in first.run(3)] == [step.update.checksum for step in second.run(3)]
