"""Run jobs in processes of their own, which end with their parent however it ends."""

import logging
import multiprocessing
import os
import signal
import threading
import time
import traceback
from collections import deque
from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager
from multiprocessing.connection import Connection, wait
from multiprocessing.process import BaseProcess
from typing import Self

import torch

from ..common.cores import usable_cores
from ..common.errors import InputError, RunError
from .job import Job, run_job

REPORT_EVERY = 0.2  # seconds
# Given the number of jobs, it yields a function that takes how many are done, with fractions.
ShowProgress = Callable[[int], AbstractContextManager[Callable[[float], None]]]


def _serve(pipe: Connection) -> None:
    """Each job is answered by round numbers on the way, and then None or an error."""
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # Ctrl-C is for the parent to handle
    logging.disable(logging.WARNING)  # hundreds of runs would say the same
    threading.Thread(target=_end_with_parent, daemon=True).start()
    told = 0.0

    def advance(number: int) -> None:
        nonlocal told
        if time.monotonic() >= told + REPORT_EVERY:
            told = time.monotonic()
            pipe.send(number)

    try:
        while True:
            job, threads = pipe.recv()
            torch.set_num_threads(threads)
            pipe.send(_attempt(job, advance))
    except (EOFError, ConnectionError):
        return


def _attempt(job: Job, advance: Callable[[int], None]) -> Exception | None:
    try:
        run_job(job, advance)
    except InputError as error:
        return InputError(str(error))
    except OSError as error:
        return RunError(f"a run cannot use {error.filename or job.stem.parent}: {error.strerror or error}.")
    except Exception as error:
        traceback.print_exc()
        return RunError(f"a run failed: {error}")
    return None


def _end_with_parent() -> None:
    if parent := multiprocessing.parent_process():
        parent.join()
        os._exit(1)


class Pool:
    """Processes that run simulations, by default one for each core."""

    def __init__(self, show_progress: ShowProgress, size: int | None = None) -> None:
        self.size, self._show_progress = size or usable_cores(), show_progress
        self._processes: dict[Connection, BaseProcess] = {}

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        for process in self._processes.values():
            process.kill()
            process.join()

    def run(self, jobs: Sequence[Job]) -> None:
        with self._show_progress(len(jobs)) as on_progress:
            self._run(jobs, on_progress)

    def _run(self, jobs: Sequence[Job], on_progress: Callable[[float], None]) -> None:
        context = multiprocessing.get_context("spawn")
        while len(self._processes) < min(self.size, len(jobs)):
            ours, theirs = context.Pipe()
            self._processes[ours] = process = context.Process(target=_serve, args=(theirs,))
            process.start()
            theirs.close()
        waiting, done = deque(jobs), 0
        threads = max(1, usable_cores() // self.size)  # not by the number of jobs: sums would round otherwise
        busy: dict[Connection, tuple[Job, float]] = {}
        try:
            while waiting or busy:
                for pipe in self._processes.keys() - busy.keys():
                    if waiting:
                        busy[pipe] = waiting.popleft(), 0.0
                        pipe.send((busy[pipe][0], threads))
                ready = wait(list(busy))
                for pipe in [pipe for pipe in busy if pipe in ready]:
                    job, message = busy.pop(pipe)[0], pipe.recv()
                    if isinstance(message, Exception):
                        raise message
                    if message is None:
                        done += 1
                    else:
                        busy[pipe] = job, message / job.config.train.rounds
                on_progress(done + sum(part for _, part in busy.values()))
        except (EOFError, ConnectionError):
            raise RunError(
                "a simulating process died. If memory ran out, lower --jobs. Finished runs are kept."
            ) from None
