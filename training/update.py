"""What the master sends after a round to bring the replicas up to date."""

from dataclasses import dataclass

import xxhash

from ..codec.payload import Vector
from .layout import Bytes


@dataclass(frozen=True)
class Update:
    """A message that brings a replica to where it stands after round `version`."""

    version: int
    snapshot: bool  # `values` are the float32 replica itself, not a quantized step from the version before
    values: Bytes  # empty if the round made no step
    buffers: Bytes
    frozen: Bytes = b""  # the frozen parameters that the master's optimizer changes
    checksum: int = 0  # of the replica afterwards
    bits: float = 0.0  # a value; only the master knows them
    step_energy: float = 0.0  # the squared norm of the master's step, where workers compute ahead
    settled: int = 0  # the receiver's overlapped uploads up to this serial have counted, or never will

    @property
    def size(self) -> int:
        return len(self.values) + len(self.buffers) + len(self.frozen)


def checksum(replica: Vector) -> int:
    return xxhash.xxh3_64_intdigest(replica.data)
