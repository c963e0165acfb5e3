"""Quantize the parameters' changes for the workers, and keep the latest for those that are behind.

All workers hold one identical replica. Each round the master quantizes (parameters − replica) without bias
and sends the same bytes to all. So the replica does not trail the parameters: it is off by a noise of mean
zero, which the next update takes back.
"""

from collections import deque

import numpy as np
import torch

from ..codec.payload import Vector
from ..codec.rotated import Rotated
from ..training.config import EXACT
from ..training.layout import Bytes
from ..training.seeds import SeedUse, derive
from ..training.update import Update, checksum

HEADER_BYTES = 64  # about what an update costs beyond its parts


def drift(bits: float) -> float:
    """About the squared distance from the replica to the parameters, over a step's squared length."""
    phi = 0.0 if bits == EXACT else Rotated().variance(bits, 1)
    return phi * (1 + phi)


class Downlink:
    """The master's copy of the workers' replica, and the updates that move it."""

    def __init__(self, parameters: torch.Tensor, seed: int, floor: float, *, exact: bool) -> None:
        self.exact, self.seed, self.version = exact, seed, 0
        self.parameters: Vector = parameters.numpy()
        self.replica = self.parameters if exact else self.parameters.copy()
        self.checksum = checksum(self.replica)
        self.codec = Rotated(floor)
        self.bits: float = EXACT  # of the newest update
        self._held_back: Vector | None = None

    def publish(self, bits: float, buffers: Bytes, scratch: Vector) -> Update | None:
        """The update after a step, or None where only a snapshot will do."""
        self.version += 1
        if self.exact:
            self.checksum = checksum(self.replica)
            return None
        np.subtract(self.parameters, self.replica, out=scratch)
        if self._held_back is not None:
            scratch -= self._held_back
        payload = self.codec.encode(scratch, bits, derive(self.seed, SeedUse.DOWNLINK, self.version))
        self.codec.accumulate(payload, self.replica, 1.0)
        self._hold_back(bits)
        self.checksum = checksum(self.replica)
        return Update(self.version, False, payload, buffers, checksum=self.checksum, bits=bits)

    def _hold_back(self, bits: float) -> None:
        """Sending an error again leaves φ times its energy. Under one bit, it must go a part at a time."""
        self.bits = bits
        if bits >= 1:
            self._held_back = None
            return
        self._held_back = np.subtract(self.parameters, self.replica, out=self._held_back)
        self._held_back *= 1 - 1 / (1 + self.codec.variance(bits, len(self.replica)))

    def stand_still(self) -> Update:
        self.version += 1
        return Update(self.version, False, b"", b"", checksum=self.checksum)

    def restore(self, version: int, replica: torch.Tensor | None, bits: float) -> None:
        """After the parameters were restored. Without a saved replica, it starts equal to them."""
        self.version = version
        if not self.exact:
            self.replica[:] = self.parameters if replica is None else replica.numpy()
            self._hold_back(bits)
        self.checksum = checksum(self.replica)

    def snapshot(self, buffers: Bytes) -> Update:
        """NumPy copies without the GIL, which `tobytes` would hold for seconds on a large model."""
        values = self.replica.copy().data.cast("B")
        return Update(self.version, True, values, buffers, checksum=self.checksum, bits=EXACT)


class UpdateLog:
    """The latest updates, as long as they add up to less than a snapshot."""

    def __init__(self, snapshot_size: int, version: int = 0) -> None:
        self.limit = snapshot_size + HEADER_BYTES
        self.version = version
        self._updates: deque[Update] = deque()
        self._size = 0

    def append(self, update: Update | None) -> None:
        self.version += 1
        if update is None:
            self._updates.clear()
            self._size = 0
            return
        self._updates.append(update)
        self._size += update.size + HEADER_BYTES
        while self._size > self.limit:
            self._size -= self._updates.popleft().size + HEADER_BYTES

    def since(self, version: int) -> list[Update] | None:
        """What a replica at `version` lacks, or None if a snapshot is smaller."""
        missing = self.version - version
        if missing > len(self._updates):
            return None
        return [self._updates[i] for i in range(-missing, 0)]
