"""Whole plans: the estimate that they give, the edge cases, and the errors."""

import doctest
import itertools
from functools import partial

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from gradcode import planner
from gradcode.codec import get
from gradcode.planner import PlanError, plan, planning

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")
seeded = settings(derandomize=True, deadline=None, database=None)


def variance(bits):
    return 2 * 4.0**-bits


CODEC = {"variance": variance, "widths": range(1, 9)}


def exact_moments(result, gradients):
    """The estimate's mean and squared error over every pattern of stragglers and of quantizer errors.

    The quantizer scales its input by 1 ± √φ: it is unbiased, and its relative variance is exactly φ.
    """
    messages = result.encoding @ gradients
    outcomes = [
        [(p, 0.0), ((1 - p) / 2, 1 - error), ((1 - p) / 2, 1 + error)]
        for p, error in zip(result.p, np.sqrt(variance(result.bits)), strict=True)
    ]
    patterns = np.array(list(itertools.product(*outcomes)))  # (3^k, k, 2)
    chances, estimates = patterns[..., 0].prod(axis=1), (patterns[..., 1] * result.decoding) @ messages
    return chances @ estimates, chances @ np.sum((estimates - gradients.sum(axis=0)) ** 2, axis=1)


def test_docstring_examples():
    failed, attempted = doctest.testmod(planning)
    assert attempted and not failed


def test_public_names():
    assert sorted(planner.__all__) == ["Plan", "PlanError", "plan"]


@seeded
@given(
    p=st.lists(st.sampled_from([0.0, 1.0]) | st.floats(0, 0.99), min_size=1, max_size=5).filter(
        lambda p: min(p) < 1
    ),
    bits=st.integers(1, 8),
    n=st.integers(1, 9),
    eta=st.sampled_from([1.0, 0.0, 30.0, "balanced"]),
    noise=st.sampled_from([0.0, 0.5]),
)
def test_estimate_is_unbiased_and_within_the_bound(p, bits, n, eta, noise):
    result = plan(p, bits * len(p), n, eta=eta, noise=noise, **CODEC)
    gradients = np.random.default_rng(n).normal(1, 1, (n, 3))
    mean, error = exact_moments(result, gradients)
    assert_allclose(mean, gradients.sum(axis=0), atol=1e-9)
    assert error <= n**2 * np.sum(gradients**2, axis=1).max() * result.error_bound * (1 + 1e-9)


def test_equal_gradients_reach_lemma_2s_bound():
    result = plan([0.1, 0.5, 0.9], 9, 6, **CODEC)
    _, error = exact_moments(result, np.ones((6, 1)))
    assert error == pytest.approx(6**2 / result.utility)
    assert result.error_bound == pytest.approx(1 / result.utility)


@pytest.mark.parametrize(("name", "total_bits"), [("rotated", 6), ("qsgd", 18), ("none", 96)])
def test_estimate_is_unbiased_and_within_the_bound_with_real_codecs(name, total_bits):
    codec, rng, n, dimension, draws = get(name), np.random.default_rng(0), 5, 1024, 1500
    phi = partial(codec.variance, dimension=dimension)
    result = plan([0.2, 0.3, 0.5], total_bits, n, variance=phi, widths=codec.widths)
    gradients = rng.normal(0.5, 1, (n, dimension))
    messages = (result.encoding @ gradients).astype(np.float32)

    errors = np.tile(-gradients.sum(axis=0), (draws, 1))
    for draw, i in np.argwhere(rng.uniform(size=(draws, 3)) >= result.p).tolist():
        payload = codec.encode(messages[i], int(result.bits[i]), 3 * draw + i)
        errors[draw] += result.decoding[i] * codec.decode(payload)

    squared_error = np.mean(np.sum(errors**2, axis=1))
    assert squared_error <= n**2 * np.sum(gradients**2, axis=1).max() * result.error_bound
    assert np.sum(errors.mean(axis=0) ** 2) <= 5 * squared_error / draws  # 1, not 5, is expected with no bias


