"""What a worker is told to compute in one round."""

from dataclasses import dataclass

MAX_UNCOUNTED = 16  # overlapped assignments of one worker, which bounds the memory at both ends


@dataclass(frozen=True)
class Work:
    """The part of an assignment that the worker gets."""

    round: int
    partitions: tuple[int, ...]
    weights: tuple[float, ...]  # α over those partitions; for a shard, the part of it that this worker covers
    batch: int
    bits: float
    seed: int
    next_seed: int  # the next round's, if the workers stay the same: for reading ahead
    counted: int  # the newest round in which an upload of this worker entered the estimate, or 0
    serial: int = 0  # above 0 for overlapped work, which is computed ahead of the updates
    start_afresh: bool = False  # its newest upload was set aside, so its optimizers may hold rubbish too
