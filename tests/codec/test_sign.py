"""The one-bit codec against its definition."""

import numpy as np
import pytest

from gradcode.codec import get


def test_each_value_is_plus_the_norm_with_probability_half_plus_its_part_of_it():
    codec, x = get("sign"), np.array([3, -4, 0, 12, 0], np.float32)
    decoded = np.array([codec.decode(codec.encode(x, 1, seed)) for seed in range(4000)])
    assert set(np.unique(decoded)) == {-13, 13}
    assert (decoded > 0).mean(axis=0) == pytest.approx(0.5 + x / 26, abs=0.03)
    assert np.square(decoded - x).sum(axis=1).mean() / 169 == pytest.approx(codec.variance(1, 5), rel=0.03)


def test_a_long_vector_keeps_its_places():
    codec, x = get("sign"), np.zeros(200_003, np.float32)
    for place, value in ((70_001, 2.0), (200_002, -2.0)):
        x[:] = 0
        x[place] = value
        assert all(codec.decode(codec.encode(x, 1, seed))[place] == value for seed in range(12))