@pytest.mark.parametrize("seed", range(4))
def test_bits_maximise_the_stated_utility(seed):
    rng = np.random.default_rng(seed)
    p, noise, eta = rng.uniform(0, 0.6, 3), rng.uniform(0, 0.3, 3), 5.0

    def utility(bits):
        return np.sum(1 / ((1 + eta * variance(np.array(bits))) * (1 + noise) / (1 - p) - 1))

    best = max((bits for bits in itertools.product(range(1, 9), repeat=3) if sum(bits) == 10), key=utility)
    result = plan(p, 10, 4, eta=eta, noise=noise, **CODEC)
    assert tuple(result.bits) == best
    assert result.utility == pytest.approx(utility(best))
    assert tuple(planning.allocate(p, 10, eta=eta, noise=noise, **CODEC)) == best


@pytest.mark.parametrize("allocator", ["dp", "fast"])
@pytest.mark.parametrize("eta", [1.0, "balanced"])
@pytest.mark.parametrize(
    "p", [[0, 0, 0], [0, 0.5, 1], [1, 1], [0.3], [1], [0.4] * 9, [0, 1 - 1e-16]], ids=str
)
def test_edge_cases_give_valid_plans(p, eta, allocator):
    for bits in [1, 3, 8]:
        result = plan(p, bits * len(p), 4, eta=eta, allocator=allocator, **CODEC)
        assert result.bits.sum() == bits * len(p)
        assert all(width in CODEC["widths"] for width in result.bits.tolist())
        assert result.shares.sum() == pytest.approx(1)
        assert_allclose(result.alpha.sum(axis=0), 1)
        assert np.isfinite([result.utility, result.eta, *result.decoding, *result.encoding.flat]).all()
        assert ((result.decoding > 0) == (result.p < 1)).all()
        assert np.isfinite(result.error_bound) == (min(p) < 1)


def test_noise_spreads_the_weight_over_a_healthy_cluster():
    p = [0.0] + [0.05] * 7
    assert plan(p, 24, 8, **CODEC).shares[0] > 0.9
    adaptive = plan(p, 24, 8, noise=4.0, **CODEC)
    assert adaptive.bits.tolist() == [3] * 8
    assert_allclose(adaptive.shares, 1 / 8, atol=0.01)


def test_balanced_eta_equates_the_two_errors_at_a_fractional_width():
    assert plan([0.2, 0.6], 5, 2, eta="balanced", **CODEC).eta * variance(2.5) == pytest.approx(0.4)


@pytest.mark.parametrize("allocator", ["dp", "fast"])
def test_balanced_eta_splits_a_punctual_cluster_evenly(allocator):
    result = plan([0, 0, 0, 0], 14, 4, eta="balanced", allocator=allocator, **CODEC)
    assert result.bits.tolist() == [4, 4, 3, 3]
    assert result.shares.tolist() == [0.25] * 4


def test_balanced_eta_is_one_for_a_lossless_codec():
    assert planning.resolve_eta("balanced", [0.5], 32, lambda bits: 0.0) == 1


def test_a_plan_keeps_its_own_p():
    p = np.array([0.1, 0.2])
    result = plan(p, 6, 2, **CODEC)
    p[0] = 0.9
    assert result.p[0] == 0.1


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"total_bits": 1}, "from 2 to 16"),
        ({"total_bits": 17}, "from 2 to 16"),
        ({"total_bits": 6.5}, "whole number"),
        ({"widths": range(32, 33)}, "exactly 64"),
        ({"widths": range(0)}, "widths must"),
        ({"p": []}, "no workers"),
        ({"p": [0.1, np.nan]}, "worker 2 of 2 has nan"),
        ({"p": [-0.1, 0.5]}, "worker 1 of 2 has -0.1"),
        ({"p": [0.1, 1.5]}, "from 0 to 1"),
        ({"p": [[0.1, 0.5]]}, "flat list"),
        ({"p": ["slow"]}, "p must hold numbers"),
        ({"partitions": 0}, "partitions must"),
        ({"eta": -1}, "eta must"),
        ({"eta": np.nan}, "eta must"),
        ({"eta": np.inf}, "eta must"),
        ({"eta": "auto"}, "eta must"),
        ({"allocator": "best"}, "one of dp, fast"),
        ({"noise": -1}, "noise must be a finite"),
        ({"noise": [1, 2, 3]}, "one a worker"),
        ({"variance": lambda bits: np.nan}, "variance must"),
    ],
)
def test_bad_input_is_named(change, message):
    with pytest.raises(PlanError, match=message):
        plan(**{"p": [0.1, 0.5], "total_bits": 6, "partitions": 4, **CODEC, **change})
