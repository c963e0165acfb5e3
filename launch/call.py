"""The caller's side of a run: start the master as a child process, wait, and return a result or raise."""

import codecs
import contextlib
import numbers
import os
import selectors
import signal
import sys
import time
from collections.abc import Callable, Iterator, Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Any, NoReturn

from ..common.errors import InputError, RunError
from .children import POLL_SECONDS, Child, end_child, how_it_ended, start_child
from .failures import ChildTraceback, Failure
from .private_folder import PrivateFolder
from .result import Result, keeping_callers_state, load_result

if TYPE_CHECKING:
    from .given_task import GivenTask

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


def checked_count(name: str, given: object) -> int:
    if isinstance(given, bool) or not isinstance(given, numbers.Integral) or int(given) < 1:
        raise InputError(f"{name} must be a whole number, 1 or more, not {given!r:.100}.")
    return int(given)


def checked_run_dir(given: object) -> Path | None:
    if given is None:
        return None
    if not isinstance(given, str | os.PathLike) or given == "":
        raise InputError(f"run_dir must be the path of a folder, not {given!r:.100}.")
    return Path(os.path.expanduser(given)).absolute()


def start_master(
    task: "GivenTask", folder: PrivateFolder, run_dir: Path | None, workers: Mapping[str, Any]
) -> Child:
    """Start it on `folder.config`. `workers` tells `master_process` where its workers come from."""
    from ..tasks.loading import find_task

    with keeping_callers_state(), task.by_name():
        find_task(task.name)
    environment = {**os.environ, **task.pack(folder.task), "PYTHONUNBUFFERED": "1"}
    arguments = {"folder": str(folder.path), "run_dir": str(run_dir) if run_dir else None, **workers}
    return start_child("master_process", "master", arguments, environment=environment, capture=True)


def result_of(master: Child, task: "GivenTask", folder: PrivateFolder) -> Result:
    """Once the master has ended. Raises why the run failed, if it did."""
    if not folder.finished_run.exists():
        _raise_failure(master, folder)
    with keeping_callers_state(), task.by_name():
        return load_result(folder.finished_run.readlink())


def wait(master: Child, folder: PrivateFolder, meanwhile: Callable[[], None] = lambda: None) -> None:
    """Until the master and its children have ended, calling `meanwhile` several times a second.

    If that raises, or the wait is interrupted, the master first writes a checkpoint.
    """
    assert master.stdout
    try:
        _forward_output(master, meanwhile)
    except BaseException as interruption:
        master.send_signal(signal.SIGINT)
        _forward_output(master)  # a second interruption goes straight to `finally`
        if folder.master_failure.exists():
            interruption.add_note(_reworded(Failure.read(folder.master_failure).message))
        raise
    finally:
        end_child(master)
        master.stdout.close()


def _forward_output(master: Child, meanwhile: Callable[[], None] = lambda: None) -> None:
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
            if master.poll() is None:
                meanwhile()
            elif give_up_at is None:
                give_up_at = time.monotonic() + LAST_OUTPUT_SECONDS
    master.wait()


def _raise_failure(master: Child, folder: PrivateFolder) -> NoReturn:
    """The master's failure, or the failure of a worker that the master's only follows from."""
    if not folder.master_failure.exists():
        raise RunError(f"the master {how_it_ended(master)}. With the same run_dir, train() resumes the run.")
    failure = Failure.read(folder.master_failure)
    of_workers = [Failure.read(path) for path in sorted(folder.workers.glob("*.json"))]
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
def in_callers_words() -> Iterator[None]:
    try:
        yield
    except (InputError, RunError) as error:
        error.args = (_reworded(str(error)),)
        raise
