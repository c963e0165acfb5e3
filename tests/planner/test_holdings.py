"""Shares and bits over holdings, against a convex solver, duality, brute force and Theorem 1."""

import doctest
import inspect
import itertools
from functools import partial

import numpy as np
import pytest
from scipy.optimize import LinearConstraint, minimize

from gradcode.codec import get
from gradcode.planner import code, plan
from gradcode.planner.allocation import ALLOCATORS, equal
from gradcode.planner.holdings import Holdings, allocate_bits, cover, rough_variance
from gradcode.planner.planning import plan_holdings

CODEC = get("rotated")
VARIANCE = partial(CODEC.variance, dimension=10**6)
PHI = np.array([VARIANCE(bits) for bits in CODEC.widths])


def random_holdings(rng, workers, shards, copies=3, even=False):
    held = [[] for _ in range(workers)]
    for shard in range(shards):
        for worker in rng.choice(workers, rng.integers(1, min(copies, workers) + 1), replace=False):
            held[worker].append(shard)
    return Holdings.of(held, np.ones(shards) if even else np.ceil(10 ** rng.uniform(0, 4, shards)))


def checked_cover(holdings, costs):
    alpha = cover(holdings, costs)
    assert alpha.has_canonical_format and (alpha.data > 0).all()
    dense = alpha.toarray()
    assert not dense[holdings.held.toarray() == 0].any()
    np.testing.assert_allclose(dense.sum(axis=0), holdings.due, rtol=1e-12)
    return dense


def variance(holdings, costs):
    return code.error_bound(costs, cover(holdings, costs).sum(axis=1))


def solver_shares(holdings, costs):
    workers, shards = holdings.held.nonzero()
    rows, columns = np.eye(len(costs))[:, workers], np.eye(len(holdings.due))[:, shards]
    result = minimize(
        lambda x: (costs @ (rows @ x) ** 2, 2 * (costs * (rows @ x)) @ rows),
        (holdings.due / columns.sum(axis=1))[shards],
        jac=True,
        method="SLSQP",
        bounds=[(0, None)] * len(workers),
        constraints=LinearConstraint(columns, holdings.due, holdings.due),
        options={"ftol": 1e-16, "maxiter": 1000},
    )
    return rows @ result.x


def duality_gap(holdings, costs, alpha):
    """How far the variance may be above the least, as a fraction. It is 0 just where KKT's conditions hold.

    Any prices μ_j give the lower bound 2 Σ μ_j w_j − Σ_i (the highest μ that i holds)² / c_i.
    """
    shares = alpha.sum(axis=1)
    prices = (costs * shares) @ alpha / holdings.due
    highest = (holdings.held.toarray() * prices).max(axis=1)
    return 1 - (2 * prices @ holdings.due - np.sum(highest**2 / costs)) / (costs @ shares**2)


def test_examples():
    failed, attempted = doctest.testmod(inspect.getmodule(cover))
    assert attempted and not failed


def test_shares_agree_with_a_convex_solver():
    for seed in range(60):
        rng = np.random.default_rng(seed)
        holdings = random_holdings(rng, workers := rng.integers(2, 11), rng.integers(1, 13))
        costs = 10 ** rng.uniform(-1, 1, workers)
        ours, theirs = checked_cover(holdings, costs).sum(axis=1), solver_shares(holdings, costs)
        np.testing.assert_allclose(ours, theirs, atol=1e-6)
        assert costs @ ours**2 == pytest.approx(costs @ theirs**2, rel=1e-9)


@pytest.mark.parametrize("decades", [(0, 0), (0, 0.1), (-2, 2), (-9, 12)])
@pytest.mark.parametrize(("workers", "shards"), [(6, 9), (40, 8), (1000, 1000)])
def test_the_optimality_conditions_hold(workers, shards, decades):
    for seed in range(2 if workers > 100 else 10):
        rng = np.random.default_rng(seed)
        holdings = random_holdings(rng, workers, shards, copies=5, even=seed % 2)
        costs = 10 ** rng.uniform(*decades, workers)
        assert abs(duality_gap(holdings, costs, checked_cover(holdings, costs))) < 1e-6


def test_equal_workers_and_shards_leave_no_slivers():
    for seed in range(40):
        holdings = random_holdings(np.random.default_rng(seed), 7, 11, even=True)
        assert cover(holdings, np.ones(7)).data.min() > 1e-3


