"""The module that stands for the program which called `train`, in a task's name.

A class from a script or a notebook cannot be imported, so its run has one of these as `task.name`:

    gradcode.launch.caller:__main__:NAME    only that program has it
    gradcode.launch.caller:SCRIPT:NAME      importing SCRIPT gives it too, and trains nothing

In the caller, either is the class itself. In the caller's children it is a copy, from the pickle that
their environment names, and on Ray from the one that `receive` was given. Run folders keep these names, so
this module must not move.
"""

import functools
import io
import linecache
import os
import pickle
from contextvars import ContextVar
from typing import BinaryIO

from ..common.errors import InputError
from ..tasks.loading import find_task, users_code

PREFIX = f"{__name__}:"
PICKLE_VARIABLE = "GRADCODE_CALLERS_TASK"

original: ContextVar[object] = ContextVar("original", default=None)
_received: object = None


def receive(pickled: bytes) -> None:
    """In a process that works for one run only, and cannot read the caller's files."""
    global _received
    with users_code("copying the task to a worker"):
        _received = _load(io.BytesIO(pickled))


def __getattr__(script_and_name: str) -> object:
    script, colon, name = script_and_name.partition(":")
    if not colon:  # pickle and others ask every module for all sorts of names
        raise AttributeError(f"module {__name__!r} has no attribute {script_and_name!r}")
    if original.get() is not None:
        return original.get()
    if _received is not None:
        return _received
    if path := os.environ.get(PICKLE_VARIABLE):
        return _unpickle(path)
    if script == "__main__":
        raise InputError(
            f"the task {name} was given to train() from a notebook, a function or a script without "
            '`if __name__ == "__main__":`, so no other program can import it. Call train() there with this '
            f'run_dir, or put the task in a module and set task.name in config.json to "MODULE:{name}".'
        )
    return find_task(script_and_name)


@functools.cache
def _unpickle(path: str) -> object:
    with users_code("copying the task to a child process"), open(path, "rb") as file:
        return _load(file)


def _load(file: BinaryIO) -> object:
    linecache.cache.update(pickle.load(file))
    return pickle.load(file)
