"""Know frozen parameters by their content, so that they are sent and stored only where they are missing.

Each tensor's bytes are cut into pieces, and a piece is known by its SHA-256. The size is part of the
protocol, and of the checkpoints' format.
"""

import hashlib
from collections.abc import Iterable, Mapping
from typing import NamedTuple

import numpy as np
import torch

from .layout import Bytes, as_bytes

PIECE_BYTES = 4 * 2**20


class Piece(NamedTuple):
    """A stretch of one tensor's bytes."""

    name: str
    start: int
    size: int


def digest_of(data: Bytes) -> bytes:
    return hashlib.sha256(data).digest()


def _piece_digests(tensor: torch.Tensor) -> list[bytes]:
    data = as_bytes(tensor).numpy().data
    return [digest_of(data[start : start + PIECE_BYTES]) for start in range(0, len(data), PIECE_BYTES)]


def _content_id(piece_digests: list[bytes]) -> str:
    return digest_of(b"".join(piece_digests)).hex()


def content_id(tensor: torch.Tensor) -> str:
    """What a checkpoint says in place of a frozen tensor."""
    return _content_id(_piece_digests(tensor))


class FrozenContent:
    """A model's frozen parameters as a list of pieces. Each tensor is hashed once, until `forget`."""

    def __init__(self, tensors: Mapping[str, torch.Tensor]) -> None:
        self.tensors = tensors
        self.pieces = [
            Piece(name, start, min(PIECE_BYTES, tensor.nbytes - start))
            for name, tensor in tensors.items()
            for start in range(0, tensor.nbytes, PIECE_BYTES)
        ]
        self._digests: dict[str, list[bytes]] = {}

    def _of(self, name: str) -> list[bytes]:
        if name not in self._digests:
            self._digests[name] = _piece_digests(self.tensors[name])
        return self._digests[name]

    def digests(self) -> list[bytes]:
        """One for each piece."""
        return [digest for name in self.tensors for digest in self._of(name)]

    def ids(self, names: Iterable[str]) -> dict[str, str]:
        return {name: _content_id(self._of(name)) for name in names}

    def forget(self, names: Iterable[str]) -> None:
        """Call this for tensors that have changed."""
        for name in names:
            self._digests.pop(name, None)

    def read(self, piece: Piece) -> bytes:
        data = as_bytes(self.tensors[piece.name]).numpy()
        return data[piece.start : piece.start + piece.size].tobytes()

    def write(self, piece: Piece, data: Bytes) -> None:
        tensor = self.tensors[piece.name].detach()
        values = torch.from_numpy(np.frombuffer(data, np.uint8).copy()).view(tensor.dtype)
        dense, first = tensor.contiguous(), piece.start // tensor.element_size()
        dense.view(-1)[first : first + len(values)].copy_(values)
        if not tensor.is_contiguous():
            tensor.copy_(dense)
        self.forget([piece.name])
