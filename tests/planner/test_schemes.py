"""Each scheme against its definition, with expectations taken over every set of arrivals."""

import itertools
from typing import get_args

import numpy as np
import pytest
from numpy.testing import assert_allclose

from gradcode.planner import code
from gradcode.planner.schemes import SCHEMES, Setting
from gradcode.planner.sparsity import sparse_intervals
from gradcode.training.config import CodingConfig


def build(name, k=6, n=12, d=2, seed=0):
    rng = np.random.default_rng(seed)
    p = rng.uniform(0.1, 0.9, k)
    return SCHEMES[name].build(Setting(p, code.costs(p, rng.uniform(0, 1, k)), n, d, seed)), p


def counted(built, arrived, p):
    """How often each partition's gradient is in the estimate of their sum."""
    return built.alpha.shape[1] * built.decode(arrived, p) @ code.encoding(built.alpha)


def arrivals(k):
    return [np.array(bits, dtype=bool) for bits in itertools.product([0, 1], repeat=k)]


def expected(built, p):
    return sum(np.where(here, 1 - p, p).prod() * counted(built, here, p) for here in arrivals(len(p)))


def test_the_config_offers_every_scheme():
    assert set(get_args(CodingConfig.model_fields["scheme"].annotation)) == set(SCHEMES)


@pytest.mark.parametrize("name", ["sgc", "osgc", "optimal", "adaptive"])
@pytest.mark.parametrize(("k", "n", "d"), [(6, 12, 2), (5, 3, 3), (1, 4, 2)])
def test_unbiased(name, k, n, d):
    assert_allclose(expected(*build(name, k, n, d)), 1)


@pytest.mark.parametrize("name", SCHEMES)
@pytest.mark.parametrize(("k", "n", "d"), [(1, 1, 2), (2, 64, 5), (5, 3, 2), (7, 64, 3), (4, 9, 1)])
def test_any_size_gives_shares_and_no_weight_to_the_absent(name, k, n, d):
    built, p = build(name, k, n, d)
    assert built.alpha.shape == (k, n)
    assert built.shares.sum() == pytest.approx(1)
    for here in arrivals(k):
        weights = built.decode(here, p)
        assert np.isfinite(weights).all()
        assert not weights[~here].any()
    if name != "bgc":
        assert_allclose(counted(built, np.ones(k, dtype=bool), np.zeros(k)), 1)


def test_ignore_loses_what_is_late_and_mean_scales_up_the_rest():
    here = np.array([1, 0, 0, 1, 0, 0], dtype=bool)
    for name, weight in (("ignore", 1), ("mean", 3)):
        built, p = build(name)
        assert_allclose(counted(built, here, p), weight * np.repeat(here, 2))


def test_bgc_holds_each_partition_with_probability_d_over_k_and_sums():
    built, p = build("bgc", k=10, n=5000, d=3)
    assert set(np.unique(built.alpha)) == {0, 1}
    assert_allclose(built.alpha.mean(axis=1), 0.3, atol=0.025)
    assert_allclose(counted(built, p < 0.5, p), built.alpha[p < 0.5].sum(axis=0))


def test_erasurehead_counts_a_block_once_if_any_of_its_group_answers():
    built, p = build("erasurehead")
    for here in arrivals(6):
        assert_allclose(counted(built, here, p), np.repeat(here.reshape(3, 2).any(axis=1), 4))
        assert np.count_nonzero(built.decode(here, p)) == here.reshape(3, 2).any(axis=1).sum()


@pytest.mark.parametrize(("k", "d"), [(6, 2), (6, 3), (9, 3)])
@pytest.mark.parametrize("seed", range(3))
def test_od_is_a_simple_regular_graph_with_least_squares_weights(k, d, seed):
    built, p = build("od", k, 2 * k // d, d, seed)
    assert (built.alpha.sum(axis=0) == d).all()
    assert ((built.alpha == 1).sum(axis=1) == 2).all()
    assert len(np.unique(built.alpha, axis=0)) == k
    for here in arrivals(k)[::5]:  # the normal equations: the error is orthogonal to what arrived
        assert_allclose(built.alpha[here] @ (counted(built, here, p) - 1), 0, atol=1e-9)


def test_od_spreads_its_edges_where_double_ones_cannot_be_avoided():
    built, _ = build("od", k=50, n=5, d=20)
    assert (built.alpha.sum(axis=0) == 20).all()
    assert len(np.unique(built.alpha, axis=0)) == 10


def test_sgc_gives_each_partition_to_d_workers_with_the_papers_coefficient():
    built, p = build("sgc", n=600, d=3)
    assert ((built.alpha > 0).sum(axis=0) == 3).all()
    assert_allclose((built.alpha > 0).mean(axis=1), 0.5, atol=0.07)
    assert_allclose(counted(built, np.arange(6) == 2, p), (built.alpha[2] > 0) / (3 * (1 - p[2])))


def test_osgc_shares_follow_the_odds_of_being_on_time_alone():
    built, p = build("osgc")
    assert_allclose(built.shares, (1 - p) / p / ((1 - p) / p).sum())


@pytest.mark.parametrize("seed", range(60))
def test_the_sparse_code_has_as_few_entries_as_any_order_gives(seed):
    rng = np.random.default_rng(seed)
    k, n = rng.integers(2, 7), rng.integers(1, 6)
    shares = rng.multinomial(8 * n, np.ones(k) / k) / (8 * n)
    alpha = sparse_intervals(shares, n)
    assert_allclose(alpha.sum(axis=0), 1)
    assert_allclose(alpha.sum(axis=1), n * shares, atol=1e-12)
    orders = itertools.permutations(range(k))
    assert np.count_nonzero(alpha) == min(
        np.count_nonzero(code.intervals(shares[list(o)], n)) for o in orders
    )


def test_pairs_are_found_among_many_workers():
    parts = np.random.default_rng(0).uniform(0.1, 0.9, 50)
    assert np.count_nonzero(sparse_intervals(np.r_[parts, 1 - parts] / 50, 50)) == 100
