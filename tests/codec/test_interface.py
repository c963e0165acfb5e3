"""What every codec promises: exact sizes, any layout in memory, extreme values, and no bias."""

import tracemalloc
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from gradcode.codec import NAMES, Codec, NonFiniteError, get

LARGEST = np.finfo(np.float32).max


def normal(length, seed=0):
    return np.random.default_rng(seed).standard_normal(length, dtype=np.float32)


def energy(x):
    return np.square(x, dtype=np.float64).sum()


def test_names():
    assert all(isinstance(get(name), Codec) and get(name).name == name for name in NAMES)
    assert [get(name).widths for name in NAMES] == [range(1, 9), range(2, 33), range(1, 2), range(32, 33)]
    with pytest.raises(ValueError, match="rotated, qsgd, sign, none"):
        get("gzip")


@pytest.mark.parametrize(("name", "bucket"), [("rotated", 512), ("qsgd", 0), ("qsgd", 2**32)])
def test_bad_buckets_are_refused(name, bucket):
    with pytest.raises(ValueError, match="bucket"):
        get(name, bucket=bucket)


@pytest.mark.parametrize(
    ("name", "bits", "span"),
    [("rotated", 0, "0.0625 to 8"), ("rotated", 9, "to 8"), ("qsgd", 2.5, "2 to 32"), ("qsgd", 1, "2 to 32")],
)
def test_a_bad_width_names_the_range(name, bits, span):
    with pytest.raises(ValueError, match=span):
        get(name).encode(normal(4), bits, 0)


def test_none_ignores_the_width_and_keeps_every_bit():
    codec, x = get("none"), np.array([-0.0, 1e-45, -LARGEST, 0.1], np.float32)
    payload = codec.encode(x, 3, 0)
    codec.check(payload, 3, 4)
    assert codec.decode(payload).tobytes() == x.tobytes()
    assert (codec.size(3, 4), codec.variance(3, 4)) == (24 + 16, 0)


def test_bad_arguments_are_refused(codec):
    bits, x = codec.widths[0], normal(8)
    for seed in (-1, 2**64):
        with pytest.raises(ValueError, match="seed"):
            codec.encode(x, bits, seed)
    with pytest.raises(ValueError, match="flat"):
        codec.encode(x.reshape(2, 4), bits, 0)
    payload = codec.encode(x, bits, 0)
    for out in (np.zeros(8), np.zeros(16, np.float32)[::2], np.frombuffer(bytes(32), np.float32)):
        with pytest.raises(ValueError, match="out must be"):
            codec.accumulate(payload, out, 1.0)
    with pytest.raises(ValueError, match="weight"):
        codec.accumulate(payload, x, np.nan)


@pytest.mark.parametrize("length", [0, 1, 7, 1023, 1024, 1025, 3001])
def test_every_width_is_packed(codec, length):
    blocks = -(-length // 1024)
    norms = -(-length // 100) if codec.bucket else min(length, 1)
    for bits in codec.widths:
        body = {
            "rotated": blocks * (5 + 128 * bits),
            "qsgd": 4 * norms + (length * bits + 7) // 8,
            "sign": 4 + (length + 7) // 8,
            "none": 4 * length,
        }[codec.name]
        assert len(codec.encode(normal(length), bits, 0)) == codec.size(bits, length) == 24 + body


@settings(derandomize=True, deadline=None, max_examples=60)
@given(
    data=st.data(),
    length=st.integers(0, 3100),
    exponent=st.integers(-44, 36),
    seed=st.integers(0, 2**64 - 1),
    weight=st.floats(-1, 1),
    offset=st.integers(0, 7),
)
def test_accumulate_adds_what_decode_returns(codec, data, length, exponent, seed, weight, offset):
    bits = data.draw(st.sampled_from(codec.widths))
    payload = codec.encode(normal(length, seed) * np.float32(10.0**exponent), bits, seed)
    decoded = codec.decode(payload)
    assert decoded.dtype == np.float32 and decoded.shape == (length,)

    room = np.full(length + 40, 10.0**exponent, np.float32)
    expected = room.copy()
    expected[3 : 3 + length] += np.float32(weight) * decoded
    shifted = memoryview(bytearray(offset) + payload)[offset:]
    codec.check(shifted, bits, length)
    squared_norm = codec.accumulate(shifted, room[3 : 3 + length], weight)
    np.testing.assert_array_equal(room, expected)
    assert squared_norm == pytest.approx(energy(decoded), rel=1e-5, abs=0)


def test_the_layout_of_x_does_not_matter(codec):
    bits, x = codec.widths[0], normal(2100)
    unaligned = np.frombuffer(b"." + x.tobytes(), np.float32, offset=1)
    for same in (np.repeat(x, 2)[::2], x[::-1].copy()[::-1], unaligned, x.astype(">f4")):
        assert codec.encode(same, bits, 5) == codec.encode(x, bits, 5)
    np.testing.assert_array_equal(x, normal(2100))


def test_zeros_decode_to_zeros(codec):
    for bits in codec.widths:
        assert not codec.decode(codec.encode(np.zeros(2500, np.float32), bits, 1)).any()


@pytest.mark.parametrize("size", [LARGEST, 3e38, 1e25, 1e-25, 1e-40])
@pytest.mark.parametrize("step", [1, 700])
def test_huge_and_subnormal_values_survive(codec, size, step):
    x = np.zeros(2500, np.float32)
    x[::step] = np.sign(normal(2500))[::step] * size
    for bits in (codec.widths[0], codec.widths[-1]):
        payload = codec.encode(x, bits, 2)
        decoded = codec.decode(payload)
        assert np.isfinite(decoded).all()
        assert energy(decoded - x.astype(np.float64)) <= (1.3 * codec.variance(bits, 2500) + 1e-6) * energy(x)
        assert codec.accumulate(payload, x * 0, 1.0) == pytest.approx(energy(decoded), rel=1e-5, abs=0)


@pytest.mark.parametrize("bad", [np.nan, np.inf, -np.inf])
@pytest.mark.parametrize("at", [0, 1500, 2099])
def test_a_non_finite_value_is_refused(codec, bad, at):
    for x in (normal(2100), np.zeros(2100, np.float32)):
        x[at] = bad
        with pytest.raises(NonFiniteError, match=f"value {at:,} is"):
            codec.encode(x, codec.widths[0], 0)


def test_nothing_as_large_as_the_model_is_allocated(codec):
    bits, x = codec.widths[-1], normal(1_000_000)
    payload = memoryview(b"." + codec.encode(x, bits, 0))[1:]
    codec.warm()
    tracemalloc.start()
    try:
        codec.check(payload, bits, x.size)
        codec.accumulate(payload, x, 1.0)
        _, peak = tracemalloc.get_traced_memory()
    finally:
        tracemalloc.stop()
    assert peak < x.nbytes / 20


def test_threads_can_share_a_codec(codec):
    def round_trip(seed):
        return codec.decode(codec.encode(normal(100_000, seed), codec.widths[0], seed)).tobytes()

    with ThreadPoolExecutor(4) as pool:
        assert list(pool.map(round_trip, range(16))) == [round_trip(seed) for seed in range(16)]
