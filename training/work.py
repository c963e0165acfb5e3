"""What a worker is told to compute in one round."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Work:
    """The part of an assignment that the worker gets."""

    round: int
    partitions: tuple[int, ...]
    weights: tuple[float, ...]  # α over those partitions
    batch: int
    bits: float
    seed: int
    next_seed: int  # the next round's, if the workers stay the same: for reading ahead
    counted: int  # the newest round in which an upload of this worker entered the estimate, or 0
