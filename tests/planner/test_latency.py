import numpy as np
import pytest
from scipy import optimize, stats

from gradcode.planner.deadline import candidates, choose_deadline, expected_length
from gradcode.planner.latency import fit, late_curve, late_probability

MODELS = ["shifted_exponential", "exponential", "empirical"]


def censor(times, limits):
    return np.minimum(times, limits), times <= limits


@pytest.mark.parametrize("seed", range(5))
def test_the_fit_maximises_the_censored_likelihood(seed):
    rng = np.random.default_rng(seed)
    times, answered = censor(1 + rng.exponential(2, 200), rng.uniform(0.5, 4, 200))

    def negative_log_likelihood(theta):
        law = stats.expon(loc=theta[0], scale=1 / theta[1])
        return -(law.logpdf(times[answered]).sum() + law.logsf(times[~answered]).sum())

    best = optimize.minimize(negative_log_likelihood, [0.5, 1], method="Nelder-Mead", options={"xatol": 1e-7})
    found = fit(times, answered)
    assert negative_log_likelihood([found.shift, found.rate]) <= best.fun + 1e-9
    assert [found.shift, found.rate] == pytest.approx(best.x, rel=0.1)
    assert fit(times, answered, shifted=False).rate == pytest.approx(answered.sum() / times.sum())


@pytest.mark.parametrize("seed", range(5))
def test_the_empirical_model_is_kaplan_meier(seed):
    rng = np.random.default_rng(seed)
    times, answered = censor(rng.lognormal(size=60).round(1), rng.uniform(0.5, 4, 60).round(1))
    deadlines = np.arange(0, 10 * times.max()) / 10
    expected = stats.ecdf(stats.CensoredData.right_censored(times, ~answered)).sf.evaluate(deadlines)
    np.testing.assert_allclose(late_curve(times, answered, deadlines, "empirical"), expected, atol=1e-6)


def test_the_fit_sees_past_the_point_where_work_was_abandoned():
    times, answered = censor(1 + np.random.default_rng(0).exponential(1, 5000), 1.5)
    deadlines = np.array([0.9, 1.2, 1.5, 2.5, 4])
    truth = np.exp(-np.maximum(deadlines - 1, 0))
    np.testing.assert_allclose(
        late_curve(times, answered, deadlines, "shifted_exponential"), truth, atol=0.02
    )


@pytest.mark.parametrize("model", MODELS)
def test_the_count_corrects_a_fit_of_the_wrong_shape(model):
    rng = np.random.default_rng(0)
    times, answered = censor(rng.uniform(0.1, 0.11, 400) + 5 * (np.arange(400) % 4 == 0), 1.0)
    assert late_probability(times, answered, 1.0, model) == pytest.approx(0.25, abs=0.005)


def test_the_weight_is_nearly_unbiased_where_the_plain_ratio_is_not():
    rng = np.random.default_rng(0)
    samples = [censor(1 + rng.exponential(0.1 / -np.log(0.9), 100), 1.1) for _ in range(2000)]
    weights = [1 / (1 - late_probability(*sample, 1.1, "shifted_exponential")) for sample in samples]
    ratios = [100 / answered.sum() for _, answered in samples]
    assert abs(np.mean(weights) * 0.1 - 1) < 0.06 < 0.09 < np.mean(ratios) * 0.1 - 1


@pytest.mark.parametrize("model", MODELS)
def test_edge_cases(model):
    def p(times, answered):
        return late_probability(np.array(times, float), np.array(answered, bool), 1.0, model)

    assert p([], []) == p([0.5], [1]) == p([0.0, 0.0, 1.0], [1, 1, 1]) == 0
    assert 0.99 < p([1] * 99, [0] * 99) < 1
    assert 0.99 < p([np.inf] * 99, [0] * 99) < 1
    assert p([0.01] * 500 + [np.inf] * 500, [1] * 500 + [0] * 500) == pytest.approx(0.5, abs=0.01)


def exponential_curves(times, means, shift=0.05):
    return np.exp(-np.maximum(times - shift, 0) / np.array(means)[:, None])


def test_expected_length_agrees_with_sampling():
    times, means = candidates(10), [0.02, 0.1, 0.5]
    slowest = 0.05 + np.random.default_rng(0).exponential(means, (100_000, 3)).max(axis=1)
    sampled = [np.minimum(slowest, deadline).mean() for deadline in times]
    np.testing.assert_allclose(
        expected_length(times, 1 - np.prod(1 - exponential_curves(times, means), axis=0)), sampled, rtol=0.01
    )


@pytest.mark.parametrize("max_variance", [1.1, 2, 1000])
def test_the_deadline_is_the_best_that_the_variance_limit_allows(max_variance):
    times, means = candidates(300), [0.025, 0.05, 0.1, 0.5]
    slowest = 0.05 + np.random.default_rng(0).exponential(means, (20_000, 4)).max(axis=1)
    late = exponential_curves(times, means)
    utility = ((1 - late) / (1.04 * 2 - (1 - late))).sum(axis=0)
    price = {
        t: (1 + 1 / s) * (0.01 + np.minimum(slowest, t).mean())
        for t, s in zip(times, utility, strict=True)
        if s * max_variance >= utility[-1]
    }
    chosen = choose_deadline(
        times, late, np.full(4, 0.04), np.ones(4), overhead=0.01, max_variance=max_variance
    )
    assert price[chosen] <= 1.015 * min(price.values())


def test_a_healthy_cluster_gets_a_margin_but_not_the_longest_deadline():
    times = candidates(300)
    late = exponential_curves(times, [0.002] * 4)
    assert 0.08 < choose_deadline(times, late, np.zeros(4), np.ones(4), overhead=0, max_variance=2) < 0.15
