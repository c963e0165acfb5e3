"""Child processes that get their arguments through a pipe, and end when their parent does."""

import contextlib
import json
import os
import selectors
import signal
import subprocess
import sys
import threading
from collections.abc import Callable, Mapping
from typing import Any

from ..common.program import leave

POLL_SECONDS = 0.2

Child = subprocess.Popen[bytes]


def start_child(
    module: str,
    label: str,
    arguments: Mapping[str, Any],
    *,
    environment: Mapping[str, str] | None = None,
    capture: bool = False,
) -> Child:
    """Run a module of this package. `ps` shows the label but not the arguments, so they may hold a token."""
    child = subprocess.Popen(
        [sys.executable, "-P", "-m", f"{__package__}.{module}", label],
        env=environment,
        stdin=subprocess.PIPE,
        stdout=subprocess.PIPE if capture else None,
        stderr=subprocess.STDOUT if capture else None,
        process_group=0,  # which keeps Ctrl-C for the parent
    )
    assert child.stdin
    with contextlib.suppress(BrokenPipeError):  # the parent will find it dead
        child.stdin.write(json.dumps(arguments).encode() + b"\n")
        child.stdin.flush()
    return child


def end_child(child: Child) -> None:
    """Kill it, with whatever the task has started in its process group."""
    assert child.stdin
    if child.stdin.closed:  # it was ended before, and its id may be another's by now
        return
    with contextlib.suppress(ProcessLookupError, PermissionError):
        os.killpg(child.pid, signal.SIGKILL)
    child.wait()
    with contextlib.suppress(BrokenPipeError):
        child.stdin.close()


def how_it_ended(child: Child) -> str:
    code = child.returncode
    if code >= 0:
        return f"exited with code {code}"
    hint = ", as happens when memory runs out" if -code == signal.SIGKILL else ""
    return f"was ended by signal {-code} ({signal.strsignal(-code)}){hint}"


def read_arguments() -> dict[str, Any]:
    """In the child: what `start_child` was given."""
    line = sys.stdin.buffer.readline()
    if not line:
        leave(1)
    return dict(json.loads(line))


def end_with_parent(clean_up: Callable[[], object] = lambda: None) -> None:
    """In the child: watch the parent from a thread. The task's code gets an empty standard input."""
    pipe, parent = os.dup(0), os.getppid()
    with open(os.devnull) as nothing:
        os.dup2(nothing.fileno(), 0)

    def watch() -> None:
        with selectors.DefaultSelector() as selector:
            selector.register(pipe, selectors.EVENT_READ)
            # The pipe closes however the parent ends, unless a fork of the parent still holds it.
            while not selector.select(POLL_SECONDS) and os.getppid() == parent:
                pass
        clean_up()
        if os.getpgrp() == os.getpid():
            os.killpg(os.getpid(), signal.SIGKILL)
        leave(1)

    threading.Thread(target=watch, daemon=True).start()
