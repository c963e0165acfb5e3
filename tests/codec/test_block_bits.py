"""Blocks with widths of their own: the least error for the bits, without bias, and nobody starved."""

import itertools

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from gradcode.codec import PayloadError, get, parallel
from gradcode.codec.rotated import Rotated


def uneven(blocks, spread, seed=0):
    rng = np.random.default_rng(seed)
    return (rng.normal(size=(blocks, 1024)) * 10 ** rng.uniform(-spread, 0, (blocks, 1))).astype(np.float32)


def draws(codec, x, bits, count):
    return np.array(
        [codec.decode(codec.encode(x.ravel(), bits, seed)).reshape(x.shape) for seed in range(count)]
    )


@pytest.mark.parametrize("seed", range(10))
def test_the_error_is_no_more_than_the_best_whole_widths_give(seed):
    codec, norms = Rotated(floor=0), 10 ** np.random.default_rng(seed).uniform(-1.5, 0, 4)
    phi = np.array([0, *(codec.variance(z, 1) for z in range(1, 9))])
    splits = [list(split) for split in itertools.product(range(1, 9), repeat=4) if sum(split) == 12]
    best = min(phi[split] @ norms**2 for split in splits) / (norms @ norms)
    assert 0.8 * best <= codec.variance_on(norms, 3) <= 1.02 * best


@pytest.mark.parametrize("bits", [0.25, 0.7, 1, 2.5])
@pytest.mark.parametrize("floor", [0, 0.5])
def test_every_block_is_unbiased_and_the_error_is_as_predicted(bits, floor):
    codec, x = Rotated(floor), uneven(20, 1.3)
    decoded = draws(codec, x, bits, 1000)
    along = (decoded * x).sum(axis=2) / (x * x).sum(axis=1)  # draws × blocks, 1 on average
    assert (np.abs(along.mean(axis=0) - 1) <= 4 * along.std(axis=0) / 1000**0.5 + 1e-5).all()
    error = np.square(decoded - x).sum() / 1000
    across = decoded - along[..., None] * x
    assert np.square(across.mean(axis=0)).sum() < 1.1 * np.square(across).sum() / 1000**2
    assert error / np.square(x).sum() == pytest.approx(
        codec.variance_on(codec.norms(x.ravel()), bits), rel=0.04
    )
    assert error / np.square(x).sum() < codec.variance(bits, x.size) * 0.8


@pytest.mark.parametrize("bits", [0.3, 1.5, 2.25])
def test_on_equal_blocks_a_fractional_width_has_the_stated_variance(bits):
    codec, x = get("rotated"), uneven(200, 0)
    error = np.square(draws(codec, x, bits, 5) - x).mean()
    assert error == pytest.approx(codec.variance(bits, x.size), rel=0.05)


def test_a_layer_of_a_millionth_the_scale_keeps_the_step_that_adam_gives_it():
    """Adam divides by the root of the second moment, so noise shortens a layer's step by √(1 + φ)."""
    x = uneven(40, 0)
    x[:10] *= 1e-6

    def step(codec):
        decoded = draws(codec, x, 2, 50)[:, :10].astype(np.float64)
        return (decoded * x[:10]).mean() / (
            np.sqrt(np.square(decoded).mean() * np.square(x[:10]).mean()) or 1
        )

    assert step(get("rotated")) > 0.79
    assert step(Rotated(floor=0)) < 0.1


@settings(derandomize=True, deadline=None, max_examples=150)
@given(
    st.lists(st.sampled_from([0, 1e-44, 1e-20, 1, 1, 3, 1e20, 3e38]), min_size=1, max_size=12),
    st.floats(1 / 16, 8),
    st.sampled_from([0, 0.5, 1]),
)
def test_any_blocks_fit_their_payload_and_use_it(scales, bits, floor):
    codec, x = Rotated(floor), np.repeat(scales, 1024).astype(np.float32)
    payload = codec.encode(x, bits, 3)
    assert np.isfinite(codec.decode(payload)).all()
    widths = np.frombuffer(payload, np.uint8, len(scales), offset=24 + 4 * len(scales))
    room = (len(payload) - 24 - 5 * len(scales)) // 128
    assert abs(room - bits * len(scales)) <= 1
    assert min(room, 8 * np.count_nonzero(scales)) - 1 <= widths.sum() <= room


@pytest.mark.parametrize("width", [3, 9])
def test_widths_beyond_the_payload_are_refused(width):
    payload = bytearray(get("rotated").encode(np.ones(4096, np.float32), 2, 0))
    payload[24 + 16] = width
    with pytest.raises(PayloadError, match="more bits than it holds"):
        get("rotated").decode(payload)


def test_threads_change_no_bit(monkeypatch):
    codec, x = get("rotated"), uneven(50, 2).ravel()[:-7]
    payload = codec.encode(x, 1.5, 0)
    decoded = codec.decode(payload)
    monkeypatch.setattr(parallel, "MIN_BLOCKS_PER_THREAD", 4)
    monkeypatch.setattr(parallel, "_threads", 3)
    assert parallel.over_blocks(lambda *span: span, 50) == [(0, 16), (16, 33), (33, 50)]
    assert codec.encode(x, 1.5, 0) == payload
    assert (codec.decode(payload) == decoded).all()
