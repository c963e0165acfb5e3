"""A bad payload raises an error that names the cause, and never makes a kernel leave its arrays.

Run as a script, this is the fuzzer that the last test starts with bounds checks on.
"""

import struct

import numpy as np
import pytest

from gradcode.codec import NAMES, NonFiniteError, PayloadError, get

X = np.random.default_rng(0).standard_normal(2100, dtype=np.float32)


def patched(payload, at, layout, value):
    changed = bytearray(payload)
    struct.pack_into(layout, changed, at, value)
    return bytes(changed)


DAMAGE = {
    "empty": (lambda p: b"", "truncated"),
    "half a header": (lambda p: p[:12], "truncated"),
    "a byte short": (lambda p: p[:-1], "truncated"),
    "a byte long": (lambda p: p + b"\0", "too long"),
    "magic": (lambda p: patched(p, 0, "B", 0), "not a gradcode payload"),
    "version": (lambda p: patched(p, 1, "B", 9), "version 9"),
    "codec": (lambda p: patched(p, 2, "B", 99), "unknown codec"),
    "no bits": (lambda p: patched(p, 3, "B", 0), "0 bits"),
    "many bits": (lambda p: patched(p, 3, "B", 33), "33 bits"),
    "bucket": (lambda p: patched(p, 4, "<I", 9 << 16), "bucket 589824|has 10 bits"),
    "giant": (lambda p: patched(p, 8, "<Q", 2**64 - 1), "18,446,744,073,709,551,615"),
    "nan": (lambda p: patched(p, 24, "<f", np.nan), "non-finite"),
    "signalling nan": (lambda p: patched(p, 24, "<I", 0x7F800001), "non-finite"),
    "inf": (lambda p: patched(p, 24, "<f", np.inf), "non-finite"),
    "-inf": (lambda p: patched(p, 24, "<f", -np.inf), "non-finite"),
}


@pytest.mark.parametrize("damage", DAMAGE)
def test_damage_is_named_and_changes_nothing(codec, damage):
    (spoil, cause), bits, out = DAMAGE[damage], codec.widths[0], X.copy()
    payload = spoil(codec.encode(X, bits, 0))
    for call in (
        lambda: codec.check(payload, bits, X.size),
        lambda: codec.decode(payload),
        lambda: codec.accumulate(payload, out, 1.0),
    ):
        with pytest.raises(PayloadError, match=cause) as caught:
            call()
        assert isinstance(caught.value, NonFiniteError) == (cause == "non-finite")
    np.testing.assert_array_equal(out, X)


@pytest.mark.parametrize("name", ["rotated", "qsgd"])
def test_a_negative_scale_or_another_width_is_refused(name):
    codec = get(name)
    payload = codec.encode(X, 3, 0)
    with pytest.raises(PayloadError, match="negative scale"):
        codec.check(patched(payload, 24, "<f", -1.0), 3, X.size)
    with pytest.raises(PayloadError, match="3 bits a value, expected 4"):
        codec.check(payload, 4, X.size)


def test_another_dimension_or_codec_is_refused(codec):
    bits = codec.widths[0]
    payload = codec.encode(X, bits, 0)
    with pytest.raises(PayloadError, match="dimension 2,100, expected 2,099"):
        codec.check(payload, bits, X.size - 1)
    with pytest.raises(PayloadError, match="dimension 2,100, expected 2,101"):
        codec.accumulate(payload, np.zeros(X.size + 1, np.float32), 1.0)
    for name in set(NAMES) - {codec.name}:
        with pytest.raises(PayloadError, match=f'of codec "{codec.name}", expected "{name}"'):
            get(name).decode(payload)


def mutate(payload, rng):
    data = bytearray(payload)
    for kind in rng.integers(6, size=rng.integers(1, 3)):
        if kind == 0:
            del data[rng.integers(len(data) + 1) :]
        elif kind == 1:
            data += rng.bytes(rng.integers(1, 300))
        elif kind == 2:  # all codes, and perhaps the scales
            start = min(24 + 4 * rng.integers(8), len(data))
            data[start:] = rng.bytes(len(data) - start)
        elif kind == 3 and len(data) > 8:  # a nearby dimension, which may need the same length
            data[8] ^= 1 << rng.integers(8)
        elif data:
            data[rng.integers(min(len(data), 32) if kind == 4 else len(data))] = rng.integers(256)
    return data


def fuzz(cases):
    """Return how many mutated payloads decoded, and how many were refused. Anything else raises."""
    rng, decoded = np.random.default_rng(1), 0
    codecs = [*map(get, NAMES), get("qsgd", bucket=37)]
    for case in range(cases):
        codec = codecs[case % len(codecs)]
        length = rng.choice([0, 1, 1024, 2048, rng.integers(X.size)])
        payload = mutate(codec.encode(X[:length], rng.choice(codec.widths), case), rng)
        try:
            values = codec.decode(payload)
        except PayloadError:
            continue
        assert np.isfinite(values).all()
        assert np.isfinite(codec.accumulate(payload, np.zeros_like(values), 0.5))
        decoded += 1
    return decoded, cases - decoded


def bounds_are_checked():
    """Go round the validation with too few codes, to show that the fuzzer would see a stray read."""
    codec = get("rotated")
    header, scales, codes = codec._open(codec.encode(X, 2, 0))
    with pytest.raises(IndexError):
        codec._accumulate(header, scales, codes[:-1], X.copy(), np.float32(1))


def test_mutated_payloads_decode_or_raise_within_bounds(python):
    decoded, refused = map(int, python(__file__, NUMBA_BOUNDSCHECK="1").split())
    assert min(decoded, refused) > 2000


if __name__ == "__main__":
    bounds_are_checked()
    print(*fuzz(12_000))
