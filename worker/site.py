"""The ranks that torchrun starts, and the few ways in which they talk. Nothing is pickled."""

import logging
import os
import secrets
import time
from collections.abc import Iterator
from contextlib import contextmanager
from datetime import timedelta
from typing import Any

import numpy as np
import torch
from torch import distributed
from torch.distributed import PrefixStore  # type: ignore[attr-defined]
from torch.distributed.rendezvous import rendezvous

from ..common.errors import InputError, RunError, describe
from ..common.program import leave
from ..training.layout import Bytes

log = logging.getLogger(__name__)

PATIENCE = timedelta(minutes=30)  # for another rank


@contextmanager
def exit_on_error() -> Iterator[None]:
    """A rank that misses a collective call leaves the others waiting. So it ends, and torchrun with it."""
    try:
        yield
    except Exception as error:
        log.error("the ranks of this site cannot go on together: %s", describe(error).splitlines()[0])
        leave(1)


def own_device(device: str) -> str:
    if device.startswith("cuda:") and int(os.environ["LOCAL_WORLD_SIZE"]) > 1:
        raise InputError(
            f"--device {device} would put every rank on one GPU. Under torchrun, give --device cuda."
        )
    return f"cuda:{os.environ['LOCAL_RANK']}" if device == "cuda" else device


def _name_this_start(store: Any, rank: int, size: int) -> str:
    """A new word that all ranks agree on.

    torchrun keeps its store through a restart, with the addresses of the ranks that died. Its count of
    restarts may differ between machines, so rank 0 answers each rank's own random word with the name.
    """
    word = secrets.token_hex(8)
    if rank:
        store.set(f"gradcode/asks/{rank}", word)
        name: str = store.get(f"gradcode/answer/{word}").decode()
        store.set(f"gradcode/heard/{name}/{rank}", "yes")
        return name
    end = time.monotonic() + PATIENCE.total_seconds()
    for other in range(1, size):
        while not store.check([f"gradcode/heard/{word}/{other}"]):
            if time.monotonic() > end:
                raise RunError(f"rank {other} has not started")
            store.set(f"gradcode/answer/{store.get(f'gradcode/asks/{other}').decode()}", word)
            time.sleep(0.01)
    return word


class Site:
    """The process group of a site's ranks, and the collective calls that they make."""

    def __init__(self, device: str) -> None:
        backend = "gloo"
        if device.startswith("cuda"):
            torch.cuda.set_device(device)
            backend = "cpu:gloo,cuda:nccl"
        store, self.rank, self.size = next(rendezvous("env://", timeout=PATIENCE))
        store = PrefixStore(_name_this_start(store, self.rank, self.size), store)
        try:
            distributed.init_process_group(backend, None, PATIENCE, self.size, self.rank, store)
        except RuntimeError as error:
            raise RunError(
                "they cannot reach each other. On several machines, set GLOO_SOCKET_IFNAME to the network "
                f"interface between them ({describe(error).splitlines()[0]})"
            ) from None
        # Between rounds the other ranks wait for as long as the master is away.
        self._idle_group: Any = distributed.new_group(backend="gloo", timeout=timedelta(days=3650))

    def broadcast(self, tensor: torch.Tensor) -> torch.Tensor:
        distributed.broadcast(tensor, 0)
        return tensor

    def reduce(self, tensor: torch.Tensor) -> None:
        """Rank 0 is left with the sum."""
        distributed.reduce(tensor, 0)

    def order(self, data: bytes = b"") -> bytes:
        """As `broadcast_bytes`, but the others wait for it without limit."""
        distributed.broadcast(torch.zeros(1), 0, group=self._idle_group)
        return self.broadcast_bytes(data)

    def broadcast_bytes(self, data: Bytes) -> bytes:
        """Returns rank 0's data on every rank."""
        size = int(self.broadcast(torch.tensor([len(data)])))
        content = torch.empty(size, dtype=torch.uint8) if self.rank else _tensor(data)
        return self.broadcast(content).numpy().tobytes() if size else b""

    def gather(self, data: Bytes) -> list[bytes]:
        """Returns every rank's data on rank 0, and nothing on the others."""
        sizes = torch.zeros(self.size, dtype=torch.int64)
        sizes[self.rank] = len(data)
        distributed.all_reduce(sizes)
        padded = torch.zeros(int(sizes.max()) + 1, dtype=torch.uint8)
        padded[: len(data)] = _tensor(data)
        parts = [] if self.rank else [torch.empty_like(padded) for _ in range(self.size)]
        distributed.gather(padded, parts or None, 0)
        return [part[:size].numpy().tobytes() for part, size in zip(parts, sizes, strict=False)]


def _tensor(data: Bytes) -> torch.Tensor:
    return torch.from_numpy(np.frombuffer(data, np.uint8).copy())
