"""The closed forms of the gradient code, against independent answers."""

import doctest
from fractions import Fraction

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from gradcode.planner import code

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")
seeded = settings(derandomize=True, deadline=None, database=None)


def test_docstring_examples():
    failed, attempted = doctest.testmod(code)
    assert attempted and not failed


@seeded
@given(st.floats(0, 1, exclude_max=True), st.floats(1e-9, 1e7), st.just(0.0) | st.floats(0, 100))
def test_costs_match_exact_arithmetic_even_when_tiny(p, phi, noise):
    exact = (1 + Fraction(phi)) * (1 + Fraction(noise)) / (1 - Fraction(p)) - 1
    assert_allclose(code.costs(p, phi, noise), float(exact), rtol=1e-14)


def test_costs_broadcast_from_the_floor_to_infinity():
    table = code.costs([[0.0], [0.5], [1.0]], [0.0, 1.0])
    assert table.tolist() == [[code.COST_FLOOR, 1.0], [1.0, 3.0], [np.inf, np.inf]]


@seeded
@given(st.lists(st.floats(0.01, 100), min_size=1, max_size=6), st.integers(1, 5))
def test_shares_solve_the_convex_programme(costs, n):
    """Solve the optimality conditions of min Σ c_i (Σ_j α_ij)², with columns summing to 1, over all of α."""
    costs, k = np.array(costs), len(costs)
    row_sums, column_sums = np.kron(np.eye(k), np.ones(n)), np.kron(np.ones(k), np.eye(n))
    hessian = 2 * row_sums.T @ np.diag(costs) @ row_sums
    system = np.block([[hessian, column_sums.T], [column_sums, np.zeros((n, n))]])
    solution = np.linalg.lstsq(system, np.r_[np.zeros(k * n), np.ones(n)], rcond=1e-12)[0]
    mass = row_sums @ solution[: k * n]

    shares = code.shares(costs)
    assert_allclose(shares, mass / n, atol=1e-8)
    assert code.error_bound(costs, shares) == pytest.approx(costs @ mass**2 / n**2)
    assert code.error_bound(costs, shares) == pytest.approx(1 / np.sum(1 / costs))


def test_infinite_cost_gets_no_share_unless_all_are_infinite():
    assert code.shares(np.array([2.0, np.inf, 2.0])).tolist() == [0.5, 0.0, 0.5]
    assert code.shares(np.full(4, np.inf)).tolist() == [0.25] * 4


weights = st.sampled_from([0.0, 1e-300, 1e-17, 1e-15, 1e-12, 1e-11, 1.0, 2.0]) | st.floats(1e-6, 10)


@settings(seeded, max_examples=400)
@given(st.lists(weights, min_size=1, max_size=30).filter(any), st.integers(1, 70))
def test_intervals_cover_every_partition_once_and_sparsely(weights, n):
    shares = np.array(weights) / sum(weights)
    alpha = code.intervals(shares, n)

    assert alpha.shape == (len(shares), n)
    assert (alpha >= 0).all()
    assert_allclose(alpha.sum(axis=0), 1, rtol=1e-14)
    assert_allclose(alpha.sum(axis=1) / n, shares, rtol=1e-8, atol=1e-11)
    assert np.count_nonzero(alpha) <= n + len(shares) - 1
    assert (alpha.any(axis=1) == (shares > 0)).all()
    assert all((np.diff(np.flatnonzero(row)) == 1).all() for row in alpha)
    assert_allclose(code.encoding(alpha).sum(axis=1), shares > 0, rtol=1e-13)


@seeded
@given(st.lists(st.integers(1, 9), min_size=1, max_size=60), st.integers(1, 7))
def test_whole_partitions_leave_no_slivers(counts, multiple):
    counts = multiple * np.array(counts)
    alpha = code.intervals(counts / counts.sum(), counts.sum())
    assert np.array_equal(alpha, np.repeat(np.eye(len(counts)), counts, axis=1))


def test_a_worker_that_never_answers_weighs_nothing():
    assert code.decoding(np.eye(2), np.array([0.75, 1.0])).tolist() == [4.0, 0.0]


@pytest.mark.parametrize("balance", [0.01, 1.0, 50.0])
@pytest.mark.parametrize("seed", range(3))
def test_two_track_decoder_minimises_its_objective(seed, balance):
    rng = np.random.default_rng(seed)
    p, phi, n = rng.uniform(0, 0.95, 5), rng.uniform(0.01, 2, 5), 7
    costs = code.costs(p, phi)
    alpha = code.intervals(code.shares(costs), n)
    a = code.encoding(alpha)

    # The objective, Λ · bias² + variance, is the squared norm of these terms, which are affine in v.
    def terms(v):
        bias = np.sum(1 - ((1 - p) * v) @ a)
        return np.r_[np.sqrt(balance) * bias, np.sqrt((1 - p) * (p + phi)) * v * a.sum(axis=1)]

    at_zero = terms(np.zeros(5))
    slopes = np.column_stack([terms(unit) - at_zero for unit in np.eye(5)])
    best = np.linalg.lstsq(slopes, -at_zero)[0]

    assert_allclose(code.decoding(alpha, p) * code.two_track_scale(np.sum(1 / costs), balance), best)
