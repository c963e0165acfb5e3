"""Run a script's code from the same random state on every machine, so that a random split is the same."""

import importlib
import random
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from types import ModuleType
from typing import Any, NamedTuple
from weakref import WeakKeyDictionary

import numpy as np
import torch

IMPORT_SEED = 0x5EED_C0DE  # not one that a script would pick, so that its own seeding shows


class RandomState(NamedTuple):
    """The state of the global generators."""

    python: Any
    numpy: Any
    torch: bytes

    @classmethod
    def now(cls) -> "RandomState":
        kind, keys, *rest = np.random.get_state()
        on_cpu = torch.get_rng_state().numpy().tobytes()
        return cls(random.getstate(), (kind, np.asarray(keys).tolist(), *rest), on_cpu)

    def restore(self) -> None:
        random.setstate(self.python)
        np.random.set_state(self.numpy)
        torch.set_rng_state(torch.frombuffer(bytearray(self.torch), dtype=torch.uint8))


_after_import: WeakKeyDictionary[ModuleType, RandomState] = WeakKeyDictionary()


def _seed(seed: int) -> None:
    random.seed(seed)
    np.random.seed(seed)
    torch.default_generator.manual_seed(seed)


def import_seeded(name: str) -> ModuleType:
    """A module that neither seeds nor draws leaves the generators as they were."""
    if name in sys.modules:
        return importlib.import_module(name)
    before = RandomState.now()
    _seed(IMPORT_SEED)
    untouched = RandomState.now()
    try:
        module = importlib.import_module(name)
    except BaseException:
        before.restore()
        raise
    if RandomState.now() == untouched:
        before.restore()
    else:
        _after_import[module] = RandomState.now()
    return module


def state_after_import(script: ModuleType) -> RandomState | None:
    """From where the script's own main part would go on, if the script seeds or draws when it is imported."""
    return _after_import.get(script)


@contextmanager
def seeded(state: RandomState | None = None) -> Iterator[None]:
    """Start from this state, or from seed 0, and put the generators back afterwards."""
    before = RandomState.now()
    if state:
        state.restore()
    else:
        _seed(0)
    try:
        yield
    finally:
        before.restore()
