"""Measure each codec's error and speed, against a float32 `add_` of the same length.

    python bench/codec.py [--values N] [--repeats R] [--only rotated:2,qsgd:8] [--threads T] [--json]

The operations take turns and the fastest of each is kept, so a busy machine moves the ratios little.
"""

import argparse
import contextlib
import json
import math
import sys
import time

import numpy as np
import torch

from gradcode.codec import get
from gradcode.codec.parallel import use_threads

CASES = "rotated:0.5,rotated:1,rotated:2,rotated:3,rotated:4,rotated:8,qsgd:2,qsgd:4,qsgd:8,none:32"


def gradient_like(values):
    """Draw heavy-tailed values in 100 runs whose sizes span three orders of magnitude, as layers' do."""
    rng = np.random.default_rng(0)
    sizes = np.repeat(10 ** rng.uniform(-4, -1, 100), -(-values // 100))[:values]
    return (rng.laplace(size=values) * sizes).astype(np.float32)


def fastest(operations, repeats):
    """Return each operation's best time in milliseconds. It runs twice a turn, once to fill the caches."""
    best = dict.fromkeys(operations, math.inf)
    for _ in range(repeats):
        for name, operation in operations.items():
            for _ in range(2):
                start = time.perf_counter()
                operation()
                best[name] = min(best[name], 1e3 * (time.perf_counter() - start))
    return best


def measure(codec, bits, x, repeats):
    codec.warm()
    payload = codec.encode(x, bits, seed=1)
    out = np.zeros_like(x)
    x_tensor, out_tensor = torch.from_numpy(x), torch.from_numpy(out)
    operations = {
        "add_ms": lambda: out_tensor.add_(x_tensor),
        "encode_ms": lambda: codec.encode(x, bits, seed=1),
        "accumulate_ms": lambda: codec.accumulate(payload, out, 0.5),
    }
    return result(codec.name, bits, len(payload), x, codec.decode(payload), fastest(operations, repeats))


def result(name, bits, size, x, decoded, times):
    exact = x.astype(np.float64)
    error = np.square(decoded - exact).sum() / np.square(exact).sum()
    return {
        "codec": name,
        "bits": bits,
        "bits_sent": 8 * size / x.size,
        "error": float(error),
        **times,
        "encode_ratio": times["encode_ms"] / times["add_ms"],
        "accumulate_ratio": times["accumulate_ms"] / times["add_ms"],
    }


def measure_peer(bits, x):
    """EDEN's authors' package, if it is installed: pip install srrcomp. One turn is enough at its speed."""
    try:
        import srrcomp
    except ImportError:
        return []
    with contextlib.redirect_stdout(sys.stderr):
        eden, tensor, out = srrcomp.Eden(gpuacctype="torch"), torch.from_numpy(x), torch.zeros(x.size)
    payload = eden.compress(tensor, bits, 1)
    operations = {
        "add_ms": lambda: out.add_(tensor),
        "encode_ms": lambda: eden.compress(tensor, bits, 1),
        "accumulate_ms": lambda: out.add_(eden.decompress(payload), alpha=0.5),
    }
    size = sum(part["packed_bins"].nbytes + 4 for part in payload)
    return [result("srrcomp", bits, size, x, eden.decompress(payload).numpy(), fastest(operations, 1))]


def print_table(rows):
    print("codec    bits    sent      error     add_            encode        accumulate")
    for row in rows:
        print(
            "{codec:8} {bits:4g} {bits_sent:7.3f} {error:10.3g} {add_ms:5.2f} ms "
            "{encode_ms:6.2f} ms ({encode_ratio:4.1f}×) "
            "{accumulate_ms:6.2f} ms ({accumulate_ratio:4.1f}×)".format(**row)
        )


def cases(text):
    found = []
    for case in text.split(","):
        name, _, bits = case.partition(":")
        try:
            codec = get(name)
            codec.size(float(bits), 0)
        except ValueError as error:
            raise argparse.ArgumentTypeError(f'"{case}" is not a usable CODEC:BITS: {error}') from None
        found.append((codec, float(bits)))
    return found


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--values", type=int, default=5_500_000, help="length of the vector")
    parser.add_argument("--repeats", type=int, default=10, help="turns that each operation gets")
    parser.add_argument("--only", type=cases, default=CASES, metavar="CODEC:BITS,...", help="what to measure")
    parser.add_argument("--threads", type=int, default=1, help="for rotated; add_ always has one")
    parser.add_argument("--json", action="store_true", help="print JSON instead of a table")
    options = parser.parse_args()
    if min(options.values, options.repeats, options.threads) < 1:
        parser.error("--values, --repeats and --threads must be at least 1")

    torch.set_num_threads(1)
    use_threads(options.threads)
    x = gradient_like(options.values)
    rows = [measure(codec, bits, x, options.repeats) for codec, bits in options.only] + measure_peer(2, x)
    if options.json:
        print(json.dumps({"values": options.values, "threads": options.threads, "results": rows}, indent=2))
    else:
        print_table(rows)


if __name__ == "__main__":
    main()
