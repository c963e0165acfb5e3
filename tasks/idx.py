"""Read IDX files, the format of MNIST and Fashion-MNIST."""

import gzip
import math
import re
import struct
import zlib
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import torch

from ..common.errors import InputError
from .data import entries


@dataclass
class ImageTensors:
    """A data set of labelled images that are all in memory, so that a batch is one indexing operation."""

    images: torch.Tensor  # uint8 (N, 1, height, width)
    labels: torch.Tensor  # int64 (N,)

    def __len__(self) -> int:
        return len(self.labels)

    def __getitem__(self, index: int) -> tuple[torch.Tensor, torch.Tensor]:
        return self.images[index], self.labels[index]

    def __getitems__(self, indices: list[int]) -> tuple[torch.Tensor, torch.Tensor]:
        """A tuple, and not a list of samples: the task's `collate` lets it through."""
        chosen = torch.from_numpy(np.array(indices))
        return self.images.index_select(0, chosen), self.labels.index_select(0, chosen)

    def subset(self, indices: list[int] | torch.Tensor) -> "ImageTensors":
        return ImageTensors(self.images[indices], self.labels[indices])


def read_idx(path: Path, dimensions: int) -> torch.Tensor:
    """Read it, compressed or not whatever its name says: browsers unpack downloads and keep the name."""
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
    found, expected = len(data) - start, math.prod(shape)
    if found != expected or not expected:
        raise InputError(f"{path} holds {found:,} values, and its header says {expected:,}.")
    return torch.from_numpy(np.frombuffer(data, np.uint8, offset=start).reshape(shape).copy())


def find_idx(root: Path, split: str) -> ImageTensors | None:
    """`split` is a pattern for the part of the name that comes before "images" and "labels"."""
    images, labels = (
        _find_one(root, rf"(.*[-_])?({split})[-_]{kind}[-_.]idx\d[-_.]ubyte") for kind in ("images", "labels")
    )
    if not images and not labels:
        return None
    if not images or not labels:
        raise InputError(f"{images or labels} has no file of {'labels' if images else 'images'} beside it.")
    pixels, ids = read_idx(images, 3), read_idx(labels, 1)
    if len(pixels) != len(ids):
        raise InputError(f"{images} has {len(pixels):,} images, and {labels.name} has {len(ids):,} labels.")
    return ImageTensors(pixels[:, None], ids.long())


def is_idx(path: Path) -> bool:
    """By its name."""
    return bool(re.search(r"idx\d[-_.]ubyte", path.name.lower()))


def _find_one(root: Path, pattern: str) -> Path | None:
    found = {
        path.name.lower().removesuffix(".gz"): path
        for path in entries(root)
        if path.is_file() and re.fullmatch(pattern + r"(\.gz)?", path.name, re.IGNORECASE)
    }
    if len(found) > 1:
        names = ", ".join(found)
        raise InputError(f"{root} holds several data sets: {names}. Give each a folder of its own.")
    return next(iter(found.values()), None)
