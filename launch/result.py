"""What `train` returns, and how its model is built in the caller's process."""

from __future__ import annotations

import os
import random
import sys
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from pathlib import Path
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from torch import nn

_state_lock = threading.RLock()


@dataclass(frozen=True)
class Result:
    """A finished run."""

    model: nn.Module = field(repr=False)
    """The model after the last round, on the CPU and in eval mode."""
    metrics: dict[str, float | None]
    """What the task's `evaluate` gives for that model."""
    run_dir: Path
    """The run folder."""


@contextmanager
def keeping_callers_state() -> Iterator[None]:
    """Undo what loading a task does to the global generators and to `sys.path`. Threads take turns."""
    import numpy as np
    import torch

    with _state_lock:
        python_state, numpy_state = random.getstate(), np.random.get_state()
        here = os.getcwd()
        was_on_path = here in sys.path
        gpus = range(torch.cuda.device_count()) if torch.cuda.is_initialized() else ()  # type: ignore[no-untyped-call]
        try:
            with torch.random.fork_rng(gpus):
                yield
        finally:
            random.setstate(python_state)
            np.random.set_state(numpy_state)
            if here in sys.path and not was_on_path:
                sys.path.remove(here)


def load_result(run_dir: Path) -> Result:
    """Build the task's model as the master did, and give it the run's weights."""
    from ..rounds.records import Summary
    from ..server.stored_model import find_model
    from ..training.completion import load_run
    from ..training.config_file import load_config
    from ..training.setup import new_model, tell_length

    task, config = load_run(load_config(run_dir / "config.json"))
    tell_length(task, config)
    model = new_model(task, config)
    find_model(run_dir).load_into(model)
    summary = Summary.model_validate_json((run_dir / "summary.json").read_bytes())
    return Result(model.cpu().eval(), summary.metrics, run_dir)
