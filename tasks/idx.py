"""IDX files, the format of MNIST and Fashion-MNIST."""

import gzip
import math
import re
import struct
import zlib
from pathlib import Path

import numpy as np
import torch

from ..common.errors import InputError
from .data import entries

Labelled = tuple[torch.Tensor, torch.Tensor]  # uint8 (N, 1, height, width), and int64 (N,)


def read_idx(path: Path, dimensions: int) -> torch.Tensor:
    """Compressed or not, whatever its name says: browsers unpack downloads and keep the name."""
    try:
        data = path.read_bytes()
        while data.startswith(b"\x1f\x8b"):
            data = gzip.decompress(data)
    except (OSError, EOFError, zlib.error) as error:
        raise InputError(f"{path} cannot be read: {error}.") from None
    start = 4 + 4 * dimensions
    if data[:4] != bytes([0, 0, 8, dimensions]) or len(data) < start:
        raise InputError(f"{path} is not an IDX file of bytes in {dimensions} dimensions.")
    shape = struct.unpack(f">{dimensions}I", data[4:start])
    if len(data) - start != math.prod(shape) or not all(shape):
        raise InputError(
            f"{path} holds {len(data) - start:,} values, and its header says {math.prod(shape):,}."
        )
    return torch.from_numpy(np.frombuffer(data, np.uint8, offset=start).reshape(shape).copy())


def find_idx(root: Path, split: str) -> Labelled | None:
    """`split` is a pattern for the part of the name that comes before "images" and "labels"."""
    images, labels = (
        _only(root, rf"(.*[-_])?({split})[-_]{kind}[-_.]idx\d[-_.]ubyte") for kind in ("images", "labels")
    )
    if not images and not labels:
        return None
    if not images or not labels:
        raise InputError(f"{images or labels} has no file of {'labels' if images else 'images'} beside it.")
    pictures, numbers = read_idx(images, 3), read_idx(labels, 1)
    if len(pictures) != len(numbers):
        raise InputError(
            f"{images} has {len(pictures):,} images, and {labels.name} has {len(numbers):,} labels."
        )
    return pictures[:, None], numbers.long()


def _only(root: Path, pattern: str) -> Path | None:
    found = {
        path.name.lower().removesuffix(".gz"): path
        for path in entries(root)
        if path.is_file() and re.fullmatch(pattern + r"(\.gz)?", path.name, re.IGNORECASE)
    }
    if len(found) > 1:
        raise InputError(
            f"{root} holds several data sets: {', '.join(found)}. Give each a folder of its own."
        )
    return next(iter(found.values()), None)
