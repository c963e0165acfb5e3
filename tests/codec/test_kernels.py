"""Kernels compile once and lazily, release the GIL, and give the same bits on every CPU.

Run as a script, this prints the digests of the rotated codec's output.
"""

import hashlib
import shutil
from pathlib import Path

import numpy as np
import pytest

import gradcode.codec
from gradcode.codec import NAMES, block_bits, get, plain_kernels, qsgd_kernels, rotated_kernels

KERNELS = [
    block_bits.share_bits,
    block_bits.round_bits,
    rotated_kernels.measure,
    rotated_kernels.encode,
    rotated_kernels.accumulate,
    qsgd_kernels.encode,
    qsgd_kernels.accumulate,
    plain_kernels.accumulate,
]

# Of the payloads, then of what they decode to. If one changes, so must the format's version.
GOLDEN = "1e383192b38574d889212c82 7885ac4b59b54dcdbccc13cc"


def digests():
    """Cover every width, and ordinary, zero, subnormal, huge and short blocks. The input is exact."""
    whole = np.frombuffer(hashlib.shake_128(b"gradcode").digest(2 * 8000), "<i2")
    x = np.ldexp(whole.astype(np.float32), np.repeat([-15, -30, 0, -149, 112, -70, 60, -9], 1024)[:8000])
    x[2048:3072] = 0
    codec, sent, received = get("rotated"), hashlib.sha256(), hashlib.sha256()
    for bits in (0.5, *codec.widths):
        payload, out = codec.encode(x, bits, 2**63 + int(bits)), x / 4
        codec.accumulate(payload, out, 0.3)
        sent.update(payload)
        received.update(codec.decode(payload).tobytes() + out.tobytes())
    return f"{sent.hexdigest()[:24]} {received.hexdigest()[:24]}"


def test_rotated_gives_the_golden_bits():
    assert digests() == GOLDEN


def test_rotated_gives_the_golden_bits_on_a_generic_cpu(python):
    assert python(__file__, NUMBA_CPU_NAME="generic") == GOLDEN


@pytest.mark.parametrize(("has_avx512", "register_lanes"), [(True, 16), (False, 8)])
def test_rotated_gives_the_golden_bits_when_tuned_for_either_register(python, has_avx512, register_lanes):
    script = f"""
import runpy
from gradcode.codec import lanes
lanes._HAS_AVX512, lanes._REGISTER_LANES = {has_avx512}, {register_lanes}
runpy.run_path({__file__!r}, run_name="__main__")
"""
    assert python("-c", script) == GOLDEN


@pytest.mark.parametrize("kernel", KERNELS)
def test_kernels_release_the_gil_and_are_cached(kernel):
    assert kernel.targetoptions["nogil"]
    assert not kernel.targetoptions.get("fastmath")
    assert kernel.stats.cache_path


def test_nothing_compiles_after_warm():
    for name in NAMES:
        get(name).warm()
    assert [len(kernel.signatures) for kernel in KERNELS] == [1] * len(KERNELS)
    for codec in (*map(get, NAMES), get("qsgd", bucket=np.int32(5))):
        for x in (np.ones(0), np.ones(4096, np.float32)[::2], np.frombuffer(bytes(4100), np.float32)):
            for bits, seed in ((codec.widths[0], 2**64 - 1), (np.uint8(codec.widths[-1]), np.int32(1))):
                payload = codec.encode(x, bits, seed)
                for form in (payload, bytearray(payload), memoryview(b"." + payload)[1:]):
                    codec.accumulate(form, codec.decode(form), 1)
    assert [len(kernel.signatures) for kernel in KERNELS] == [1] * len(KERNELS)


def test_planning_needs_neither_numba_nor_torch(python):
    script = """
import sys
from gradcode.codec import NAMES, get
for name in NAMES:
    get(name).variance(get(name).widths[0], 100), get(name).size(get(name).widths[0], 100)
print(sorted({"numba", "torch"} & set(sys.modules)))
"""
    assert python("-c", script) == "[]"


def test_kernels_run_where_no_cache_can_be_written(python, tmp_path):
    copy = tmp_path / "sealed"
    shutil.copytree(Path(gradcode.codec.__file__).parent, copy, ignore=shutil.ignore_patterns("__pycache__"))
    obstacle = copy / "__pycache__"
    obstacle.touch()  # a file in place of a folder stops root too
    script = """
from sealed import get, plain_kernels
get("none").warm()
print(len(plain_kernels.accumulate.signatures), plain_kernels.accumulate.stats.cache_path)
"""
    nowhere = dict.fromkeys(["NUMBA_CACHE_DIR", "XDG_CACHE_HOME", "HOME"], str(obstacle))
    assert python("-c", script, **nowhere) == "1 None"


if __name__ == "__main__":
    print(digests())
