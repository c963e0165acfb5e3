"""`train`: run a master and its workers as child processes, and wait for the model."""

import codecs
import contextlib
import numbers
import os
import selectors
import signal
import sys
import time
from collections.abc import Callable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any, NoReturn

from ..common.errors import InputError, RunError
from .children import POLL_SECONDS, Child, end_child, how_it_ended, start_child
from .failures import ChildTraceback, Failure
from .private_folder import PrivateFolder, private_folder
from .result import Result, keeping_callers_state, load_result

if TYPE_CHECKING:
    import torch

DEFAULT_WORKERS = 2
LAST_OUTPUT_SECONDS = 5.0  # for the workers of a dead master to notice, and end
# What the programs' messages say, and what a caller of `train` knows it as.
WORDING = {
    "gradcode.launch.caller:__main__:": "",
    "gradcode.launch.caller:": "",
    '"__main__:': '"',
    str(Path(__file__).with_name("caller.py")): "this program",
    "--run-dir": "run_dir",
    '--device "': 'the device "',
    "Check --data-root, and that": "Check that",
    "Check --data-root.": "Check that dataset() gives the same in every process.",
    "Check --task, and the versions of gradcode and the libraries.": (
        "Check that model() gives the same in every process."
    ),
}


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
    from ..tasks.loading import find_task
    from ..training.setup import threads_each
    from .given_task import name_task
    from .settings import write_config

    with _in_callers_words(), private_folder() as folder:
        given, each_device, path = name_task(task), _devices(workers, devices), _run_dir(run_dir)
        write_config(folder.config, given.name, {} if settings is None else settings, len(each_device), path)
        with keeping_callers_state(), given.by_name():
            find_task(given.name)
        environment = {**os.environ, **given.pack(folder.task), "PYTHONUNBUFFERED": "1"}
        arguments = {
            "folder": str(folder.path),
            "run_dir": str(path) if path else None,
            "devices": each_device,
            "threads": threads_each(len(each_device)),
        }
        master = start_child("master_process", "master", arguments, environment=environment, capture=True)
        _wait(master, folder)
        if not folder.finished_run.exists():
            _raise_failure(master, folder)
        with keeping_callers_state(), given.by_name():
            return load_result(folder.finished_run.readlink())


def _devices(workers: object, devices: object) -> list[str]:
    """One for each worker."""
    import torch

    listed = list(devices) if isinstance(devices, list | tuple) else None
    if listed == [] or not all(isinstance(each, str | torch.device) for each in listed or [devices]):
        raise InputError(f'devices must be a name such as "cuda:0", or a list of them, not {devices!r:.100}.')
    if workers is None:
        workers = len(listed) if listed else DEFAULT_WORKERS
    if isinstance(workers, bool) or not isinstance(workers, numbers.Integral) or int(workers) < 1:
        raise InputError(f"workers must be a whole number, 1 or more, not {workers!r:.100}.")
    if listed and len(listed) != workers:
        raise InputError(f"workers is {workers}, and devices lists {len(listed)}. Give one for each worker.")
    return [str(each) for each in listed or [devices] * int(workers)]


def _run_dir(given: object) -> Path | None:
    if given is None:
        return None
    if not isinstance(given, str | os.PathLike) or given == "":
        raise InputError(f"run_dir must be the path of a folder, not {given!r:.100}.")
    return Path(os.path.expanduser(given)).absolute()


def _wait(master: Child, folder: PrivateFolder) -> None:
    """Until the run's processes have ended. If that is interrupted, the master first writes a checkpoint."""
    assert master.stdout
    try:
        _forward_output(master)
    except BaseException as interruption:
        master.send_signal(signal.SIGINT)
        _forward_output(master)  # a second interruption goes straight to `finally`
        if folder.master_failure.exists():
            interruption.add_note(_reworded(Failure.read(folder.master_failure).message))
        raise
    finally:
        end_child(master)
        master.stdout.close()


def _forward_output(master: Child) -> None:
    """Copy it to `sys.stderr`, from the calling thread, so that a notebook shows it under the right cell.

    All of the run's processes write to this pipe, so it closes when the last has ended.
    """
    assert master.stdout
    decoder, give_up_at = codecs.getincrementaldecoder("utf-8")("replace"), None
    with selectors.DefaultSelector() as selector:
        selector.register(master.stdout, selectors.EVENT_READ)
        while give_up_at is None or time.monotonic() < give_up_at:
            if selector.select(POLL_SECONDS):
                data = os.read(master.stdout.fileno(), 2**16)
                if not data:
                    break
                with contextlib.suppress(OSError, ValueError, AttributeError):  # closed, or None
                    sys.stderr.write(decoder.decode(data))
                    sys.stderr.flush()
            if give_up_at is None and master.poll() is not None:
                give_up_at = time.monotonic() + LAST_OUTPUT_SECONDS
    master.wait()


def _raise_failure(master: Child, folder: PrivateFolder) -> NoReturn:
    """The master's failure, or the failure of a worker that the master's only follows from."""
    if not folder.master_failure.exists():
        raise RunError(f"the master {how_it_ended(master)}. With the same run_dir, train() resumes the run.")
    failure = Failure.read(folder.master_failure)
    of_workers = [Failure.read(path) for path in sorted(folder.workers.glob("worker-*.json"))]
    if failure.message.startswith("too few workers"):
        failure = next((each for each in of_workers if each.fatal), failure)
    text = failure.traceback
    if "the workers fail" in failure.message:
        text = next((each.traceback for each in of_workers if each.traceback), "")
    kind = InputError if failure.bad_input else RunError
    raise kind(failure.message) from (ChildTraceback(text) if text else None)


def _reworded(message: str) -> str:
    for theirs, ours in WORDING.items():
        message = message.replace(theirs, ours)
    return message


@contextlib.contextmanager
def _in_callers_words() -> Iterator[None]:
    try:
        yield
    except (InputError, RunError) as error:
        error.args = (_reworded(str(error)),)
        raise
