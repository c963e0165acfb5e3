"""`train`: run a master and its workers as child processes, and wait for the model."""

import os
from collections.abc import Callable, Mapping, Sequence
from typing import TYPE_CHECKING, Any

from ..common.errors import InputError
from .call import checked_count, checked_run_dir, in_callers_words, result_of, start_master, wait
from .private_folder import private_folder
from .result import Result

if TYPE_CHECKING:
    import torch

DEFAULT_WORKERS = 2


def train(
    task: str | Callable[..., object],
    workers: int | None = None,
    settings: Mapping[str, Any] | None = None,
    *,
    run_dir: str | os.PathLike[str] | None = None,
    devices: "str | torch.device | Sequence[str | torch.device]" = "cpu",
) -> Result:
    """Train a task with a master and workers on this machine, and return the model.

    Args:
        task: A `Task` subclass, a LightningModule class, a function that returns a `transformers.Trainer`,
            or the name of one: a built-in task or "MODULE:NAME".
        workers: How many worker processes. By default two, or one for each in a list of `devices`.
        settings: Config keys, as in `{"train.rounds": 300}` or `{"train": {"rounds": 300}}`.
        run_dir: The run folder. A run that is already there is resumed. By default a new one under runs/.
        devices: One device for all workers, or a list with one for each.

    Raises:
        InputError: An argument, a setting or the task is wrong.
        RunError: The run failed.
        KeyboardInterrupt: Once the master has written a checkpoint.
    """
    from ..training.setup import threads_each
    from .given_task import name_task
    from .settings import write_config

    with in_callers_words(), private_folder() as folder:
        given, each_device, path = name_task(task), _devices(workers, devices), checked_run_dir(run_dir)
        write_config(folder.config, given.name, {} if settings is None else settings, len(each_device), path)
        local_workers = {"devices": each_device, "threads": threads_each(len(each_device))}
        master = start_master(given, folder, path, local_workers)
        wait(master, folder)
        return result_of(master, given, folder)


def _devices(workers: object, devices: object) -> list[str]:
    """One for each worker."""
    import torch

    listed = list(devices) if isinstance(devices, list | tuple) else None
    if listed == [] or not all(isinstance(each, str | torch.device) for each in listed or [devices]):
        raise InputError(f'devices must be a name such as "cuda:0", or a list of them, not {devices!r:.100}.')
    if workers is None:
        workers = len(listed) if listed else DEFAULT_WORKERS
    workers = checked_count("workers", workers)
    if listed and len(listed) != workers:
        raise InputError(f"workers is {workers}, and devices lists {len(listed)}. Give one for each worker.")
    return [str(each) for each in listed or [devices] * workers]
