"""The ranks that torchrun starts, and the few ways in which they talk. Nothing is pickled."""

import logging
import os
from collections.abc import Iterator
from contextlib import contextmanager
from datetime import timedelta

import numpy as np
import torch
from torch import distributed

from ..common.program import leave
from ..training.layout import Bytes

log = logging.getLogger(__name__)


@contextmanager
def _together() -> Iterator[None]:
    """A site cannot go on without one of its ranks. Ending lets torchrun restart them all."""
    try:
        yield
    except RuntimeError as error:
        log.error("another rank of this site is gone: %s", str(error).splitlines()[0])
        leave(1)


class Site:
    def __init__(self, device: str) -> None:
        self.device = f"cuda:{os.environ['LOCAL_RANK']}" if device == "cuda" else device
        on_gpu = self.device.startswith("cuda")
        if on_gpu:
            torch.cuda.set_device(self.device)
        # The other ranks wait in a collective for as long as the master is away.
        distributed.init_process_group(
            "cpu:gloo,cuda:nccl" if on_gpu else "gloo", timeout=timedelta(days=3650)
        )
        self.rank, self.size = distributed.get_rank(), distributed.get_world_size()

    def broadcast(self, tensor: torch.Tensor) -> torch.Tensor:
        with _together():
            distributed.broadcast(tensor, 0)
        return tensor

    def add_up(self, tensor: torch.Tensor) -> None:
        """Rank 0 is left with the sum."""
        with _together():
            distributed.reduce(tensor, 0)

    def tell(self, data: Bytes = b"") -> bytes:
        """Returns rank 0's data on every rank."""
        size = int(self.broadcast(torch.tensor([len(data)])))
        content = torch.empty(size, dtype=torch.uint8) if self.rank else _tensor(data)
        return self.broadcast(content).numpy().tobytes() if size else b""

    def collect(self, data: Bytes) -> list[bytes]:
        """Returns every rank's data on rank 0, and nothing on the others."""
        sizes = torch.zeros(self.size, dtype=torch.int64)
        sizes[self.rank] = len(data)
        with _together():
            distributed.all_reduce(sizes)
            padded = torch.zeros(int(sizes.max()) + 1, dtype=torch.uint8)
            padded[: len(data)] = _tensor(data)
            parts = [] if self.rank else [torch.empty_like(padded) for _ in range(self.size)]
            distributed.gather(padded, parts or None, 0)
        return [part[:size].numpy().tobytes() for part, size in zip(parts, sizes, strict=False)]


def _tensor(data: Bytes) -> torch.Tensor:
    return torch.from_numpy(np.frombuffer(data, np.uint8).copy())
