"""What the plan counts as an upload's error."""

import numpy as np
import pytest

from gradcode.rounds.codec_variance import SAMPLE_EVERY, CodecVariance
from gradcode.training.config_file import load_config

BLOCKS = 200
SIZE = BLOCKS * 1024
ONE_BIT = np.pi / 2 - 1  # the error of an unbiased sign of a Gaussian


def gradient(decades):
    rng = np.random.default_rng(0)
    return (rng.normal(size=(BLOCKS, 1024)) * np.logspace(0, -decades, BLOCKS)[:, None]).astype("f").ravel()


def sampled(x, floor, *settings):
    distortion = CodecVariance(load_config(None, settings), SIZE, floor)
    distortion.sample(1, x)
    return distortion


@pytest.mark.parametrize("bits", [0.5, 1, 2])
def test_under_sgd_the_price_follows_the_error_that_the_codec_really_makes(bits):
    x = gradient(1)
    distortion = sampled(x, 0.0)
    decoded = [distortion.codec.decode(distortion.codec.encode(x, bits, seed=seed)) for seed in range(100)]
    phi = np.square(np.array(decoded) - x).sum(axis=1).mean() / np.square(x).sum()
    assert distortion.at(bits) == pytest.approx(phi**2 / (1 + phi), rel=0.1)


@pytest.mark.parametrize(("floor", "scheme"), [(0.5, "adaptive"), (0.0, "optimal")])
def test_under_adam_or_the_papers_scheme_uneven_blocks_do_not_lower_the_price(floor, scheme):
    assert sampled(gradient(3), floor, f"coding.scheme={scheme}").at(1) == pytest.approx(ONE_BIT, rel=1e-3)


def test_a_gradient_of_zeros_leaves_the_stated_error():
    assert sampled(np.zeros(SIZE, np.float32), 0.0).at(1) == pytest.approx(ONE_BIT, rel=1e-3)


def test_the_price_follows_a_gradient_that_becomes_even():
    distortion, even = sampled(gradient(3), 0.0), gradient(0)
    assert distortion.at(1) < 0.01
    for number in range(2, 100 * SAMPLE_EVERY):
        distortion.sample(number, even)
    assert distortion.at(1) == pytest.approx(ONE_BIT**2 / (1 + ONE_BIT), rel=0.02)
