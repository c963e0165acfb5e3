"""How both programs start and end: signals first, then the command, then an exit code."""

import contextlib
import io
import os
import signal
import sys
import traceback
from collections.abc import Callable
from typing import NoReturn

from .errors import InputError, RunError
from .text import printable

STOP_SIGNALS = (signal.SIGINT, signal.SIGTERM)


def exit_on_signal(code: int) -> None:
    """Exit with this code on a stop signal. Without a handler, process 1 of a container ignores SIGTERM."""
    for number in STOP_SIGNALS:
        signal.signal(number, lambda *_: os._exit(code))


def leave(code: int) -> NoReturn:
    """End now. A thread may be deep in a user's model, and the interpreter would wait for it."""
    for stream in (sys.stdout, sys.stderr):
        with contextlib.suppress(OSError, ValueError):
            stream.flush()
    os._exit(code)


def run(command: Callable[[], object], *, interrupted: int) -> NoReturn:
    """Run a command that imports what it needs itself, so that a signal is obeyed during the imports too."""
    exit_on_signal(interrupted)
    os.environ.setdefault("GRPC_VERBOSITY", "NONE")  # failures reach us as statuses, and we word them
    os.environ.setdefault("GRPC_ENABLE_FORK_SUPPORT", "0")
    os.environ.setdefault("OMP_WAIT_POLICY", "PASSIVE")  # spinning threads would starve other processes
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")  # a name that the locale cannot spell is no failure
    try:
        command()
    except SystemExit as stop:
        if isinstance(stop.code, str):
            print(stop.code, file=sys.stderr)
        leave(stop.code if isinstance(stop.code, int) else int(stop.code is not None))
    except (InputError, RunError) as error:
        print(f"error: {printable(str(error))}", file=sys.stderr)
        leave(2 if isinstance(error, InputError) else 1)
    except Exception:
        traceback.print_exc()
        leave(1)
    leave(0)
