"""The qsgd codec against the definition and the closed-form variance in the paper."""

import numpy as np
import pytest

from gradcode.codec import get

X = np.random.default_rng(0).standard_normal(301, dtype=np.float32)


def norms(x, bucket):
    """Return the norm that each value is rounded against."""
    parts = np.split(x.astype(np.float64), range(bucket or x.size, x.size, bucket or x.size))
    return np.concatenate([np.full(part.size, np.float32(np.linalg.norm(part)), float) for part in parts])


@pytest.mark.parametrize("bucket", [None, 1, 7, 1000])
def test_codes_are_a_sign_and_a_neighbouring_grid_point(bucket):
    codec = get("qsgd", bucket=bucket)
    for bits in codec.widths:
        payload, step = codec.encode(X, bits, bits), norms(X, bucket) / (2 ** (bits - 1) - 1)
        stream = int.from_bytes(payload[-((X.size * bits + 7) // 8) :], "little")
        codes = np.array([(stream >> (i * bits)) % 2**bits for i in range(X.size)])
        np.testing.assert_array_equal(codes % 2, X < 0)
        assert np.abs(codes // 2 - np.abs(X) / step).max() < 1
        np.testing.assert_allclose(codec.decode(payload), np.sign(X) * (codes // 2) * step, rtol=1e-7)


@pytest.mark.parametrize("bucket", [None, 32])
@pytest.mark.parametrize("bits", [2, 3, 7, 13])
def test_the_error_has_its_closed_form(bucket, bits):
    codec, step = get("qsgd", bucket=bucket), norms(X, bucket) / (2 ** (bits - 1) - 1)
    fraction = np.abs(X) / step % 1
    errors = [np.sum((codec.decode(codec.encode(X, bits, seed)) - X) ** 2) for seed in range(1000)]
    expected = np.sum(step**2 * fraction * (1 - fraction))
    assert np.mean(errors) == pytest.approx(expected, abs=4 * np.std(errors) / np.sqrt(1000))


def test_variance_is_the_papers_bound():
    assert get("qsgd").variance(2, 1000) == 250
    assert get("qsgd").variance(4, 1000) == pytest.approx(1000 / 196)
    assert get("qsgd").variance(2.5, 1000) == pytest.approx(250 / (np.sqrt(8) - 1) ** 2)
    assert get("qsgd", bucket=512).variance(2, 1000) == 128
    assert get("qsgd", bucket=512).variance(2, 100) == 25
