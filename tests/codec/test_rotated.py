"""The rotated codec against a dense-matrix reading of its docs, and published Lloyd-Max values."""

import struct

import numpy as np
import pytest
from scipy import linalg, stats
from scipy.sparse.linalg import aslinearoperator

from gradcode.codec import get, levels
from gradcode.codec.rotated import Rotated

codec, even = get("rotated"), Rotated(floor=1)
HADAMARD = linalg.hadamard(1024) / 32


def scramble(z):
    z = (z ^ z >> 30) * 0xBF58476D1CE4E5B9 % 2**64
    z = (z ^ z >> 27) * 0x94D049BB133111EB % 2**64
    return z ^ z >> 31


def rotation(seed, block):
    """Return R = H D₃ H D₂ H D₁ as an operator."""
    states = [scramble(seed) + (48 * block + i + 1) * 0x9E3779B97F4A7C15 for i in range(48)]
    words = np.array([scramble(state % 2**64) for state in states], "<u8")
    signs = 1 - 2.0 * np.unpackbits(words.view(np.uint8), bitorder="little").reshape(3, 1024)
    first, second, third = (aslinearoperator(HADAMARD * diagonal) for diagonal in signs)
    return third @ second @ first


def read_levels(codes, bits):
    """Return the q of each block that these bytes hold."""
    planes = np.unpackbits(np.frombuffer(codes, np.uint8), bitorder="little").reshape(-1, bits, 16)
    magnitudes = np.einsum("gpl,p->gl", planes[:, 1:], 2 ** np.arange(bits - 1)[::-1])
    return ((1 - 2.0 * planes[:, 0]) * np.array(levels.levels(bits))[magnitudes]).reshape(-1, 1024)


@pytest.mark.parametrize("bits", range(2, 9))
def test_payload_and_decoding_match_dense_matrices(bits):
    seed, length = 2**64 - bits, 2048 + 300
    padded = np.zeros(3072, np.float32)
    padded[:length] = np.random.default_rng(bits).laplace(size=length)
    padded[1024:2048] *= 4
    payload = codec.encode(padded[:length], bits, seed)
    assert payload[:24] == struct.pack("<cBBBIQQ", b"G", 2, 2, bits, 0, length, seed)

    scales, decoded = 2 * np.frombuffer(payload[24:36], "<f4"), []
    widths = list(payload[36:39])
    assert sum(widths) == 3 * bits
    ends = 39 + 128 * np.cumsum(widths)
    for block, end in enumerate(ends):
        (q,), width = read_levels(payload[end - 128 * widths[block] : end], widths[block]), widths[block]
        choices = np.outer([-1, 1], levels.levels(width)).ravel()
        x = padded.reshape(3, 1024)[block].astype(np.float64)
        matrix = rotation(seed, block)
        rotated = matrix @ x
        standard = rotated / np.sqrt(np.mean(x**2))
        nearest = np.abs(standard[:, None] - choices).min(axis=1)
        np.testing.assert_allclose(np.abs(standard - q), nearest, atol=1e-5)
        assert scales[block] == pytest.approx(x @ x / (rotated @ q), rel=1e-5)
        decoded.extend(scales[block] * (matrix.T @ q))
    np.testing.assert_allclose(codec.decode(payload), decoded[:length], atol=1e-5)


def test_a_block_past_two_gigabytes_lands_in_its_place():
    # Blocks of scale zero are skipped, so nearly all of this memory is never touched.
    blocks = 2**19 + 2
    payload = np.zeros(codec.size(1, 1024 * blocks), np.uint8)
    struct.pack_into("<cBBBIQQ", payload, 0, b"G", 2, 2, 1, 0, 1024 * blocks, 7)
    struct.pack_into("<f", payload, 24 + 4 * (blocks - 1), 0.5)
    payload[24 + 4 * blocks : 24 + 5 * blocks] = 1
    payload[-128:] = np.arange(128)
    out = np.zeros(1024 * blocks, np.float32)
    codec.accumulate(payload.data, out, 1.0)
    (q,) = read_levels(payload[-128:], 1)
    np.testing.assert_allclose(out[-1024:], rotation(7, blocks - 1).T @ q, atol=1e-5)


@pytest.mark.parametrize(
    ("bits", "published", "distortion"),
    [  # Max, "Quantizing for minimum distortion", 1960
        (1, [0.7979], 0.3634),
        (2, [0.4528, 1.510], 0.1175),
        (3, [0.2451, 0.7560, 1.344, 2.152], 0.03454),
        (4, [0.1284, 0.3881, 0.6568, 0.9424, 1.256, 1.618, 2.069, 2.733], 0.009497),
    ],
)
def test_levels_are_the_published_ones(bits, published, distortion):
    np.testing.assert_allclose(levels.levels(bits), published, atol=6e-4)
    assert codec.variance(bits, 10) == pytest.approx(distortion / (1 - distortion), rel=1e-3)


@pytest.mark.parametrize("bits", codec.widths)
def test_levels_are_their_cells_means_and_far_from_a_rounding_tie(bits):
    q = levels.solve(bits)
    edges = np.concatenate([[0], (q[1:] + q[:-1]) / 2, [np.inf]])
    np.testing.assert_allclose(q, np.diff(stats.norm.pdf(edges)) / np.diff(stats.norm.sf(edges)), atol=1e-12)
    assert np.abs(q / levels.GRID % 1 - 0.5).min() * levels.GRID > 1e-8


@pytest.mark.parametrize("bits", codec.widths)
def test_the_error_is_the_stated_variance(bits):
    x = np.random.default_rng(0).standard_t(3, 2**20).astype(np.float32)
    error = even.decode(even.encode(x, bits, 1)) - x
    assert np.sum(error**2) / np.sum(x**2) == pytest.approx(codec.variance(bits, x.size), rel=0.03)


def test_a_zero_block_stays_zero_beside_others():
    x = np.ones(3072, np.float32)
    x[1024:2048] = 0
    decoded = codec.decode(codec.encode(x, 2, 0)).reshape(3, 1024)
    assert decoded.any(axis=1).tolist() == [True, False, True]
