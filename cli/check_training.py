"""The part of `gc-master check` that trains: a master's start, a worker's admission, and a rehearsal."""

import contextlib
import multiprocessing
import sys
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from typing import Any

from ..common.errors import InputError, RunError
from ..rounds.rehearsal import BatchFailed, Rehearsal, Verdict
from ..rounds.trainer import Trainer
from ..tasks import Task
from ..tasks.findings import Findings
from ..tasks.internal import findings_of
from ..tasks.loading import is_built_in, load_task, users_code
from ..training.completion import load_run
from ..training.config import Config
from ..training.description import Description, advice, first_difference
from ..training.trial import set_up_worker

SMALL_BATCH, LARGE_BATCH = 4, 64  # small first, since this may not be the machine for more
SPLIT_ADVICE = (
    "One worker alone agrees with it. Is the loss a mean over the samples? If it divides by something "
    "else, return that from the task's mean_over(). Does a buffer depend on the size of the batch?"
)
ALONE_ADVICE = (
    "Does loss() keep a count or other state outside the model's buffers? Each worker has its own of that."
)

Checked = tuple[Task | None, Findings, dict[str, Any]]  # the task if one was built, its problems, and facts


def check_shared(config: Config) -> Checked:
    task, config = load_run(config)
    findings = findings_of(task)
    return task, findings, try_training(task, config, findings)


def try_training(task: Task, config: Config, findings: Findings) -> dict[str, Any]:
    """Returns facts for the report, and notes the problems in `findings`."""
    report: dict[str, Any] = {}
    if any(problem.fatal for problem in findings.problems):
        return {"samples": len(task.dataset())}
    try:
        description = _start_master(task, config, findings, report)
        if not is_built_in(config.task.name):
            _admit_a_worker(config, description)

        def new_task() -> Task:  # a built-in one keeps no state, and may be slow to build
            return task if is_built_in(config.task.name) else load_task(config.task.name, config.task.options)

        report |= rehearse(new_task, config, findings)
    except (InputError, RunError) as error:
        findings.note("failures", str(error), fatal=True)
    return report


def rehearse(new_task: Callable[[], Task], config: Config, findings: Findings) -> dict[str, Any]:
    """Compare some steps with a plain loop. Returns facts for the report."""
    try:
        verdict = _compare(new_task, config, findings, SMALL_BATCH)
    except BatchFailed:  # some losses need more samples, such as two of one class
        verdict = _compare(new_task, config, findings, LARGE_BATCH)
    report: dict[str, Any] = {}
    if verdict.steps:
        report |= {"batch": verdict.batch, "batch_loss": verdict.loss, "batch_seconds": verdict.seconds}
    if verdict.steps and not verdict.difference:
        workers = "two workers" if verdict.workers == 2 else "one worker"
        report["rehearsal"] = f"{verdict.steps} steps with {workers} agree with a plain loop"
    return report


def _start_master(task: Task, config: Config, findings: Findings, report: dict[str, Any]) -> Description:
    probe = config.cluster.compare_gradients and not is_built_in(config.task.name)
    trainer = Trainer(task, config, probe=probe)
    report |= {"samples": trainer.setup.samples, "parameters": trainer.layout.size}
    for warning in trainer.warnings:
        findings.note("cautions", warning)
    return trainer.description


def _admit_a_worker(config: Config, ours: Description) -> None:
    """In a new process, where hash() and unseeded generators give other numbers, as on another machine."""
    with (
        users_code("building the task in a second process"),
        ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool,
    ):
        theirs = pool.submit(_describe_worker, config).result()
    if difference := first_difference(theirs, ours):
        raise InputError(f"a worker on this very machine would be refused: {difference} {advice(difference)}")


def _describe_worker(config: Config) -> Description:
    with contextlib.redirect_stdout(sys.stderr):
        task = load_task(config.task.name, config.task.options)
        return set_up_worker(task, config, probe=config.cluster.compare_gradients)[1]


def _compare(new_task: Callable[[], Task], config: Config, findings: Findings, batch: int) -> Verdict:
    """With two workers where that can agree. If it does not, one worker tells whether splitting is why."""
    rehearsal, split = Rehearsal(new_task, config, batch), None
    if not rehearsal.varies_by_split():
        split = rehearsal.run(workers=2)
        if not split.difference:
            return split
        rehearsal = Rehearsal(new_task, config, batch)
    alone = rehearsal.run(workers=1)
    if alone.difference and not rehearsal.repeats():
        why = (
            "the plain loop gives another loss each time for the same batch and seed, so nothing was compared"
        )
        findings.note("cautions", why)
    elif alone.difference:
        findings.note("differences from a plain loop", alone.difference, fatal=True, advice=ALONE_ADVICE)
    elif split:
        findings.note("differences from a plain loop", split.difference, advice=SPLIT_ADVICE)
    return alone