@pytest.mark.parametrize("allocator", ALLOCATORS)
def test_where_all_hold_all_it_is_theorem_1(allocator):
    rng = np.random.default_rng(0)
    p, holdings = np.append(rng.random(6), [0, 1]), Holdings.of([range(3)] * 8, [5, 1, 30])
    options = {"variance": VARIANCE, "widths": CODEC.widths, "allocator": allocator}
    local, shared = plan_holdings(p, 24, holdings, **options), plan(p, 24, 3, **options)
    assert local.bits.tolist() == shared.bits.tolist()
    np.testing.assert_allclose(local.shares, shared.shares, rtol=1e-12)
    assert local.error_bound == pytest.approx(1 / shared.utility)


def test_a_worker_that_never_answers_gets_only_what_nobody_else_can_cover():
    holdings = Holdings.of([[0, 1], [0, 1], [1], []], [1, 3])
    alpha = checked_cover(holdings, np.array([np.inf, np.inf, 1e12, 1e-9]))
    assert alpha.tolist() == [[0.125, 0], [0.125, 0], [0, 0.75], [0, 0]]
    assert checked_cover(holdings, np.full(4, np.inf))[:, 1].tolist() == [0.25, 0.25, 0.25, 0]


def test_an_empty_shard_gets_no_weight():
    assert checked_cover(Holdings.of([[0, 1], [1]], [4, 0]), np.ones(2)).tolist() == [[1, 0], [0, 0]]


def test_the_decoder_gives_every_shard_its_due():
    rng = np.random.default_rng(0)
    holdings, p = random_holdings(rng, 6, 9), rng.uniform(0, 0.95, 6)
    result = plan_holdings(p, 18, holdings, variance=VARIANCE, widths=CODEC.widths)
    np.testing.assert_allclose(((1 - p) * result.decoding) @ result.encoding, holdings.due, rtol=1e-12)


def test_the_rough_variance_is_never_below_the_least():
    rng = np.random.default_rng(0)
    holdings, costs = random_holdings(rng, 5, 7), 10 ** rng.uniform(-2, 2, (10, 5))
    for bound, row in zip(rough_variance(holdings, costs)[0], costs, strict=True):
        assert bound >= variance(holdings, row) * (1 - 1e-9)


def excess_over_brute_force(seed, copies):
    rng = np.random.default_rng(seed)
    holdings, spare = random_holdings(rng, 3, 4, copies), int(rng.integers(1, 7))
    costs = code.costs(rng.random((3, 1)) ** 2, PHI, rng.choice([0, 0.5]))
    splits = [split for split in itertools.product(range(spare + 1), repeat=3) if sum(split) == spare]
    least = min(variance(holdings, costs[range(3), split]) for split in splits)
    return variance(holdings, costs[range(3), allocate_bits(holdings, costs, spare)]) / least - 1


def test_bits_are_the_best_without_copies():
    assert max(excess_over_brute_force(seed, copies=1) for seed in range(15)) < 1e-9


@pytest.mark.slow
def test_bits_are_mostly_the_best_with_copies():
    assert sum(excess_over_brute_force(seed, copies=3) > 1e-6 for seed in range(20)) <= 1


@pytest.mark.parametrize("allocator", ALLOCATORS)
@pytest.mark.parametrize("workers", [5, 150])
@pytest.mark.slow
def test_bits_spend_the_budget_and_never_lose_to_even_ones(workers, allocator):
    for seed, spare in enumerate([0, 3, 2 * workers, 7 * workers]):
        rng, everyone = np.random.default_rng(seed), range(workers)
        holdings, costs = random_holdings(rng, workers, workers), code.costs(rng.random((workers, 1)), PHI)
        extra = allocate_bits(holdings, costs, spare, allocator)
        assert extra.sum() == spare and 0 <= extra.min() <= extra.max() < len(PHI)
        even = costs[everyone, equal(1 / costs, spare)]
        assert variance(holdings, costs[everyone, extra]) <= variance(holdings, even)


def test_bits_go_to_those_who_answer():
    costs = code.costs(np.array([[1.0], [0.1], [0.1]]), PHI)
    assert allocate_bits(Holdings.of([[0], [1], [2]], [8, 1, 1]), costs, 6).tolist() == [0, 3, 3]
