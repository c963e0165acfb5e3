"""Every random choice of a run derives from its one seed, so none needs saving or sending twice."""

import functools
import random
from enum import IntEnum

import numpy as np
import torch


class SeedUse(IntEnum):
    """What a derived seed is for. The numbers are part of the protocol."""

    SHUFFLE = 0
    ASSIGNMENT = 1
    DOWNLINK = 2
    SAMPLES = 3
    QUANTIZER = 4
    MODEL = 5
    DELAY = 6
    AUGMENTATION = 7
    CODE = 8
    STRAGGLERS = 9
    LOSS_SAMPLE = 10
    LOCAL_STEP = 11


@functools.lru_cache(maxsize=2**14)  # a round's seeds were the round before's `next_seed`
def derive(seed: int, use: SeedUse, *keys: int) -> int:
    """A 64-bit seed that is independent of those for any other use or keys."""
    return int(np.random.SeedSequence(seed, spawn_key=(use, *keys)).generate_state(1, np.uint64)[0])


def seed_globals(seed: int) -> None:
    """Seed the generators that models and data sets draw from without being handed one."""
    random.seed(seed)
    np.random.seed(seed % 2**32)
    torch.default_generator.manual_seed(seed)
