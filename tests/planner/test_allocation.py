"""`dp` against brute force, and `fast` against `dp`."""

import doctest
import itertools

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays

from gradcode.planner import allocation
from gradcode.planner.allocation import ALLOCATORS, dp, fast

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")
seeded = settings(derandomize=True, deadline=None, database=None, max_examples=200)


@st.composite
def problems(draw, entries):
    workers, widths = draw(st.integers(1, 4)), draw(st.integers(1, 5))
    table = draw(arrays(np.float64, (workers, widths), elements=entries, fill=st.nothing()))
    return table, draw(st.integers(0, workers * (widths - 1)))


def every_split(table, spare):
    splits = itertools.product(range(table.shape[1]), repeat=len(table))
    return [np.array(split) for split in splits if sum(split) == spare]


def utility(table, split):
    return table[np.arange(len(table)), split].sum()


def qsgd_phi(bits):
    return 5_400_000 / (4 * (2.0 ** (bits - 1) - 1) ** 2)


def qsgd_table(p, eta):
    return (1 - p[:, None]) / (p[:, None] + eta * qsgd_phi(np.arange(2, 33)))


def test_docstring_examples():
    failed, attempted = doctest.testmod(allocation)
    assert attempted and not failed


@seeded
@given(problems(st.floats(0, 1e9)))
def test_dp_equals_brute_force(problem):
    table, spare = problem
    split = dp(table, spare)
    best = max(utility(table, other) for other in every_split(table, spare))
    assert split.sum() == spare
    assert utility(table, split) == pytest.approx(best, abs=1e-11 * table.max())


@seeded
@given(problems(st.integers(0, 3).map(float)))
def test_dp_takes_the_most_even_of_the_best_splits(problem):
    table, spare = problem

    def rank(split):
        return utility(table, split), -np.sum(split**2)

    assert rank(dp(table, spare)) == max(map(rank, every_split(table, spare)))


@seeded
@given(problems(st.floats(0, 100)))
def test_fast_spends_the_budget_within_the_cap_on_any_table(problem):
    table, spare = problem
    assert fast(table, spare).tolist() in [split.tolist() for split in every_split(table, spare)]


@pytest.mark.parametrize("allocator", [dp, fast])
@pytest.mark.parametrize("row", [np.zeros(8), np.full(8, 1e9), 0.1 * np.arange(8), np.sqrt(np.arange(8))])
def test_equal_workers_get_an_even_split_with_the_remainder_first(allocator, row):
    assert allocator(np.tile(row, (5, 1)), 12).tolist() == [3, 3, 2, 2, 2]


@pytest.mark.parametrize("balanced", [False, True])
@pytest.mark.parametrize("k", [10, 50])
def test_fast_is_within_a_thousandth_of_dp_on_the_papers_range(k, balanced):
    rng = np.random.default_rng(k)
    for spare in np.linspace(k, 10 * k, 91, dtype=int).tolist():
        p = np.exp(-0.1 * rng.uniform(0.1, 2, k))
        table = qsgd_table(p, p.mean() / qsgd_phi(2 + spare / k) if balanced else 1.0)
        split = fast(table, spare)
        assert split.sum() == spare
        assert 0.999 <= utility(table, split) / utility(table, dp(table, spare)) <= 1 + 1e-9


def test_dp_equals_greedy_for_a_thousand_workers_with_diminishing_gains():
    gains = -np.sort(-np.random.default_rng(0).uniform(size=(1000, 7)))
    table = np.cumsum(np.c_[np.ones(1000), gains], axis=1)
    price = np.sort(gains, axis=None)[-2000]
    assert np.array_equal(dp(table, 2000), (gains >= price).sum(axis=1))


@pytest.mark.parametrize("name", ["greedy", "equal", "lagrangian"])
@pytest.mark.parametrize("seed", range(10))
def test_the_simple_allocators_spend_the_budget_and_two_are_exact_where_gains_only_fall(name, seed):
    rng = np.random.default_rng(seed)
    table = np.sort(rng.random((4, 5)))[:, ::-1].cumsum(axis=1)
    for spare in range(17):
        split = ALLOCATORS[name](table, spare)
        assert split.sum() == spare and 0 <= split.min() <= split.max() <= 4
        if name == "equal":
            assert np.ptp(split) <= 1 and split[table.sum(axis=1).argmax()] == split.max()
        else:
            assert split.tolist() == dp(table, spare).tolist()
