"""The quantizers are unbiased, and their errors are independent from seed to seed and block to block."""

import numpy as np
import pytest

from gradcode.codec import get

DRAWS = 1500
QUANTIZERS = [
    ("rotated", None, 1),
    ("rotated", None, 2),
    ("rotated", None, 5),
    ("qsgd", None, 4),
    ("qsgd", 64, 2),
]


def vector(kind, length):
    rng = np.random.default_rng(length)
    x = np.ones(length) if kind == "constant" else rng.standard_normal(length)
    if kind == "sparse":
        x[:-2] *= rng.random(length - 2) < 0.005
    if kind == "one-hot":
        x[:-1] = 0
    return x.astype(np.float32)


def errors(codec, x, bits):
    """One row for each of many consecutive seeds."""
    decoded = [codec.decode(codec.encode(x, bits, seed)) for seed in range(DRAWS)]
    return np.array(decoded, np.float64) - x


def looks_unbiased(error, x):
    """Without bias, DRAWS · ‖mean error‖² has the mean of ‖error‖², and the mean error along x is noise."""
    variances, along = error.var(axis=0), error @ x
    rounding = 1e-6 * float(x @ x)  # of float32
    excess = DRAWS * np.sum(error.mean(axis=0) ** 2) - variances.sum()
    overall = excess <= 6 * np.sqrt(2 * np.sum(variances**2)) + rounding
    return overall and abs(along.mean()) <= 5 * along.std() / np.sqrt(DRAWS) + rounding


@pytest.mark.parametrize(("name", "bucket", "bits"), QUANTIZERS)
@pytest.mark.parametrize("kind", ["dense", "sparse", "one-hot", "constant"])
@pytest.mark.parametrize("length", [3, 1023, 1026])
def test_unbiased_and_within_the_stated_variance(name, bucket, bits, kind, length):
    codec, x = get(name, bucket=bucket), vector(kind, length)
    error = errors(codec, x, bits)
    assert looks_unbiased(error, x)
    assert np.sum(error**2) / DRAWS <= 1.05 * codec.variance(bits, length) * float(x @ x)


@pytest.mark.parametrize("bits", [1, 2, 8])
@pytest.mark.parametrize("second", [0.16, 0.5, 0.8])
def test_rotated_is_unbiased_on_two_unequal_values(bits, second):
    """This is the hardest kind of block known: a rotation of only two passes fails here."""
    codec, blocks = get("rotated"), np.zeros((10_000, 1024), np.float32)
    blocks[:, :2] = 1, second
    decoded = codec.decode(codec.encode(blocks.ravel(), bits, 0)).reshape(blocks.shape)
    error = decoded[:, :2].astype(np.float64) - blocks[:, :2]
    assert (np.abs(error.mean(axis=0)) < 5 * error.std(axis=0) / np.sqrt(len(blocks))).all()


def test_the_bound_catches_a_small_bias():
    x = vector("dense", 1023)
    error = errors(get("rotated"), x, 2)
    assert not looks_unbiased(error - 0.001 * x, x)
    assert not looks_unbiased(error + 0.01 * np.roll(x, 1), x)


@pytest.mark.parametrize(("name", "bucket", "bits"), [("rotated", None, 2), ("qsgd", 1024, 8)])
@pytest.mark.parametrize("first", [0, 2**32 - 1, 2**63 - 1, 2**64 - 2])
def test_neighbouring_seeds_and_blocks_err_independently(name, bucket, bits, first):
    codec, x = get(name, bucket=bucket), np.tile(vector("dense", 1024), 8)
    rows = np.concatenate([codec.decode(codec.encode(x, bits, seed)) - x for seed in (first, first + 1)])
    correlations = np.corrcoef(rows.reshape(16, 1024)) - np.eye(16)
    assert np.abs(correlations).max() < 5 / np.sqrt(1024)
